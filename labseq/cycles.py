"""The likelihood of the whole cycles so far, and how they scatter."""

import numpy as np

from labseq.fit_check import FitCheck, scale_for
from labseq.likelihood import Likelihood
from labseq.models.shares import Cycled
from labseq.rounds import History, Rounds


class CycleLikelihood(Likelihood):
    model: Cycled

    def __init__(self, model: Cycled) -> None:
        super().__init__(model, History(2, 1))
        self.companions = [CycleLikelihood(each) for each in model.companions]
        self._open = self.sums

    def admit(self, rounds: Rounds) -> None:
        waiting, length = (
            rounds.like(np.vstack([self._open.table, rounds.table])),
            self.model.length,
        )
        whole = len(waiting) // length * length
        for sums in [self.model.summed(waiting[i : i + length]) for i in range(0, whole, length)]:
            self._history.extend(sums)
        self._open = waiting[whole:]
        for companion in self.companions:
            companion.admit(rounds)

    def scatter(self, value: float, always_scale: bool) -> FitCheck:
        """Each cycle weighs as it does in the value: a source's flicker shows in the long ones."""
        sums, blocks = self.sums, self.model.blocks_of(self.sums)
        moments = self.model.moments(value, np.empty(0), sums)
        assert moments is not None
        totals = np.maximum(np.bincount(blocks, sums.totals), 1)[blocks]
        weights = moments.variance / totals**2
        if not weights.any():
            return FitCheck()
        dof = round(weights.sum() ** 2 / (weights @ weights)) - len(set(blocks))
        if dof < 1:
            return FitCheck()
        squares = ((moments.observed - moments.mean) / totals) ** 2
        ratio = float(squares.sum() / (weights @ (1 - sums.totals / totals) + 1e-300))
        return FitCheck(ratio * dof, dof, scale_for(ratio * dof, dof, always_scale), ratio)
