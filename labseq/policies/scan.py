"""The `auto` policy for a phase on one detector: four axes, then both slopes in ABBA order."""

import math

import numpy as np

from labseq.analysis import Analysis
from labseq.policies.base import Costs
from labseq.rounds import Request
from labseq.space import CIRCLE

_SURVEY_SHARE = 0.15  # of the need
_MOST_GROWTH = 2.0  # of one request over all that was counted


class AutoScan:
    """A request's `exposure` is that of its detections at the mean rate so far."""

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        goal, rounds, spent = analysis.goal, analysis.rounds, analysis.history.detections
        ideal_need = 2 * goal.effort / goal.tolerance**2
        told = len(rounds)
        if told < 4 or (told % 4 == 0 and not analysis.has_signal):
            return self._request(
                analysis, told * math.pi / 2, max(_SURVEY_SHARE * ideal_need, spent, 48) / 4
            )
        if not analysis.has_signal:
            return self._request(analysis, told * math.pi / 2, spent / (4 + told % 4))

        assessment = analysis.assessment
        need = ideal_need * analysis.scale / max(analysis.fitted["visibility"], 0.02) ** 2
        short = (assessment.log_threshold - assessment.log_evidence) / goal.effort
        rival = analysis.value if assessment.rival is None else assessment.rival
        if abs(CIRCLE.offset(rival, analysis.value)) > 1.2 * goal.tolerance or (
            told % 8 == 7 and told > 8
        ):
            # No count on a slope tells the top of the fringe from its bottom.
            return self._request(analysis, analysis.value + told % 2 * math.pi, spent / 16)
        side = (1, -1, -1, 1)[told % 4]
        piece = min(max(short, 0.05) * need / (4 - told % 4), need / 4, _MOST_GROWTH * spent)
        return self._request(analysis, analysis.value + side * math.pi / 2, piece)

    @staticmethod
    def _request(analysis: Analysis, setting: float, detections: float) -> Request:
        spent, exposure = analysis.history.detections, float(analysis.rounds.exposure.sum())
        seconds = detections * exposure / spent if spent else None
        return Request(CIRCLE.wrap(setting), math.ceil(detections), seconds)
