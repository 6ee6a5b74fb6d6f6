"""The pulse sequence: from a bench file's timings to the levels on the sequencer's outputs.

A shot is a dark wait, microwave pulses, and a laser pulse. The laser's first moments read the spin
out, and the rest polarises it for the next shot. A cycle is two shots, each with its own gate.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from labseq.drivers.counters.gated import Gates
from labseq.drivers.tables import Seconds, Table

ANALOG_STEP_NS = 8
ANALOG_STEP_V = 4 / 32767  # 14 bits over ±1 V
SHORTEST_PULSE_S = 3e-9
TRIGGER_NS = 40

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
Digital = Annotated[int, Field(ge=0, le=7, strict=True)]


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
                raise ValueError(
                    f"{key} is {given_ns} ns, too short {reason}; use {least_ns} ns or more."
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
                raise ValueError(f"{line} and {other} share channel {channel}; give each its own.")
        return self


@dataclass(frozen=True)
class Pulse:
    length_ns: int
    iq: IQ


Shot = Sequence[Pulse]  # tau apart


def iq_levels(amplitude_v: float, angle_rad: float) -> IQ:
    """Levels that the outputs can make. Rounding towards zero never adds to the amplitude."""
    steps = amplitude_v / ANALOG_STEP_V
    return (
        math.trunc(steps * math.cos(angle_rad)) * ANALOG_STEP_V,
        math.trunc(steps * math.sin(angle_rad)) * ANALOG_STEP_V,
    )


class Cycle:
    """Two shots of one length, as commanded. Times are in ns from the trigger."""

    def __init__(self, timing: Timing, first: Shot, second: Shot) -> None:
        self.timing, self.shots = timing, (first, second)
        self.highs: dict[str, list[tuple[int, int]]] = {"trigger": [(0, TRIGGER_NS)]}
        self.highs |= {"laser": [], "switch": []}
        self.iq: dict[int, IQ] = {}  # from each time on
        drive_ns = max(
            sum(pulse.length_ns + ns(timing.tau) for pulse in shot) for shot in (first, second)
        )
        self._dark_ns = ns(timing.wait) + max(drive_ns - ns(timing.tau), 0) + ns(timing.gap)
        lit_ns = max(ns(timing.laser), ns(timing.laser_delay + timing.readout) + ANALOG_STEP_NS)
        # The analog outputs change only every 8 ns, so the next shot's wait takes up the rest.
        self.shot_ns = math.ceil((self._dark_ns + lit_ns) / ANALOG_STEP_NS) * ANALOG_STEP_NS
        self._add(first, 0, "first_gate")
        self._add(second, self.shot_ns, "second_gate")

    @property
    def length_s(self) -> float:
        return 2 * self.shot_ns / 1e9

    @property
    def gates(self) -> Gates:
        first_ns, second_ns = self.highs["first_gate"][0][0], self.highs["second_gate"][0][0]
        return Gates(self.length_s, (first_ns / 1e9, second_ns / 1e9), self.timing.readout)

    def exchanged(self) -> "Cycle":
        return Cycle(self.timing, *reversed(self.shots))

    def steps(self, channels: Channels) -> list[Step]:
        edges = {edge for highs in self.highs.values() for high in highs for edge in high}
        steps: list[Step] = []
        iq = self.iq[0]
        for start_ns, end_ns in itertools.pairwise(sorted({*edges, *self.iq, 2 * self.shot_ns})):
            iq = self.iq.get(start_ns, iq)
            high = [
                getattr(channels, line)
                for line, highs in self.highs.items()
                if any(rise <= start_ns < fall for rise, fall in highs)
            ]
            steps.append((end_ns - start_ns, high, iq[channels.i], iq[1 - channels.i]))
        return steps

    def _add(self, shot: Shot, start_ns: int, gate: str) -> None:
        timing = self.timing
        self.iq[start_ns] = 0.0, 0.0
        iq_ns, pulse_ns = start_ns, start_ns + ns(timing.laser_delay + timing.wait)
        for pulse in shot:
            self.iq[iq_ns - iq_ns % ANALOG_STEP_NS] = pulse.iq
            self._raise("switch", pulse_ns - ns(timing.switch_delay), pulse.length_ns)
            iq_ns = pulse_ns + pulse.length_ns + ns(timing.tau) // 2
            pulse_ns += pulse.length_ns + ns(timing.tau)
        self._raise("laser", start_ns + self._dark_ns, ns(timing.laser))
        self._raise(gate, start_ns + self._dark_ns + ns(timing.laser_delay), ns(timing.readout))

    def _raise(self, line: str, start_ns: int, length_ns: int) -> None:
        self.highs.setdefault(line, []).append((start_ns, start_ns + length_ns))
