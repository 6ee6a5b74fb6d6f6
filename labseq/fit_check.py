"""Do the rounds scatter about the fit as photon noise says, and does the value hold still?"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, ndtr, stdtr

from labseq.models import Model
from labseq.rounds import Rounds
from labseq.space import Array

# Chances of a false alarm at one look. A run is looked at after every round, so they are small.
_SCATTER_ALARM = 2e-3
_CHANGE_ALARM = 2e-5
_GROUP_VARIANCE = 8.0  # sparse rounds are pooled up to this, where χ² begins to hold


@dataclass(frozen=True)
class Change:
    """A movement of the value during the run that noise does not explain."""

    kind: Literal["drifted", "jumped"]
    size: float
    round: int  # from 1: the first one after a jump


@dataclass(frozen=True)
class FitCheck:
    chi2: float = 0.0
    dof: int = 0
    scale: float = 1.0  # what the log-likelihood is to be divided by
    early_chi2_per_dof: float = 1.0  # over the first half of the detections
    change: Change | None = None

    @property
    def chi2_per_dof(self) -> float | None:
        return self.chi2 / self.dof if self.dof > 0 else None

    @property
    def p_value(self) -> float:
        return float(chdtrc(max(self.dof, 1), self.chi2))


class Residuals(NamedTuple):
    """Of each round, in standard deviations, with their slopes by the value and the nuisances."""

    pulls: Array
    slopes: Array

    @classmethod
    def of(cls, model: Model, rounds: Rounds, value: float, nuisance: Array) -> Self:
        moments = model.moments(value, nuisance, rounds)
        assert moments is not None
        sigmas = np.sqrt(np.maximum(moments.variance, 1))
        slopes = _slopes(model, rounds, value, nuisance, moments.mean)
        return cls((moments.observed - moments.mean) / sigmas, slopes / sigmas[:, None])


def check_fit(
    model: Model,
    rounds: Rounds,
    value: float,
    nuisance: Array,
    *,
    always_scale: bool = False,
    allowances: Array | None = None,
) -> FitCheck:
    """`allowances` are patterns [round, pattern] by which the value may vary, each at one sigma."""
    moments = model.moments(value, nuisance, rounds)
    if moments is None or not len(rounds):
        return FitCheck()
    residuals = moments.observed - moments.mean
    # Counts where the model allows hardly any must not hide in a group: they stand alone.
    filled = np.cumsum(
        np.minimum(np.maximum(moments.variance, abs(residuals)) / _GROUP_VARIANCE, 1)
    )
    ends = np.flatnonzero(np.diff(np.floor(filled + 1e-9), prepend=0))
    if not len(ends):
        return FitCheck()
    firsts = np.append(0, ends[:-1] + 1)
    sigmas = np.sqrt(np.maximum(np.add.reduceat(moments.variance, firsts), 1))
    pulls = np.add.reduceat(residuals, firsts) / sigmas
    count, dof = len(firsts), max(len(firsts) - 1 - len(nuisance), 0)

    def find_slopes() -> Array:
        each = _slopes(model, rounds, value, nuisance, moments.mean)
        if allowances is None:
            return np.add.reduceat(each, firsts) / sigmas[:, None]
        # Each pattern's size is one more parameter, held near zero by one more row.
        own = each[:, :1] * allowances
        grouped = np.add.reduceat(np.hstack([each, own]), firsts) / sigmas[:, None]
        return np.vstack([grouped, np.eye(own.shape[1], grouped.shape[1], each.shape[1])])

    slopes = None
    if allowances is not None and dof:
        slopes = find_slopes()
        pulls = np.append(pulls, np.zeros(len(slopes) - count))
        pulls -= slopes @ np.linalg.lstsq(slopes, pulls, rcond=None)[0]
    chi2 = float(pulls @ pulls)
    if dof == 0:
        return FitCheck(chi2)

    scale = scale_for(chi2, dof, always_scale)
    sizes = np.add.reduceat(rounds.totals, firsts)
    times = (np.cumsum(sizes) - sizes / 2) / max(sizes.sum(), 1)
    early = float(np.mean(pulls[:count][times <= max(0.5, times[0])] ** 2)) * count / dof
    change = None
    # No single pattern in the pulls can be more significant than all of χ².
    if dof > 1 and 2 * ndtr(-math.sqrt(chi2)) < _CHANGE_ALARM:
        slopes = find_slopes() if slopes is None else slopes
        change = _find_change(pulls, slopes, times, firsts, dof, always_scale)
    return FitCheck(chi2, dof, scale, early, change)


def scale_for(chi2: float, dof: int, always: bool) -> float:
    return max(chi2 / dof, 1.0) if always or chdtrc(dof, chi2) < _SCATTER_ALARM else 1.0


def _slopes(model: Model, rounds: Rounds, value: float, nuisance: Array, mean: Array) -> Array:
    """Of each round's mean, by the value and then by each nuisance parameter."""
    point = np.append(value, nuisance)
    limits = [(model.space.low, model.space.high), *((p.low, p.high) for p in model.nuisances)]
    columns = []
    for index, (low, high) in enumerate(limits):
        step = math.copysign(1e-7 * (high - low), (low + high) / 2 - point[index])
        moved = point.copy()
        moved[index] += step
        moments = model.moments(moved[0], moved[1:], rounds)
        assert moments is not None
        columns.append((moments.mean - mean) / step)
    return np.column_stack(columns)


def _find_change(
    pulls: Array, slopes: Array, times: Array, firsts: Array, dof: int, noisy: bool
) -> Change | None:
    """Score tests for a steady drift and for a step before each group.

    What a refit of all parameters could absorb is projected out first: a step between the two
    sides of the fringe, above all, looks much like a change of imbalance.
    """
    basis = np.linalg.qr(slopes)[0]
    pulls = pulls - basis @ (basis.T @ pulls)
    left = float(pulls @ pulls)
    slope, pulls, basis = slopes[: len(times), 0], pulls[: len(times)], basis[: len(times)]
    drift = slope * times

    def from_each_on(terms: Array) -> Array:
        return np.cumsum(terms[::-1], axis=0)[::-1][1:]

    scores = np.append(drift @ pulls, from_each_on(slope * pulls))
    norms = np.append(drift @ drift, from_each_on(slope**2))
    absorbed = np.vstack([drift @ basis, from_each_on(slope[:, None] * basis)])
    information = norms - (absorbed**2).sum(axis=1)
    information = np.where(information > 1e-9 * norms + 1e-300, information, np.inf)
    explained = scores**2 / information

    best = int(explained.argmax())
    rest, rest_dof = float(left - explained[best]), dof - 1
    z = math.sqrt(explained[best] / max(rest / rest_dof, 1))
    scatters = noisy or chdtrc(rest_dof, max(rest, 0)) < 0.01
    p_value = 2 * (stdtr(rest_dof, -z) if scatters else ndtr(-z))
    if p_value * (len(explained) if best else 1) >= _CHANGE_ALARM:
        return None
    size = float(scores[best] / information[best])
    return Change("jumped" if best else "drifted", size, int(firsts[best]) + 1)
