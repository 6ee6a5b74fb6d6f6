"""The `auto` policy for a purity: find the direction if need be, then count along and against.

It tours a few axes, each with its share of the detections. The dearer a move, the longer a tour.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.analysis import Analysis
from labseq.misfit import SCATTER_DOF
from labseq.models import Purity
from labseq.models.purity import angles_of
from labseq.policies.base import Costs, next_piece
from labseq.policies.touring import next_visit
from labseq.rounds import Request
from labseq.space import Array

_SAME_AXIS = math.cos(0.1)
_NEARNESS = 0.1  # of two axes that lag alike to within this, the nearer comes first
_BEARABLE_BIAS = 0.15  # of the tolerance
_AMPLE = 1.05  # a tour that falls just short costs a second one


@dataclass(frozen=True)
class AutoPurity:
    model: Purity

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        goal, rounds, spent = analysis.goal, analysis.rounds, analysis.history.detections
        # Even a pure state needs effort/δ detections, unless a verdict ends the run sooner.
        first = 16 if goal.specification else max(goal.effort / goal.tolerance / 2, 8)
        has_fit = analysis.settings_seen > len(self.model.nuisances)
        piece = next_piece(analysis, costs, first) if has_fit else math.ceil(first)
        if analysis.positions and self._knows_the_direction(analysis):
            return self._visit(analysis, costs)
        if not (self.model.nuisances or goal.tour):
            return Request(0.0, piece)
        axes, shares = self._design(analysis, costs)
        if not len(rounds):
            return Request(self._setting(axes[0]), piece)

        overlaps = self.model.axes(rounds.settings) @ axes.T
        # Each round counts toward the axes that it lay near.
        counted = rounds.totals @ (np.maximum(overlaps, 0) ** 2)
        here = int(overlaps[-1].argmax())
        behind = int(((counted + 1) / shares * (1 - _NEARNESS * overlaps[-1])).argmin())
        tour = self._tour(analysis, costs.move_detections or 0.0, shares, counted)
        if goal.tour:  # these rounds only find the direction
            tour = min(tour, 0.3 * 2 * goal.effort / goal.tolerance / _BEARABLE_BIAS)
        owed = shares * tour - counted
        # Several rounds a visit cost no move, and give the fit check something to compare.
        pieces = SCATTER_DOF if goal.scatter == "scale" and has_fit else 4
        due = np.minimum(owed, tour / pieces)

        # Unless moves are free, one axis may run ahead of the others before the next is taken.
        lead = 1.0 if costs.move_detections == 0 else 1.5
        level = max(lead * counted[behind] / shares[behind] * shares[here], first / 2)
        unfinished = counted[here] < level or owed[here] > counted[here] / 10
        if unfinished and overlaps[-1, here] > _SAME_AXIS:
            setting = rounds.settings[-1].tolist()
            setting = tuple(setting) if isinstance(setting, list) else setting
            return Request(setting, math.ceil(max(piece, due[here])))
        usual = max(min(piece, shares[behind] * spent), first)
        return Request(self._setting(axes[behind]), math.ceil(max(usual, due[behind])))

    def _knows_the_direction(self, analysis: Analysis) -> bool:
        """Well enough for the rest of the counts to go along it, round the plate's positions."""
        if self.model.direction == "known":
            return analysis.history.detections > 100
        axes, shares = self._design(analysis, Costs())
        if analysis.settings_seen < len(shares):
            return False
        overlaps = self.model.axes(analysis.rounds.settings) @ axes[1 : len(axes) // 2].T
        across = analysis.rounds.totals @ overlaps**2
        variance = (1 / (self.model.visibility**2 * across + 1)).sum()
        tolerance = analysis.goal.tolerance
        # A vector shorter than the tolerance cannot be misread by much.
        return bool(variance < 2 * max(analysis.value, tolerance) * _BEARABLE_BIAS * tolerance)

    def _visit(self, analysis: Analysis, costs: Costs) -> Request:
        goal, assessment, positions = analysis.goal, analysis.assessment, analysis.positions
        assert positions is not None
        contrast, counted = self.model.visibility * analysis.value, float(positions.levels.sum())
        spread = 1 - contrast**2 + 2 * goal.tolerance  # it is larger at the lower rival
        need = (
            2
            * goal.effort
            * analysis.scale
            * spread
            / (self.model.visibility * goal.tolerance) ** 2
        )
        left = _AMPLE * need - counted
        if positions.is_whole(goal.tolerance):
            left = need * (assessment.log_threshold - assessment.log_evidence) / goal.effort
        phase_rad, position, detections = next_visit(analysis, costs, max(left, 0), lambda _: 1.0)
        if self.model.direction != "sphere":
            return Request(phase_rad, math.ceil(detections))
        last = analysis.rounds.settings[-1].tolist()
        polar_rad = angles_of((-1) ** position * self.model.bloch_axis(analysis.nuisance))[1]
        stays = last[0] == phase_rad and abs(last[1] - polar_rad) < 0.1
        return Request(tuple(last) if stays else (phase_rad, polar_rad), math.ceil(detections))

    def _tour(
        self, analysis: Analysis, move_detections: float, shares: Array, counted: Array
    ) -> float:
        """The detections that make one tour of the axes worth its moves, or end the run."""
        goal, visibility = analysis.goal, self.model.visibility
        if goal.specification:
            return 0.0  # the verdict may come at any time
        need_at_zero = 2 * goal.effort / (visibility * goal.tolerance) ** 2
        if analysis.settings_seen < len(shares):
            return min(len(shares) * move_detections, need_at_zero / 4)
        purity = analysis.posterior.peak.value
        need = need_at_zero * (1 - (visibility * purity) ** 2) / (2 * shares[0])
        # What may lie unseen across the axis makes r look short by its variance over 2r, and the
        # test does not allow for that. The run must not end before those axes have had their turn.
        across = counted.reshape(2, -1).sum(axis=0)[1:]
        variance = (1 / (visibility**2 * across + 1)).sum()
        vague = variance > 2 * purity * _BEARABLE_BIAS * goal.tolerance
        return min(40 * move_detections, need * (0.5 if vague else _AMPLE))

    def _design(self, analysis: Analysis, costs: Costs) -> tuple[Array, Array]:
        """The axes to count along, and the share of the detections that each should have."""
        shares = np.ones({"known": 1, "plane": 2, "sphere": 3}[self.model.direction])
        along, settings = np.array([1.0, 0, 0]), analysis.rounds.settings
        if self.model.direction == "plane":
            start = settings[:1] if len(settings) else np.array([costs.free_setting or 0.0])
            along = self.model.axes(start)[0]
        if len(shares) > 1 and analysis.settings_seen >= 2 * len(shares):
            along = self.model.bloch_axis(analysis.nuisance)
            # The direction gets N^(3/4) detections: a vanishing share, yet its error α² then
            # falls faster than δ. A short vector needs them all.
            signal = analysis.history.detections * analysis.posterior.peak.value**2
            shares[1:] = min(2 * (signal + 1) ** -0.25, 1) / (len(shares) - 1) ** 0.5 * 0.5
        azimuth = angles_of(along)[0]
        sideways = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
        frame = np.array([along, sideways, np.cross(along, sideways)])[: len(shares)]
        return np.concatenate([frame, -frame]), np.tile(shares, 2) / (2 * shares.sum())

    def _setting(self, axis: Array) -> Any:
        angles = angles_of(axis)
        return angles if self.model.direction == "sphere" else angles[0]
