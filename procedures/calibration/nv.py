"""An NV bench's resonance, π/2 length and sign of φ, each found with the help of the last."""

import cmath
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeWarning, curve_fit

from labseq.drivers.bench import OpenBench
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.nv.ramsey import Ramsey, attempt
from labseq.drivers.nv.sequence import SHORTEST_PULSE_S, Shot, ns
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.setup import Setup
from labseq.space import Array

COUNTS_A_POINT = 4000
LONGEST_DWELL_S = 5.0
FIRST_DWELL_S = 0.5
RABI_POINTS = 24
RAMSEY_POINTS = 8
SIGNIFICANCE = 6.0  # standard errors; the best of a grid of fits to noise reaches about 4

Point = tuple[Shot, Shot, float]  # two shots to compare, and the carrier's frequency


class Sweeps:
    """Counts pairs of shots, for about as many photons at every point."""

    def __init__(
        self, bench: OpenBench, axis: Ramsey, on_progress: Callable[[float], object]
    ) -> None:
        self._bench, self._on_progress = bench, on_progress
        detections = sum(self._count(((), (), axis.source.frequency), FIRST_DWELL_S))
        self._dwell_s = min(COUNTS_A_POINT * FIRST_DWELL_S / max(detections, 1), LONGEST_DWELL_S)

    def contrasts(self, points: Sequence[Point], start: float, end: float) -> tuple[Array, Array]:
        """(one − other) / (one + other) and its error. Progress runs from `start` to `end`."""
        counts = []
        for point in points:
            counts.append(self._count(point, self._dwell_s))
            self._on_progress(start + (end - start) * len(counts) / len(points))
        one, other = np.array(counts, dtype=float).T
        total = np.maximum(one + other, 1)
        return (one - other) / total, 1 / np.sqrt(total)

    def _count(self, point: Point, dwell_s: float) -> tuple[int, int]:
        one, other, frequency_hz = point
        return attempt(self._bench, lambda it: it.compare(one, other, dwell_s, frequency_hz)).counts


@dataclass(frozen=True)
class Found:
    value: float
    error: float
    panel: Panel


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    """The frequency is set so that the spin, as it is now, has the phase `reference_rad`."""
    axis = setup.file.axis
    assert isinstance(axis, Ramsey)
    sweeps = Sweeps(bench, axis, on_progress)
    line = _odmr(sweeps, axis)
    half_pi = _rabi(sweeps, axis, line.value)
    length_s = max(ns(half_pi.value) / 1e9, SHORTEST_PULSE_S)
    axis = axis.model_copy(update={"timing": axis.timing.model_copy(update={"half_pi": length_s})})
    sign, offset = _ramsey(sweeps, axis, line.value)

    findings = [
        f"The ODMR sweep puts the resonance at {line.value / 1e6:.3f} "
        f"+/- {line.error / 1e6:.3f} MHz.",
        f"A pi/2 pulse takes {half_pi.value * 1e9:.1f} +/- {half_pi.error * 1e9:.1f} ns, which the "
        f"sequencer makes as {ns(length_s)} ns.",
        f"The sign of the phase is {sign:+d}.",
    ]
    resonance_hz = line.value
    if 4 * line.error > math.pi / axis.rad_per_hz:
        findings.append("With this tau the Ramsey fringes are too close together to refine it.")
    elif abs(offset.value) > 5 * math.hypot(line.error, offset.error):
        findings.append(
            f"The Ramsey fringe lies {offset.value / 1e3:+.0f} kHz from that resonance, so it was "
            "not used; see whether hyperfine lines invert the fringe at this tau."
        )
    else:
        resonance_hz += offset.value
        findings.append(
            f"The Ramsey fringe refines the resonance to {resonance_hz / 1e6:.4f} "
            f"+/- {offset.error / 1e6:.4f} MHz."
        )
    frequency_hz = resonance_hz - math.remainder(reference_rad, math.tau) / axis.rad_per_hz
    changes = {
        "axis.source.frequency": f"{frequency_hz / 1e6:.6f} MHz",
        "axis.timing.half_pi": f"{ns(length_s)} ns",
        "axis.sign": sign,
    }
    return Calibration(tuple(findings), changes, (line.panel, half_pi.panel, offset.panel))


def _odmr(sweeps: Sweeps, axis: Ramsey) -> Found:
    """One pulse, meant to be π, against a shot with none."""
    length_us, span_mhz = 2e6 * axis.timing.half_pi, axis.odmr_span / 1e6
    points = min(max(math.ceil(5 * span_mhz * length_us), 41), 401)
    centre_hz = axis.source.frequency
    offsets_mhz = np.linspace(-span_mhz / 2, span_mhz / 2, points)
    shot = [axis.pulse(2 * axis.timing.half_pi)]
    y, errors = sweeps.contrasts([((), shot, centre_hz + 1e6 * f) for f in offsets_mhz], 0, 0.5)

    def flipped(offset_mhz: Array, line_mhz: float, turns: float) -> Array:
        nutations = np.hypot(turns, (offset_mhz - line_mhz) * length_us)
        return np.asarray((np.pi * turns * np.sinc(nutations)) ** 2)

    guesses = [(f, turns) for f in offsets_mhz for turns in np.arange(0.1, 1.6, 0.1)]
    line = _fit(flipped, guesses, offsets_mhz, y, errors, f"Frequency - {centre_hz / 1e6:.10g} MHz")
    if line is None or abs(line.value) > span_mhz / 2:
        raise _no_signal(
            f"no resonance within {span_mhz / 2:g} MHz of {centre_hz / 1e6:.10g} MHz",
            "check the focus, the microwave chain and laser_delay, or widen odmr_span",
        )
    return Found(centre_hz + 1e6 * line.value, 1e6 * line.error, line.panel)


def _rabi(sweeps: Sweeps, axis: Ramsey, frequency_hz: float) -> Found:
    given_ns = ns(axis.timing.half_pi)
    lengths_ns = np.linspace(ns(SHORTEST_PULSE_S), 8 * given_ns, RABI_POINTS).round()
    points = [((), [axis.pulse(length_ns / 1e9)], frequency_hz) for length_ns in lengths_ns]
    y, errors = sweeps.contrasts(points, 0.5, 0.8)

    def flipped(length_ns: Array, half_pi_ns: float) -> Array:
        return np.sin(np.pi / 4 * length_ns / half_pi_ns) ** 2

    guesses = [(each,) for each in np.geomspace(given_ns / 4, 4 * given_ns, 200)]
    found = _fit(flipped, guesses, lengths_ns, y, errors, "Pulse length (ns)")
    if found is None or not 0 < found.value < 5 * given_ns:
        raise _no_signal("no Rabi oscillation", "start from a half_pi nearer to the true one")
    return Found(found.value / 1e9, found.error / 1e9, found.panel)


def _ramsey(sweeps: Sweeps, axis: Ramsey, frequency_hz: float) -> tuple[int, Found]:
    """Step the carrier through one fringe. θ must fall as it rises, or the sign is wrong."""
    steps_rad = math.tau * ((np.arange(RAMSEY_POINTS) + 0.5) / RAMSEY_POINTS - 0.5)
    points = [
        (*axis.shots(phase_rad), frequency_hz + step_rad / axis.rad_per_hz)
        for step_rad in steps_rad
        for phase_rad in (0, math.pi / 2)
    ]
    y, errors = sweeps.contrasts(points, 0.8, 1)
    phasors = y[::2] + 1j * y[1::2]
    unwound = {
        1: complex(np.mean(phasors * np.exp(1j * steps_rad))),
        -1: complex(np.mean(phasors.conj() * np.exp(1j * steps_rad))),
    }
    sense = max(unwound, key=lambda each: abs(unwound[each]))
    visibility, theta_rad = cmath.polar(unwound[sense])
    error = math.sqrt(np.mean(errors**2) / RAMSEY_POINTS)
    if visibility - abs(unwound[-sense]) < SIGNIFICANCE * error:
        raise _no_signal("no Ramsey fringe", "check the I and Q cables, or shorten tau")
    fine_rad, khz_per_rad = np.linspace(-math.pi, math.pi, 200), 1e-3 / axis.rad_per_hz
    panel = Panel(
        "Frequency - ODMR resonance (kHz)",
        "Ramsey contrast at a phase of pi/2",
        steps_rad * khz_per_rad,
        y[1::2],
        errors[1::2],
        fine_rad * khz_per_rad,
        sense * visibility * np.sin(theta_rad - fine_rad),
    )
    error_hz = error / visibility / axis.rad_per_hz
    return sense * axis.sign, Found(theta_rad / axis.rad_per_hz, error_hz, panel)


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
    try:
        with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
            best, covariance = curve_fit(contrast, x, y, (0.2, *guess), errors, absolute_sigma=True)
    except RuntimeError:
        return None
    scale = max(1.0, np.mean(((y - contrast(x, *best)) / errors) ** 2))
    fine = np.linspace(x[0], x[-1], 400)
    panel = Panel(x_label, "Contrast against no pulse", x, y, errors, fine, contrast(fine, *best))
    return Found(float(best[1]), math.sqrt(scale * covariance[1, 1]), panel)


def _no_signal(finding: str, remedy: str) -> InstrumentError:
    return InstrumentError(f"The spin shows {finding}; {remedy}.")
