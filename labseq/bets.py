"""A confidence interval for a sum of shares, by betting (arXiv:2010.09686).

Each bet guesses the shares from earlier cycles, and each count pays 1 + λ·slope·(y − guess)/n. At
the true value q, exp(G − Λq) is a supermartingale, however the brightness varies between blocks.
"""

import math

import numpy as np

from labseq.confidence import ConfidenceSet
from labseq.cycles import CycleLikelihood
from labseq.models.shares import Shares
from labseq.posterior import Posterior
from labseq.space import Array

_DISTANCES = np.outer([1, -1], 2.0 ** np.arange(6)).ravel()  # below the estimate, in tolerances
_NEAR_STAKES = np.where(np.abs(_DISTANCES) == 1, 0.45, 0.01)
_LEAST_PAYMENT = 0.1
_GUESS_COUNTS = 4.0  # that the model's usual share is worth


def confidence_set(
    posterior: Posterior, tolerance: float, epsilon: float, *, for_verdict: bool = False
) -> "ConfidenceSet | Bets":
    if isinstance(posterior.likelihood.model, Shares):
        return Bets(posterior, tolerance, epsilon, for_verdict)
    return ConfidenceSet(posterior, tolerance, epsilon)


class Bets:
    """A limit may lie at any distance, so for a verdict all bets get the same stake."""

    def __init__(
        self, posterior: Posterior, tolerance: float, epsilon: float, for_verdict: bool
    ) -> None:
        source = posterior.likelihood
        assert isinstance(source, CycleLikelihood) and isinstance(source.model, Shares)
        self.space, self.log_threshold = posterior.space, -math.log(epsilon)
        gains, self._slopes = _winnings(source, source.model, tolerance) / posterior.scale
        self._heights = gains + np.log(1 / len(_DISTANCES) if for_verdict else _NEAR_STAKES)

    def hull(self) -> tuple[float, float]:
        ends = (self._heights - self.log_threshold) / np.where(self._slopes, self._slopes, 1)
        start = ends[self._slopes > 0].max(initial=self.space.low)
        end = ends[self._slopes < 0].min(initial=self.space.high)
        start, end = np.sort(np.clip([start, end], self.space.low, self.space.high))
        return float(start), float(end)

    def weakest_outside(self, centre: float, half_width: float) -> tuple[float, float]:
        edges = centre + np.array([-half_width, half_width])
        facing = np.array([self._slopes > 0, self._slopes < 0])
        log_e = np.where(facing, self._heights - np.outer(edges, self._slopes), 0).max(axis=1)
        log_e[~self.space.holds(edges)] = np.inf
        return float(edges[log_e.argmin()]), float(log_e.min())


def _winnings(source: CycleLikelihood, model: Shares, tolerance: float) -> Array:
    """G and Λ of each bet. Arrays are [bet, cycle, block]."""
    offset, slopes = model.line(source.sums)
    counts = source.sums.counts.reshape(-1, len(slopes), 2)
    earlier = np.cumsum(counts, axis=0) - counts
    is_full = counts.sum(axis=2).all(axis=1)
    counts, earlier = counts[is_full], earlier[is_full]
    totals, distances = counts.sum(axis=2), tolerance * _DISTANCES[:, None, None]

    def spread(shares: Array) -> Array:
        return slopes * shares * (1 - shares) / totals

    seen = (earlier[..., 0] + _GUESS_COUNTS * model.usual) / (earlier.sum(axis=2) + _GUESS_COUNTS)
    guesses = seen - distances * spread(seen) / (spread(seen) @ slopes)[:, None]
    guesses = guesses.clip(seen / 4, 1 - (1 - seen) / 4)
    stakes = distances / (spread(guesses) @ slopes)[..., None]
    steps = np.stack([1 - guesses, -guesses], axis=-1) * (stakes * slopes / totals)[..., None]
    shrink = np.minimum((1 - _LEAST_PAYMENT) / -steps.min(axis=(2, 3)), 1)
    stakes = stakes[..., 0] * shrink
    gains = (np.log1p(steps * shrink[..., None, None]) * counts).sum(axis=(2, 3))
    return np.array([(gains + stakes * (offset + guesses @ slopes)).sum(1), stakes.sum(axis=1)])
