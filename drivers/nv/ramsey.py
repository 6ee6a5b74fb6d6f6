"""The table of an NV bench. As an axis, it is the phase φ of a Ramsey sequence's second pulse.

The detuning is the spin's resonance minus the microwave frequency, and θ rises with it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from labseq.drivers.axes.base import Apparatus, AxisTable
from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.counters.gated import GatedCounterDriver
from labseq.drivers.counters.inputs import GateLinesDriver
from labseq.drivers.functions import Call
from labseq.drivers.interfaces import ANALYSER, Knob, RamseyScale, Spin, Traits
from labseq.drivers.nv.apparatus import FEWEST_CYCLES, RamseyApparatus
from labseq.drivers.nv.plans import Plan, Planner
from labseq.drivers.nv.sequence import Channels, Cycle, Pulse, Timing, iq_levels, ns
from labseq.drivers.nv.sequencer import SequencerDriver
from labseq.drivers.nv.source import SourceDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz, Mistake, Number, Radians, Seconds, Volts, in_unit

__all__ = ["FEWEST_CYCLES", "HZ_PER_TESLA", "Ramsey", "RamseyApparatus", "attempt", "laser_on"]

HZ_PER_TESLA = 28.025e9
ZERO_FIELD_HZ = 2.87e9
SOURCE_QUERIES = 7  # a round, on an SG380

T = TypeVar("T")


class Ramsey(AxisTable):
    physics = "labseq.mock_instruments.nv.centre:NVCentre"
    connection_keys = frozenset(
        {"max_duty", "refocus", "refocus_below", "refocus_every", "refocus_timeout"}
    )
    later_keys = frozenset({"hyperfine", "field"})

    source: Annotated[SourceDriver, BeforeValidator(SourceDriver.select)]
    sequencer: Annotated[SequencerDriver, BeforeValidator(SequencerDriver.select)]
    timing: Timing
    channels: Channels = Channels()
    line: Literal[1, -1]  # the spin level that the microwaves reach from 0
    sign: Literal[1, -1] = 1
    iq_amplitude: Annotated[Volts, Field(ge=0.01)] = 0.45
    uncertainty: Annotated[Radians, Field(ge=0)] = 0.0
    odmr_span: Annotated[Hertz, Field(gt=0, le=1e9)] = 60e6  # that a calibration searches
    hyperfine: Literal["unknown", "14N", "15N", "single"] = "unknown"
    field: Annotated[float, Field(gt=0, le=10), in_unit("T")] | None = None
    max_duty: Annotated[Number, Field(ge=0.001, le=1)] = 1.0
    refocus: Call | None = None
    refocus_below: Annotated[Number, Field(gt=0, lt=1)] = 0.9
    refocus_every: Annotated[Seconds, Field(ge=1)] = 60.0
    refocus_timeout: Annotated[Seconds, Field(gt=0, le=3600)] = 300.0

    _counter: GatedCounterDriver | None = PrivateAttr(None)  # a bench file's `traits` brings it

    @model_validator(mode="after")
    def _within_full_scale(self) -> Self:
        if self.has_iq and self.iq_amplitude > self.source.iq_full_scale:
            raise Mistake(
                f"the iq_amplitude of {self.iq_amplitude:g} V would overdrive the source; use its "
                f"iq_full_scale of {self.source.iq_full_scale:g} V or less.",
                "iq_amplitude",
            )
        return self

    @model_validator(mode="after")
    def _suits_the_sequencer(self) -> Self:
        grid, name = self.sequencer.grid, self.sequencer.driver
        for line, channel in self.channels:
            if channel >= grid.outputs:
                raise Mistake(
                    f"the {name} has no output {channel} for {line}; use one less than or equal "
                    f"to {grid.outputs - 1}.",
                    "channels",
                    line,
                )
        for key, time_s in self.timing:
            if key != "iq_settle" and (over_ns := ns(time_s) % grid.step_ns):
                below_ns = ns(time_s) - over_ns
                raise Mistake(
                    f"{key} falls between the {name}'s steps of {grid.step_ns} ns; use "
                    f"{below_ns} ns or {below_ns + grid.step_ns} ns.",
                    "timing",
                    key,
                )
        if ns(self.timing.half_pi) < grid.shortest_pulse_ns:
            raise Mistake(
                f"the {name} makes no pulse under {grid.shortest_pulse_ns} ns; lower the power, "
                "and lengthen half_pi.",
                "timing",
                "half_pi",
            )
        self.check_setting({"frequency": self.source.frequency, "pulse": 0.0})
        return self

    @property
    def has_iq(self) -> bool:
        return self.source.iq and self.sequencer.grid.analog

    @property
    def field_tesla(self) -> float:
        """Along the NV axis: the file's, or else that which puts the line at the carrier."""
        return self.field or abs(self.source.frequency - ZERO_FIELD_HZ) / HZ_PER_TESLA

    def planner(self, counter: GatedCounterDriver | None = None) -> Planner:
        counter = counter or self._counter
        follows_lines = isinstance(counter, GateLinesDriver)
        return Planner(
            self.source,
            self.timing,
            self.sequencer.grid,
            self.iq_amplitude if self.has_iq else None,
            self.sign,
            self.max_duty,
            follows_lines,
            unequal_gates=follows_lines or bool(counter and counter.unequal_gates),
        )

    def plan(self, setting: Mapping[str, float]) -> Plan:
        """What would be played. `Plan.applied` is the setting as the instruments round it."""
        return self.planner().plan(setting)

    def playable(self, knob: str) -> tuple[float, float, float]:
        """The lowest value, the highest, and the step. A pulse or a drive may also be 0."""
        return self.planner().playable(knob)

    def check_setting(self, setting: Mapping[str, float]) -> None:
        """Raise ValueError unless the bench can play this."""
        for burst in self.plan(setting).bursts:
            if self._counter:
                self._counter.check_gates(burst.pattern.gates)

    def round_s(self, retunes: bool, setting: Mapping[str, float] | None = None) -> float:
        """The time that a round at a new setting takes beyond its dwell. By default, a pair's."""
        bursts = len(self.plan(setting).bursts) if setting else 2
        counter = None if isinstance(self._counter, GateLinesDriver) else self._counter
        is_odmr = retunes and setting and setting.keys() <= {"frequency", "pulse", "drive"}
        gates_s = counter.new_gates_s if counter and not is_odmr else 0.0
        return self._repeat_s(bursts) + gates_s + retunes * self.source.retune_s

    def _repeat_s(self, bursts: int) -> float:
        counter_s = self._counter.gated_overhead_s if self._counter else 0.0
        return bursts * (counter_s + self.sequencer.overhead_s) + self.source.checks_s

    @property
    def rad_per_hz(self) -> float:
        """Each π/2 pulse gathers phase for 2/π of its length."""
        return math.tau * (self.timing.tau + 4 * self.timing.half_pi / math.pi)

    @property
    def nonlinearity_rad(self) -> float:
        """The most by which θ departs from that linear scale, up to θ = ±π."""
        rabi = math.pi / 2 / self.timing.half_pi
        shots = self.cycle(0).shots

        def departure_rad(linear_rad: float) -> float:
            detuning = math.tau * linear_rad / self.rad_per_hz
            nutation, phase_rad = math.hypot(rabi, detuning), detuning * self.timing.tau
            for pulse in (*shots[0], *shots[1]):
                tilt = detuning / nutation * math.tan(nutation * pulse.length_ns / 2e9)
                phase_rad += (math.atan(tilt) + detuning * pulse.late_ns / 1e9) / 2
            return abs(phase_rad - linear_rad)

        parts = 16 if self.has_iq else 24  # the carrier's steps then add up to a quarter turn
        return max(departure_rad(math.pi * part / 16) for part in range(parts + 1))

    def pulse(self, length_s: float, phase_rad: float = 0.0) -> Pulse:
        return Pulse(ns(length_s), iq_levels(self.iq_amplitude, self.sign * phase_rad))

    def cycle(self, phase_rad: float) -> Cycle:
        """Plus, then minus. Pulses in phase leave the spin dark, so plus is at φ + π."""
        return self.planner().ramsey_cycle(self.timing, phase_rad)

    def traits(self, counter: CounterDriver) -> Traits:
        self._counter, cycle = _gated(counter), self.cycle(0)
        self._counter.check_gates(cycle.gates)
        return Traits(
            move_s=0.0 if self.has_iq else self.source.retune_s,
            overhead_s=self._repeat_s(bursts=2),
            min_dwell_s=2 * FEWEST_CYCLES * cycle.length_s,
            balanced=True,
            simultaneous=True,
            axis_uncertainty_rad=self.uncertainty + self.nonlinearity_rad,
            ramsey=RamseyScale(self.rad_per_hz, self.line * HZ_PER_TESLA),
            knobs=(*ANALYSER, *self._knobs()),
            spin=Spin(
                self.source.frequency,
                self.timing.half_pi,
                0.25 / self.timing.half_pi,
                self.field_tesla,
                self.hyperfine,
                self.has_iq,
                self.odmr_span,
                self.timing.wait + self.timing.gap + self.timing.laser,
                self.max_duty,
                self._repeat_s(bursts=1),
            ),
        )

    def _knobs(self) -> Iterator[Knob]:
        new_gates_s = self.round_s(retunes=False) - self._repeat_s(bursts=2)
        yield Knob("frequency", "Hz", self.playable("frequency")[:2], move_s=self.source.retune_s)
        yield from (Knob("phase", "rad"), Knob("drive", "", (0.0, 1.0)))
        for name in ("pulse", "tau", "echo", "relax"):
            low_s, high_s, _ = self.playable(name)
            yield Knob(
                name,
                "s",
                (0.0 if name in ("pulse", "relax") else low_s, high_s),
                move_s=new_gates_s,
            )

    def assemble(self, station: Station, counter: CounterDriver) -> RamseyApparatus:
        return RamseyApparatus(self, station, _gated(counter))


def _gated(counter: CounterDriver) -> GatedCounterDriver:
    if not isinstance(counter, GatedCounterDriver):
        raise Mistake(
            f"the {counter.driver} cannot count inside read-out gates; use an SR400, a Time Tagger "
            "or an NI-DAQmx card.",
            "counter",
            "driver",
        )
    if counter.detectors != 1:
        raise Mistake(
            "a spin is read out by one detector; set detectors = 1 in [counter].",
            "counter",
            "detectors",
        )
    return counter


def attempt(bench: OpenBench, action: Callable[[RamseyApparatus], T]) -> T:
    """`bench.attempt`, for a bench that must be an NV bench."""

    def checked(apparatus: Apparatus) -> T:
        if not isinstance(apparatus, RamseyApparatus):
            raise ValueError('This bench has no laser to switch; use an axis of kind "ramsey".')
        return action(apparatus)

    return bench.attempt(checked)


@contextmanager
def laser_on(bench: OpenBench) -> Iterator[Callable[[float], float]]:
    """Keep the laser on and the microwave switch shut, for refocusing between rounds.

    Yields a function from a dwell in seconds to counts a second. Afterwards the laser is off and
    every instrument is set up anew. If the block raises, closing the bench switches it off.
    """

    def count_rate_hz(dwell_s: float) -> float:
        return attempt(bench, lambda apparatus: apparatus.count_rate_hz(dwell_s))

    attempt(bench, RamseyApparatus.shine)
    try:
        yield count_rate_hz
    finally:
        bench.distrust()
    bench.set_up()
