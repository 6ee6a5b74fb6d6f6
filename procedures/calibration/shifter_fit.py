"""Recovering a monotone phase from the fringe that a swept shifter draws.

A fringe fixes the phase poorly at its crests, so a smooth curve has to carry it across them. Each
candidate curve is a sum of fixed functions of the level, and one routine fits them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from labseq.space import Array

Basis = Callable[[Array], Array]  # a row for each level, a column for each coefficient

_GRID = 180
_ROUGHNESS = 0.02  # of a fringe scaled by its extremes alone, against a cosine
_USUAL_STEP_RAD = 0.3


@dataclass(frozen=True)
class Sweep:
    levels: Array
    signal: Array  # the share of "+" with two detectors, and the rate with one
    errors: Array
    detectors: int

    def fringe(self, phase_rad: Array, visibility: float, gain: float) -> Array:
        """`gain` is the imbalance of two detectors, or the mean rate of one."""
        contrast = visibility * np.cos(phase_rad)
        plus: Array = gain * (1 + contrast)
        return plus if self.detectors == 1 else plus / (plus + 1 - contrast)

    def guess(self) -> tuple[float, float]:
        """Visibility and gain, from the extremes."""
        low, high = max(float(self.signal.min()), 1e-4), float(self.signal.max())
        if self.detectors == 1:
            return (high - low) / (high + low), (high + low) / 2
        low, high = (odds / max(1 - odds, 1e-4) for odds in (low, high))
        return math.tanh(math.log(high / low) / 4), math.sqrt(high * low)


@dataclass(frozen=True)
class Fit:
    shape: str
    basis: Basis
    coefficients: Array
    covariance: Array  # for the errors as given
    visibility: float
    gain: float
    chi2: float
    dof: int
    visibility_sigma: float = 0.0

    def phase_rad(self, levels: Array) -> Array:
        return self.basis(levels) @ self.coefficients

    def sigma_rad(self, levels: Array) -> Array:
        """Widened where the points scatter by more than their errors."""
        rows = self.basis(levels)
        variance = np.einsum("ij,jk,ik->i", rows, self.covariance, rows)
        sigma: Array = np.sqrt(np.abs(variance) * max(1.0, self.chi2 / self.dof))
        return sigma


def unwrap(sweep: Sweep) -> Array:
    """A first, rough phase at each level of a sorted sweep: the best path that never falls."""
    grid = np.arange(_GRID) * math.tau / _GRID
    errors = np.hypot(sweep.errors, _ROUGHNESS * np.ptp(sweep.signal) / 2)
    misfits = ((sweep.signal[:, None] - sweep.fringe(grid, *sweep.guess())) / errors[:, None]) ** 2
    step_costs = ((grid[:, None] - grid) % math.tau / _USUAL_STEP_RAD) ** 2  # [to, from]
    costs, origins = misfits[0], []
    for misfit in misfits[1:]:
        ways = costs + step_costs
        origins.append(ways.argmin(axis=1))
        costs = ways.min(axis=1) + misfit
    path = [int(costs.argmin())]
    for origin in reversed(origins):
        path.append(int(origin[path[-1]]))
    wrapped = grid[path[::-1]]
    return np.cumsum(np.append(wrapped[0], np.diff(wrapped) % math.tau))


def monomial(exponent: int) -> Basis:
    return lambda levels: np.column_stack([np.ones_like(levels), levels**exponent])


def bent(basis: Basis) -> Basis:
    """A monomial's basis, with a term for curvature."""
    return lambda levels: np.column_stack([basis(levels), basis(levels)[:, 1] ** 2])


def spline(knots: Array) -> Basis:
    padded = np.pad(knots, 3, mode="edge")
    basis: Basis = BSpline(padded, np.eye(len(knots) + 2), 3)
    return basis


def fit(shape: str, basis: Basis, sweep: Sweep, start_rad: Array) -> Fit:
    rows = basis(sweep.levels)

    def residuals(values: Array) -> Array:
        return (sweep.fringe(rows @ values[2:], *values[:2]) - sweep.signal) / sweep.errors

    start = np.append(sweep.guess(), np.linalg.lstsq(rows, start_rad, rcond=None)[0])
    found = least_squares(residuals, start, method="lm", x_scale="jac", max_nfev=15 * len(start))
    scales = np.linalg.norm(found.jac, axis=0) + 1e-12
    scaled = found.jac / scales
    # The small ridge gives a coefficient that the data leave open a huge variance, not none.
    inverse = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(start)))
    covariance = (inverse / np.outer(scales, scales))[2:, 2:]
    visibility, gain = found.x[:2]
    dof = len(sweep.levels) - len(start)
    sigma = math.sqrt(abs(inverse[0, 0]) * max(1.0, 2 * found.cost / dof)) / scales[0]
    return Fit(shape, basis, found.x[2:], covariance, visibility, gain, 2 * found.cost, dof, sigma)


def doubt_rad(best: Fit, fits: list[Fit], sweep: Sweep, levels: Array) -> Array:
    """How far off `best` may be: by its noise, or by what a slightly freer curve finds."""
    if best.shape == "table":
        freer = [each for each in fits if each.dof < best.dof][:2] or [best]
        rival = min(freer, key=lambda each: each.chi2 / each.dof)
    else:
        rival = fit(best.shape, bent(best.basis), sweep, best.phase_rad(sweep.levels))
    gap_rad = np.abs(rival.phase_rad(levels) - best.phase_rad(levels))
    doubt: Array = np.maximum(3 * best.sigma_rad(levels), gap_rad + 2 * rival.sigma_rad(levels))
    return doubt


def simplest_adequate(fits: list[Fit]) -> Fit:
    """Schwarz's criterion picks the shape. Akaike's picks among splines, with less bias."""
    scatter = max(1.0, min(each.chi2 / each.dof for each in fits))
    points = fits[0].dof + len(fits[0].coefficients) + 2
    shape = min(fits, key=lambda each: each.chi2 / scatter - each.dof * math.log(points)).shape
    alike = [each for each in fits if each.shape == shape]
    return min(alike, key=lambda each: each.chi2 / scatter - 2 * each.dof)
