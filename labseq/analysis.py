"""All that follows from the rounds told so far, each part worked out when first needed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from labseq.bets import confidence_set
from labseq.confidence import keeps_own_nuisances
from labseq.cycles import CycleLikelihood
from labseq.fit_check import FitCheck, check_fit
from labseq.likelihood import Likelihood
from labseq.models import Model
from labseq.peaks import posterior_of
from labseq.posterior import Posterior
from labseq.rounds import History, Rounds
from labseq.rules import Assessment, Guaranteed, Rule, expected_effort
from labseq.space import Array
from labseq.specification import Specification, Verdict
from labseq.tours import Positions, Tour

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
    tour: Tour | None = None

    @property
    def effort(self) -> float:
        rule = Guaranteed() if self.specification else self.rule
        nuisances = len(self.model.nuisances)
        is_cheap = keeps_own_nuisances(self.model, self.tolerance)
        return expected_effort(rule, self.epsilon, nuisances / 8 if is_cheap else nuisances)


class Analysis:
    """What rules, policies and the model read. It is valid until the next round is told."""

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
        return posterior_of(self.likelihood, self.goal.model.prior)

    @cached_property
    def posterior(self) -> Posterior:
        if self.check.scale == 1:
            return self.unscaled
        return posterior_of(self.likelihood, self.goal.model.prior, self.check.scale)

    @cached_property
    def assessment(self) -> Assessment:
        return self.weakest(self.goal.rule)

    def assessments(self, rule: Rule | None = None) -> list[Assessment]:
        """Of the value, and then of each that must be certified with it."""
        goal, rule = self.goal, rule or self.goal.rule
        others = self.likelihood.companions if isinstance(self.likelihood, CycleLikelihood) else []
        posteriors = [posterior_of(each, goal.model.prior, self.scale) for each in others]
        epsilon = goal.epsilon / (1 + len(others) * isinstance(rule, Guaranteed))
        return [rule.assess(p, goal.tolerance, epsilon) for p in (self.posterior, *posteriors)]

    def weakest(self, rule: Rule) -> Assessment:
        own, *others = self.assessments(rule)
        return replace(own, log_evidence=min(each.log_evidence for each in (own, *others)))

    @property
    def is_conclusive(self) -> bool:
        return self.assessment.met

    @property
    def pool(self) -> Rounds:
        return self.likelihood.pool

    @property
    def value(self) -> float:
        return self.unscaled.peak.value

    @property
    def log_likelihood(self) -> float:
        prior, peak = self.goal.model.prior, self.unscaled.peak
        return peak.height - (0.0 if prior.flat else prior.log_density(np.array([peak.value]))[0])

    @property
    def scale(self) -> float:
        return self.check.scale

    @property
    def p_value(self) -> float:
        return self.check.p_value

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
        if isinstance(self.likelihood, CycleLikelihood):
            return self.likelihood.scatter(self.value, self.goal.scatter == "scale")
        positions = self.positions
        check = check_fit(
            self.goal.model,
            self.rounds,
            self.value,
            self.nuisance,
            always_scale=self.goal.scatter == "scale",
            allowances=positions.allowances if positions else None,
        )
        return replace(check, scale=max(check.scale, positions.scale)) if positions else check

    @cached_property
    def positions(self) -> Positions | None:
        goal = self.goal
        if goal.tour is None or self.settings_seen <= len(goal.model.nuisances):
            return None
        if goal.model.signal_evidence(self) < goal.model.least_signal:
            return None
        return Positions(goal.tour, goal.model, self.rounds, self.value, self.nuisance)

    @property
    def is_toured(self) -> bool:
        """Whether the analyser's own errors have been cancelled as far as was asked."""
        if (positions := self.positions) is None:
            return self.goal.tour is None
        return positions.is_whole(self.goal.tolerance) and not positions.needs_another

    @cached_property
    def settings_seen(self) -> int:
        """Distinct settings at which something was counted."""
        return int(np.count_nonzero(self.likelihood.pool.totals))

    @cached_property
    def fringe_evidence(self) -> float:
        """ln L of the fit, less that of no fringe or other signal at all."""
        return self.goal.model.signal_evidence(self) / self.scale

    @property
    def has_signal(self) -> bool:
        return self.fringe_evidence >= self.goal.model.least_signal

    @property
    def is_lit(self) -> bool:
        """Whether more was counted than the background explains."""
        expected = float(self.pool.background.sum()) if self.history.corrected else 0.0
        return self.history.detections > expected + 3 * math.sqrt(expected)

    @property
    def detections_left(self) -> float:
        """A forecast for progress displays."""
        goal, spent, assessment = self.goal, self.history.detections, self.assessment
        short = max(assessment.log_threshold - assessment.log_evidence, 0) / goal.effort
        information = goal.model.information(self)
        if information is None:
            return spent * short / max(1 - short, 0.05)
        need = 2 * goal.effort * self.scale / (information * goal.tolerance**2)
        return float(max(need - spent, need * short / 2))

    @cached_property
    def _hull(self) -> tuple[float, float]:
        goal = self.goal
        return confidence_set(self.posterior, goal.tolerance, goal.epsilon, for_verdict=True).hull()

    @property
    def verdict(self) -> Verdict | None:
        if self.goal.specification is None:
            return None
        start, end = self._hull
        margin = self.goal.systematic
        if self.goal.tour and not self.is_toured:
            margin += 3 * self.goal.tour.irregularity
        return self.goal.specification.verdict(start - margin, end + margin)

    @property
    def too_close_to_call(self) -> bool:
        """Whether the confidence set is already as narrow as the tolerance asks."""
        start, end = self._hull
        return end - start <= 2 * self.goal.tolerance
