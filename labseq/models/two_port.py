"""A splitter with two detectors: imbalance, background and dead time round a contrast c."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import Any

import numpy as np

from labseq.models.base import Fit, Moments, Nuisance
from labseq.models.fitted import FittedModel, Terms
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.validation import between

MAX_IMBALANCE = 4.0
LOG_IMBALANCE = Nuisance("log_imbalance", -math.log(MAX_IMBALANCE), math.log(MAX_IMBALANCE))
_BORROWED_COUNTS = 30


class TwoPortModel(FittedModel):
    """P(+) = g(1 + c) / (g(1 + c) + 1 − c), given the total, which cancels source drift."""

    def __init__(self, imbalance: float | None, nuisances: tuple[Nuisance, ...]) -> None:
        self.imbalance = None if imbalance is None else between("imbalance", imbalance, 0, math.inf)
        self.nuisances = (*nuisances, LOG_IMBALANCE) if imbalance is None else nuisances
        if self.nuisances:
            self.resolution = 96

    @abstractmethod
    def contrast(
        self, values: Array, nuisance: Array, settings: Array
    ) -> tuple[Array, list[Array]]:
        """c, and its slope by each of the subclass's nuisance parameters, as [value, setting]."""

    def probabilities(self, values: Array, settings: Array) -> Array:
        if self.nuisances:
            names = " and ".join(p.name.removeprefix("log_") for p in self.nuisances)
            raise ValueError(f"This model fits its {names}; simulate with one that knows them.")
        table = settings.reshape(len(settings), -1)
        rounds = Rounds.of(table, np.zeros((len(table), 2)))
        plus, minus, _ = self._shares(values, np.empty((len(values), 0)), rounds)
        return np.stack([plus, minus], axis=-1)

    def terms(self, values: Array, nuisance: Array, rounds: Rounds) -> Terms:
        plus, minus, slopes = self._shares(values, nuisance, rounds)
        # Kept off zero, so that an empty port has a finite likelihood and information.
        plus += 1e-30
        minus += 1e-30
        plus_counts, minus_counts = rounds.counts.T
        log_likelihood = np.log(plus) @ plus_counts + np.log(minus) @ minus_counts
        if not slopes:
            return Terms(log_likelihood, plus, plus, slopes)
        weight = 1 / (plus * minus)
        gradient = (plus_counts * minus - minus_counts * plus) * weight
        return Terms(log_likelihood, gradient, rounds.totals * weight, slopes)

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments:
        plus, minus, _ = self._shares(np.array([value]), nuisance[None], rounds)
        mean = rounds.totals * plus[0]
        return Moments(rounds.counts[:, 0], mean, mean * minus[0])

    def check(self, rounds: Rounds) -> None:
        pass

    def broken(self, fit: Fit) -> str | None:
        if self.imbalance is not None or fit.p_value > 1e-6:
            return None
        log_imbalance, pool = fit.nuisance[-1], fit.pool
        if abs(log_imbalance) < LOG_IMBALANCE.high - 1e-9 or np.count_nonzero(pool.totals) < 2:
            return None
        weak = 1 if log_imbalance > 0 else 0
        if (pool.counts[:, weak] > 0.5 * pool.totals + 1).any():
            return None
        return (
            f"The {('plus', 'minus')[weak]} detector counts over {MAX_IMBALANCE:g} times less than "
            "the other: it looks dead, unplugged or misaligned; check its power, cable and "
            "threshold."
        )

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        return {"imbalance": self.imbalance or math.exp(nuisance[-1])}

    def _shares(
        self, values: Array, nuisance: Array, rounds: Rounds
    ) -> tuple[Array, Array, list[Array]]:
        """P(+), P(−), and the slope of P(+) by each nuisance parameter."""
        contrast, contrast_slopes = self.contrast(values, nuisance, rounds.settings)
        gain: Any = self.imbalance or np.exp(nuisance[:, -1:])
        signal: Any = 1.0
        if rounds.corrected:
            live_ratio, background, signal = corrections(rounds)
            gain = gain * live_ratio
        plus, minus = gain * (1 + contrast), 1 - contrast
        norm = 1 / (plus + minus)
        plus *= norm
        minus *= norm
        slopes = [2 * signal * gain * norm * norm * slope for slope in contrast_slopes]
        if self.imbalance is None:
            slopes.append(signal * plus * minus)
        if rounds.corrected:
            plus, minus = signal * plus + background[:, 0], signal * minus + background[:, 1]
        return plus, minus, slopes


@lru_cache(maxsize=4)
def corrections(rounds: Rounds) -> tuple[Array, Array, Array]:
    """For each row: the ports' ratio of live times, their shares of background, and the rest."""
    live, seen = rounds.live_fractions, rounds.background
    # A row's own total measures its rate badly when it is small, so it borrows from all rows.
    overall = seen.sum(axis=0) / max(rounds.totals.sum(), 1)
    shares = (seen + _BORROWED_COUNTS * overall) / (rounds.totals[:, None] + _BORROWED_COUNTS)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return live[:, 0] / live[:, 1], shares, np.maximum(1 - shares.sum(axis=1), 0)
