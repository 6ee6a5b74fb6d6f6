"""From a setting of the knobs to what the source and the sequencer must do for it.

The knobs that a setting names choose the sequence. Every sequence has two channels, plus and minus.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from labseq.drivers.nv.sequence import (
    ANALOG_STEP_NS,
    ANALOG_STEP_V,
    IQ,
    ContinuousWave,
    Cycle,
    Grid,
    Pattern,
    Pulse,
    ReferencedShot,
    Shot,
    Timing,
    iq_levels,
    ns,
)
from labseq.drivers.nv.source import SourceDriver, in_mhz

PLUS, MINUS = 0, 1
SEQUENCES: list[list[str]] = [
    [],
    ["pulse"],
    ["drive", "pulse"],
    ["phase", "tau"],
    ["echo"],
    ["relax"],
]
LONGEST_S = {"pulse": 100e-6, "tau": 1e-3, "echo": 20e-3, "relax": 0.1}
LONGEST_REFERENCE_S = 1e-6
LONGEST_TIMED_DELAY_S = 20e-6  # a counter that times its own gates errs by 0.1 % of their delay
NO_IQ = (
    "This bench has no IQ control, so it cannot turn a pulse's phase; use a phase of 0 or pi and "
    "step the frequency, or wire a sequencer's analog outputs to a source's IQ inputs."
)

P = TypeVar("P", bound=Pattern)


@dataclass(frozen=True)
class Burst:
    """One upload, and the channel that each of its two gates adds to, if any."""

    pattern: Pattern
    feeds: tuple[int | None, int | None] = PLUS, MINUS


@dataclass(frozen=True)
class Plan:
    applied: Mapping[str, float]
    power_dbm: float
    bursts: tuple[Burst, ...]  # of one length, and played equally often

    @property
    def shot_s(self) -> float:
        """The playing time for one gate of each channel."""
        gates = sum(burst.feeds.count(PLUS) for burst in self.bursts)
        return sum(burst.pattern.length_s for burst in self.bursts) / gates

    @property
    def gate_s(self) -> tuple[float, float]:
        widths_s = {
            channel: width_s
            for burst in self.bursts
            for channel, width_s in zip(burst.feeds, burst.pattern.gates.widths_s, strict=True)
        }
        return widths_s[PLUS], widths_s[MINUS]


@dataclass(frozen=True)
class Planner:
    """What a bench file says about the pulses that its instruments can make."""

    source: SourceDriver
    timing: Timing
    grid: Grid
    iq_amplitude_v: float | None  # None without IQ control
    sign: int
    max_duty: float
    follows_gate_lines: bool  # the counter does; else it times its gates from the trigger
    unequal_gates: bool

    def playable(self, knob: str) -> tuple[float, float, float]:
        step_s, amplitude_v = self.grid.step_ns / 1e9, self.iq_amplitude_v
        between_ns = self.grid.shortest_pulse_ns
        if amplitude_v:
            between_ns = 2 * max(ns(self.timing.iq_settle), ANALOG_STEP_NS)
        match knob:
            case "frequency":
                return *self.source.reach_hz(bool(amplitude_v)), self.source.step_hz
            case "pulse":
                return self.grid.shortest_pulse_ns / 1e9, LONGEST_S[knob], step_s
            case "tau":
                return between_ns / 1e9, LONGEST_S[knob], step_s
            case "echo":
                return 2 * between_ns / 1e9, LONGEST_S[knob], 2 * step_s
            case "relax":
                return self.timing.gap, LONGEST_S[knob], step_s
            case "phase":
                return 0.0, math.tau, ANALOG_STEP_V / amplitude_v if amplitude_v else math.pi
            case "drive" if amplitude_v:
                return 0.0, 1.0, ANALOG_STEP_V / amplitude_v
            case "drive":
                return _amplitude(self.source.levels_dbm[0] - self.source.power), 1.0, 0.0012
        raise ValueError(
            f"An NV bench has no knob {knob!r}; use frequency, pulse, drive, tau, phase, echo or "
            "relax."
        )

    def plan(self, setting: Mapping[str, float]) -> Plan:
        for knob, value in setting.items():
            self.check(knob, value)
        if not setting or sorted(setting.keys() - {"frequency"}) not in SEQUENCES:
            raise ValueError(
                f"No sequence has the knobs {sorted(setting)}; give frequency alone, pulse with "
                "or without drive, tau with phase, echo, or relax."
            )
        frequency_hz = setting.get("frequency", self.source.frequency)
        if "pulse" in setting:
            plan = self._pulse(setting["pulse"], setting.get("drive"))
        elif "tau" in setting:
            plan = self._ramsey(setting["tau"], setting["phase"])
        elif "echo" in setting:
            plan = self._echo(setting["echo"])
        elif "relax" in setting:
            plan = self._relax(setting["relax"])
        else:
            plan = self._continuous()
        applied = {"frequency": self.source.nearest_hz(frequency_hz), **plan.applied}
        return replace(plan, applied=applied)

    def ramsey_cycle(self, timing: Timing, phase_rad: float) -> Cycle:
        """Plus, then minus. Pulses in phase leave the spin dark, so plus is at φ + π."""
        first = self._half_pi()
        if self.iq_amplitude_v:
            last = self._half_pi(phase_rad)
            return self._cycle(timing, (first, self._opposite(last)), (first, last))
        if abs(math.remainder(phase_rad, math.pi)) > 1e-6:
            raise ValueError(NO_IQ)
        shots = [(first, self._opposite(first)), (first, first)]
        return self._cycle(timing, *(shots if math.cos(phase_rad) > 0 else reversed(shots)))

    def ramsey_phase_rad(self, phase_rad: float) -> float:
        """The phase that the outputs really make."""
        if not self.iq_amplitude_v:
            return 0.0 if math.cos(phase_rad) > 0 else math.pi
        i_v, q_v = self._iq(phase_rad)
        return self.sign * math.atan2(q_v, i_v) % math.tau

    def check(self, knob: str, value: float) -> None:
        low, high, _ = self.playable(knob)
        if knob == "phase" and math.isfinite(value):
            return
        if knob in ("pulse", "relax"):  # what is too short becomes the nearest that can be played
            low = 0.0
        if low * (1 - 1e-12) <= value <= high * (1 + 1e-12) or (knob, value) == ("drive", 0):
            return
        if knob == "frequency":
            raise ValueError(
                f"The {self.source.label} cannot be set to {value / 1e6:.10g} MHz; keep the "
                f"range within {in_mhz((low, high))}."
            )
        unit = " s" if knob in LONGEST_S else ""
        raise ValueError(
            f"This bench cannot play {knob} = {value:g}{unit}; use {low:g} to {high:g}{unit}."
        )

    def _continuous(self) -> Plan:
        pattern = ContinuousWave(self.timing, self._iq(0), self.grid)
        duty = _amplitude(self.source.cw_dbm - self.source.power) ** 2 / 2
        if duty > self.max_duty:
            raise ValueError(
                f"At a cw_power of {self.source.cw_dbm:g} dBm, cw microwaves heat like a duty "
                f"cycle of {duty:.0%}, above max_duty; lower cw_power in [axis.source]."
            )
        return Plan({}, self.source.cw_dbm, (Burst(pattern),))

    def _pulse(self, length_s: float, drive: float | None) -> Plan:
        length_ns, shortest_ns = self.grid.nearest_ns(length_s), self.grid.shortest_pulse_ns
        if length_ns < shortest_ns:
            length_ns = shortest_ns if 2 * length_ns > shortest_ns else 0
        share, power_dbm = 1.0 if drive is None else drive, self.source.power
        iq = self._iq(0, share)
        if self.iq_amplitude_v:
            share = iq[0] / self._iq(0)[0]
        elif share:
            power_dbm = round(power_dbm + 20 * math.log10(share), 2)
            share = _amplitude(power_dbm - round(self.source.power, 2))
        shot = [Pulse(length_ns, iq)] if length_ns and share else []
        reference_s = self.timing.readout
        if self.unequal_gates:
            reference_s = max(reference_s, min(LONGEST_REFERENCE_S, self.timing.laser / 3))
        least_ns = self._least_shot_ns([shot], share)
        # The light must have repolarised the spin before the reference begins.
        if self.timing.laser >= 2 * (self.timing.readout + reference_s):
            reference_ns = self.grid.nearest_ns(reference_s)
            pattern = self._fitted(
                self.timing, lambda t: ReferencedShot(t, shot, reference_ns, self.grid, least_ns)
            )
            bursts: tuple[Burst, ...] = (Burst(pattern),)
        else:
            bursts = self._pair(self._cycle(self.timing, shot, (), share))
        applied = {"pulse": length_ns / 1e9} | ({} if drive is None else {"drive": share})
        return Plan(applied, power_dbm, bursts)

    def _ramsey(self, tau_s: float, phase_rad: float) -> Plan:
        timing = self._with(tau=self.grid.nearest_ns(tau_s) / 1e9)
        bursts = self._pair(self.ramsey_cycle(timing, phase_rad))
        applied = {"tau": timing.tau, "phase": self.ramsey_phase_rad(phase_rad)}
        return Plan(applied, self.source.power, bursts)

    def _echo(self, free_s: float) -> Plan:
        timing = self._with(tau=self.grid.nearest_ns(free_s / 2) / 1e9)
        half = self._half_pi()

        def shots(flip_rad: float) -> tuple[Shot, Shot]:
            flip = Pulse(2 * half.length_ns, self._iq(flip_rad))
            return (half, flip, half), (half, flip, self._opposite(half))

        cycle = self._cycle(timing, *shots(0))
        # A flip about the other axis inverts the echo, but not what the flip failed to refocus.
        other = self._cycle(timing, *shots(math.pi / 2)) if self.iq_amplitude_v else None
        return Plan({"echo": 2 * timing.tau}, self.source.power, self._pair(cycle, other))

    def _relax(self, dark_s: float) -> Plan:
        timing = self._with(gap=max(self.grid.nearest_ns(dark_s) / 1e9, self.timing.gap))
        cycle = self._cycle(timing, (), [Pulse(2 * ns(timing.half_pi), self._iq(0))])
        return Plan({"relax": cycle.timing.gap}, self.source.power, self._pair(cycle))

    def _pair(self, cycle: Cycle, exchanged: Cycle | None = None) -> tuple[Burst, ...]:
        """The shots change gates halfway, as no two gates are alike.

        Where a counter could not time the second gate, each shot has a burst and the first gate.
        """
        if self.follows_gate_lines or cycle.gates.delays_s[1] <= LONGEST_TIMED_DELAY_S:
            return Burst(cycle), Burst(exchanged or cycle.exchanged(), (MINUS, PLUS))
        timing, grid = cycle.timing, self.grid

        def alone(shot: Shot, least_ns: int) -> ReferencedShot:
            return self._fitted(
                timing, lambda t: ReferencedShot(t, shot, ns(t.readout), grid, least_ns)
            )

        length_ns = max(alone(shot, cycle.shot_ns).period_ns for shot in cycle.shots)
        return tuple(
            Burst(alone(shot, length_ns), (channel, None))
            for channel, shot in enumerate(cycle.shots)
        )

    def _cycle(self, timing: Timing, first: Shot, second: Shot, share: float = 1.0) -> Cycle:
        least_ns = self._least_shot_ns([first, second], share)
        return self._fitted(timing, lambda t: Cycle(t, first, second, self.grid, least_ns))

    def _fitted(self, timing: Timing, build: Callable[[Timing], P]) -> P:
        """Delay the light a little, if need be, until no two edges are too close together."""
        for extra_ns in range(0, 16 * self.grid.shortest_step_ns, self.grid.step_ns):
            gap_s = (ns(timing.gap) + extra_ns) / 1e9
            pattern = build(timing.model_copy(update={"gap": gap_s}) if extra_ns else timing)
            if pattern.shortest_step_ns >= self.grid.shortest_step_ns:
                return pattern
        raise ValueError(
            f"these timings put two edges {pattern.shortest_step_ns} ns apart, and the sequencer "
            f"needs {self.grid.shortest_step_ns} ns; change laser, readout or a delay by that much."
        )

    def _least_shot_ns(self, shots: list[Shot], share: float) -> int:
        """Long enough that the mean power stays within max_duty of the file's power."""
        driven_ns = sum(pulse.length_ns for shot in shots for pulse in shot) / len(shots)
        return math.ceil(driven_ns * share**2 / self.max_duty)

    def _with(self, **times_s: float) -> Timing:
        return self.timing.model_copy(update=times_s)

    def _iq(self, phase_rad: float, share: float = 1.0) -> IQ:
        return iq_levels(share * (self.iq_amplitude_v or 0.0), self.sign * phase_rad)

    def _half_pi(self, phase_rad: float = 0.0) -> Pulse:
        return Pulse(ns(self.timing.half_pi), self._iq(phase_rad))

    def _opposite(self, pulse: Pulse) -> Pulse:
        """Without IQ, three quarters of a turn. That gathers less phase, so it starts later."""
        if self.iq_amplitude_v:
            return Pulse(pulse.length_ns, (-pulse.iq[0], -pulse.iq[1]))
        late_ns = self.grid.nearest_ns(4 / math.pi * self.timing.half_pi)
        return Pulse(3 * pulse.length_ns, pulse.iq, late_ns)


def _amplitude(decibels: float) -> float:
    return math.pow(10, decibels / 20)
