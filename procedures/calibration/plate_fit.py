"""The fringe of a turning optic, with the errors that vary round its turn."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from labseq.space import Array

HARMONICS = 3
_FRINGE_SIGMAS = 8
_FALSE_ALARM = 0.02  # the chance that a flawless plate is given a correction
# The parameters, in order. The errors are of the phase, and the gains are of ln g.
VISIBILITY, _LEVEL, PEAK, _OFFSET, _DRIFT, BACKLASH = range(6)
ERRORS, GAINS = slice(6, 6 + 2 * HARMONICS), slice(6 + 2 * HARMONICS, 6 + 4 * HARMONICS)
_USUAL_SIZE = 0.05  # of a harmonic; it holds those that a short travel leaves open

NO_FRINGE = (
    "Turning the optic shows no fringe; check that linearly polarised light reaches the detectors, "
    "and that kind in [axis] names the optic that is in the mount."
)


@dataclass(frozen=True)
class Scan:
    """In the order counted. The signal is the share of "+", or one detector's rate."""

    readings_rad: Array
    backwards: Array  # 1 where the reading was reached from the other side
    signal: Array
    errors: Array
    detectors: int
    gear: int  # fringes in a turn


def harmonics(readings_rad: Array) -> Array:
    """cos α, sin α, cos 2α and so on, as [reading, harmonic]."""
    angles = np.outer(readings_rad, np.arange(1, HARMONICS + 1))
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(angles), -1)


def rough_peak_rad(scan: Scan) -> float:
    """The phase of the reading at which the signal peaks."""
    phases_rad, varying = scan.gear * scan.readings_rad, scan.signal - scan.signal.mean()
    harmonic = 2 * np.mean(varying * np.exp(1j * phases_rad))
    swing, peak_rad = abs(harmonic), float(np.angle(harmonic))
    scatter = np.std(varying - swing * np.cos(phases_rad - peak_rad))
    noise = max(scatter, np.sqrt(np.mean(scan.errors**2))) * math.sqrt(2 / len(varying))
    if swing < _FRINGE_SIGMAS * noise:
        raise ValueError(NO_FRINGE)
    return peak_rad


class PlateFit:
    """`is_pure` takes the fringe to swing evenly about zero contrast, as a half-wave plate's does
    and a quarter-wave plate's does not. Only then does it tell the visibility."""

    def __init__(self, scan: Scan, *, is_pure: bool) -> None:
        self.scan = scan
        # Errors are counted from their mean over the scan, which belongs to the zero.
        self.mean_harmonics = harmonics(scan.readings_rad[scan.backwards == 0]).mean(axis=0)
        sizes = np.array([1e3, 1e3, 1e3, 1e-9 if is_pure else 0.5, 1, 0.2, *[_USUAL_SIZE] * 12])
        if scan.gear == 2:  # a gain that varies twice a turn cannot be told from the fringe
            sizes[GAINS][2:4] = 1e-9
        low, high = np.quantile(scan.signal, [0.03, 0.97])
        start = np.zeros(len(sizes))
        start[PEAK] = rough_peak_rad(scan)
        start[VISIBILITY] = (high - low) / (high + low if scan.detectors == 1 else 1)
        start[_LEVEL] = math.log(scan.signal.mean()) if scan.detectors == 1 else 0
        steps = np.minimum(sizes, 1)

        def residuals(shares: Array) -> Array:
            return np.append(self._pulls(start + shares * steps), shares * steps / sizes)

        found = least_squares(residuals, np.zeros(len(sizes)), method="lm")
        self.values = start + found.x * steps
        self.chi2 = float(np.sum(self._pulls(self.values) ** 2))
        self.dof = len(scan.signal) - int(np.sum(sizes > 1e-6))
        scatter = max(self.chi2 / self.dof, 1)
        self.covariance = np.linalg.inv(found.jac.T @ found.jac) * np.outer(steps, steps) * scatter

    def sigma(self, parameter: int) -> float:
        return math.sqrt(self.covariance[parameter, parameter])

    def basis(self, readings_rad: Array) -> Array:
        return harmonics(readings_rad) - self.mean_harmonics

    def curve(self, readings_rad: Array) -> Array:
        """Halfway through the scan, coming from the proper side."""
        return self._signal(self.values, readings_rad, 0.0, 0.0)

    def phase_errors(self) -> tuple[Array, Array]:
        """What each point says of the error of the phase, and how surely."""
        shifted = self.values.copy()
        shifted[PEAK] -= 1e-6
        pulls = self._pulls(self.values)
        slopes = (self._pulls(shifted) - pulls) / 1e-6
        slopes = np.copysign(np.maximum(np.abs(slopes), 1e-9), slopes)
        fitted = self.basis(self.scan.readings_rad) @ self.values[ERRORS]
        return fitted - pulls / slopes, 1 / np.abs(slopes)

    def landing_variance(self) -> tuple[float, float]:
        """Of the phase, from the scatter beyond counting noise, and its standard error."""
        weight = np.sum(self.phase_errors()[1] ** -2.0) * self.dof / len(self.scan.signal)
        spread = math.sqrt(2 * self.dof) * max(self.chi2 / self.dof, 1)
        return max(self.chi2 - self.dof, 0) / weight, spread / weight

    @property
    def shows_errors(self) -> bool:
        """Whether the errors of the phase stand out from the noise."""
        errors = self.values[ERRORS]
        chi2 = errors @ np.linalg.solve(self.covariance[ERRORS, ERRORS], errors)
        return bool(chdtrc(len(errors), chi2) < _FALSE_ALARM)

    def errors_rms_rad(self) -> tuple[float, float]:
        """Of the fitted errors of the phase, and of their noise."""
        basis = self.basis(self.scan.readings_rad)
        noise = np.mean(np.einsum("ri,ij,rj->r", basis, self.covariance[ERRORS, ERRORS], basis))
        return float(np.std(basis @ self.values[ERRORS])), math.sqrt(noise)

    def irregularity_rad(self) -> float:
        """The rms error that is left: the correction's own, or all that the noise may hide if there
        is none, and what the change of gain from one slope to the next does."""
        here_rad, (fitted_rad, noise_rad) = self.scan.readings_rad, self.errors_rms_rad()
        basis = self.basis(here_rad)
        own = (noise_rad if self.shows_errors else max(fitted_rad, noise_rad)) ** 2
        change = (self.basis(here_rad + math.pi / self.scan.gear) - basis) @ self.values[GAINS]
        return math.sqrt(own + np.mean((change / (4 * self.values[VISIBILITY])) ** 2))

    def _pulls(self, values: Array) -> Array:
        scan, times = self.scan, np.linspace(-0.5, 0.5, len(self.scan.signal))
        fitted = self._signal(values, scan.readings_rad, scan.backwards, times)
        return (fitted - scan.signal) / scan.errors

    def _signal(
        self, values: Array, readings_rad: Array, backwards: Array | float, times: Array | float
    ) -> Array:
        basis = self.basis(readings_rad)
        phases_rad = self.scan.gear * readings_rad - values[PEAK] + basis @ values[ERRORS]
        swing = values[VISIBILITY] * np.cos(phases_rad + backwards * values[BACKLASH])
        contrast = values[_OFFSET] + swing
        plus = np.exp(values[_LEVEL] + basis @ values[GAINS] + times * values[_DRIFT]) * (
            1 + contrast
        )
        return plus if self.scan.detectors == 1 else plus / (plus + 1 - contrast)
