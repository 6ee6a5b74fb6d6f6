"""The Ramsey axis: the phase φ of the second π/2 pulse on an NV centre's spin.

The detuning is the spin's resonance minus the microwave frequency, and θ rises with it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from labseq.drivers.axes.base import Apparatus, AxisTable
from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.base import CounterDriver, Tally
from labseq.drivers.counters.gated import GatedCounterDriver, GatedTally
from labseq.drivers.interfaces import Direction, RamseyScale, Reading, Traits
from labseq.drivers.nv.pulse_streamer import PulseStreamerDriver
from labseq.drivers.nv.sequence import Channels, Cycle, Pulse, Timing, iq_levels, ns
from labseq.drivers.nv.sg380 import SG380Driver
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz, Radians, Volts

HZ_PER_TESLA = 28.025e9
FEWEST_CYCLES = 100  # no laser pulse comes before a burst's first shot, so that one shows no fringe
SOURCE_QUERIES = 7  # a round

T = TypeVar("T")


class Ramsey(AxisTable):
    physics = "labseq.mock_instruments.nv.centre:NVCentre"

    source: Annotated[SG380Driver, BeforeValidator(SG380Driver.select)]
    sequencer: Annotated[PulseStreamerDriver, BeforeValidator(PulseStreamerDriver.select)]
    timing: Timing
    channels: Channels = Channels()
    line: Literal[1, -1]  # the spin level that the microwaves reach from 0
    sign: Literal[1, -1] = 1
    iq_amplitude: Annotated[Volts, Field(ge=0.01)] = 0.45
    uncertainty: Annotated[Radians, Field(ge=0)] = 0.0
    odmr_span: Annotated[Hertz, Field(gt=0, le=1e9)] = 60e6  # that a calibration searches

    @model_validator(mode="after")
    def _within_full_scale(self) -> Self:
        if self.iq_amplitude > self.source.iq_full_scale:
            raise ValueError(
                f"the iq_amplitude of {self.iq_amplitude:g} V would overdrive the source; use its "
                f"iq_full_scale of {self.source.iq_full_scale:g} V or less."
            )
        return self

    @property
    def rad_per_hz(self) -> float:
        """Each π/2 pulse gathers phase for 2/π of its length."""
        return math.tau * (self.timing.tau + 4 * self.timing.half_pi / math.pi)

    @property
    def nonlinearity_rad(self) -> float:
        """The most by which θ departs from that linear scale, up to θ = ±π."""
        rabi = math.pi / 2 / self.timing.half_pi

        def departure_rad(linear_rad: float) -> float:
            detuning = math.tau * linear_rad / self.rad_per_hz
            nutation = math.hypot(rabi, detuning)
            tilt = detuning / nutation * math.tan(nutation * self.timing.half_pi / 2)
            return abs(detuning * self.timing.tau + 2 * math.atan(tilt) - linear_rad)

        return max(departure_rad(math.pi * part / 16) for part in range(17))

    def pulse(self, length_s: float, phase_rad: float = 0.0) -> Pulse:
        return Pulse(ns(length_s), iq_levels(self.iq_amplitude, self.sign * phase_rad))

    def cycle(self, phase_rad: float) -> Cycle:
        """Plus, then minus. Pulses in phase leave the spin dark, so plus is at φ + π."""
        first, second = self.pulse(self.timing.half_pi), self.pulse(self.timing.half_pi, phase_rad)
        opposite = Pulse(second.length_ns, (-second.iq[0], -second.iq[1]))
        return Cycle(self.timing, (first, opposite), (first, second))

    def traits(self, counter: CounterDriver) -> Traits:
        gated, cycle = _gated(counter), self.cycle(0)
        gated.check_gates(cycle.gates)
        burst_s = gated.gated_overhead_s + self.sequencer.overhead_s
        return Traits(
            move_s=0.0,
            overhead_s=2 * burst_s + SOURCE_QUERIES * self.source.query_s,
            min_dwell_s=2 * FEWEST_CYCLES * cycle.length_s,
            balanced=True,
            simultaneous=True,
            axis_uncertainty_rad=self.uncertainty + self.nonlinearity_rad,
            ramsey=RamseyScale(self.rad_per_hz, self.line * HZ_PER_TESLA),
        )

    def assemble(self, station: Station, counter: CounterDriver) -> "RamseyApparatus":
        return RamseyApparatus(self, station, _gated(counter))


def _gated(counter: CounterDriver) -> GatedCounterDriver:
    if not isinstance(counter, GatedCounterDriver):
        raise ValueError(
            f"the {counter.driver} cannot count inside read-out gates; use an SR400, a Time Tagger "
            "or an NI-DAQmx card."
        )
    if counter.detectors != 1:
        raise ValueError("a spin is read out by one detector; set detectors = 1 in [counter].")
    return counter


class RamseyApparatus:
    resting = None

    def __init__(self, table: Ramsey, station: Station, driver: GatedCounterDriver) -> None:
        self._table, self._driver, self._clock = table, driver, station.clock
        with driver.blamed():
            self._counter = driver.open(station)
        with table.sequencer.blamed():  # before the carrier: its switch and IQ may be anything
            self._sequencer = table.sequencer.open(station)
        with table.source.blamed():
            self._source = table.source.open(station)
            self._source.switch_on(table.source.frequency, table.source.power)
        self._direction: Direction | None = None

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        """The dwell is the time for which the sequence plays, shared by both outcomes."""
        table, driver = self._table, self._driver
        cycle = table.cycle(direction.azimuth_rad)
        found = self.compare(cycle, dwell_s, table.source.frequency)
        gated_s = found.cycles * table.timing.readout
        tallies = [Tally(gated_s, (count,)) for count in found.counts]
        with driver.blamed():
            background = driver.background(tallies[0], 0), driver.background(tallies[1], 0)
            live = driver.live_fraction(tallies[0], 0), driver.live_fraction(tallies[1], 0)
        moves, self._direction = int(direction != self._direction), direction
        i_v, q_v = cycle.shots[1][-1].iq
        applied = Direction(table.sign * math.atan2(q_v, i_v) % math.tau)
        played_s = found.cycles * cycle.length_s
        return Reading(applied, played_s, found.counts, moves, background, live)

    def compare(self, cycle: Cycle, dwell_s: float, frequency_hz: float) -> GatedTally:
        """Count a cycle's two shots. They change gates halfway, as no two gates are alike."""
        with self._table.source.blamed():
            self._source.tune(frequency_hz)
            self._source.check("AMPR")
        ahead = self._burst(cycle, dwell_s / 2)
        behind = self._burst(cycle.exchanged(), dwell_s / 2)
        with self._table.source.blamed():
            self._source.check()
        counts = ahead.counts[0] + behind.counts[1], ahead.counts[1] + behind.counts[0]
        return GatedTally(ahead.cycles + behind.cycles, counts)

    def shine(self) -> None:
        with self._table.sequencer.blamed():
            self._sequencer.hold(self._table.channels.laser)

    def count_rate_hz(self, dwell_s: float) -> float:
        """Under a steady laser, which stays on."""
        self.shine()
        with self._driver.blamed():
            tally = self._counter.count(dwell_s, self._clock.sleep)
        return tally.counts[0] / tally.dwell_s

    def _burst(self, cycle: Cycle, dwell_s: float) -> GatedTally:
        def play(cycles: int) -> None:
            with self._table.sequencer.blamed():
                self._sequencer.play(cycle.steps(self._table.channels), cycles)

        cycles = max(FEWEST_CYCLES, round(dwell_s / cycle.length_s))
        with self._driver.blamed():
            return self._counter.count_gated(cycle.gates, cycles, play)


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
        if not 0 < dwell_s < math.inf:
            raise ValueError(f"Cannot count for {dwell_s} s; give a finite time above 0.")
        return attempt(bench, lambda apparatus: apparatus.count_rate_hz(dwell_s))

    attempt(bench, RamseyApparatus.shine)
    try:
        yield count_rate_hz
    finally:
        bench.distrust()
    bench.set_up()
