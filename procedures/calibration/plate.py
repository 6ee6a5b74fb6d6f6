"""A half-wave plate or a polariser, from two full turns against a reference input."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.axes.plate import PlateAxis, PlateTable
from labseq.drivers.axes.steered import SteeredApparatus
from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.base import CounterDriver, Tally
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.calibration.plate_fit import (
    BACKLASH,
    ERRORS,
    GAINS,
    NO_FRINGE,
    PEAK,
    VISIBILITY,
    PlateFit,
    Scan,
    rough_peak_rad,
)
from labseq.procedures.calibration.signal import analyser_of, signal_of
from labseq.procedures.setup import Setup

QUARTER_RAD = math.pi / 2
POINTS_A_QUARTER = 8
DETECTIONS_A_POINT = 10_000
SHORTEST_DWELL_S, LONGEST_DWELL_S = 0.2, 5.0
WORST_GOOD_FIT = 3.0  # χ² per degree of freedom
_IMPURE_CHI2 = 16.0  # by which a fringe that is off centre must fit better


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    axis = cast(PlateTable, setup.file.axis)
    scan = _scan(axis, setup.file.counter, bench, on_progress)
    pure, free = PlateFit(scan, is_pure=True), PlateFit(scan, is_pure=False)
    is_pure = pure.chi2 - free.chi2 < _IMPURE_CHI2 * max(free.chi2 / free.dof, 1)
    findings, changes = _propose(axis, pure if is_pure else free, reference_rad)
    if is_pure:
        finding, analyser = analyser_of(pure.values[VISIBILITY], pure.sigma(VISIBILITY))
        findings, changes = [*findings, finding], changes | analyser
    else:
        findings.append("The fringe is not that of a half wave, so it gives no visibility.")
    return Calibration(tuple(findings), changes, _panels(pure if is_pure else free))


def _scan(
    axis: PlateTable,
    counter: CounterDriver,
    bench: OpenBench,
    on_progress: Callable[[float], object],
) -> Scan:
    """Twice round, as a run turns; then each slope from the other side, for the backlash."""
    low_rad, high_rad = axis.instrument.travel_rad or (-math.inf, math.inf)
    quarters, sense = int(min(4, (high_rad - low_rad) / QUARTER_RAD + 1e-9)), axis.sense or 1
    here_rad = bench.attempt(lambda apparatus: _plate(apparatus).mount.reading_rad)
    start_rad = np.nan_to_num(here_rad) - (sense < 0) * quarters * QUARTER_RAD
    start_rad = max(low_rad, min(start_rad, high_rad - quarters * QUARTER_RAD))
    steps = np.arange(quarters * POINTS_A_QUARTER)[::sense]
    first_rad = start_rad + (steps + 0.5) * QUARTER_RAD / POINTS_A_QUARTER
    second_rad = first_rad + (0 if axis.instrument.travel_rad else sense * math.tau)

    # Half a fringe apart, two counts average to the mean rate.
    looks_rad = first_rad[0] + np.array([sense * math.pi / axis.phase_per_angle, 0])
    looks = [_count_at(bench, float(look), SHORTEST_DWELL_S)[1] for look in looks_rad]
    rate_hz = (1 + sum(sum(look.counts) for look in looks)) / sum(look.dwell_s for look in looks)
    dwell_s = min(max(DETECTIONS_A_POINT / rate_hz, SHORTEST_DWELL_S), LONGEST_DWELL_S)
    points: list[tuple[float, Tally]] = []

    def count(targets_rad: Any, side: int | None = None) -> Scan:
        for target_rad in targets_rad:
            points.append(_count_at(bench, float(target_rad), dwell_s, side))
            on_progress(len(points) / (2.25 * len(steps)))
            if len(points) == 2 * POINTS_A_QUARTER and not any(any(t.counts) for _, t in points):
                raise ValueError(NO_FRINGE)
        readings_rad, tallies = zip(*points, strict=True)
        backwards = (np.arange(len(points)) >= 2 * len(steps)).astype(float)
        signal = signal_of(tallies, counter)
        return Scan(
            np.array(readings_rad), backwards, *signal, counter.detectors, axis.phase_per_angle
        )

    peak_rad = rough_peak_rad(count(first_rad))
    count(second_rad)
    flatness = np.abs(np.cos(axis.phase_per_angle * second_rad - peak_rad))
    steepest = np.sort(np.argsort(flatness)[: len(steps) // 4])
    return count(second_rad[steepest[::-1]], -sense)


def _plate(apparatus: Apparatus) -> PlateAxis:
    return cast(PlateAxis, cast(SteeredApparatus, apparatus).axis)


def _count_at(
    bench: OpenBench, target_rad: float, dwell_s: float, side: int | None = None
) -> tuple[float, Tally]:
    def count(apparatus: Apparatus) -> tuple[float, Tally]:
        mount = _plate(apparatus).mount
        mount.approach(target_rad, side)
        reached_rad = target_rad + math.remainder(mount.reading_rad - target_rad, math.tau)
        return reached_rad, cast(SteeredApparatus, apparatus).count(dwell_s)

    return bench.attempt(count, "point")


def _propose(
    axis: PlateTable, fit: PlateFit, reference_rad: float
) -> tuple[list[str], dict[str, Any]]:
    gear, errors_rad = axis.phase_per_angle, fit.values[ERRORS]

    def degrees(phase_rad: float) -> float:
        """Of the mount."""
        return math.degrees(phase_rad / gear)

    backlash_rad = abs(fit.values[BACKLASH])
    peak_rad = fit.values[PEAK] + fit.mean_harmonics @ errors_rad
    irregularity_rad = fit.irregularity_rad()
    if not axis.sense:  # either side may come, so the zero lies between them
        peak_rad -= fit.values[BACKLASH] / 2
        irregularity_rad = math.hypot(irregularity_rad, backlash_rad / 2)
    zero_rad = (peak_rad - axis.sign * reference_rad) / gear
    shift_rad = math.remainder(zero_rad - axis.zero, math.tau / gear)
    zero_deg = math.degrees(math.remainder(axis.zero + shift_rad, math.tau))
    uncertainty_deg = math.ceil(2000 * degrees(fit.sigma(PEAK))) / 1000
    variance, variance_error = fit.landing_variance()
    landing_rad = math.sqrt(variance + variance_error)
    basis = fit.basis(fit.scan.readings_rad)
    fitted_rad, noise_rad = fit.errors_rms_rad()
    findings = [
        f"The zero is {zero_deg:.3f} deg with a fit error of {degrees(fit.sigma(PEAK)):.3f} deg, "
        f"which is {math.degrees(shift_rad):+.3f} deg from the file's.",
        f"The proposed uncertainty of {uncertainty_deg:.3f} deg is "
        f"{gear * math.radians(uncertainty_deg):.4f} rad of phase; add that of the reference.",
        f"Round the turn the phase errs by {fitted_rad:.4f} rad rms, of which noise alone would "
        f"give {noise_rad:.4f} rad. "
        + ("Runs will correct it." if fit.shows_errors else "That is too unclear to correct."),
        f"The ports seem to vary by {100 * np.std(basis @ fit.values[GAINS]):.1f} %. In all, "
        f"{irregularity_rad:.4f} rad is left to a run that does not tour the plate.",
        f"The backlash is {degrees(backlash_rad):.3f} +/- {degrees(fit.sigma(BACKLASH)):.3f} deg, "
        + ("which runs avoid." if axis.sense else 'which approach = "rising" would avoid.'),
        f"The mount repeats to {degrees(landing_rad):.3f} deg or better.",
        f"One reference cannot tell the sign, so sign = {axis.sign} was assumed.",
    ]
    if gear == 2:
        findings.append("A transmission that varies twice a turn would pass for a shifted zero.")
    if not axis.turns_fully:
        quarters = int(np.sum(fit.scan.backwards == 0)) // (2 * POINTS_A_QUARTER)
        findings.append(f"The travel allowed only {quarters} of the four quarter turns.")
    if fit.chi2 / fit.dof > WORST_GOOD_FIT:
        findings.append(
            f"The points scatter more than counting explains (chi2/dof {fit.chi2 / fit.dof:.1f}), "
            "which was put down to the mount; look also for source noise or a wandering beam."
        )
    rows = [[f"{degrees(each):.4f} deg" for each in pair] for pair in errors_rad.reshape(-1, 2)]
    return findings, {
        "axis.zero": f"{zero_deg:.3f} deg",
        "axis.uncertainty": f"{uncertainty_deg:.3f} deg",
        "axis.errors": rows if fit.shows_errors else None,
        "axis.irregularity": f"{degrees(irregularity_rad):.4f} deg",
        "axis.repeatability": f"{degrees(landing_rad):.4f} deg",
    }


def _panels(fit: PlateFit) -> tuple[Panel, ...]:
    scan, forwards = fit.scan, fit.scan.backwards == 0
    low_rad = scan.readings_rad.min() - 0.01
    readings_rad = (scan.readings_rad - low_rad) % math.tau + low_rad
    fine_rad = np.linspace(readings_rad.min(), readings_rad.max(), 721)
    x, fine, x_label = np.degrees(readings_rad), np.degrees(fine_rad), "Mount reading (deg)"
    y_label = 'Share of the counts on "+"' if scan.detectors == 2 else "Count rate (1/s)"
    points = x[forwards], scan.signal[forwards], scan.errors[forwards]
    errors_rad, sigmas_rad = fit.phase_errors()
    telling = forwards & (sigmas_rad < 2 * sigmas_rad.min())
    slopes = x[telling], errors_rad[telling], sigmas_rad[telling]
    fitted_rad = fit.basis(fine_rad) @ fit.values[ERRORS]
    return (
        Panel(x_label, y_label, *points, fine, fit.curve(fine_rad)),
        Panel(x_label, "Error of the phase (rad)", *slopes, fine, fitted_rad),
    )
