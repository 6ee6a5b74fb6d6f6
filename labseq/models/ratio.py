"""A curve that two channels follow in their ratio, so that the brightness cancels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from labseq.models.base import Fit, Moments
from labseq.models.curve import Curve, Scores
from labseq.models.two_port import corrections
from labseq.rounds import Request, Rounds
from labseq.space import Array

# The log of the prior weight of a shape that was declared not to be. The counts can overrule that,
# but noise does so less than once in a thousand runs.
_AGAINST_DECLARED = -7.0
_NEVER = -100.0


class RatioCurve(Curve):
    """`ratio` gives plus ÷ minus, and only the split of each round's total is used.

    `cycle_s` gives the time in which a setting yields one unit of light, and `usual_light` is
    that unit in detections until some are counted. With `shape_names`, `ratio` also takes the
    number of a `shape`, and every shape is a rival to the others, but for one that is `left_out`.
    """

    outcomes = 2
    is_always_lit = True

    def __init__(
        self,
        ratio: Callable[..., ArrayLike],
        bounds: tuple[float, float],
        settings: ArrayLike,
        unknown: Mapping[str, tuple[float, float]],
        *,
        cycle_s: Callable[[Array], Array],
        usual_light: float,
        shape_names: Sequence[str] = (),
        declared: str | None = None,
        left_out: str | None = None,
    ) -> None:
        self.cycle_s, self.usual_light = cycle_s, usual_light
        self.shape_names, self.declared = tuple(shape_names), declared
        weights = {n: 0.0 if declared in (None, n) else _AGAINST_DECLARED for n in shape_names}
        self.shapes = tuple((weights | ({left_out: _NEVER} if left_out else {})).values()) or (0.0,)
        super().__init__(ratio, bounds, settings, unknown)

    def shape_of(self, nuisance: Array) -> str:
        return self.shape_names[round(nuisance[-1])]

    def scores(self, predictions: Array, rounds: Rounds) -> Scores:
        plus, slopes = self._shares(predictions, rounds)
        counts, minus = rounds.counts, 1 - plus
        weight = slopes / (plus * minus)
        log_likelihood = np.log(plus) @ counts[:, 0] + np.log(minus) @ counts[:, 1]
        gradient = (counts[:, 0] - rounds.totals * plus) * weight
        return Scores(log_likelihood, gradient, rounds.totals * slopes * weight)

    def saturated(self, rounds: Rounds) -> float:
        shares = rounds.counts / np.maximum(rounds.totals, 1)[:, None]
        return float(xlogy(rounds.counts, shares).sum())

    def pace(self, predictions: Array, settings: Array, rounds: Rounds) -> Array:
        cycles = float(np.sum(rounds.exposure / self.cycle_s(rounds.settings)))
        light = (rounds.totals.sum() + 1) / (cycles + 1 / self.usual_light)
        return light / self.cycle_s(settings)

    def divergence(self, ours: Array, theirs: Array, settings: Array, rounds: Rounds) -> Array:
        a, b = (np.arctan(np.sqrt(each)) for each in (ours, theirs))
        return 2 * (a - b) ** 2 * self.pace(ours, settings, rounds)

    def information_rates(self, point: Array, settings: Array) -> tuple[Array, Array]:
        ratios, slopes = self.slopes(point[None], settings, range(len(self.unknown) + 1))
        pace_hz, each = self.usual_light / self.cycle_s(settings), slopes[0].T
        weight = pace_hz / (ratios[0] * (1 + ratios[0]) ** 2)
        return each[:, :, None] * each[:, None] * weight[:, None, None], pace_hz

    def observed(self, rounds: Rounds) -> tuple[Array, Array]:
        plus, minus = np.maximum(rounds.counts + rounds.missed - rounds.background, 0.5).T
        return plus / minus, plus / minus * np.sqrt(1 / plus + 1 / minus)

    def draw(self, point: Array, request: Request, rng: np.random.Generator) -> Any:
        setting = np.array([request.setting])
        ratio = self.predict(point[None], setting)[0, 0]
        total = self.usual_light * (request.exposure or 1.0) / self.cycle_s(setting)[0]
        return rng.poisson(total * np.array([ratio, 1]) / (1 + ratio))

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments:
        ratios = self.predict(np.append(value, nuisance)[None], rounds.settings)
        plus = self._shares(ratios, rounds)[0][0]
        mean = rounds.totals * plus
        return Moments(rounds.counts[:, 0], mean, mean * (1 - plus))

    def broken(self, fit: Fit) -> str | None:
        if self.declared is None or (found := self.shape_of(fit.nuisance)) == self.declared:
            return None
        if not (fit.is_conclusive and fit.fringe_evidence >= self.least_signal):
            return None
        return (
            f"The counts show the pattern {found}, and {self.declared} was declared; correct "
            "hyperfine in the bench file, or leave it out."
        )

    @staticmethod
    def _shares(ratios: Array, rounds: Rounds) -> tuple[Array, Array]:
        """P(+), and its slope by the ratio."""
        live_ratio, background, signal = corrections(rounds)
        inverse = 1 / (1 + ratios * live_ratio)
        plus = signal * (1 - inverse) + background[:, 0]
        return plus.clip(1e-15, 1 - 1e-15), signal * live_ratio * inverse**2
