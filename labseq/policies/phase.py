"""The `auto` policy for a phase: survey three axes, then count on both slopes of the fringe.

The survey settles which half of the circle the phase is in and measures the visibility, which the
slopes never do. The two places mirror each other about the phase, so both ports see the same light
at each: imbalance, dark counts, dead time and the visibility's error cancel, declared or not.
"""

import math

import numpy as np

from labseq.analysis import Analysis
from labseq.confidence import keeps_own_nuisances
from labseq.misfit import SCATTER_DOF
from labseq.policies.base import Costs
from labseq.policies.fringe import FittedFringe
from labseq.policies.touring import first_visits, next_visit
from labseq.rounds import Request
from labseq.rules import Guaranteed
from labseq.space import CIRCLE

_SURVEY_SHARE_PER_RAD = 4.5  # of the whole need, per radian of tolerance
_MAX_SURVEY_SHARE = 0.3
_GUARANTEED_SURVEY_SHARE = 0.1  # that rule must pin down the visibility too
_OPENING_SURVEY = 0.4  # of the survey, as a count at the top tells twice as much of the visibility
_AMPLE = 1.05  # a tour that falls just short costs a second one
_OPENING_AMPLE = 1.03  # the count at the top adds a little
_MAX_GROWTH = 8.0  # of one request over the counts that it was planned from
_ON_A_SLOPE = 0.5  # the largest |cos(φ − θ)|
_USUAL_MOVE_SHARE = 0.02  # of the need: what a move is taken to cost when nobody says


class AutoPhase:
    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        plan = _Plan(analysis, costs)
        setting, detections = plan.survey() or (
            plan.visit() if analysis.positions else plan.slope()
        )
        return Request(setting, math.ceil(detections))

    def opening(self, earlier: Analysis, costs: Costs, expected: float) -> list[Request]:
        if earlier.goal.tour is None:  # the survey's own counts size it better than a guess does
            return []
        return [
            Request(setting, math.ceil(detections))
            for setting, detections in _Plan(earlier, costs).opening(expected)
        ]


class _Plan:
    """One decision. Every amount is in detections."""

    def __init__(self, analysis: Analysis, costs: Costs) -> None:
        self.analysis, self.costs = analysis, costs
        self.goal, self.rounds = analysis.goal, analysis.rounds
        self.spent = analysis.history.detections
        self.ideal_need = 2 * self.goal.effort / self.goal.tolerance**2
        share = min(_SURVEY_SHARE_PER_RAD * self.goal.tolerance, _MAX_SURVEY_SHARE)
        # The confidence set allows for a visibility and an imbalance that are six sigmas off.
        self.is_strict = isinstance(self.goal.rule, Guaranteed) and keeps_own_nuisances(
            self.goal.model, self.goal.tolerance
        )
        if self.is_strict:
            share = max(share, _GUARANTEED_SURVEY_SHARE)
        self.ideal_survey = max(share * self.ideal_need, 48)
        if analysis.settings_seen >= 3:
            self.phase = analysis.posterior.peak.value
            self.visibility = analysis.fitted["visibility"]
            self.fringe = FittedFringe(self.visibility, analysis.fitted["imbalance"])
            turns = self.rounds.settings - self.phase
            self.cosines = np.cos(turns)
            self.on_a_slope = abs(self.cosines[-1]) < _ON_A_SLOPE
            self.side = math.copysign(1, math.sin(turns[-1]))
            # Of the present side's counts over the other's.
            self.lead = self.side * float(self.rounds.totals @ np.sin(turns))
            # One over the relative variance of the visibility.
            self.visibility_weight = self.rounds.totals @ self.cosines**2 * self.visibility**2

    def survey(self) -> tuple[float, float] | None:
        """The next round on three axes 120° apart, or None once they have told enough."""
        settings = self.rounds.settings
        # Where moves are dear, counting a little longer is cheaper than coming round again.
        target = max(
            self.ideal_survey / 3, min(self.costs.move_detections or 0, self.ideal_need) / 20
        )
        if not len(settings):
            return self.costs.free_setting or 0.0, target
        forward = self.costs.forward or 1
        thirds = forward * (settings - settings[0]) * (3 / math.tau)
        on_axis = np.abs(thirds - thirds.round()) < max(0.05, self.costs.setting_step / 2)
        axis = np.where(on_axis, thirds.round() % 3, 3).astype(int)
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
        setting = float(settings[0]) + forward * behind * math.tau / 3
        # On a tour the settings are unwrapped, and go on from the last.
        ahead = forward * (forward * (setting - settings[-1]) % math.tau)
        setting = float(settings[-1] + ahead) if self.goal.tour else CIRCLE.wrap(setting)
        return setting, max(target - counted[behind], target / 3)

    def opening(self, expected: float) -> list[tuple[float, float]]:
        """In place of the next run's survey: a tour's first slopes, and the top between them."""
        best = self.fringe.best_cosine
        need = _OPENING_AMPLE * self.ideal_need * self._dilution() / self.fringe.information(best)
        shift_rad = math.acos(best) - math.pi / 2
        here, there, each = first_visits(self.analysis, self.costs, expected, need, shift_rad)
        top = _OPENING_SURVEY * self.ideal_survey / self.visibility**2
        return [(here, each), ((here + there) / 2, top), (there, each)]

    def visit(self) -> tuple[float, float]:
        """The next round of a tour. Its slopes are mirror images, as they are without one."""
        analysis, best = self.analysis, self.fringe.best_cosine
        assessment, information = analysis.assessment, self.fringe.information(best)
        gathered = float(self.rounds.totals @ self.fringe.information(self.cosines))
        wanted = _AMPLE * self.ideal_need * analysis.scale * self._dilution()
        if analysis.positions and analysis.positions.is_whole(self.goal.tolerance):
            # The evidence is the better guide, but only between tours.
            short = (assessment.log_threshold - assessment.log_evidence) / self.goal.effort
            wanted = gathered + min(max(short, 0) * wanted, gathered)

        def worth_at(setting: float) -> float:
            at = np.array([setting])
            return float(self.goal.model.worth(self.phase, analysis.nuisance, at)[0])

        left = max(wanted - gathered, 0) / information * worth_at(self._best(1))
        setting, _, detections = next_visit(
            analysis, self.costs, left, worth_at, math.acos(best) - math.pi / 2
        )
        return setting, detections

    def _dilution(self) -> float:
        """What the background multiplies the need by."""
        return 1 / max(1 - float(self.rounds.background.sum()) / self.spent, 0.1) ** 2

    def slope(self) -> tuple[float, float]:
        """The next round on a slope, chosen so that both end with about the same counts."""
        need = self.ideal_need / self.fringe.information(self.fringe.best_cosine)
        left, lead, move = self._left(need), self.lead, self.costs.move_detections
        piece = self._piece(need, left)
        if move is None:
            move = _USUAL_MOVE_SHARE * need
        if move < need / 500:
            # Alternating and re-centring every round is free, and cancels slow drifts too.
            return self._best(-self.side * lead), min(piece, self.spent, need / 12)
        if self.analysis.assessment.met and self.analysis.settings_seen < self.goal.min_settings:
            return self._best(-self.side), piece

        allowed_lead = (0.3 if move > need / 5 else 0.15) * max(need, self.spent)
        if self.is_strict:
            allowed_lead /= 6
        stay = left
        if lead + left > allowed_lead:
            stay = (left - lead) / 2
            if stay < (0.01 if self.is_strict else 0.04) * need:
                return self._mirrored(), min(piece, (left + lead) / 2)
            piece = min(piece, stay)
        # What is wasted here is wasted again at the mirror image.
        waste = 2 * stay * self.fringe.time_wasted(self.cosines[-1])
        if self.on_a_slope and waste <= move:
            return float(self.rounds.settings[-1]), piece
        onward = self.costs.forward and not self.on_a_slope  # the slope that needs no turning back
        return self._best(self.costs.forward * self.cosines[-1] if onward else self.side), piece

    def _in_doubt(self) -> bool:
        """Whether what holds up the run is a doubt that no count on a slope can settle."""
        assessment = self.analysis.assessment
        if not self.analysis.has_signal:
            return True
        if assessment.rival is None or assessment.met:
            return False
        far = (
            abs(CIRCLE.offset(assessment.rival, self.phase))
            > (3 if self.is_strict else 1.2) * self.goal.tolerance
        )
        return far and self.spent * self.visibility**2 > self.ideal_need

    def _best(self, side: float) -> float:
        return CIRCLE.wrap(self.phase + math.copysign(math.acos(self.fringe.best_cosine), side))

    def _mirrored(self) -> float:
        if not self.on_a_slope:
            return self._best(-self.side)
        return CIRCLE.wrap(2 * self.phase - float(self.rounds.settings[-1]))

    def _left(self, need: float) -> float:
        """What is still to count: by plan at first, and by the evidence once that is telling."""
        assessment = self.analysis.assessment
        short = assessment.log_threshold - assessment.log_evidence
        # While one slope leads, a fitted imbalance hides this much of what was counted.
        hidden = self.lead**2 / self.spent if self.goal.model.nuisances else 0.0
        missing = short / self.goal.effort * need * self.analysis.check.scale
        # Plan only a little ahead, or wild scatter would hold the run on one slope for good.
        by_evidence = min(max(missing - hidden, missing / 3), max(need, self.spent / 4))
        gathered = float(self.rounds.totals @ self.fringe.information(self.cosines))
        by_plan = need * (1 - gathered / self.ideal_need)
        if self.goal.specification:
            return min(max(by_plan, need / 8), 3 * self.spent)  # the verdict may come far sooner
        if self.is_strict and abs(self.lead) > 0.04 * self.spent:
            return max(by_plan, abs(self.lead))  # its evidence means little until both are level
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
