"""All that follows from the rounds told so far, each part worked out when first needed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from labseq.confidence import ConfidenceSet
from labseq.fit_check import FitCheck, check_fit
from labseq.likelihood import Likelihood
from labseq.models import Model, Phase, PhaseScan
from labseq.models.phase import VISIBILITY
from labseq.posterior import Posterior
from labseq.rounds import History, Rounds
from labseq.rules import Assessment, Guaranteed, Rule, expected_effort
from labseq.space import Array, safe_log
from labseq.specification import Specification, Verdict

Scatter = Literal["check", "scale", "ignore"]


@dataclass(frozen=True)
class Goal:
    """What a run sets out to show."""

    model: Model
    rule: Rule
    tolerance: float  # the part of it that is left to statistics
    systematic: float
    epsilon: float
    specification: Specification | None
    scatter: Scatter
    min_settings: int

    @property
    def effort(self) -> float:
        rule = Guaranteed() if self.specification else self.rule
        return expected_effort(rule, self.epsilon, len(self.model.nuisances))


class Analysis:
    """What rules and policies read. It is valid until the next round is told."""

    def __init__(
        self, goal: Goal, history: History, likelihood: Likelihood, check: FitCheck | None = None
    ) -> None:
        self.goal = goal
        self.history = history
        self.likelihood = likelihood
        if check is not None:
            self.check = check

    @property
    def rounds(self) -> Rounds:
        return self.history.rounds

    @cached_property
    def unscaled(self) -> Posterior:
        """The posterior if photon noise were all the noise."""
        return Posterior(self.likelihood, self.goal.model.prior)

    @cached_property
    def posterior(self) -> Posterior:
        if self.check.scale == 1:
            return self.unscaled
        return Posterior(self.likelihood, self.goal.model.prior, self.check.scale)

    @cached_property
    def assessment(self) -> Assessment:
        return self.goal.rule.assess(self.posterior, self.goal.tolerance, self.goal.epsilon)

    @property
    def nuisance(self) -> Array:
        return self.unscaled.peak.nuisance

    @cached_property
    def fitted(self) -> dict[str, Any]:
        """Visibility, imbalance and whatever else the model reports."""
        return self.goal.model.describe(self.assessment.estimate, self.nuisance)

    @cached_property
    def check(self) -> FitCheck:
        if self.goal.scatter == "ignore" or self.settings_seen <= len(self.goal.model.nuisances):
            return FitCheck()
        value, always = self.unscaled.peak.value, self.goal.scatter == "scale"
        return check_fit(self.goal.model, self.rounds, value, self.nuisance, always_scale=always)

    @cached_property
    def settings_seen(self) -> int:
        """Distinct settings at which something was counted."""
        return int(np.count_nonzero(self.likelihood.pool.totals))

    @cached_property
    def fringe_evidence(self) -> float:
        """ln L of the fit, less that of no fringe at all. Infinite for a known visibility."""
        model = self.goal.model
        if VISIBILITY not in model.nuisances:
            return math.inf
        pool, peak = self.likelihood.pool, self.unscaled.peak
        totals = pool.counts.sum(axis=0)
        if isinstance(model, PhaseScan):
            mean = totals[0] * pool.exposure / (pool.exposure.sum() or 1)
            level = pool.totals @ safe_log(mean) - totals[0]
        else:
            level = totals @ safe_log(totals / max(totals.sum(), 1))
        log_prior = 0.0 if model.prior.flat else model.prior.log_density(np.array([peak.value]))[0]
        return float(peak.height - log_prior - level) / self.check.scale

    @property
    def detections_left(self) -> float:
        """A forecast for progress displays."""
        goal, spent, assessment = self.goal, self.history.detections, self.assessment
        short = max(assessment.log_threshold - assessment.log_evidence, 0) / goal.effort
        if not isinstance(goal.model, Phase):
            return spent * short / max(1 - short, 0.05)
        # The evidence for a phase stays low until the second slope, so it is no guide at first.
        information = max(self.fitted["visibility"], 0.02) ** 2 / self.check.scale
        need = 2 * goal.effort / (information * goal.tolerance**2)
        return float(max(need - spent, need * short / 2))

    @cached_property
    def _hull(self) -> tuple[float, float]:
        return ConfidenceSet(self.posterior, self.goal.tolerance, self.goal.epsilon).hull()

    @property
    def verdict(self) -> Verdict | None:
        if self.goal.specification is None:
            return None
        start, end = self._hull
        margin = self.goal.systematic
        return self.goal.specification.verdict(start - margin, end + margin)

    @property
    def too_close_to_call(self) -> bool:
        """Whether the confidence set is already as narrow as the tolerance asks."""
        start, end = self._hull
        return end - start <= 2 * self.goal.tolerance
