"""The `auto` policy for a phase: survey three axes, then count on both slopes of the fringe.

The survey settles which half of the circle the phase is in and measures the visibility, which
quadrature never does. The two slopes swap the ports, so equal counts on them cancel imbalance,
dark counts and dead time to first order, declared or not.
"""

import math

import numpy as np

from labseq.analysis import Analysis
from labseq.misfit import FRINGE_EVIDENCE, SCATTER_DOF
from labseq.policies.base import Costs
from labseq.rounds import Request
from labseq.space import CIRCLE

_SURVEY_SHARE_PER_RAD = 4.0  # of the whole need, per radian of tolerance
_MAX_SURVEY_SHARE = 0.3
_MAX_GROWTH = 8.0  # of one request over the counts that it was planned from
_USUAL_MOVE_SHARE = 0.05  # of the need: what a move is taken to cost when nobody says


class AutoPhase:
    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        plan = _Plan(analysis, costs)
        setting, detections = plan.survey() or plan.quadrature()
        return Request(setting, math.ceil(detections))


class _Plan:
    """One decision. Every amount is in detections."""

    def __init__(self, analysis: Analysis, costs: Costs) -> None:
        self.analysis, self.costs = analysis, costs
        self.goal, self.rounds = analysis.goal, analysis.rounds
        self.spent = analysis.history.detections
        self.ideal_need = 2 * self.goal.effort / self.goal.tolerance**2
        share = min(_SURVEY_SHARE_PER_RAD * self.goal.tolerance, _MAX_SURVEY_SHARE)
        self.ideal_survey = max(share * self.ideal_need, 48)
        if analysis.settings_seen >= 3:
            self.phase = analysis.posterior.peak.value
            self.visibility = analysis.fitted["visibility"]
            self.sines = np.sin(self.rounds.settings - self.phase)
            # One over the relative variance of the visibility.
            self.visibility_weight = self.rounds.totals @ (1 - self.sines**2) * self.visibility**2

    def survey(self) -> tuple[float, float] | None:
        """The next round on three axes 120° apart, or None once they have told enough."""
        settings = self.rounds.settings
        # Where moves are dear, counting a little longer is cheaper than coming round again.
        target = max(
            self.ideal_survey / 3, min(self.costs.move_detections or 0, self.ideal_need) / 20
        )
        if not len(settings):
            return 0.0, target
        thirds = (settings - settings[0]) * (3 / math.tau)
        axis = np.where(np.abs(thirds - thirds.round()) < 0.05, thirds.round() % 3, 3).astype(int)
        counted = np.bincount(axis, self.rounds.totals, minlength=4)[:3]
        fewest = counted.min() + 1

        if self.analysis.settings_seen >= 3:
            # A survey under way is finished; one that was left is taken up only if far short.
            enough = (0.7 if axis[-1] < 3 else 0.3) * self.ideal_survey / 2
            if self.visibility_weight >= enough and not self._in_doubt():
                return None
            # Plan for a visibility on the high side: too long a survey cannot be taken back.
            hopeful = min(self.visibility + 1 / math.sqrt(fewest), 1)
            target = min(max(self.ideal_survey / 3 / hopeful**2, 1.8 * fewest), 32 * fewest)

        if axis[-1] < 3 and counted[axis[-1]] < 0.6 * target:
            return float(settings[-1]), target - counted[axis[-1]]
        behind = int(counted.argmin())
        setting = CIRCLE.wrap(float(settings[0]) + behind * math.tau / 3)
        return setting, max(target - counted[behind], target / 3)

    def quadrature(self) -> tuple[float, float]:
        """The next round on a slope, chosen so that both end with about the same counts."""
        imbalance = self.analysis.fitted["imbalance"]
        need = self.ideal_need / (self.visibility**2 * 4 * imbalance / (1 + imbalance) ** 2)
        lead = float(self.rounds.totals @ self.sines)  # of one slope's counts over the other's
        left = self._left(need, lead)
        piece = self._piece(need, left)

        move = self.costs.move_detections
        if move is not None and move < need / 500:
            # Alternating and re-centring every round is free, and cancels slow drifts too.
            return self._slope(-lead), min(piece, self.spent, need / 12)

        move = max(move or 0, _USUAL_MOVE_SHARE * need)
        side = math.copysign(1, self.sines[-1])
        if self.analysis.assessment.met and self.analysis.settings_seen < self.goal.min_settings:
            return self._slope(-side), piece
        allowed_lead = (0.3 if move > need / 5 else 0.15) * max(need, self.spent)
        if side * lead + left <= allowed_lead:
            stay = left
        else:
            stay = (left - side * lead) / 2
            if stay < 0.04 * need:
                return self._slope(-side), min(piece, (left + side * lead) / 2)
        # Off quadrature a count tells less, and the visibility's error leaks into the phase.
        waste = (1 - self.sines[-1] ** 2) * (1 + self.ideal_need / self.visibility_weight)
        here = float(self.rounds.settings[-1])
        setting = here if waste * stay <= move and self.sines[-1] ** 2 > 0.5 else self._slope(side)
        return setting, piece if stay == left else min(piece, stay)

    def _in_doubt(self) -> bool:
        """Whether what holds up the run is a doubt that no count on a slope can settle."""
        assessment = self.analysis.assessment
        if self.analysis.fringe_evidence < FRINGE_EVIDENCE:
            return True
        if assessment.rival is None or assessment.met:
            return False
        far = abs(CIRCLE.offset(assessment.rival, self.phase)) > 1.2 * self.goal.tolerance
        return far and self.spent * self.visibility**2 > self.ideal_need

    def _slope(self, side: float) -> float:
        return CIRCLE.wrap(self.phase + math.copysign(math.pi / 2, side))

    def _left(self, need: float, lead: float) -> float:
        """What is still to count: by plan at first, and by the evidence once that is telling."""
        assessment = self.analysis.assessment
        short = assessment.log_threshold - assessment.log_evidence
        # While one slope leads, a fitted imbalance hides this much of what was counted.
        hidden = lead**2 / self.spent if self.goal.model.nuisances else 0.0
        missing = short / self.goal.effort * need * self.analysis.check.scale
        # Plan only a little ahead, or wild scatter would hold the run on one slope for good.
        by_evidence = min(max(missing - hidden, missing / 3), max(need, self.spent / 4))
        by_plan = need - float(self.rounds.totals @ self.sines**2)
        if self.goal.specification:
            return min(max(by_plan, need / 8), 3 * self.spent)  # the verdict may come far sooner
        if short <= 0:
            return need / 8  # only the fit check is waiting
        return max(
            by_plan if self.spent < 0.6 * need else by_evidence,
            0.004 * need,
            (self.spent - 1.5 * need) / 8,
        )

    def _piece(self, need: float, left: float) -> float:
        """Several rounds a slope cost no move, and give the fit check something to compare."""
        overhead = self.costs.round_detections
        share = 0.29 if overhead > need / 300 else 0.175  # two rounds a slope, or three
        if self.goal.scatter == "scale":
            share = 1 / (SCATTER_DOF + 1)
        # Creep up on the threshold, unless another round would cost more than an overshoot.
        approach = left + overhead / 2 if left < max(100 * overhead, 0.03 * need) else 0.9 * left
        growth = 0.5 if self.goal.specification else _MAX_GROWTH
        return min(approach, share * need, growth * self.spent)
