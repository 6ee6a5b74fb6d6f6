"""The landscape ln(L·π): its peaks, its height anywhere, and a mesh to integrate it on."""

import heapq
import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from labseq.likelihood import MARGIN, ZOOM, Grid, Likelihood
from labseq.mesh import Mesh
from labseq.priors import Prior
from labseq.quartic import FIT, STENCIL, height_at, slope_and_curvature
from labseq.space import Array

_SMOOTH = 2e-4  # a quartic term below this leaves an error of about 1e-5 in the height
_MAX_LEVEL = 9
_MAX_ZOOMS = 60
_NEGLIGIBLE = 25.0  # depth below the rival from which nothing adds to any integral


class Peak(NamedTuple):
    value: float
    height: float
    width: float = math.inf  # over which the height falls by about a half
    nuisance: Array = np.empty(0)


class Posterior:
    """A view of the rounds told so far, valid until the next is told.

    `scale` divides the log-likelihood, which widens every peak by its square root.
    """

    def __init__(self, likelihood: Likelihood, prior: Prior, scale: float = 1.0) -> None:
        self.likelihood = likelihood
        self.prior = prior
        self.scale = scale
        self.space = likelihood.model.space
        self._grids: list[tuple[Grid, Array]] = []
        self._found: list[Peak] = []
        self._queue: list[tuple[float, int, Grid, Array, int]] = []
        self._order = itertools.count()
        root = likelihood.root()
        overlap = MARGIN if self.space.circular else 0
        self._enqueue(root, overlap, len(root.values) - overlap - self.space.circular)

    @cached_property
    def peak(self) -> Peak:
        """The highest point."""
        best = Peak(self.space.low, -math.inf)
        while self._queue and -self._queue[0][0] > best.height + 1e-6:
            found = self._climb()
            best = found if found and found.height > best.height else best
        return best

    def rival(self, tolerance: float) -> Peak:
        """The highest point at least `tolerance` from the peak: an edge, or another peak."""
        space, slack = self.space, 1e-4 * tolerance
        edges = [self.peak.value - tolerance, self.peak.value + tolerance]
        held = [e for e in edges if space.circular or space.low - slack <= e <= space.high + slack]
        height, value = max((self._height(edge), edge) for edge in map(space.wrap, held))
        rival = Peak(value, height)
        for peak in self._peaks_above(rival.height + 1e-4):
            if peak.height > rival.height and self._distance(peak) >= tolerance:
                rival = peak
        return rival

    def heights(self, values: Array, floor: float = -math.inf) -> Array:
        """ln(L·π) up to a constant: interpolated where a grid is fine enough, exact elsewhere,
        and rough wherever it is plainly below `floor`."""
        result = np.empty(len(values))
        todo = np.arange(len(values))
        for grid, heights in reversed(self._grids):
            middle = len(heights) // 2
            place = self.space.offset(values[todo], grid.values[middle]) / grid.step + middle
            node = np.minimum(np.maximum(place.round(), 2), len(heights) - 3).astype(int)
            shift = place - node
            stencil = heights[node[:, None] + STENCIL]
            quartics = (stencil @ FIT).T
            inside = np.abs(shift) <= 2 + 1e-9
            smooth = np.abs(quartics[4]) < self._roughness_allowed
            result[todo] = np.where(smooth, height_at(quartics, shift), quartics[0])
            if floor > -math.inf:
                smooth |= 2 * stencil.max(axis=1) - stencil.min(axis=1) < floor
            todo = todo[~(inside & smooth)]
            if not len(todo):
                return result
        exact = self.likelihood.exact(values[todo], np.tile(self.peak.nuisance, (len(todo), 1)))[0]
        result[todo] = self._with_prior(values[todo], exact)
        return result

    def mesh(self, tolerance: float) -> Mesh:
        """Nodes over the whole space, crowding round each peak that matters to `tolerance`."""
        floor = self.rival(tolerance).height - _NEGLIGIBLE
        peaks = sorted(self._peaks_above(floor + _NEGLIGIBLE / 2), key=lambda peak: -peak.height)
        low = self.peak.value - self.space.span / 2 if self.space.circular else self.space.low
        even, step = np.linspace(low, low + self.space.span, 721, retstep=True)
        ladders = [even]
        if not self.space.circular:  # a density often falls to zero at an end
            insets = np.geomspace(1e-9, 0.02, 120) * self.space.span
            ladders += [low + insets, even[-1] - insets]
        for peak in peaks[:24]:
            # Rungs 3 % of their distance apart, out to where the even nodes are as close.
            top = math.asinh(step / 0.03 / peak.width)
            rungs = peak.width * np.sinh(np.arange(-top, top, 0.03))
            centre = self.peak.value + self.space.offset(peak.value, self.peak.value)
            ladders.append(np.append(centre + rungs, centre))
        values = np.unique(np.concatenate(ladders).clip(low, even[-1]))
        values = values[np.append(np.diff(values) > 1e-14 * self.space.span, True)]
        return Mesh(self.space, values, self.heights(values, floor), self.prior)

    @cached_property
    def _roughness_allowed(self) -> float:
        rounding_error = 2e-15 * abs(float(self._grids[0][1].max()))
        return _SMOOTH + rounding_error

    def _height(self, value: float) -> float:
        """`heights` for one value. Every step needs two, and arrays would double its cost."""
        for grid, heights in reversed(self._grids):
            middle = len(heights) // 2
            place = self.space.offset(value, float(grid.values[middle])) / grid.step + middle
            if 1.5 < place < len(heights) - 2.5:
                node = round(place)
                quartic = (heights[node - 2 : node + 3] @ FIT).tolist()
                if abs(quartic[4]) < self._roughness_allowed:
                    return height_at(quartic, place - node)
        return float(self.heights(np.array([value]))[0])

    def _distance(self, peak: Peak) -> float:
        return abs(self.space.offset(peak.value, self.peak.value))

    def _with_prior(self, values: Array, log_likelihood: Array) -> Array:
        heights = log_likelihood / self.scale
        return heights if self.prior.flat else heights + self.prior.log_density(values)

    def _peaks_above(self, height: float) -> Iterator[Peak]:
        while self._queue and -self._queue[0][0] > height:
            self._climb()
        return (peak for peak in self._found if peak.height > height)

    def _enqueue(self, grid: Grid, start: int, stop: int) -> None:
        """Queue the local maxima among some nodes, each under a bound on how high it can be."""
        heights = self._with_prior(grid.values, grid.log_likelihood)
        self._grids.append((grid, heights))
        rises = np.concatenate([[True], heights[1:] > heights[:-1], [False]])
        tops = np.flatnonzero(rises[start:stop] & ~rises[start + 1 : stop + 1]) + start
        nodes = tops.tolist() or [start + int(heights[start:stop].argmax())]
        for node in nodes:
            first = min(max(node - 1, 0), len(heights) - 3)
            left, middle, right = heights[first : first + 3].tolist()
            bound = float(heights[node]) + abs(left - 2 * middle + right)
            heapq.heappush(self._queue, (-bound, next(self._order), grid, heights, node))

    def _climb(self) -> Peak | None:
        """Settle the most promising local maximum, or zoom in on it if its grid is too coarse."""
        _, _, grid, heights, node = heapq.heappop(self._queue)
        centre = min(max(node, 2), len(heights) - 3)
        quartic = (heights[centre - 2 : centre + 3] @ FIT).tolist()
        value, height = float(grid.values[node]), float(heights[node])
        width = grid.step
        if abs(quartic[4]) < self._roughness_allowed:
            shift = start = float(node - centre)
            for _ in range(4):
                slope, curvature = slope_and_curvature(quartic, shift)
                if curvature >= 0:
                    break
                shift = min(max(shift - slope / curvature, start - 1, -2), start + 1, 2)
            top = height_at(quartic, shift)
            if top > height:
                value, height = value + (shift - start) * grid.step, top
            width /= math.sqrt(slope**2 + abs(curvature) + 1e-12)
        elif grid.level < _MAX_LEVEL and len(self._grids) < _MAX_ZOOMS:
            finer = self.likelihood.zoom(grid, node)
            middle = (grid.first + node) * ZOOM - finer.first
            self._enqueue(finer, max(middle - ZOOM, 0), min(middle + ZOOM + 1, len(finer.values)))
            return None
        nuisance = grid.nuisance_at(np.array([value]))[0]
        self._found.append(Peak(self.space.wrap(value), height, width, nuisance))
        return self._found[-1]
