"""The set of values that holds the truth at all times with probability 1 − ε or more."""

import math
from dataclasses import replace

import numpy as np

from labseq.mesh import Mesh
from labseq.posterior import Posterior
from labseq.priors import flat_prior
from labseq.space import Array, Mask

FAR_WEIGHT = 0.1  # of the mixture that refutes distant values; the rest refutes θ ± δ
_AVERAGED_NODES = 33
_AVERAGED_DEPTH = 40.0


def log_e_value(
    own: Array, below: Array, above: Array, has_below: Mask, has_above: Mask, far: Array | float
) -> Array:
    """ln E(θ), from the log-likelihood at θ, at θ − δ, at θ + δ, and averaged over the prior.

    At the ends of an interval, the side that is missing gives its weight to the other.
    """
    near = np.logaddexp(np.where(has_below, below, above), np.where(has_above, above, below))
    mixture = np.logaddexp(near + math.log((1 - FAR_WEIGHT) / 2), far + math.log(FAR_WEIGHT))
    return mixture - own


class ConfidenceSet:
    """{θ : E(θ) < 1/ε}. At the true θ, E is a martingale of mean 1, so Ville's inequality bounds
    the chance that it ever reaches 1/ε. Nuisance parameters are averaged in its numerator and
    maximised in its denominator, which can only lower it."""

    def __init__(self, posterior: Posterior, tolerance: float, epsilon: float) -> None:
        self.space = space = posterior.space
        self.log_threshold = -math.log(epsilon)
        likelihood = posterior
        if not posterior.prior.flat:
            likelihood = Posterior(posterior.likelihood, flat_prior(space), posterior.scale)
        self._mesh = mesh = likelihood.mesh(tolerance)
        values = mesh.values

        penalty = _averaging_penalty(likelihood, mesh)
        weighted = mesh.heights + penalty + posterior.prior.log_density(values)
        far = replace(mesh, heights=weighted, prior=posterior.prior).log_total
        below, above = values - tolerance, values + tolerance
        averaged = mesh.heights + penalty
        self._log_e = log_e_value(
            mesh.heights,
            mesh.interpolate(averaged, below),
            mesh.interpolate(averaged, above),
            space.holds(below),
            space.holds(above),
            far,
        )

    def hull(self) -> tuple[float, float]:
        """The shortest stretch (start, end) that covers the set. On a circle it may pass 2π."""
        values, excess = self._mesh.values, self._log_e - self.log_threshold
        kept = np.flatnonzero(excess < 0)
        first, last, turn = kept[0], kept[-1], 0.0
        if self.space.circular:
            gaps = np.diff(values[kept], append=values[first] + self.space.span)
            widest = gaps.argmax()
            if widest < len(kept) - 1:
                first, last, turn = kept[widest + 1], kept[widest], self.space.span

        def crossing(inner: int, outer: int) -> float:
            if not 0 <= outer < len(values) or excess[outer] < 0:
                return float(values[inner])
            return float(np.interp(0, excess[[inner, outer]], values[[inner, outer]]))

        return crossing(first, first - 1), crossing(last, last + 1) + turn

    def weakest_outside(self, centre: float, half_width: float) -> tuple[float, float]:
        """The least refuted value outside a window, and its ln E."""
        edges = centre + np.array([-half_width, half_width])
        outside = np.abs(self.space.offset(self._mesh.values, centre)) >= half_width
        values = np.concatenate([edges[self.space.holds(edges)], self._mesh.values[outside]])
        log_e = self._mesh.interpolate(self._log_e, values)
        return self.space.wrap(float(values[log_e.argmin()])), float(log_e.min())


def _averaging_penalty(likelihood: Posterior, mesh: Mesh) -> Array | float:
    """ln(averaged ÷ maximised likelihood), a slow function, from a few nodes that matter."""
    source = likelihood.likelihood
    if not source.model.nuisances:
        return 0.0
    high = mesh.values[mesh.heights > mesh.heights.max() - _AVERAGED_DEPTH]
    nodes = np.unique(high[np.linspace(0, len(high) - 1, _AVERAGED_NODES).astype(int)])
    penalty = source.averaging_penalty(nodes)
    return np.interp(mesh.values, nodes, np.minimum(penalty, 0))
