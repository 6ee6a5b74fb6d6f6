"""Models with nuisance parameters: maximising over them, and averaging over them."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from labseq.models.base import Model
from labseq.rounds import Rounds
from labseq.space import Array

_MAX_STEPS = 50
_MAX_TURN_RAD = 0.5
_QUADRATURE = np.polynomial.legendre.leggauss(12)
_QUADRATURE_SIGMAS = 5.0


class Terms(NamedTuple):
    """One prediction a row (a probability or a mean count), for each value."""

    log_likelihood: Array  # [value]
    gradient: Array  # of the log-likelihood by the prediction, [value, row]
    information: Array  # Fisher's, about the prediction, [value, row]
    slopes: list[Array]  # of the prediction by each nuisance parameter, [value, row]


class FittedModel(Model, ABC):
    """A subclass gives `terms` and `first_guess`. Nuisance arrays are [value, parameter]."""

    @abstractmethod
    def terms(self, values: Array, nuisance: Array, rounds: Rounds) -> Terms: ...

    @abstractmethod
    def first_guess(self, values: Array, rounds: Rounds) -> dict[str, Array | float]: ...

    def profile(
        self, values: Array, rounds: Rounds, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Fisher scoring within the limits, for all values at once."""
        low, high = self.limits
        nuisance = np.empty((len(values), len(self.nuisances)))
        if not self.nuisances:
            return self.terms(values, nuisance, rounds).log_likelihood, nuisance
        if start is None:
            guess = self.first_guess(values, rounds)
            for column, parameter in enumerate(self.nuisances):
                nuisance[:, column] = guess[parameter.name]
        else:
            nuisance[:] = start
        best, step, gain = self._scoring_step(values, nuisance, rounds)
        reach = np.ones(len(values))
        for _ in range(_MAX_STEPS):
            # Values far below the top can never be the estimate, and need less care. Nor does
            # a top that stands far above its neighbours, for it will be sampled more finely.
            ranked = np.sort(best)
            depth = (
                ranked[-1] - best + (ranked[-1] - ranked[-3]) / 30 if len(best) > 32 else 0 * best
            )
            good_enough = 1e-5 + 1e-14 * np.abs(best) + depth * np.minimum(4e-5 * depth, 0.1)
            todo = np.flatnonzero(gain * reach > good_enough)
            if not len(todo):
                break
            tried = reach[todo]
            trial = np.minimum(np.maximum(nuisance[todo] + tried[:, None] * step[todo], low), high)
            height, new_step, new_gain = self._scoring_step(values[todo], trial, rounds)
            rise = height - best[todo]
            # The parabola through the slope and this rise says how far the next step should go.
            shortfall = np.maximum(1 - rise / (tried * gain[todo]), 0.25)
            reach[todo] = np.minimum(tried * np.maximum(0.5 / shortfall, 0.2), 4)
            better = rise > 0
            moved = todo[better]
            best[moved], nuisance[moved] = height[better], trial[better]
            step[moved], gain[moved] = new_step[better], new_gain[better]
        return best, nuisance

    def log_likelihood(self, values: Array, nuisance: Array, rounds: Rounds) -> Array:
        return self.terms(values, nuisance, rounds).log_likelihood

    def curvature(self, values: Array, nuisance: Array, rounds: Rounds) -> Array:
        """Of the log-likelihood by the nuisance parameters, as [value, parameter, parameter]."""
        terms = self.terms(values, nuisance, rounds)
        slopes = np.stack(terms.slopes, axis=1)
        # An empty port claims unlimited information; one count's worth of blur bounds it.
        information = 1 / (1 / (terms.information + 1e-300) + 1 / (rounds.totals**2 + 1))
        loosest = np.diag([(_QUADRATURE_SIGMAS / (p.high - p.low)) ** 2 for p in self.nuisances])
        return (slopes * information[:, None]) @ slopes.swapaxes(1, 2) + loosest

    def log_averaged(self, values: Array, rounds: Rounds) -> Array:
        """Gauss–Legendre quadrature round each maximum. What it leaves out lowers the average,
        which errs on the safe side."""
        _, centres = self.profile(values, rounds)
        roots = np.linalg.cholesky(np.linalg.inv(self.curvature(values, centres, rounds)))
        averages = []
        for value, centre, root in zip(values, centres, roots, strict=True):
            points, log_weights = self._quadrature(centre, root)
            heights = self.log_likelihood(np.full(len(points), value), points, rounds)
            averages.append(logsumexp(heights + log_weights))
        return np.array(averages)

    def _quadrature(self, centre: Array, root: Array) -> tuple[Array, Array]:
        """Points and prior weights that follow the ridge given by a covariance's Cholesky root."""
        nodes, weights = _QUADRATURE
        points, log_weights = centre[None].copy(), np.zeros(1)
        for column, parameter in enumerate(self.nuisances):
            middle, span = points[:, column], parameter.high - parameter.low
            reach = _QUADRATURE_SIGMAS * root[column, column]
            if parameter.wraps:
                first, last = middle - min(reach, span / 2), middle + min(reach, span / 2)
            else:
                first, last = np.clip([middle - reach, middle + reach], *parameter[1:3])
            half = (last - first)[:, None] / 2
            shifts = (first - middle)[:, None] + half * (nodes + 1)
            ridge = root[:, column] / root[column, column]
            points = (points[:, None] + shifts[..., None] * ridge).reshape(-1, len(centre))
            log_weights = (log_weights[:, None] + np.log(half * weights / span + 1e-300)).ravel()
        return np.clip(points, *self.limits), log_weights

    def _scoring_step(
        self, values: Array, nuisance: Array, rounds: Rounds
    ) -> tuple[Array, Array, Array]:
        """The log-likelihood, the step toward its maximum, and the slope along that step."""
        terms = self.terms(values, nuisance, rounds)
        low, high = self.limits
        slopes = np.array(terms.slopes).swapaxes(0, 1)
        score = slopes @ terms.gradient[..., None]
        free = np.where(score > 0, (nuisance < high)[..., None], (nuisance > low)[..., None])
        slopes *= free
        score *= free
        information = (slopes * terms.information[:, None]) @ slopes.swapaxes(1, 2)
        # A little more on the diagonal keeps the step finite where the data leave a ridge.
        diagonal = np.einsum("vii->vi", information)
        diagonal += 1e-9 * diagonal + 1e-3
        step = np.asarray(np.linalg.solve(information, score), dtype=float)
        if any(parameter.wraps for parameter in self.nuisances):
            # The angle of a short vector is so loosely held that a full step would lap the circle.
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _MAX_TURN_RAD, 1)
        return terms.log_likelihood, step[..., 0], (step * score).sum(axis=(1, 2))

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        low = [-np.inf if p.wraps else p.low for p in self.nuisances]
        high = [np.inf if p.wraps else p.high for p in self.nuisances]
        return np.array(low), np.array(high)
