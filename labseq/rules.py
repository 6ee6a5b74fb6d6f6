"""Stopping rules: each turns a posterior into an estimate and the evidence for it."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from labseq.bets import confidence_set
from labseq.posterior import Posterior
from labseq.validation import unknown_name


@dataclass(frozen=True)
class Assessment:
    """The rule is met once `log_evidence` reaches `log_threshold`."""

    estimate: float
    log_evidence: float
    log_threshold: float
    rival: float | None = None

    @property
    def met(self) -> bool:
        return self.log_evidence >= self.log_threshold


class Rule(Protocol):
    def assess(self, posterior: Posterior, tolerance: float, epsilon: float) -> Assessment: ...


def log_odds(epsilon: float) -> float:
    """ln A, with A = (1 − ε)/ε."""
    return math.log((1 - epsilon) / epsilon)


def half_z_squared(epsilon: float) -> float:
    """z²/2, with z the normal quantile 1 − ε/2."""
    return float(ndtri(epsilon / 2)) ** 2 / 2


class TwinPeaks:
    """The peak against the highest point that is at least δ away."""

    name = "twin-peaks"

    def assess(self, posterior: Posterior, tolerance: float, epsilon: float) -> Assessment:
        peak, rival = posterior.peak, posterior.rival(tolerance)
        evidence = max(peak.height - rival.height, 0.0)
        return Assessment(peak.value, evidence, log_odds(epsilon), rival.value)


class Complement:
    """The posterior odds of the best window of half-width δ."""

    name = "complement"

    def assess(self, posterior: Posterior, tolerance: float, epsilon: float) -> Assessment:
        mesh, space = posterior.mesh(tolerance), posterior.space
        centres = np.append(mesh.values, posterior.peak.value + np.linspace(-1, 1, 129) * tolerance)
        centre = centres[mesh.log_outside(centres, tolerance).argmin()]
        centres = centre + np.linspace(-1, 1, 129) * tolerance / 32
        outside = mesh.log_outside(centres, tolerance) - mesh.log_total
        best = outside.argmin()
        evidence = math.log(max(-math.expm1(outside[best]), 1e-300)) - float(outside[best])
        return Assessment(space.wrap(float(centres[best])), evidence, log_odds(epsilon))


class Concentration:
    """The likelihood at the peak against its mean over all that is at least δ away."""

    name = "concentration"

    def __init__(self) -> None:
        warnings.warn(
            "The concentration rule does not certify at small tolerances: it stops within about "
            "60 detections however small the tolerance, and then mostly misses. Use twin-peaks "
            "or guaranteed for a certificate.",
            stacklevel=4,
        )

    def assess(self, posterior: Posterior, tolerance: float, epsilon: float) -> Assessment:
        mesh, prior, peak = posterior.mesh(tolerance), posterior.prior, posterior.peak
        centre = np.array([peak.value])
        # A flat prior adds nothing to the heights, so here it must weigh nothing either.
        weights = np.zeros(len(mesh.values)) if prior.flat else prior.log_density(mesh.values)
        top = peak.height - (0.0 if prior.flat else prior.log_density(centre)[0])
        prior_outside = replace(mesh, heights=weights).log_outside(centre, tolerance)[0]
        mean_outside = mesh.log_outside(centre, tolerance)[0] - prior_outside
        return Assessment(peak.value, float(top - mean_outside), log_odds(epsilon))


class Variance:
    """Posterior sd ≤ δ/z, written δ²/2sd² ≥ z²/2 so that it grows like the other evidences."""

    name = "variance"

    def assess(self, posterior: Posterior, tolerance: float, epsilon: float) -> Assessment:
        mesh, space, origin = posterior.mesh(tolerance), posterior.space, posterior.peak.value
        offsets = mesh.values - origin
        if space.circular:
            radius = space.span / math.tau
            angles = offsets / radius
            # 1 − cos, kept apart from the 1, survives rounding when the peak is very narrow.
            sine, versine = mesh.mean(np.sin(angles)), mesh.mean(2 * np.sin(angles / 2) ** 2)
            mean = radius * math.atan2(sine, 1 - versine)
            variance = -(radius**2) * math.log1p(max(sine**2 - versine * (2 - versine), 1e-15 - 1))
        else:
            mean = mesh.mean(offsets)
            variance = mesh.mean((offsets - mean) ** 2)
        evidence = tolerance**2 / (2 * max(variance, 1e-300))
        return Assessment(space.wrap(origin + mean), evidence, half_z_squared(epsilon))


class Guaranteed:
    """The confidence set fits in one window of half-width δ, whose centre is the estimate."""

    name = "guaranteed"

    def assess(self, posterior: Posterior, tolerance: float, epsilon: float) -> Assessment:
        confidence = confidence_set(posterior, tolerance, epsilon)
        start, end = confidence.hull()
        # Until the set fits, its middle may lie far from anything likely.
        fits = end - start <= 2 * tolerance
        centre = posterior.space.wrap((start + end) / 2) if fits else posterior.peak.value
        rival, evidence = confidence.weakest_outside(centre, tolerance)
        return Assessment(centre, evidence, confidence.log_threshold, rival)


RULES = {rule.name: rule for rule in (TwinPeaks, Complement, Concentration, Variance, Guaranteed)}


def make_rule(rule: str | Rule) -> Rule:
    if hasattr(rule, "assess") and not isinstance(rule, str):
        return rule
    if rule not in RULES:
        raise unknown_name("rule", rule, RULES)
    return RULES[str(rule)]()


def expected_effort(rule: Rule, epsilon: float, nuisances: float) -> float:
    """About how large N·I·δ²/2 is when `rule` stops. Policies plan with it; no test rests on it."""
    if isinstance(rule, Complement | Variance):
        return half_z_squared(epsilon)
    if isinstance(rule, Guaranteed):
        return -math.log(epsilon) + 0.8 + 3 * nuisances
    return log_odds(epsilon)
