"""The landscape of a curve, which may have hundreds of peaks.

A lattice of nodes covers the range, each with its own unknowns. A node's deviance can only grow
with more rounds, so one that lay far below the top needs no new fit until the top's own deviance
has caught up. The highest peaks among the rest are then climbed over all parameters.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from labseq.climbing import Summits, climb, heights_of
from labseq.cycles import CycleLikelihood
from labseq.likelihood import Likelihood
from labseq.models import Curve, Model
from labseq.models.shares import Cycled
from labseq.posterior import Peak, Posterior
from labseq.priors import Prior
from labseq.rounds import History
from labseq.space import Array, Mask

_RIVAL_DEPTH = 10.0  # below the top, from which no node can be the rival that holds up a run
_MESH_DEPTH = 45.0  # and from which none adds to an integral or a confidence set
_MOST_CLIMBS = 200
_MOST_PEAKS = 12
_FURTHER_RIVALS = 8
_SWEPT_SHARES = np.linspace(0, 1, 33)
_RUNGS = np.array([-9, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6, 9])  # in widths of a peak


def likelihood_of(model: Model, history: History) -> Likelihood:
    if isinstance(model, Cycled):
        return CycleLikelihood(model)
    return PeakSearch(model, history) if isinstance(model, Curve) else Likelihood(model, history)


def posterior_of(likelihood: Likelihood, prior: Prior, scale: float = 1.0) -> Posterior:
    kind = CurvePosterior if isinstance(likelihood, PeakSearch) else Posterior
    return kind(likelihood, prior, scale)  # type: ignore[arg-type]


class PeakSearch(Likelihood):
    """`nodes` are [shape, node, column], and `summits` the peaks, highest first."""

    model: Curve

    def __init__(self, model: Curve, history: History) -> None:
        super().__init__(model, history)
        self.values, self.step = np.linspace(
            model.space.low, model.space.high, model.resolution + 1, retstep=True
        )
        self.nodes = np.tile(model.point(0.0), (len(model.shapes), len(self.values), 1))
        self.nodes[..., 0] = self.values
        if len(model.shapes) > 1:
            self.nodes[..., -1] = np.arange(len(model.shapes))[:, None]
        middle, size = self.nodes[:1, len(self.values) // 2], len(model.unknown) + 1
        self.summits = Summits(middle, np.zeros(1), np.zeros(1), np.eye(size)[None])
        self._deviances = np.zeros(self.nodes.shape[:2])  # halved, each as of its last fit
        self._floors = self._deviances.copy()  # the least that can lie near each node
        self._saturated = 0.0
        self._searched = 0, math.inf  # the rounds, and the depth
        self._detections_at_restart = 0

    @property
    def heights(self) -> Array:
        """Of the nodes. One that was passed over lies lower than this says."""
        return self._saturated - self._deviances

    def search(self, depth: float) -> None:
        """Bring all that may lie within `depth` of the top up to date."""
        rounds, (seen, reached) = self._history.rounds, self._searched
        if len(rounds) == seen and depth <= reached:
            return
        if len(rounds) < self.model.least_settings:  # any peak would be noise
            self._saturated = self.model.saturated(rounds)
            return
        self._saturated = self.model.saturated(rounds[seen:]) + (self._saturated if seen else 0)
        self._searched = len(rounds), depth
        top = climb(self.model, self.summits.points[:1], self.pool, reach=self.step)
        # An unknown may have several peaks of its own. Look for them whenever the data have grown.
        if self._history.detections < 3 * self._detections_at_restart:
            self._refit(top, depth, steps=1)  # the nodes stay near their best from round to round
            return
        self._detections_at_restart = self._history.detections
        top = self._swept(top)
        for _ in range(4):
            self._floors[:] = 0
            self._refit(top, depth, steps=5)
            top = self._swept(self.summits[:1])
            if top.heights[0] < self.summits.heights[0] + 0.5:
                break

    def exact(self, values: Array, start: Array | None = None) -> tuple[Array, Array]:
        found = self.profiled(values)
        return found.heights, found.points[:, 1:]

    def averaging_penalty(self, values: Array) -> Array:
        """By Laplace's method, with half of each unknown's peak taken to lie beyond a limit."""
        size = len(self.model.unknown)
        log_volume = -np.linalg.slogdet(self.profiled(values).information)[1] / 2
        return log_volume + size * math.log(math.pi / 2) / 2 - math.log(len(self.model.shapes))

    def profiled(self, values: Array) -> Summits:
        """The best fit at each value, of any shape that has a peak worth the look."""
        top = self.summits.points[0]
        shapes = np.unique(self.summits.points[:, -1]) if len(self.model.shapes) > 1 else [0]
        nearest = ((values - self.values[0]) / self.step).round().clip(0, len(self.values) - 1)
        starts = self.nodes[np.array(shapes, dtype=int)][:, nearest.astype(int)]
        starts[..., 0] = values
        points = self._better(starts.reshape(-1, len(top)), top)
        found = climb(self.model, points, self.pool, top=self.summits.heights[0])
        best = found.heights.reshape(len(shapes), -1).argmax(axis=0)
        return found[best * len(values) + np.arange(len(values))]

    def _better(self, points: Array, top: Array) -> Array:
        """Each point with its own unknowns or with the top's, whichever fits better."""
        unknowns = slice(1, len(self.model.unknown) + 1)
        lent = points.copy()
        lent[:, unknowns] = top[unknowns]
        own, borrowed = heights_of(self.model, np.vstack([points, lent]), self.pool).reshape(2, -1)
        return np.where((borrowed > own)[:, None], lent, points)

    def _swept(self, top: Summits) -> Summits:
        """The best of the top and its neighbours, each with one unknown anywhere in its range."""
        size = len(self.model.unknown)
        trials = np.tile(top.points[0], (size, len(_SWEPT_SHARES), 1))
        for column in range(size):
            trials[column, :, column + 1] = _SWEPT_SHARES
        trials = np.vstack([top.points, *trials])
        heights = heights_of(self.model, trials, self.pool)
        padded = np.pad(heights, 1, constant_values=-np.inf)
        is_peak = (heights >= padded[:-2]) & (heights >= padded[2:])
        chosen = np.argsort(np.where(is_peak, -heights, np.inf))[: 2 * size]
        found = climb(self.model, trials[np.append(0, chosen)], self.pool, reach=self.step)
        return found[[found.heights.argmax()]]

    def _refit(self, top: Summits, depth: float, steps: int) -> None:
        height = float(top.heights[0])
        live = self._floors < self._saturated - height + depth
        live[:, 1:] |= live[:, :-1].copy()
        live[:, :-1] |= live[:, 1:].copy()
        candidates = top.points
        if live.any():
            starts = self._better(self.nodes[live], top.points[0])
            found = climb(self.model, starts, self.pool, top=height, precision=0.5, steps=steps)
            self.nodes[live] = found.points
            self._deviances[live] = self._saturated - found.heights - found.left
            tips, shifts = _tips(self.heights)
            self._floors[live] = self._saturated - np.maximum(tips, self.heights)[live] - found.left
            tips[~live] = -np.inf
            best = np.argsort(-tips.ravel())[:_MOST_CLIMBS]
            best = best[tips.ravel()[best] > height - depth]
            peaks = self.nodes.reshape(-1, self.nodes.shape[2])[best]
            peaks[:, 0] += shifts.ravel()[best] * self.step
            candidates = np.vstack([top.points, peaks])
        found = climb(
            self.model,
            candidates,
            self.pool,
            reach=1.5 * self.step,
            top=height,
            steps=2 + 2 * steps,
        )
        self.summits = found[np.argsort(-found.heights, kind="stable")[:_MOST_PEAKS]]


def _tips(heights: Array) -> tuple[Array, Array]:
    """At each local maximum, a bound on its top, from the parabola through it and its neighbours
    with room for a peak that is none, and how many steps away that lies. Elsewhere it is -inf."""
    padded = np.pad(heights, ((0, 0), (1, 1)), mode="reflect")
    left, right = padded[:, :-2], padded[:, 2:]
    is_peak = (heights > left) & (heights >= right)
    bend = np.where(is_peak, 2 * heights - left - right, 1.0)
    shifts = np.where(is_peak, (right - left) / (2 * bend), 0.0)
    return np.where(is_peak, heights + bend * (shifts**2 / 2 + 0.15), -np.inf), shifts


class CurvePosterior(Posterior):
    likelihood: PeakSearch

    def __init__(self, likelihood: PeakSearch, prior: Prior, scale: float = 1.0) -> None:
        self.likelihood, self.prior, self.scale = likelihood, prior, scale
        self.space = likelihood.model.space
        self._rivals: dict[float, tuple[Array, Array]] = {}
        likelihood.search(_RIVAL_DEPTH * scale)
        self._summits = likelihood.summits
        self._is_blank = not self._summits.heights.any()

    @cached_property
    def peak(self) -> Peak:
        return self._peak(0)

    def rival(self, tolerance: float) -> Peak:
        points, heights = self.rivals(tolerance)
        best = heights.argmax()
        return Peak(float(points[best, 0]), float(heights[best]), nuisance=points[best, 1:])

    def rivals(self, tolerance: float) -> tuple[Array, Array]:
        """Points outside the tolerance, and their heights: both edges, every other peak, and a
        few nodes drawn by their likelihood."""
        if tolerance not in self._rivals:
            search, value = self.likelihood, self.peak.value
            edges = np.array([value - tolerance, value + tolerance])
            edges = edges[self.space.holds(edges, 1e-4 * tolerance)]
            if self._is_blank:
                points = np.tile(self._summits.points, (len(edges), 1))
                points[:, 0] = edges
                return points, np.zeros(len(edges))
            beside = search.profiled(edges.clip(self.space.low, self.space.high))
            others = self._summits[np.abs(self._summits.points[:, 0] - value) >= tolerance]
            nodes = self._drawn_nodes(np.abs(search.values - value) >= tolerance)
            at_nodes = heights_of(search.model, nodes, search.pool) if len(nodes) else np.empty(0)
            points = np.vstack([beside.points, others.points, nodes])
            heights = np.concatenate([beside.heights, others.heights, at_nodes])
            self._rivals[tolerance] = points, heights / self.scale
        return self._rivals[tolerance]

    def heights(self, values: Array, floor: float = -math.inf) -> Array:
        known, depths = self._outline
        return self.peak.height - np.interp(values, known, depths) ** 2

    @cached_property
    def _outline(self) -> tuple[Array, Array]:
        """The root of the depth below the top, which is straight on either side of a parabola."""
        search = self.likelihood
        if self._is_blank:
            return search.values, np.zeros(len(search.values))
        search.search(_MESH_DEPTH * self.scale)
        peaks = list(self._peaks_above(self.peak.height - _MESH_DEPTH))
        ladders = [p.value + p.width * _RUNGS[:: 1 if p is peaks[0] else 3] for p in peaks]
        summits = np.array([(p.value, p.height) for p in peaks])
        rungs = np.concatenate([summits[:, 0], *ladders]).clip(self.space.low, self.space.high)
        values = np.concatenate([rungs, search.values])
        heights = np.append(search.profiled(rungs).heights, search.heights.max(axis=0)) / self.scale
        # One shape's summit may lie below another's flank.
        heights[: len(peaks)] = np.maximum(heights[: len(peaks)], summits[:, 1])
        values, firsts = np.unique(values, return_index=True)
        return values, np.sqrt(np.maximum(self.peak.height - heights[firsts], 0))

    def _peak(self, rank: int) -> Peak:
        point, information = self._summits.points[rank], self._summits.information[rank]
        width = self.space.span * math.sqrt(abs(np.linalg.inv(information)[0, 0]) * self.scale)
        height = float(self._summits.heights[rank]) / self.scale
        return Peak(float(point[0]), height, width, point[1:])

    def _peaks_above(self, height: float) -> Iterator[Peak]:
        return map(self._peak, np.flatnonzero(self._summits.heights / self.scale > height).tolist())

    def _drawn_nodes(self, allowed: Mask) -> Array:
        search = self.likelihood
        depths = (self.peak.height - search.heights[:, allowed] / self.scale).ravel()
        near = np.flatnonzero(depths < _RIVAL_DEPTH)
        nodes = search.nodes[:, allowed].reshape(len(depths), search.nodes.shape[2])[near]
        if len(near) <= _FURTHER_RIVALS:
            return nodes
        weights = np.cumsum(np.exp(depths[near].min() - depths[near]))
        shares = (np.arange(_FURTHER_RIVALS) + 0.5) / _FURTHER_RIVALS
        drawn = np.searchsorted(weights, shares * weights[-1])
        return nodes[np.unique(np.append(drawn, depths[near].argmin()))]
