"""The pulse sequence: from a bench file's timings to the levels on the sequencer's outputs.

A shot is a dark wait, microwave pulses, and a laser pulse. The laser's first moments read the spin
out, and the rest polarises it for the next shot. A pattern repeats, and has two gates.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from labseq.drivers.counters.gated import Gates
from labseq.drivers.tables import Mistake, Seconds, Table

ANALOG_STEP_NS = 8
ANALOG_STEP_V = 4 / 32767  # 14 bits over ±1 V
SHORTEST_PULSE_S = 3e-9
TRIGGER_NS = 40
CW_HALF_NS = 100_000
CW_GUARD_NS = 2000  # for the fluorescence to follow the microwaves, and a counter to recover
RECOVERY_NS = 1000  # that a counter may need between a gate and its next trigger

IQ = tuple[float, float]  # volts
Step = tuple[int, list[int], float, float]  # ns, high channels, and the volts of analog 0 and 1


def ns(seconds: float) -> int:
    return round(seconds * 1e9)


def _whole_nanoseconds(seconds: float) -> float:
    if abs(seconds * 1e9 - ns(seconds)) > 1e-6:
        raise ValueError(
            f"{seconds * 1e9:.10g} ns falls between the sequencer's steps of 1 ns; "
            f"use {math.floor(seconds * 1e9)} ns or {math.ceil(seconds * 1e9)} ns."
        )
    return ns(seconds) / 1e9


def _at_most_10_ms(seconds: float) -> float:
    if seconds > 0.01:
        raise ValueError(f'{seconds:g} s is over 10 ms; give the unit, as in "500 ns".')
    return seconds


def _long_enough(seconds: float) -> float:
    if seconds < SHORTEST_PULSE_S:
        raise ValueError(f"the sequencer makes no pulse of {ns(seconds)} ns; use 3 ns or more.")
    return seconds


Delay = Annotated[Seconds, AfterValidator(_at_most_10_ms), AfterValidator(_whole_nanoseconds)]
Length = Annotated[Delay, AfterValidator(_long_enough)]
Digital = Annotated[int, Field(ge=0, le=20, strict=True)]


class Timing(Table):
    """Times as the spin sees them. The two delays say how much earlier a command must leave."""

    half_pi: Length
    tau: Length  # from the end of one pulse to the start of the next
    laser: Length = 3e-6
    wait: Length = 1e-6  # from the end of the light to the first pulse
    gap: Delay = 50e-9  # from the last pulse to the light
    readout: Length = 300e-9
    iq_settle: Delay = 50e-9
    laser_delay: Delay = 0.0
    switch_delay: Delay = 0.0

    @model_validator(mode="after")
    def _playable(self) -> Self:
        for key, least_ns, reason in (
            (
                "tau",
                2 * max(ns(self.iq_settle), ANALOG_STEP_NS),
                "for the IQ levels to change halfway and settle",
            ),
            ("wait", max(ns(self.iq_settle), TRIGGER_NS), "for the IQ levels to settle"),
            ("wait", ns(self.switch_delay), "to make up for switch_delay"),
            ("laser", ns(self.readout), "to cover the read-out"),
        ):
            if (given_ns := ns(getattr(self, key))) < least_ns:
                raise Mistake(
                    f"{key} is {given_ns} ns, too short {reason}; use {least_ns} ns or more.", key
                )
        return self


class Channels(Table):
    laser: Digital = 0
    switch: Digital = 1
    trigger: Digital = 2
    first_gate: Digital = 3
    second_gate: Digital = 4
    i: Literal[0, 1] = 0  # the analog output that feeds I; the other feeds Q

    @model_validator(mode="after")
    def _apart(self) -> Self:
        digital = [(line, channel) for line, channel in self if line != "i"]
        for (line, channel), (other, same) in itertools.combinations(digital, 2):
            if channel == same:
                raise Mistake(
                    f"{line} and {other} share channel {channel}; give each its own.", other
                )
        return self


@dataclass(frozen=True)
class Grid:
    """What a sequencer can play. The defaults are a Pulse Streamer's."""

    step_ns: int = 1
    shortest_pulse_ns: int = ns(SHORTEST_PULSE_S)
    shortest_step_ns: int = 1  # between edges on any two outputs
    analog: bool = True
    outputs: int = 8

    def nearest_ns(self, seconds: float) -> int:
        return round(seconds * 1e9 / self.step_ns) * self.step_ns

    def whole_ns(self, length_ns: int) -> int:
        """The next length after which both the digital and the analog outputs can change."""
        step_ns = math.lcm(self.step_ns, ANALOG_STEP_NS if self.analog else 1)
        return math.ceil(length_ns / step_ns) * step_ns


FINEST = Grid()


@dataclass(frozen=True)
class Pulse:
    length_ns: int
    iq: IQ
    late_ns: int = 0  # added to the time before it


Shot = Sequence[Pulse]  # tau apart


def iq_levels(amplitude_v: float, angle_rad: float) -> IQ:
    """Levels that the outputs can make. Rounding towards zero never adds to the amplitude."""
    steps = amplitude_v / ANALOG_STEP_V
    return (
        math.trunc(steps * math.cos(angle_rad)) * ANALOG_STEP_V,
        math.trunc(steps * math.sin(angle_rad)) * ANALOG_STEP_V,
    )


class Pattern:
    """The outputs over one period, as commanded. Times are in ns from its start."""

    def __init__(self, timing: Timing, period_ns: int) -> None:
        self.timing, self.period_ns = timing, period_ns
        self.highs: dict[str, list[tuple[int, int]]] = {"trigger": [], "laser": [], "switch": []}
        self.iq: dict[int, IQ] = {0: (0.0, 0.0)}  # from each time on

    @property
    def length_s(self) -> float:
        return self.period_ns / 1e9

    @property
    def gates(self) -> Gates:
        trigger_ns = self.highs["trigger"][0][0]
        spans_ns = self.highs["first_gate"][0], self.highs["second_gate"][0]
        first_s, second_s = ((rise - trigger_ns) / 1e9 for rise, _ in spans_ns)
        width_s, other_s = ((fall - rise) / 1e9 for rise, fall in spans_ns)
        unequal_s = None if other_s == width_s else other_s
        return Gates(self.length_s, (first_s, second_s), width_s, unequal_s)

    @property
    def shortest_step_ns(self) -> int:
        return min(end - start for start, end in itertools.pairwise(self._edges_ns()))

    def steps(self, channels: Channels) -> list[Step]:
        steps: list[Step] = []
        iq = self.iq[0]
        for start_ns, end_ns in itertools.pairwise(self._edges_ns()):
            iq = self.iq.get(start_ns, iq)
            high = [
                getattr(channels, line)
                for line, highs in self.highs.items()
                if any(rise <= start_ns < fall for rise, fall in highs)
            ]
            steps.append((end_ns - start_ns, high, iq[channels.i], iq[1 - channels.i]))
        return steps

    def _edges_ns(self) -> list[int]:
        edges = {edge for highs in self.highs.values() for high in highs for edge in high}
        return sorted({*edges, *self.iq, self.period_ns})

    def _drive(self, shot: Shot, iq_ns: int, pulse_ns: int) -> None:
        """The first pulse's IQ levels are set at `iq_ns`, and it meets the spin at `pulse_ns`."""
        timing = self.timing
        for pulse in shot:
            pulse_ns += pulse.late_ns
            if any(pulse.iq):
                self.iq[iq_ns - iq_ns % ANALOG_STEP_NS] = pulse.iq
            self._raise("switch", pulse_ns - ns(timing.switch_delay), pulse.length_ns)
            iq_ns = pulse_ns + pulse.length_ns + ns(timing.tau) // 2
            pulse_ns += pulse.length_ns + ns(timing.tau)

    def _raise(self, line: str, start_ns: int, length_ns: int) -> None:
        self.highs.setdefault(line, []).append((start_ns, start_ns + length_ns))


def _dark_ns(timing: Timing, *shots: Shot) -> int:
    """From the end of the light to its return."""
    tau_ns = ns(timing.tau)
    drive_ns = max(sum(p.late_ns + p.length_ns + tau_ns for p in shot) for shot in shots)
    return ns(timing.wait) + max(drive_ns - tau_ns, 0) + ns(timing.gap)


class Cycle(Pattern):
    """Two shots of one length, each with its own gate. The trigger comes at the start."""

    def __init__(
        self, timing: Timing, first: Shot, second: Shot, grid: Grid = FINEST, least_ns: int = 0
    ) -> None:
        self.shots, self._grid = (first, second), grid
        dark_ns = _dark_ns(timing, first, second)
        spare_ns = max(ANALOG_STEP_NS, grid.shortest_step_ns)
        lit_ns = max(ns(timing.laser), ns(timing.laser_delay + timing.readout) + spare_ns)
        # The next shot's wait takes up whatever the grid or the duty cycle adds.
        self.shot_ns = grid.whole_ns(max(dark_ns + lit_ns, least_ns))
        if 0 < self.shot_ns - dark_ns - ns(timing.laser) < grid.shortest_step_ns:
            self.shot_ns += grid.whole_ns(grid.shortest_step_ns)
        super().__init__(timing, 2 * self.shot_ns)
        self._raise("trigger", 0, _trigger_ns(grid))
        for shot, start_ns, gate in (first, 0, "first_gate"), (second, self.shot_ns, "second_gate"):
            self.iq[start_ns] = 0.0, 0.0
            self._drive(shot, start_ns, start_ns + ns(timing.laser_delay + timing.wait))
            self._raise("laser", start_ns + dark_ns, ns(timing.laser))
            self._raise(gate, start_ns + dark_ns + ns(timing.laser_delay), ns(timing.readout))

    def exchanged(self) -> "Cycle":
        return Cycle(self.timing, self.shots[1], self.shots[0], self._grid, self.shot_ns)


class ReferencedShot(Pattern):
    """One shot, with a gate at either end of its light. The trigger comes just before the first.

    The period starts as the light ends, so that no line is high across two periods.
    """

    def __init__(
        self, timing: Timing, shot: Shot, reference_ns: int, grid: Grid = FINEST, least_ns: int = 0
    ) -> None:
        laser_ns, delay_ns, lead_ns = ns(timing.laser), ns(timing.laser_delay), _trigger_ns(grid)
        needed_ns = _dark_ns(timing, shot)
        dark_ns = max(needed_ns, delay_ns, RECOVERY_NS, least_ns - laser_ns)
        super().__init__(timing, grid.whole_ns(dark_ns + laser_ns))
        light_ns = self.period_ns - laser_ns
        self._drive(shot, 0, light_ns - needed_ns + ns(timing.wait))
        self._raise("laser", light_ns - delay_ns, laser_ns)
        self._raise("trigger", light_ns - lead_ns, lead_ns)
        self._raise("first_gate", light_ns, ns(timing.readout))
        self._raise("second_gate", self.period_ns - lead_ns - reference_ns, reference_ns)


class ContinuousWave(Pattern):
    """Steady light, with microwaves during the first gate and none during the second."""

    def __init__(self, timing: Timing, iq: IQ, grid: Grid = FINEST) -> None:
        half_ns, guard_ns = grid.whole_ns(CW_HALF_NS), grid.whole_ns(CW_GUARD_NS)
        super().__init__(timing, 2 * half_ns)
        self.iq = {0: iq, half_ns: (0.0, 0.0)}
        self._raise("trigger", 0, _trigger_ns(grid))
        self._raise("laser", 0, 2 * half_ns)
        self._raise("switch", 0, half_ns)
        self._raise("first_gate", guard_ns, half_ns - 2 * guard_ns)
        self._raise("second_gate", half_ns + guard_ns, half_ns - 2 * guard_ns)


def _trigger_ns(grid: Grid) -> int:
    return grid.whole_ns(max(TRIGGER_NS, grid.shortest_pulse_ns))
