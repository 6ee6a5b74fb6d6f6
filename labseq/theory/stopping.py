"""Mean stopping times, in the limit of many copies."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from labseq.models import Model
from labseq.rules import half_z_squared, log_odds


def kl_stopping_time(
    model: Model, value: float, tolerance: float, epsilon: float = 0.05, settings: ArrayLike = (0,)
) -> float:
    """The largest [ln A + ln π(θ₀)/π(θ)] / KL(θ‖θ₀) over rivals θ₀, with the model's prior.

    `settings` are taken in turn, and the model must have no nuisance parameters.
    """
    space = model.space
    edges = value + np.array([-tolerance, tolerance])
    grid = np.linspace(space.low, space.high, 2001)
    far = np.abs(space.offset(grid, value)) >= tolerance
    values = np.concatenate([[value], edges[space.holds(edges)], grid[far]])
    probabilities = model.probabilities(values, np.asarray(settings, dtype=float))
    divergences = rel_entr(probabilities[:1], probabilities[1:]).sum(axis=2).mean(axis=1)
    log_prior = model.prior.log_density(values)
    needed = log_odds(epsilon) + log_prior[1:] - log_prior[0]
    with np.errstate(divide="ignore"):
        return max(float((needed / divergences).max()), 0.0) * model.copies


def covariant_stopping_time(tolerance: float, epsilon: float = 0.05) -> float:
    """`kl_stopping_time` for a phase measured along random axes, where KL = 1 − cos δ."""
    return log_odds(epsilon) / (1 - math.cos(tolerance))


def fisher_stopping_time(
    tolerance: float, epsilon: float = 0.05, information: float = 1.0, prior_ratio: float = 1.0
) -> float:
    """2 [ln A + ln(π(θ₀)/π(θ))] / (I δ²). With I = V² it is the floor for a phase."""
    return 2 * (log_odds(epsilon) + math.log(prior_ratio)) / (information * tolerance**2)


def bayesian_stopping_time(
    tolerance: float, epsilon: float = 0.05, information: float = 1.0
) -> float:
    """z² / (I δ²), for the rules `complement` and `variance`."""
    return 2 * half_z_squared(epsilon) / (information * tolerance**2)


def scan_detections(tolerance: float, visibility: float, epsilon: float = 0.05) -> float:
    """What an even fringe scan needs for the same evidence, if told the visibility in advance."""
    return fisher_stopping_time(tolerance, epsilon, 1 - math.sqrt(1 - visibility**2))
