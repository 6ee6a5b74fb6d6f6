"""The `auto` policy for a purity: find the direction if need be, then count along and against."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.analysis import Analysis
from labseq.models import Purity
from labseq.models.purity import angles_of
from labseq.policies.base import Costs, next_piece
from labseq.rounds import Request
from labseq.space import Array

_SAME_AXIS = math.cos(0.1)


@dataclass(frozen=True)
class AutoPurity:
    model: Purity

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        goal, rounds, spent = analysis.goal, analysis.rounds, analysis.history.detections
        # Even a pure state needs effort/δ detections, unless a verdict ends the run sooner.
        first = 16 if goal.specification else max(goal.effort / goal.tolerance / 2, 8)
        piece = next_piece(analysis, costs, first)
        if not self.model.nuisances:
            return Request(0.0, piece)

        axes, shares = self._design(analysis)
        if not len(rounds):
            return Request(self._setting(axes[0]), piece)
        overlaps = self.model.axes(rounds.settings) @ axes.T
        # Each round counts toward the axes that it lay near.
        counted = rounds.totals @ (np.maximum(overlaps, 0) ** 2)
        behind = int((counted / shares).argmin())
        here = int(overlaps[-1].argmax())
        # Dear moves let one axis run further ahead of the others before the next is taken.
        lead = 1.0 if costs.move_detections == 0 else 1.5
        level = lead * counted[behind] / shares[behind]
        if overlaps[-1, here] > _SAME_AXIS and counted[here] < max(level * shares[here], first / 2):
            setting = rounds.settings[-1].tolist()
            return Request(tuple(setting) if isinstance(setting, list) else setting, piece)
        most = max(shares[behind] * spent, first)
        return Request(self._setting(axes[behind]), math.ceil(min(max(piece, first), most)))

    def _design(self, analysis: Analysis) -> tuple[Array, Array]:
        """The axes to count along, and the share of the detections that each should have."""
        frame = np.eye(3)[: {"known": 1, "plane": 2, "sphere": 3}[self.model.direction]]
        shares = np.ones(len(frame))
        if len(frame) > 1 and analysis.settings_seen >= 2 * len(frame):
            along = self.model.bloch_axis(analysis.nuisance)
            azimuth = angles_of(along)[0]
            sideways = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
            frame = np.array([along, sideways, np.cross(along, sideways)])[: len(frame)]
            # The direction gets N^(3/4) detections: a vanishing share, yet its error α² then
            # falls faster than δ. A short vector needs them all.
            signal = analysis.history.detections * analysis.posterior.peak.value**2
            shares[1:] = min(2 * (signal + 1) ** -0.25, 1) / (len(frame) - 1) ** 0.5 * 0.5
        return np.concatenate([frame, -frame]), np.tile(shares, 2) / (2 * shares.sum())

    def _setting(self, axis: Array) -> Any:
        angles = angles_of(axis)
        return angles if self.model.direction == "sphere" else angles[0]
