"""Cancelling the errors of an analyser by counting at all of its equivalent positions.

A half-wave plate offers each slope of the fringe four times in a turn. Equal counts at all eight
cancel the first three harmonics of whatever varies with its angle. The slopes alternate, and each
tour begins where the last ended, so a steady drift cancels too.

Settings are unwrapped phases here. Position p lies p half turns on from the model's first.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from labseq.fit_check import Residuals
from labseq.models import Model
from labseq.rounds import Rounds
from labseq.space import Array

Numbers = NDArray[np.int_]

_ALLOWED_DRIFT = 5.0  # of the irregularity: a change of the ports' ratio over the run, likewise
_ALLOWED_SPREAD = 2.5  # of the irregularity, before differences between positions are a misfit
_SCATTER_ALARM = 0.04  # a false one costs only counts
_MOST_VISITS = 200  # whose landings the fit check allows for one by one
_STALE_SIGMAS = 3.2
_LEAST_WORTH = 0.55  # of the positions at which a scale is checked
_END_MARGIN_RAD = 0.03


@dataclass(frozen=True)
class Tour:
    """`laps` is the number of fringes to go through: 4 for a half-wave plate, 2 for a polariser,
    and 1 to alternate the slopes alone. With 0 the axis is a shifter, whose scale is checked.

    `irregularity` is the rms error of the value from one position to another, and `repeatability`
    that of each landing, if it is known.
    """

    laps: int = 4
    irregularity: float = 0.018
    repeatability: float | None = None
    forward: int = 1  # the sign of a change of setting that needs no turning back
    span_rad: tuple[float, float] | None = None  # if the axis cannot make a whole turn


class Positions:
    """The rounds so far, sorted by the position at which they were counted."""

    def __init__(
        self, tour: Tour, model: Model, rounds: Rounds, value: float, nuisance: Array
    ) -> None:
        self.tour, self._model, self._rounds = tour, model, rounds
        self._value, self._nuisance = value, nuisance
        self.first_rad = model.first_position(value, nuisance)
        self.phases_rad = rounds.table[:, 0]
        self.worth = model.worth(value, nuisance, rounds.settings)
        self.unfolded = np.round((self.phases_rad - self.first_rad) / math.pi).astype(int)
        self._weights = rounds.totals * self.worth
        self._scale_route = self._find_scale_route() if tour.laps == 0 else None
        self.is_cyclic = not (self._scale_route or (tour.span_rad and tour.laps > 1))
        self.route, self.shares = self._plan_route()
        self.index = self.fold(self.unfolded)

    def fold(self, positions: Any) -> Numbers:
        return positions % len(self.route) if self.is_cyclic else positions

    def phase_rad(self, position: int, shift_rad: float = 0.0) -> float:
        """Neighbours shift in opposite ways, and so stay mirror images about the fringe's top."""
        if self._scale_route:
            shift_rad = self._scale_route[1]
        return self.first_rad + position * math.pi + (-1) ** position * shift_rad

    @cached_property
    def levels(self) -> Array:
        """What each position of the route has had, over its share."""
        return self._weights @ (self.index[:, None] == self.route) / self.shares

    def slack(self, tolerance: float) -> float:
        """The share by which one position may lag in a tour that still counts as whole."""
        wanted = 0.2 * tolerance / max(self.tour.irregularity, 1e-300)
        return min(max(wanted, 0.06), 0.25) + 3 / math.sqrt(self.levels.max() + 1)

    def is_whole(self, tolerance: float) -> bool:
        return bool(self.levels.min() > max(1 - self.slack(tolerance), 0) * self.levels.max())

    @property
    def allowances(self) -> Array | None:
        """Errors that tours cancel, and that are therefore no misfit, as [round, pattern]. Each is
        one standard deviation of a shift of the value that a round reads."""
        if self.tour.laps < 1 or not self.tour.irregularity:
            return None
        spread, visits = _ALLOWED_SPREAD * self.tour.irregularity, self._visit_numbers
        # Until positions have been revisited, any scatter between them may be the mount's.
        variance = self.landing_variance if self._is_repeated else self._excess(self.index % 2)
        landing = min(math.sqrt(variance), spread)
        return np.column_stack(
            [
                spread * (self.index[:, None] == np.unique(self.index)),
                landing * (visits[:, None] == np.unique(visits)[: _MOST_VISITS * bool(landing)]),
                _ALLOWED_DRIFT * self.tour.irregularity * self._port_drift,
            ]
        )

    @property
    def needs_another(self) -> bool:
        """One tour cannot tell a plate's errors, which cancel, from a mount's bad landings."""
        if self.tour.laps < 2 or self.tour.repeatability is not None:
            return False
        return not self._is_repeated and self._excess(self.index % 2) > 0

    @property
    def is_rough(self) -> bool:
        """Whether the positions differ by much more than a plate's usually do."""
        return self._excess(self.index % 2) > 3 * self.tour.irregularity**2

    @property
    def _is_repeated(self) -> bool:
        positions = self.index[self._visits[0]]
        return len(positions) - len(set(positions.tolist())) >= len(self.route) - 2

    @cached_property
    def _visit_numbers(self) -> Numbers:
        return np.cumsum(np.diff(self.phases_rad, prepend=np.nan) != 0)

    @cached_property
    def landing_variance(self) -> float:
        known = (self.tour.repeatability or 0.0) ** 2
        if self.tour.laps < 2:
            return known
        # The scatter of all visits bounds that of the repeats, which are fewer and briefer.
        return max(known, min(self._excess(self.index), self._excess(self.index % 2)))

    @property
    def scale(self) -> float:
        """What the landings' scatter multiplies the variance of the estimate by."""
        weights = self._visits[1]
        return 1 + self.landing_variance * float(weights @ weights / (weights.sum() or 1))

    @cached_property
    def stretch(self) -> tuple[float, float] | None:
        """The relative error of a shifter's scale, and its standard error, if it was checked."""
        if self._scale_route is None or self.levels.min() < 0.3 * self.levels.max():
            return None
        residuals = self._residuals
        design = np.column_stack([-residuals.slopes[:, 0] * self.phases_rad, residuals.slopes])
        covariance = np.linalg.pinv(design.T @ design, hermitian=True)
        fitted = covariance @ design.T @ residuals.pulls
        rest, dof = residuals.pulls - design @ fitted, max(len(design) - design.shape[1], 1)
        scatter = rest @ rest / dof if chdtrc(dof, rest @ rest) < 0.01 else 1.0
        return float(fitted[0]), math.sqrt(covariance[0, 0] * scatter)

    def staleness(self, tolerance: float) -> str | None:
        if self.stretch is None:
            return None
        stretch, error = self.stretch
        # Until a tour is whole, this is one look of many.
        if abs(stretch) < _STALE_SIGMAS * error * (1 if self.is_whole(tolerance) else 1.5):
            return None
        return (
            f"The shifter's scale is off by {100 * stretch:+.2g} %: one slope read differently a "
            "period further on; calibrate again. A phase that drifted or jumped looks the same."
        )

    @property
    def mean_phase_rad(self) -> float:
        return float(self._weights @ self.phases_rad / (self._weights.sum() or 1))

    def _plan_route(self) -> tuple[Numbers, Array]:
        if self._scale_route:
            return self._scale_route[0] + np.arange(3), np.array([1.0, 2.0, 1.0])
        count, start = 2 * max(self.tour.laps, 1), 0
        if not self.is_cyclic and self.tour.span_rad:
            low, high = ((end - self.first_rad) / math.pi for end in self.tour.span_rad)
            start = math.ceil(low + 0.1)
            count = min(count, (math.floor(high - 0.1) - start + 1) // 2 * 2)
        return start + np.arange(count), np.ones(count)

    def _find_scale_route(self) -> tuple[int, float] | None:
        """A slope at two levels a period apart, with the other between: the first of the three,
        and how far they must shift to fit the span."""
        if self.tour.span_rad is None:
            return None
        low_rad = self.tour.span_rad[0] + _END_MARGIN_RAD
        high_rad = self.tour.span_rad[1] - _END_MARGIN_RAD - math.tau
        if high_rad < low_rad:
            return None
        first = round((low_rad - self.first_rad) / math.pi)
        starts = np.array([first, first + 1])
        centres_rad = self.first_rad + math.pi * starts
        phases_rad = centres_rad.clip(low_rad, high_rad)
        worth = self._model.worth(self._value, self._nuisance, phases_rad)
        worth[np.abs(phases_rad - centres_rad) > 1.4] = 0
        # A route that has been begun is kept, though the fit may have moved a little since.
        rear_rad = phases_rad + math.tau * (self.tour.forward < 0)
        begun = self._weights @ (np.abs(self.phases_rad[:, None] - rear_rad) < 0.1)
        merit = worth + 0.5 * (begun > self._weights.sum() / 8)
        best = int(merit.argmax())
        if merit[best] < _LEAST_WORTH or worth[best] < _LEAST_WORTH / 2:
            return None
        start = int(starts[best])
        return start, (-1) ** start * float(phases_rad[best] - centres_rad[best])

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals.of(self._model, self._rounds, self._value, self._nuisance)

    @cached_property
    def _port_drift(self) -> Array:
        """What a steady drift of the ports' ratio does to the value that each round reads."""
        totals = self._rounds.totals
        times = (np.cumsum(totals) - totals / 2) / (totals.sum() or 1) - 0.5
        return times * (1 - 2 * (self.unfolded % 2))

    @cached_property
    def _visits(self) -> tuple[Numbers, Array, Array]:
        """For each landing on a position: its first round, its information, and its error."""
        firsts = np.flatnonzero(np.diff(self._visit_numbers, prepend=0))
        slope, pulls = self._residuals.slopes[:, 0], self._residuals.pulls
        weights, scores = (np.add.reduceat(slope * each, firsts) for each in (slope, pulls))
        kept = (self.worth[firsts] > 0.95) & (weights > 0)
        return firsts[kept], weights[kept], scores[kept] / weights[kept]

    def _excess(self, groups: Numbers) -> float:
        """The visits' variance beyond counting noise, within each group of rounds, if there is a
        sign of any. It is DerSimonian and Laird's estimate."""
        firsts, weights, errors = self._visits
        means = groups[firsts, None] == np.unique(groups[firsts])
        dof = len(firsts) - means.shape[1] - 1
        if dof < max(len(self.route) - 4, 1):
            return 0.0
        roots = np.sqrt(weights)
        basis = np.linalg.qr(roots[:, None] * np.column_stack([means, self._port_drift[firsts]]))[0]
        rest = roots * errors - basis @ (basis.T @ (roots * errors))
        if chdtrc(dof, rest @ rest) > _SCATTER_ALARM:
            return 0.0
        return float((rest @ rest - dof) / (weights @ (1 - (basis**2).sum(axis=1))))
