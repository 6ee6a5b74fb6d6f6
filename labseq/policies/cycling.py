"""Go round a cycle, with dwells that grow until the evidence is nearly enough."""

import numpy as np

from labseq.analysis import Analysis
from labseq.misfit import SCATTER_DOF
from labseq.models.shares import Cycled
from labseq.policies.base import Costs
from labseq.rounds import Request
from labseq.rules import Guaranteed, TwinPeaks
from labseq.space import Array

_FIRST_DWELL_S = 0.01
_FEW_COUNTS = 48  # that a cycle should have at the least


class Cycling:
    """A cycle's dwells follow from the whole cycles before it, so those of a block are equal."""

    def __init__(self, model: Cycled) -> None:
        self.model = model

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        position = len(analysis.rounds) % self.model.length
        dwells_s = self._dwells_s(analysis, costs, len(analysis.rounds) - position)
        dwells_s *= min(costs.longest_round_s / dwells_s.max(), 1)
        return Request(position, exposure=float(dwells_s[position]))

    def _dwells_s(self, analysis: Analysis, costs: Costs, whole: int) -> Array:
        goal, length = analysis.goal, self.model.length
        spent_s, seen = analysis.rounds[:whole].exposure.sum(), analysis.pool.totals.sum()
        if not whole:
            return np.full(length, max(costs.round_s / 2, _FIRST_DWELL_S))
        if seen < _FEW_COUNTS:
            return np.full(length, spent_s / length * min(_FEW_COUNTS / (seen + 1), 5))
        evidence = analysis.weakest(TwinPeaks()).log_evidence
        left = goal.effort / max(evidence, 1e-9) - 1  # as a share of what was spent
        # Bets are only as good as the cycles before them, and a verdict may come at any time.
        most = 0.25 if goal.specification else 1.5 if isinstance(goal.rule, Guaranteed) else 3
        growth = min(max(0.8 * left, 0.03), most)
        if goal.scatter == "scale":  # which takes many cycles of one size
            growth = min(growth, (1 + left) / SCATTER_DOF)
        least_s = max(length * costs.round_s / 2, spent_s * _FEW_COUNTS / seen)
        shares = self.model.time_shares(analysis)
        # A further cycle's moves cost more than counting a little too long.
        wanted_s = spent_s * growth
        return shares / shares.sum() * max(wanted_s, min(wanted_s + least_s, 2 * least_s))
