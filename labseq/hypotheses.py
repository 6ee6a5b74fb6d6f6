"""Sequential tests between a few hypotheses, in the controller's ask/tell shape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from labseq.result import Result, Status
from labseq.rounds import Request
from labseq.rules import log_odds
from labseq.space import Array
from labseq.theory.qubits import best_axis, checked_bloch_vector
from labseq.validation import (
    between,
    checked_counts,
    checked_probabilities,
    finite,
    unknown_name,
    whole,
)

_RIVALS: dict[str, Callable[[Array], Any]] = {
    "sprt": np.max,
    "largest-rival": np.max,
    "sum": logsumexp,
}


class HypothesisTest:
    """Choose between hypotheses, each a row of outcome `probabilities`.

    The leader must outweigh the "sum" of its rivals, or the "largest-rival", by (1 − ε)/ε. For two
    hypotheses both are Wald's "sprt". The estimate is the leader's row, from 0.
    """

    def __init__(
        self,
        probabilities: ArrayLike,
        *,
        epsilon: float = 0.05,
        rule: str = "sum",
        prior: ArrayLike | None = None,
        max_detections: int | None = None,
    ) -> None:
        table = np.asarray(probabilities, dtype=float)
        if table.ndim != 2 or len(np.unique(table, axis=0)) < max(len(table), 2):
            raise ValueError("Give two or more hypotheses, each a different row of probabilities.")
        if rule not in _RIVALS:
            raise unknown_name("rule", rule, _RIVALS)
        if rule == "sprt" and len(table) > 2:
            raise ValueError(
                f"The sprt compares two hypotheses, not {len(table)}; use sum or largest-rival."
            )
        weights = np.ones(len(table)) if prior is None else finite("prior", prior, len(table))
        if (weights < 0).any() or not weights.any():
            raise ValueError(f"The prior {prior!r} is negative or has no mass; give weights >= 0.")
        self._table = checked_probabilities(table, "of a hypothesis")
        self.epsilon = between("epsilon", epsilon, 0, 0.5)
        self.rule = rule
        self.max_detections = (
            math.inf if max_detections is None else whole("max_detections", max_detections, 1)
        )
        self._heights = _log(weights)
        self._detections = self._rounds = self._moves = 0
        self._setting: object = None

    def ask(self) -> Request:
        return Request(0.0)

    def tell(self, setting: ArrayLike, counts: ArrayLike) -> None:
        table = self._probabilities(setting)
        seen = checked_counts(counts, table.shape[1])
        heights = self._heights + _log(table[:, seen > 0]) @ seen[seen > 0]
        if heights.max() == -math.inf:
            raise ValueError(
                f"The counts {counts!r} are impossible under every hypothesis that is left; "
                "check their order, or allow for a background."
            )
        self._heights = heights
        self._detections += int(seen.sum())
        self._rounds += 1
        self._moves += np.ravel(setting).tolist() != self._setting
        self._setting = np.ravel(setting).tolist()

    @property
    def done(self) -> bool:
        return self.result().status != "running"

    def result(self) -> Result:
        leader, *rivals = np.argsort(-self._heights, kind="stable").tolist()
        with np.errstate(divide="ignore"):
            evidence = float(self._heights[leader] - _RIVALS[self.rule](self._heights[rivals]))
        threshold = log_odds(self.epsilon)
        status: Status = "running"
        message = "The evidence is still short of the threshold."
        if evidence >= threshold:
            status, message = "certified", f"The evidence for hypothesis {leader} is enough."
        elif self._detections >= self.max_detections:
            status, message = "budget", f"The budget of detections is spent. {message}"
        return Result(
            status=status,
            message=message,
            estimate=leader,
            rival=rivals[0],
            tolerance=None,
            epsilon=self.epsilon,
            rule=self.rule,
            log_evidence=evidence,
            log_threshold=threshold,
            detections=self._detections,
            copies=self._detections,
            rounds=self._rounds,
            moves=self._moves,
        )

    def _probabilities(self, setting: ArrayLike) -> Array:
        return self._table


class QubitTest(HypothesisTest):
    """Choose between two qubit states, given as Bloch vectors (x, y, z).

    A setting is the unit vector of the "+" outcome. Each request has the axis with the largest
    relative entropy in favour of the state that leads.
    """

    def __init__(
        self,
        first: ArrayLike,
        second: ArrayLike,
        *,
        epsilon: float = 0.05,
        prior: ArrayLike | None = None,
        max_detections: int | None = None,
    ) -> None:
        self._states = np.array([checked_bloch_vector(first), checked_bloch_vector(second)])
        if np.allclose(*self._states):
            raise ValueError("The two states are the same; give Bloch vectors that differ.")
        self._axes = [best_axis(*self._states), best_axis(*self._states[::-1])]
        super().__init__(
            self._probabilities(self._axes[0]),
            epsilon=epsilon,
            rule="sprt",
            prior=prior,
            max_detections=max_detections,
        )

    def ask(self) -> Request:
        return Request(tuple(self._axes[self._heights.argmax()].tolist()))

    def _probabilities(self, setting: ArrayLike) -> Array:
        axis = finite("setting", setting, 3)
        if abs(np.linalg.norm(axis) - 1) > 1e-6:
            raise ValueError(f"The setting {setting!r} is no axis; give a vector of length 1.")
        contrast = np.clip(self._states @ axis, -1, 1)
        return np.column_stack([1 + contrast, 1 - contrast]) / 2


def _log(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)
