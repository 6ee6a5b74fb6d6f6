"""An NV bench's resonance, π/2 length and sign of φ: three runs, each with the help of the last."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from labseq.drivers.bench import OpenBench
from labseq.drivers.nv.ramsey import Ramsey
from labseq.drivers.nv.sequence import ns
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.columns import row_of
from labseq.procedures.loop import Loop
from labseq.procedures.quantities import quantity_named
from labseq.procedures.quantities.on_a_spin import SpinQuantity
from labseq.procedures.report import RunResult
from labseq.procedures.setup import Setup

LONGEST_STEP_S = 300.0
LINE_HZ, DETUNING_HZ, RABI = 300e3, 15e3, "2 %"  # the tolerances
# The carrier is put this far below the line, so that the sign of the detuning is known beforehand.
OFFSET_HZ = 1e6
_FIRST_PERIOD, _QUARTER_DWELL_S = (0, 1, 1, 2, 3, 1), 2.0

_TROUBLES = {
    "resonance": "no resonance that can be certified within odmr_span; check the focus, the "
    "microwave chain and laser_delay, or widen that",
    "rabi": "no clear Rabi oscillation; start from a half_pi nearer to the true one",
    "detuning": "no Ramsey fringe; check the I and Q cables",
}


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    """The frequency is set so that the spin, as it is now, has the phase `reference_rad`."""
    axis, spin = cast(Ramsey, setup.file.axis), setup.traits.spin
    assert spin is not None
    panels: list[Panel] = []

    def found(name: str, known: dict[str, float], **options: Any) -> tuple[float, RunResult]:
        kind = quantity_named(name)
        defaults = kind.default_parameters()
        traits = replace(setup.traits, spin=replace(spin, hyperfine="unknown", **known))  # type: ignore[arg-type]
        job = cast(SpinQuantity, kind(defaults | options | {"seed": 0}, traits))
        job.check_bench()
        loop = Loop(job, bench, LONGEST_STEP_S)
        for rounds, _ in enumerate(loop):
            on_progress((len(panels) + math.tanh(rounds / 50)) / 3)  # the total is not known
        result = job.result()
        if result.estimate is None or result.status != "certified":
            reason = loop.ending[1].partition(";")[0] + "." if loop.ending else result.message
            raise ValueError(f"The spin shows {_TROUBLES[name]}. {reason}")
        if name == "rabi":  # what the switch takes off a pulse shows best in the first period
            for quarters in _FIRST_PERIOD:
                seen = bench.observe(job.setting(quarters / 4 / result.estimate), _QUARTER_DWELL_S)
                job.controller.tell_all(job.rounds(row_of(seen, traits)))
            result = job.result()
        counts = job.counts_picture(job.controller.analysis)
        panels.append(
            Panel(counts.x_label, counts.y_label, *counts.points, counts.errors, *counts.fit)
        )
        return cast(float, result.estimate), result

    line_hz, line = found("resonance", {}, tolerance=LINE_HZ)
    reach = f"{spin.rabi_hz / 4}:{spin.rabi_hz * 3}"
    rabi_hz, rabi = found("rabi", {"carrier_hz": line_hz}, tolerance=RABI, range=reach)
    half_hz = min(2.5 * OFFSET_HZ, rabi_hz * (2 if spin.has_iq else 0.25))
    offset_hz = min(OFFSET_HZ, half_hz / 2) if spin.has_iq else 0.0
    known = {"carrier_hz": line_hz - offset_hz, "rabi_hz": rabi_hz}
    detuning_hz, ramsey = found(
        "detuning", known, tolerance=DETUNING_HZ, range=f"{-half_hz}:{half_hz}"
    )
    on_progress(1.0)

    sense = -1 if spin.has_iq and detuning_hz < 0 else 1
    resonance_hz = line_hz - offset_hz + sense * detuning_hz
    if abs(resonance_hz - line_hz) > 2.5 * LINE_HZ:
        raise ValueError(
            f"ODMR puts the line at {line_hz / 1e6:.2f} MHz and the Ramsey fringe at "
            f"{resonance_hz / 1e6:.2f} MHz; look for a drifting field or a second resonance."
        )
    half_pi_s, step_ns = (rabi.derived or {})["half_pi_time"], axis.sequencer.grid.step_ns
    half_pi_ns = max(
        round(ns(half_pi_s) / step_ns) * step_ns, axis.sequencer.grid.shortest_pulse_ns
    )
    rad_per_hz = math.tau * (axis.timing.tau + 4e-9 * half_pi_ns / math.pi)
    frequency_hz = resonance_hz - math.remainder(reference_rad, math.tau) / rad_per_hz
    findings = (
        f"ODMR puts the resonance at {line_hz / 1e6:.2f} +/- {LINE_HZ / 1e6:.2f} MHz."
        + line.message.removeprefix("The evidence reached the threshold."),
        f"Ramsey fringes refine it to {resonance_hz / 1e6:.4f} +/- {DETUNING_HZ / 1e6:.4f} MHz.",
        f"A pi/2 pulse takes {half_pi_s * 1e9:.1f} ns, and is played as {half_pi_ns} ns.",
        f"The sign of the phase is {sense * axis.sign:+d}.",
        *([f"The hyperfine pattern is {ramsey.pattern}."] if ramsey.pattern else []),
    )
    changes = {
        "axis.source.frequency": f"{frequency_hz / 1e6:.6f} MHz",
        "axis.timing.half_pi": f"{half_pi_ns} ns",
        "axis.sign": sense * axis.sign,
        **({"axis.hyperfine": ramsey.pattern} if ramsey.pattern else {}),
    }
    return Calibration(findings, changes, tuple(panels))
