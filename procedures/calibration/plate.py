"""The zero of a half-wave plate or a polariser, from a full turn against a reference input."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.axes.plate import PlateAxis, PlateTable
from labseq.drivers.axes.steered import SteeredApparatus
from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.base import Tally
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.setup import Setup
from labseq.space import Array

QUARTER_RAD = math.pi / 2
POINTS_A_QUARTER = 8
DETECTIONS_A_POINT = 10_000
SHORTEST_DWELL_S, LONGEST_DWELL_S = 0.2, 5.0
FRINGE_SIGMAS = 8
WORST_GOOD_FIT = 3.0  # χ² per degree of freedom

NO_FRINGE = (
    "Turning the optic shows no fringe; check that linearly polarised light reaches the detectors, "
    "and that kind in [axis] names the optic that is in the mount."
)


@dataclass(frozen=True)
class Scan:
    angles_rad: Array  # the mount's readings
    quarters: NDArray[np.int_]  # which quarter turn each lies in
    signal: Array
    errors: Array


@dataclass(frozen=True)
class Fringe:
    shape: Array
    peaks_rad: Array  # a mount reading for each quarter turn, all on the same fringe
    error_rad: float  # of their mean
    chi2_per_dof: float


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    axis = cast(PlateTable, setup.file.axis)
    scan = _scan(axis, bench, on_progress)
    fringe = _fit(scan, axis.phase_per_angle)
    peak_rad = float(fringe.peaks_rad.mean())
    fit_rad = np.linspace(scan.angles_rad.min(), scan.angles_rad.max(), 721)
    panel = Panel(
        "Mount reading (deg)",
        'Share of the counts on "+"' if setup.file.counter.detectors == 2 else "Count rate (1/s)",
        np.degrees(scan.angles_rad),
        scan.signal,
        scan.errors,
        np.degrees(fit_rad),
        _curve(fringe.shape, axis.phase_per_angle * (fit_rad - peak_rad)),
    )
    zero_rad = peak_rad - axis.sign * reference_rad / axis.phase_per_angle
    return _propose(axis, fringe, zero_rad, panel)


def _scan(axis: PlateTable, bench: OpenBench, on_progress: Callable[[float], object]) -> Scan:
    """There and back, so that backlash and a steady drift of the source cancel."""
    low_rad, high_rad = axis.instrument.travel_rad or (-math.inf, math.inf)
    turns = int(min(4, (high_rad - low_rad) / QUARTER_RAD + 1e-9))
    here_rad = bench.attempt(lambda apparatus: _plate(apparatus).mount.reading_rad)
    start_rad = max(low_rad, min(here_rad, high_rad - turns * QUARTER_RAD))
    steps = np.arange(turns * POINTS_A_QUARTER)
    targets_rad = start_rad + (steps + 0.5) * QUARTER_RAD / POINTS_A_QUARTER

    # Half a fringe apart, two counts average to the mean rate.
    looks_rad = targets_rad[0] + np.array([math.pi / axis.phase_per_angle, 0])
    looks = [_count_at(bench, float(look), SHORTEST_DWELL_S)[1] for look in looks_rad]
    rate_hz = (1 + sum(sum(look.counts) for look in looks)) / sum(look.dwell_s for look in looks)
    dwell_s = min(max(DETECTIONS_A_POINT / rate_hz, SHORTEST_DWELL_S), LONGEST_DWELL_S)

    points = []
    for target_rad in [*targets_rad, *targets_rad[::-1]]:
        points.append(_count_at(bench, float(target_rad), dwell_s))
        on_progress(len(points) / (2 * len(steps)))
        if len(points) == 2 * POINTS_A_QUARTER and not any(any(t.counts) for _, t in points):
            raise ValueError(NO_FRINGE)
    rows = np.array([[angle_rad, tally.dwell_s, *tally.counts] for angle_rad, tally in points])
    sums = rows[steps] + rows[::-1][steps]
    return Scan(sums[:, 0] / 2, steps // POINTS_A_QUARTER, *_signal(sums[:, 1], sums[:, 2:]))


def _plate(apparatus: Apparatus) -> PlateAxis:
    return cast(PlateAxis, cast(SteeredApparatus, apparatus).axis)


def _count_at(bench: OpenBench, target_rad: float, dwell_s: float) -> tuple[float, Tally]:
    def count(apparatus: Apparatus) -> tuple[float, Tally]:
        mount = _plate(apparatus).mount
        mount.turn_to_reading(target_rad)
        reached_rad = target_rad + math.remainder(mount.reading_rad - target_rad, math.tau)
        return reached_rad, cast(SteeredApparatus, apparatus).count(dwell_s)

    return bench.attempt(count, "point")


def _signal(dwells_s: Array, counts: Array) -> tuple[Array, Array]:
    """What peaks with the fringe, and its errors. With two detectors, source noise cancels."""
    if counts.shape[1] == 1:
        return counts[:, 0] / dwells_s, np.sqrt(counts[:, 0] + 1) / dwells_s
    totals = counts.sum(axis=1) + 2
    shares = (counts[:, 0] + 1) / totals
    return shares, np.sqrt(shares * (1 - shares) / totals)


def _curve(shape: Array, phases_rad: Array) -> Array:
    """A cosine as unequal ports, background and dead time bend it. None of them moves its peak."""
    middle, swing, bend = shape
    cosines = np.cos(phases_rad)
    curve: Array = middle + swing * (cosines + bend) / (1 + bend * cosines)
    return curve


def _fit(scan: Scan, phase_per_angle: int) -> Fringe:
    phases_rad = phase_per_angle * scan.angles_rad
    varying = scan.signal - scan.signal.mean()
    harmonic = 2 * np.mean(varying * np.exp(1j * phases_rad))
    swing, peak_rad = abs(harmonic), float(np.angle(harmonic))
    scatter = np.std(varying - swing * np.cos(phases_rad - peak_rad))
    noise = max(scatter, np.sqrt(np.mean(scan.errors**2))) * math.sqrt(2 / len(varying))
    if swing < FRINGE_SIGMAS * noise:
        raise ValueError(NO_FRINGE)

    def residuals(values: Array) -> Array:
        fitted = _curve(values[:3], phases_rad - values[3:][scan.quarters])
        return (fitted - scan.signal) / scan.errors

    turns = int(scan.quarters.max()) + 1
    start = np.array([scan.signal.mean(), swing, 0, *[peak_rad] * turns])
    limits = np.where(np.arange(len(start)) == 2, 0.95, np.inf)
    fit = least_squares(residuals, start, bounds=(-limits, limits), x_scale="jac")
    chi2_per_dof = 2 * fit.cost / (len(varying) - len(start))
    covariance = np.linalg.inv(fit.jac.T @ fit.jac)[3:, 3:] * max(1, chi2_per_dof)
    error_rad = math.sqrt(covariance.mean()) / phase_per_angle
    return Fringe(fit.x[:3], fit.x[3:] / phase_per_angle, error_rad, chi2_per_dof)


def _propose(axis: PlateTable, fringe: Fringe, zero_rad: float, panel: Panel) -> Calibration:
    gear = axis.phase_per_angle
    shift_rad = math.remainder(zero_rad - axis.zero, math.tau / gear)
    zero_deg = math.degrees(math.remainder(axis.zero + shift_rad, math.tau))
    offsets_deg = np.degrees(fringe.peaks_rad - fringe.peaks_rad.mean())
    error_deg = math.degrees(fringe.error_rad)
    uncertainty_deg = math.ceil(1000 * max(np.abs(offsets_deg).max(), error_deg)) / 1000
    findings = [
        f"The zero is {zero_deg:.3f} deg with a fit error of {error_deg:.3f} deg, which is "
        f"{math.degrees(shift_rad):+.3f} deg from the file's.",
        f"The quarter turns differ from it by {', '.join(f'{o:+.3f}' for o in offsets_deg)} deg.",
        f"The proposed uncertainty of {uncertainty_deg:.3f} deg is "
        f"{gear * math.radians(uncertainty_deg):.4f} rad of phase; add that of the reference.",
        f"One reference cannot tell the sign, so sign = {axis.sign} was assumed.",
    ]
    if len(offsets_deg) < 4:
        findings.append(f"The travel allowed only {len(offsets_deg)} of the four quarter turns.")
    if fringe.chi2_per_dof > WORST_GOOD_FIT:
        findings.append(
            f"The points scatter more than counting explains (chi2/dof {fringe.chi2_per_dof:.1f}), "
            "so the fit error was scaled up; look for source noise or a wandering beam."
        )
    changes = {"axis.zero": f"{zero_deg:.3f} deg", "axis.uncertainty": f"{uncertainty_deg:.3f} deg"}
    return Calibration(tuple(findings), changes, (panel,))
