"""A phase shifter's curve, from a sweep of its range against a reference input."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.axes.curves import interpolate, power_exponent
from labseq.drivers.axes.shifter import ShifterAxis, ShifterTable
from labseq.drivers.axes.steered import SteeredApparatus
from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.base import CounterDriver, Tally
from labseq.procedures.calibration import shifter_fit
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.calibration.shifter_fit import Fit, Sweep
from labseq.procedures.calibration.signal import analyser_of, signal_of
from labseq.procedures.setup import Setup
from labseq.space import Array

POINTS = 100  # in each of the two sweeps
SURVEY_DWELL_S = 0.2
DETECTIONS_A_POINT = 20_000
LONGEST_DWELL_S = 3.0
SPLINE_PIECES = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26)
FLAT_RAD = 0.05
TABLE_ROWS = 41
TURN_RAD = math.tau + 0.02  # a margin for rounding, so that the file is sure to load
WORST_USEFUL_RAD = 0.5

SHORT_RANGE = (
    "The sweep covers less than the full turn of phase that a run needs; widen the limits if the "
    "shifter can take it."
)
NO_FRINGE = (
    "The sweep shows no fringe; check that the reference light reaches the detectors, that it has "
    "a definite phase, and that the shifter is connected."
)


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    axis, counter = cast(ShifterTable, setup.file.axis), setup.file.counter
    low, high = axis.instrument.reach
    points: list[tuple[float, Tally]] = []

    def visit(levels: Array, dwell_s: float) -> Sweep:
        for level in levels:
            points.append(_count_at(bench, float(level), max(dwell_s, counter.min_dwell_s)))
            on_progress(len(points) / (2 * POINTS))
        return _sweep(points, counter)

    survey = visit(np.linspace(low, high, POINTS), SURVEY_DWELL_S)
    _require_fringe(survey)
    rough_rad = shifter_fit.unwrap(survey)
    if np.ptp(rough_rad) < 0.75 * math.tau:
        raise ValueError(SHORT_RANGE)

    rate_hz = sum(sum(t.counts) for _, t in points) / sum(t.dwell_s for _, t in points)
    dwell_s = min(max(DETECTIONS_A_POINT / rate_hz, SURVEY_DWELL_S), LONGEST_DWELL_S)
    # Out of order, drift and slow settling show as scatter, and do not bend the curve.
    levels = np.random.default_rng(0).permutation(_spread(survey.levels, rough_rad, POINTS))
    sweep = visit(levels, dwell_s)

    rough_rad = shifter_fit.unwrap(sweep)
    knots = [_knots(sweep.levels, rough_rad, pieces) for pieces in SPLINE_PIECES]
    bases = _formulas(axis) + [("table", shifter_fit.spline(each)) for each in knots]
    fits = [shifter_fit.fit(shape, basis, sweep, rough_rad) for shape, basis in bases]
    return _propose(axis, sweep, fits, _spread(sweep.levels, rough_rad, 1000), reference_rad)


def _spread(levels: Array, phases_rad: Array, count: int) -> Array:
    """Levels that lie mostly where the phase changes, and a few where it does not."""
    progress = phases_rad + 0.25 * np.ptp(phases_rad) * levels / np.ptp(levels)
    return np.interp(np.linspace(progress[0], progress[-1], count), progress, levels)


def _knots(levels: Array, phases_rad: Array, pieces: int) -> Array:
    """With two more where a flat start ends, as a liquid crystal's does at its threshold."""
    knots = _spread(levels, phases_rad, pieces + 1)
    threshold = np.interp(phases_rad[0] + FLAT_RAD, phases_rad, levels)
    if threshold - knots[0] < 0.5 * (knots[1] - knots[0]) or threshold >= knots[1]:
        return knots
    return np.insert(knots, 1, [threshold - 0.15 * (threshold - knots[0]), threshold])


def _count_at(bench: OpenBench, level: float, dwell_s: float) -> tuple[float, Tally]:
    def count(apparatus: Apparatus) -> tuple[float, Tally]:
        steered = cast(SteeredApparatus, apparatus)
        return cast(ShifterAxis, steered.axis).drive(level), steered.count(dwell_s)

    return bench.attempt(count, "point")


def _sweep(points: list[tuple[float, Tally]], counter: CounterDriver) -> Sweep:
    """Sorted by level, with the declared background and dead time taken out."""
    levels, tallies = zip(*sorted(points, key=lambda point: point[0]), strict=True)
    return Sweep(np.array(levels), *signal_of(tallies, counter), counter.detectors)


def _require_fringe(survey: Sweep) -> None:
    mean = np.average(survey.signal, weights=survey.errors**-2)
    if np.mean(((survey.signal - mean) / survey.errors) ** 2) < 4:
        raise ValueError(NO_FRINGE)


def _formulas(axis: ShifterTable) -> list[tuple[str, shifter_fit.Basis]]:
    if power_exponent(axis.instrument.level_unit) == 1:
        return [("power", shifter_fit.monomial(1))]
    squared = [("power", shifter_fit.monomial(2))] if axis.instrument.reach[0] >= 0 else []
    return [("linear", shifter_fit.monomial(1)), *squared]


def _propose(
    axis: ShifterTable, sweep: Sweep, fits: list[Fit], levels: Array, reference_rad: float
) -> Calibration:
    best, unit = shifter_fit.simplest_adequate(fits), axis.instrument.level_unit
    fitted = sweep.fringe(best.phase_rad(sweep.levels), best.visibility, best.gain)
    if np.std(sweep.signal - fitted) > 0.5 * np.std(fitted):
        raise ValueError(NO_FRINGE)
    rising_rad = np.maximum.accumulate(best.phase_rad(levels))
    span_rad = float(np.ptp(rising_rad))
    if span_rad < TURN_RAD:
        raise ValueError(SHORT_RANGE)
    doubt_rad = shifter_fit.doubt_rad(best, fits, sweep, levels)
    # A run uses the first turn of a curve. A table may start wherever that is best known.
    ends = np.searchsorted(rising_rad, rising_rad + TURN_RAD)
    turns = [slice(start, end + 1) for start, end in enumerate(ends) if end < len(levels)]
    used = min(turns, key=lambda turn: doubt_rad[turn].max()) if best.shape == "table" else turns[0]

    def phase_rad(at: Array) -> Array:
        return reference_rad + axis.sign * best.phase_rad(at)

    changes: dict[str, Any] = {"axis.curve": best.shape}
    if best.shape == "table":
        rows = _rows(levels[used], reference_rad + axis.sign * rising_rad[used])
        through_rows = np.vectorize(interpolate(rows))
        doubt_rad[used] += np.abs(through_rows(levels[used]) - phase_rad(levels[used]))
        changes["axis.offset"] = "0 rad"
        changes["axis.table"] = [[f"{x:.6g} {unit}".strip(), f"{y:.4f} rad"] for x, y in rows]
    else:
        exponent = power_exponent(unit) if best.shape == "power" else 1
        half_wave = (math.pi / best.coefficients[1]) ** (1 / exponent)
        changes["axis.offset"] = f"{phase_rad(np.zeros(1))[0] % math.tau:.4f} rad"
        changes["axis.half_wave"] = f"{half_wave:.6g} {unit}".strip()
    uncertainty_rad = math.ceil(1e4 * doubt_rad[used].max() + 1) / 1e4
    if uncertainty_rad > WORST_USEFUL_RAD:
        raise ValueError(
            f"The sweep fixes the curve only to {uncertainty_rad:.2g} rad; use more light, a "
            "longer settling time or limits that span more than a full turn."
        )
    changes["axis.uncertainty"] = f"{uncertainty_rad:.4f} rad"

    contrast, analyser = analyser_of(best.visibility, best.visibility_sigma)
    changes |= analyser

    findings = (
        f"A {best.shape} curve fits, with chi2/dof = {best.chi2 / best.dof:.2f}.",
        f"The limits span {span_rad:.2f} rad, and the turn that a run uses is known to "
        f"{uncertainty_rad:.4f} rad, not counting the reference's own error or later drift.",
        f"One reference cannot show which way the phase runs, so sign = {axis.sign} is kept.",
        contrast,
    )
    x_label = f"Level ({unit})" if unit else "Level"
    y_label = "Count rate (1/s)" if sweep.detectors == 1 else 'Share of the counts on "+"'
    fringe = sweep.fringe(best.phase_rad(levels), best.visibility, best.gain)
    marks = levels[used][:: max(1, len(levels[used]) // 20)]
    doubts = np.interp(marks, levels, doubt_rad)
    panels = (
        Panel(x_label, y_label, sweep.levels, sweep.signal, sweep.errors, levels, fringe),
        Panel(x_label, "Phase (rad)", marks, phase_rad(marks), doubts, levels, phase_rad(levels)),
    )
    return Calibration(findings, changes, panels)


def _rows(levels: Array, phases_rad: Array) -> list[tuple[float, float]]:
    """Rounded as they will be written, and without those that rounding makes equal."""
    rows: list[tuple[float, float]] = []
    for index in np.linspace(0, len(levels) - 1, TABLE_ROWS).round().astype(int):
        row = float(f"{levels[index]:.6g}"), round(float(phases_rad[index]), 4)
        if not rows or (row[0] != rows[-1][0] and row[1] != rows[-1][1]):
            rows.append(row)
    return rows
