"""Integrals of a density known by its logarithm on uneven nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel, logsumexp

from labseq.priors import Prior
from labseq.space import Array, Space, safe_log


@dataclass(frozen=True)
class Mesh:
    """`values` rise across the whole space; a circle is cut open opposite the peak."""

    space: Space
    values: Array
    heights: Array
    prior: Prior  # for the measure that `heights` is a density against

    @cached_property
    def log_masses(self) -> Array:
        """Of each cell, taking the height as linear across it, which is exact in a steep tail."""
        return self._log_mass(
            self.values[:-1], self.values[1:], self.heights[:-1], self.heights[1:]
        )

    @cached_property
    def log_total(self) -> float:
        return float(logsumexp(self.log_masses))

    def mean(self, function: Array) -> float:
        """The mean of a function given at the nodes."""
        weights = np.exp(self.log_masses - self.log_total)
        return float(weights @ (function[:-1] + function[1:]) / 2)

    def interpolate(self, function: Array, at: Array) -> Array:
        return np.interp(self._unwrapped(at), self.values, function)

    def log_outside(self, centres: Array, half_width: float) -> Array:
        """The log of the mass outside the window round each centre."""
        starts, ends = self._unwrapped(centres - half_width), self._unwrapped(centres + half_width)
        below_start, _ = self._log_tails(starts)
        below_end, above_end = self._log_tails(ends)
        outside, spans_cut = np.logaddexp(below_start, above_end), starts > ends
        # Where a window spans the cut, what is outside it lies between its end and its start.
        whole, part = below_start[spans_cut], below_end[spans_cut]
        outside[spans_cut] = whole + safe_log(-np.expm1(np.minimum(part - whole, 0)))
        return outside

    def _unwrapped(self, values: Array) -> Array:
        low, high = self.values[0], self.values[-1]
        inside = (values - low) % self.space.span + low if self.space.circular else values
        return inside.clip(low, high)

    def _log_tails(self, at: Array) -> tuple[Array, Array]:
        """The log of the mass below, and above, each point."""
        cell = np.searchsorted(self.values, at).clip(1, len(self.values) - 1) - 1
        height = np.interp(at, self.values, self.heights)
        part_below = self._log_mass(self.values[cell], at, self.heights[cell], height)
        part_above = self._log_mass(at, self.values[cell + 1], height, self.heights[cell + 1])
        below, above = self._log_cumulative
        return np.logaddexp(below[cell], part_below), np.logaddexp(above[cell + 1], part_above)

    @cached_property
    def _log_cumulative(self) -> tuple[Array, Array]:
        below = np.logaddexp.accumulate(np.append(-np.inf, self.log_masses))
        above = np.logaddexp.accumulate(np.append(-np.inf, self.log_masses[::-1]))
        return below, above[::-1]

    def _log_mass(self, start: Array, end: Array, first: Array, last: Array) -> Array:
        width = self.prior.measure(end) - self.prior.measure(start)
        with np.errstate(divide="ignore"):
            return np.maximum(first, last) + np.log(width * exprel(-abs(first - last)))
