"""An NV bench's resonance, π/2 length and sign of φ, each found with the help of the last."""

import cmath
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.optimize import OptimizeWarning, curve_fit

from labseq.drivers.bench import OpenBench
from labseq.drivers.nv.ramsey import Ramsey, attempt
from labseq.drivers.nv.sequence import SHORTEST_PULSE_S, Cycle, ns
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.setup import Setup
from labseq.space import Array

DETECTIONS_A_POINT = 4000
LONGEST_DWELL_S = 5.0
FIRST_DWELL_S = 0.5
MOST_PASSES = 3
MOST_EFFORT = 16  # times the usual dwell
CLEARANCE = 5  # standard errors of the ODMR sweep, between its line and the wrong fringe
USUAL_POINTS = 80
RABI_POINTS = 24
RAMSEY_POINTS = 8
SIGNIFICANCE = 6.0  # standard errors; the best of a grid of fits to noise reaches about 4

Point = tuple[Cycle, float]  # two shots to compare, and the carrier's frequency


class Sweeps:
    """Counts pairs of shots, for about as many photons at every point."""

    def __init__(
        self, bench: OpenBench, axis: Ramsey, on_progress: Callable[[float], object]
    ) -> None:
        self._bench, self._on_progress = bench, on_progress
        self._points = 0
        detections = sum(self._count(axis.cycle(0), axis.source.frequency, FIRST_DWELL_S))
        self._dwell_s = min(
            DETECTIONS_A_POINT * FIRST_DWELL_S / max(detections, 1), LONGEST_DWELL_S
        )

    def contrasts(self, points: Sequence[Point], effort: float = 1) -> tuple[Array, Array]:
        """(first − second) / (first + second), and its error."""
        counts = [self._count(*point, effort * self._dwell_s) for point in points]
        first, second = np.array(counts, dtype=float).T
        total = np.maximum(first + second, 1)
        return (first - second) / total, 1 / np.sqrt(total)

    def _count(self, cycle: Cycle, frequency_hz: float, dwell_s: float) -> tuple[int, int]:
        self._on_progress(math.tanh(self._points / USUAL_POINTS))  # the total is not known yet
        self._points += 1
        return attempt(self._bench, lambda it: it.compare(cycle, dwell_s, frequency_hz)).counts


@dataclass(frozen=True)
class Found:
    value: float
    error: float
    panel: Panel


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    """The frequency is set so that the spin, as it is now, has the phase `reference_rad`."""
    axis = cast(Ramsey, setup.file.axis)
    sweeps = Sweeps(bench, axis, on_progress)
    line = _odmr(sweeps, axis, axis.source.frequency, axis.odmr_span, effort=4)
    for _ in range(MOST_PASSES):  # a pulse that is far from π gives only a rough resonance
        half_pi = _rabi(sweeps, axis, line.value)
        was_near = math.isclose(half_pi.value, axis.timing.half_pi, rel_tol=0.2)
        axis = _with_half_pi(axis, half_pi.value)
        range_hz = math.pi / axis.rad_per_hz
        effort = min(max((CLEARANCE * line.error / range_hz) ** 2, 1), MOST_EFFORT)
        line = _odmr(sweeps, axis, line.value, 1 / axis.timing.half_pi, effort if was_near else 1)
        if was_near:
            break
    sign, fringe = _ramsey(sweeps, axis, line.value)
    resonance_hz, refinement = _refine(line, fringe, range_hz)
    on_progress(1.0)

    half_pi_ns = ns(axis.timing.half_pi)
    findings = (
        f"The ODMR sweep puts the resonance at {line.value / 1e6:.2f} "
        f"+/- {line.error / 1e6:.2f} MHz.",
        refinement,
        f"A pi/2 pulse takes {half_pi.value * 1e9:.1f} +/- {half_pi.error * 1e9:.1f} ns, which the "
        f"sequencer makes as {half_pi_ns} ns.",
        f"The sign of the phase is {sign:+d}.",
    )
    frequency_hz = resonance_hz - math.remainder(reference_rad, math.tau) / axis.rad_per_hz
    changes = {
        "axis.source.frequency": f"{frequency_hz / 1e6:.6f} MHz",
        "axis.timing.half_pi": f"{half_pi_ns} ns",
        "axis.sign": sign,
    }
    return Calibration(findings, changes, (line.panel, half_pi.panel, fringe.panel))


def _with_half_pi(axis: Ramsey, length_s: float) -> Ramsey:
    timing = axis.timing.model_copy(update={"half_pi": max(ns(length_s) / 1e9, SHORTEST_PULSE_S)})
    return axis.model_copy(update={"timing": timing})


def _against_none(axis: Ramsey, length_s: float) -> Cycle:
    return Cycle(axis.timing, (), [axis.pulse(length_s)])


def _odmr(sweeps: Sweeps, axis: Ramsey, centre_hz: float, span_hz: float, effort: float) -> Found:
    """One pulse, meant to be π, against a shot with none."""
    length_us, span_mhz = 2e6 * axis.timing.half_pi, span_hz / 1e6
    points = min(max(math.ceil(5 * span_mhz * length_us), 41), 401)
    offsets_mhz = np.linspace(-span_mhz / 2, span_mhz / 2, points)
    cycle = _against_none(axis, 2 * axis.timing.half_pi)
    y, errors = sweeps.contrasts([(cycle, centre_hz + 1e6 * each) for each in offsets_mhz], effort)

    def flipped(offset_mhz: Array, line_mhz: float, turns: float) -> Array:
        nutations = np.hypot(turns, (offset_mhz - line_mhz) * length_us)
        return np.asarray((np.pi * turns * np.sinc(nutations)) ** 2)

    # A sweep little wider than the line cannot tell it from one side lobe of a 2π pulse.
    most_turns = 1.5 if span_mhz * length_us > 3 else 0.7
    guesses = [(f, turns) for f in offsets_mhz for turns in np.arange(0.1, most_turns, 0.1)]
    label = f"Frequency - {centre_hz / 1e6:.10g} MHz (MHz)"
    line = _fit(flipped, guesses, offsets_mhz, y, errors, label)
    if line is None or abs(line.value) > span_mhz / 2:
        raise _no_signal(
            f"no resonance within {span_mhz / 2:g} MHz of {centre_hz / 1e6:.10g} MHz",
            "check the focus, the microwave chain and laser_delay, or widen odmr_span",
        )
    return Found(centre_hz + 1e6 * line.value, 1e6 * line.error, line.panel)


def _rabi(sweeps: Sweeps, axis: Ramsey, frequency_hz: float) -> Found:
    given_ns = ns(axis.timing.half_pi)
    lengths_ns = np.linspace(ns(SHORTEST_PULSE_S), 8 * given_ns, RABI_POINTS).round()
    points = [(_against_none(axis, each / 1e9), frequency_hz) for each in lengths_ns]
    y, errors = sweeps.contrasts(points)

    def flipped(length_ns: Array, half_pi_ns: float) -> Array:
        return np.sin(np.pi / 4 * length_ns / half_pi_ns) ** 2

    guesses = [(each,) for each in np.geomspace(given_ns / 4, 4 * given_ns, 200)]
    found = _fit(flipped, guesses, lengths_ns, y, errors, "Pulse length (ns)")
    if found is None or not 0 < found.value < 5 * given_ns:
        raise _no_signal("no Rabi oscillation", "start from a half_pi nearer to the true one")
    return Found(found.value / 1e9, found.error / 1e9, found.panel)


def _refine(line: Found, fringe: Found, range_hz: float) -> tuple[float, str]:
    """The fringe is far more precise, but only the sweep can say which fringe is the right one."""
    if CLEARANCE * line.error > 1.25 * range_hz:
        return line.value, (
            "The Ramsey fringes are too close together to refine it; calibrate with a shorter tau "
            "first."
        )
    if abs(fringe.value - line.value) > 4 * math.hypot(line.error, fringe.error):
        return line.value, (
            "The Ramsey fringe is out of place and was not used; see whether hyperfine lines "
            "invert it at this tau."
        )
    return fringe.value, (
        f"The Ramsey fringe refines it to {fringe.value / 1e6:.4f} "
        f"+/- {fringe.error / 1e6:.4f} MHz."
    )


def _ramsey(sweeps: Sweeps, axis: Ramsey, frequency_hz: float) -> tuple[int, Found]:
    """Step the carrier through one fringe. θ must fall as it rises, or the sign is wrong."""
    steps_rad = math.tau * ((np.arange(RAMSEY_POINTS) + 0.5) / RAMSEY_POINTS - 0.5)
    points = [
        (axis.cycle(phase_rad), frequency_hz + step_rad / axis.rad_per_hz)
        for step_rad in steps_rad
        for phase_rad in (0, math.pi / 2)
    ]
    y, errors = sweeps.contrasts(points)
    phasors = y[::2] + 1j * y[1::2]
    unwound = {
        1: complex(np.mean(phasors * np.exp(1j * steps_rad))),
        -1: complex(np.mean(phasors.conj() * np.exp(1j * steps_rad))),
    }
    sense = max(unwound, key=lambda each: abs(unwound[each]))
    visibility, theta_rad = cmath.polar(unwound[sense])
    error = math.sqrt(np.mean(errors**2) / RAMSEY_POINTS)
    if visibility - abs(unwound[-sense]) < SIGNIFICANCE * error:
        raise _no_signal(
            f"no Ramsey fringe at tau = {ns(axis.timing.tau)} ns",
            "check the I and Q cables, or choose a tau that dephasing and hyperfine lines spare",
        )
    fine_rad, khz_per_rad = np.linspace(-math.pi, math.pi, 200), 1e-3 / axis.rad_per_hz
    panel = Panel(
        f"Frequency - {frequency_hz / 1e6:.4f} MHz (kHz)",
        f"Ramsey contrast at pi/2, tau = {ns(axis.timing.tau)} ns",
        steps_rad * khz_per_rad,
        y[1::2],
        errors[1::2],
        fine_rad * khz_per_rad,
        sense * visibility * np.sin(theta_rad - fine_rad),
    )
    error_hz = error / visibility / axis.rad_per_hz
    return sense * axis.sign, Found(frequency_hz + theta_rad / axis.rad_per_hz, error_hz, panel)


def _fit(
    flipped: Callable[..., Array],
    guesses: Sequence[tuple[float, ...]],
    x: Array,
    y: Array,
    errors: Array,
    x_label: str,
) -> Found | None:
    """Fit the share of spins flipped, and give its first parameter if the dip is significant."""

    def significance(guess: tuple[float, ...]) -> float:
        shape = flipped(x, *guess) / errors
        return float(shape @ (y / errors) / np.linalg.norm(shape))

    def contrast(x: Array, depth: float, *parameters: float) -> Array:
        dip = depth * flipped(x, *parameters)
        return dip / (2 - dip)

    guess = max(guesses, key=significance)
    if significance(guess) < SIGNIFICANCE:
        return None
    # A weak pulse fixes only the product of its area and the depth, which must not run away.
    bounds = [0] + [-np.inf] * len(guess), [1] + [np.inf] * len(guess)
    try:
        with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
            best, covariance = curve_fit(
                contrast, x, y, (0.2, *guess), errors, absolute_sigma=True, bounds=bounds
            )
    except RuntimeError:
        return None
    scale = max(1.0, np.mean(((y - contrast(x, *best)) / errors) ** 2))
    fine = np.linspace(x[0], x[-1], 400)
    panel = Panel(x_label, "Contrast against no pulse", x, y, errors, fine, contrast(fine, *best))
    return Found(float(best[1]), math.sqrt(scale * covariance[1, 1]), panel)


def _no_signal(finding: str, remedy: str) -> ValueError:
    return ValueError(f"The spin shows {finding}; {remedy}.")
