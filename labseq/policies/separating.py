"""The `auto` policy for models that know nothing of fringes."""

from dataclasses import dataclass

import numpy as np

from labseq.analysis import Analysis
from labseq.models import CustomModel
from labseq.policies.base import Costs, next_piece
from labseq.rounds import Request


class Fixed:
    """For a measurement with nothing to set."""

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        return Request(0.0, next_piece(analysis, costs, first=4))


@dataclass(frozen=True)
class Separating:
    """The candidate setting that best tells the estimate from its strongest rival."""

    model: CustomModel

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        posterior = analysis.posterior
        pair = np.array([posterior.peak.value, posterior.rival(analysis.goal.tolerance).value])
        ours, theirs = np.sqrt(self.model.probabilities(pair, self.model.settings))
        # Hellinger's distance, unlike the relative entropy, does not bet all on an empty outcome.
        distances = ((ours - theirs) ** 2).sum(axis=1)
        best = float(self.model.settings[distances.argmax()])
        # The next rival may need another setting, so count only as long as this one needs.
        enough = analysis.goal.effort / (4 * distances.max() + 1e-300)
        return Request(best, int(min(next_piece(analysis, costs, first=4), enough + 1)))
