"""The set of values that holds the truth at all times with probability 1 − ε or more."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit

from labseq.mesh import Mesh
from labseq.models import Curve, Model
from labseq.models.fitted import FittedModel
from labseq.posterior import Posterior
from labseq.priors import flat_prior
from labseq.space import Array, Mask

FAR_WEIGHT = 0.1  # of the mixture that refutes distant values; the rest refutes θ ± δ
_WIDE_TOLERANCE = 0.08
_NODES = 25
_AVERAGED_NODES = 33
_AVERAGED_DEPTH = 40.0
_SIGMAS = np.linspace(0, 1, 14)  # shares of the way to where the far term alone refutes


def log_e_value(
    own: Array, below: Array, above: Array, has_below: Mask, has_above: Mask, far: Array | float
) -> Array:
    """ln E(θ), from the log-likelihood at θ, at θ − δ, at θ + δ, and averaged over the prior.

    At the ends of an interval, the side that is missing gives its weight to the other.
    """
    near = np.logaddexp(np.where(has_below, below, above), np.where(has_above, above, below))
    mixture = np.logaddexp(near + math.log((1 - FAR_WEIGHT) / 2), far + math.log(FAR_WEIGHT))
    return mixture - own


def keeps_own_nuisances(model: Model, tolerance: float) -> bool:
    """Whether the near alternatives keep the null's nuisance parameters, or average over them.

    Both keep the bound. The first is far cheaper, except on the few counts of a wide tolerance.
    """
    return bool(model.nuisances) and (tolerance < _WIDE_TOLERANCE or isinstance(model, Curve))


class ConfidenceSet:
    """{θ : E(θ) < 1/ε}. At the true θ, E is a martingale of mean 1, so Ville's inequality bounds
    the chance that it ever reaches 1/ε. With nuisance parameters ν, θ is refuted once the smallest
    E over ν reaches 1/ε."""

    def __init__(self, posterior: Posterior, tolerance: float, epsilon: float) -> None:
        self.space = space = posterior.space
        self.log_threshold = -math.log(epsilon)
        likelihood = posterior
        if not posterior.prior.flat:
            likelihood = Posterior(posterior.likelihood, flat_prior(space), posterior.scale)
        self._mesh = mesh = likelihood.mesh(tolerance)
        values = mesh.values

        keeps_own = keeps_own_nuisances(posterior.likelihood.model, tolerance)
        penalty = _averaging_penalty(likelihood, mesh, 5 if keeps_own else _AVERAGED_NODES)
        near = mesh.heights if keeps_own else mesh.heights + penalty
        weighted = mesh.heights + penalty + posterior.prior.log_density(values)
        far = replace(mesh, heights=weighted, prior=posterior.prior).log_total
        below, above = values - tolerance, values + tolerance
        self._log_e = log_e_value(
            mesh.heights,
            mesh.interpolate(near, below),
            mesh.interpolate(near, above),
            space.holds(below),
            space.holds(above),
            far,
        )
        if keeps_own:
            # That took each value's best ν. The least E lies lower, by a slow function.
            by_far = far + math.log(FAR_WEIGHT) - mesh.heights
            open_ = np.flatnonzero(by_far < self.log_threshold + 2)
            nodes = np.unique(open_[np.linspace(0, len(open_) - 1, _NODES).astype(int)])
            depths = self.log_threshold + 3 - by_far[nodes]
            least = _least_over_nuisances(likelihood, values[nodes], tolerance, far, depths)
            shortfall = np.interp(values, values[nodes], least - self._log_e[nodes])
            by_both = np.where(by_far < self.log_threshold + 2, self._log_e + shortfall, -np.inf)
            # No mixture beats the best fit. Before a curve has one, all its values are level.
            at_most = mesh.heights.max() - mesh.heights
            self._log_e = np.minimum(np.maximum(by_both, by_far), at_most)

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


def _least_over_nuisances(
    posterior: Posterior, values: Array, tolerance: float, far: float, depths: Array
) -> Array:
    """The smallest ln E at each value. Away from the best ν the near term falls about linearly
    and the far one rises, so it is sought along the line on which the near term falls fastest."""
    source, space, scale = posterior.likelihood, posterior.space, posterior.scale
    model, pool, rows = source.model, source.pool, np.arange(len(values))
    assert isinstance(model, FittedModel)
    trio = np.stack([values, values - tolerance, values + tolerance])
    has_below, has_above = space.holds(trio[1]), space.holds(trio[2])
    trio[1:] = np.where([has_below, has_above], trio[1:], trio[:0:-1])
    if not space.circular:
        trio = trio.clip(space.low, space.high)

    best = point = source.exact(values)[1]
    covariance = np.linalg.inv(model.curvature(values, best, pool)) * scale
    least = np.full(len(values), np.inf)
    for _ in range(2):
        terms = model.terms(trio.ravel(), np.tile(point, (3, 1)), pool)
        scores = np.einsum("pvr,vr->vp", np.array(terms.slopes), terms.gradient)
        own, lower, upper = scores.reshape(3, len(values), -1)
        _, below, above = terms.log_likelihood.reshape(3, -1) / scale
        share = expit(below - above)[:, None]
        slope = share * lower + (1 - share) * upper - own
        way = -(covariance @ slope[..., None])[..., 0]
        way *= np.sqrt(2 * depths / (np.abs((way * slope).sum(axis=1)) + 1e-300))[:, None]
        # Where the likelihood is wider than its curvature says, the line must run further.
        line = np.clip(best[:, None] + 1.3 * _SIGMAS[:, None] * way[:, None], *model.limits)
        at = np.repeat(trio.ravel(), len(_SIGMAS))
        heights = model.log_likelihood(at, np.tile(line.reshape(-1, line.shape[2]), (3, 1)), pool)
        own, below, above = heights.reshape(3, len(values), -1) / scale
        both = np.ones((len(values), 1), dtype=bool)
        log_e = log_e_value(own, below, above, both, both, far)
        lowest = log_e.argmin(axis=1)
        # The minimum may lie between two points, by up to the fall to this one from the last.
        step = np.maximum(log_e[rows, np.maximum(lowest - 1, 0)] - log_e[rows, lowest], 0)
        least, point = np.minimum(least, log_e[rows, lowest] - step / 3), line[rows, lowest]
    return least


def _averaging_penalty(likelihood: Posterior, mesh: Mesh, count: int) -> Array | float:
    """ln(averaged ÷ maximised likelihood), a slow function, from a few nodes that matter."""
    source = likelihood.likelihood
    if not source.model.nuisances:
        return 0.0
    high = mesh.values[mesh.heights > mesh.heights.max() - _AVERAGED_DEPTH]
    nodes = np.unique(high[np.linspace(0, len(high) - 1, count).astype(int)])
    penalty = source.averaging_penalty(nodes)
    return np.interp(mesh.values, nodes, np.minimum(penalty, 0))
