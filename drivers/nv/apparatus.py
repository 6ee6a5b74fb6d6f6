"""The open instruments of an NV bench, taking rounds together."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.gated import GatedCounterDriver, GatedTally
from labseq.drivers.interfaces import PORTS, Channel, Direction, Observation, Reading, Setting
from labseq.drivers.nv.plans import MINUS, PLUS, Burst
from labseq.drivers.nv.refocus import CountRate, FocusWatch, Refocus, calling
from labseq.drivers.nv.sequence import Cycle, Pattern
from labseq.drivers.station import Station

if TYPE_CHECKING:
    from labseq.drivers.nv.ramsey import Ramsey

FEWEST_CYCLES = 100  # no laser pulse comes before a burst's first shot, so that one shows no fringe
LONGEST_PASS_S = 60.0
# Shots that take turns by bursts must do so often, or a wandering laser would not cancel.
TURN_CYCLES, SHORTEST_TURNS_S = 20_000, 4.0

# An apparatus lasts only until the next fault, and what it knew of the focus must outlast that.
_watches: WeakKeyDictionary[Station, FocusWatch] = WeakKeyDictionary()


class RamseyApparatus:
    resting = None

    def __init__(self, table: "Ramsey", station: Station, driver: GatedCounterDriver) -> None:
        self._table, self._driver, self._clock = table, driver, station.clock
        self._planner = table.planner(driver)
        with driver.blamed():
            self._counter = driver.open(station)
        with table.sequencer.blamed():  # before the carrier: its switch and IQ may be anything
            self._sequencer = table.sequencer.open(station)
        with table.source.blamed():
            self._source = table.source.open(station)
            frequency_hz = table.source.nearest_hz(table.source.frequency)
            self._source.switch_on(frequency_hz, table.source.power, table.has_iq)
        self._clock.sleep(table.source.settling)
        self._setting: object = None
        self._passes = 0
        if station not in _watches and (refocus := self._refocus(station)):
            below, every_s = table.refocus_below, table.refocus_every
            _watches[station] = FocusWatch(refocus, below, every_s, station.clock)
        self._watch = _watches.get(station)
        if self._watch and not self._watch.has_begun:
            self._mind_focus()

    def observe(self, setting: Setting, dwell_s: float) -> Observation:
        """Play the sequence that these knobs choose, for a dwell that both channels share."""
        self._table.check_setting(setting)
        plan = self._planner.plan(setting)
        if not self._planner.follows_gate_lines and 0 < dwell_s < SHORTEST_TURNS_S:
            each_s = sum(burst.pattern.length_s for burst in plan.bursts)
            dwell_s = each_s * _round_number(dwell_s / each_s)
        found = self._play(plan.bursts, dwell_s, plan.applied["frequency"], plan.power_dbm)
        channels = {
            name: Channel(count, *self._judge(count, found.cycles * gate_s))
            for name, count, gate_s in zip(PORTS, found.counts, plan.gate_s, strict=True)
        }
        played_s = found.cycles * plan.shot_s
        return Observation(plan.applied, {}, played_s, channels, self._moves(plan.applied))

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        """The dwell is the time for which the sequence plays, shared by both outcomes."""
        table = self._table
        phase_rad, frequency_hz = direction.azimuth_rad, table.source.frequency
        if not table.has_iq:  # raising the carrier lowers θ, which does as well as raising φ
            rest_rad = math.remainder(phase_rad, math.pi)
            phase_rad, frequency_hz = (
                phase_rad - rest_rad,
                frequency_hz + rest_rad / table.rad_per_hz,
            )
        frequency_hz = table.source.nearest_hz(frequency_hz)
        cycle = table.cycle(phase_rad)
        found = self.compare(cycle, dwell_s, frequency_hz)
        gated_s = found.cycles * table.timing.readout
        background, live = zip(*(self._judge(n, gated_s) for n in found.counts), strict=True)
        retuned_rad = (frequency_hz - table.source.frequency) * table.rad_per_hz
        applied = Direction((self._planner.ramsey_phase_rad(phase_rad) + retuned_rad) % math.tau)
        played_s = found.cycles * cycle.length_s
        return Reading(applied, played_s, found.counts, self._moves(direction), background, live)

    def compare(self, cycle: Cycle, dwell_s: float, frequency_hz: float) -> GatedTally:
        """Count a cycle's two shots. They change gates halfway, as no two gates are alike."""
        self._planner.check("frequency", frequency_hz)
        bursts = Burst(cycle), Burst(cycle.exchanged(), (MINUS, PLUS))
        return self._play(bursts, dwell_s, frequency_hz, self._table.source.power)

    def shine(self) -> None:
        with self._table.sequencer.blamed():
            self._sequencer.hold(self._table.channels.laser)

    def count_rate_hz(self, dwell_s: float) -> float:
        """Under a steady laser, which stays on."""
        if not 0 < dwell_s < math.inf:
            raise ValueError(f"Cannot count for {dwell_s} s; give a finite time above 0.")
        self.shine()
        with self._driver.blamed():
            tally = self._counter.count(dwell_s, self._clock.sleep)
        return tally.counts[0] / tally.dwell_s

    def _play(
        self, bursts: Sequence[Burst], dwell_s: float, frequency_hz: float, power_dbm: float
    ) -> GatedTally:
        """The tally's cycles are the gates of each channel, and its counts are the channels'."""
        table = self._table
        with table.source.blamed():
            if self._source.tune(frequency_hz, power_dbm):
                self._clock.sleep(table.source.settling)
        round_s = sum(burst.pattern.length_s for burst in bursts)
        longest_s = min(LONGEST_PASS_S, table.refocus_every if self._watch else math.inf)
        take_turns = None in bursts[0].feeds
        if take_turns:
            longest_s = min(longest_s, max(TURN_CYCLES * round_s, SHORTEST_TURNS_S))
        passes = max(1, math.ceil(dwell_s / max(longest_s, FEWEST_CYCLES * round_s)))
        cycles = max(FEWEST_CYCLES, round(dwell_s / passes / round_s))
        gates, counts = 0, [0, 0]
        for _ in range(passes):
            self._mind_focus()
            with table.source.blamed():
                self._source.check_level()
            self._passes += 1
            for burst in reversed(bursts) if take_turns and self._passes % 2 else bursts:
                tally = self._burst(burst.pattern, cycles)
                gates += tally.cycles * burst.feeds.count(PLUS)
                for channel, count in zip(burst.feeds, tally.counts, strict=True):
                    if channel is not None:
                        counts[channel] += count
            with table.source.blamed():
                self._source.check()
        return GatedTally(gates, (counts[PLUS], counts[MINUS]))

    def _burst(self, pattern: Pattern, cycles: int) -> GatedTally:
        def play(cycles: int) -> None:
            with self._table.sequencer.blamed():
                self._sequencer.play(pattern.steps(self._table.channels), cycles)

        with self._driver.blamed():
            return self._counter.count_gated(pattern.gates, cycles, play)

    def _judge(self, count: int, gated_s: float) -> tuple[float, float]:
        """A channel's expected background, and its live fraction."""
        tally = Tally(gated_s, (count,))
        with self._driver.blamed():
            return self._driver.background(tally, 0), self._driver.live_fraction(tally, 0)

    def _moves(self, setting: object) -> int:
        moves, self._setting = int(setting != self._setting), setting
        return moves

    def _mind_focus(self) -> None:
        if self._watch and self._watch.is_due:
            self._watch.look(self.count_rate_hz)
            with self._table.sequencer.blamed():
                self._sequencer.hold()

    def _refocus(self, station: Station) -> Refocus | None:
        """The file's function, or else the stage of a mock bench."""
        if self._table.refocus is not None:
            return calling(self._table.refocus, self._table.refocus_timeout)
        mock = getattr(station, "mock", None)
        if mock is None or not mock.physics.focus.has_stage:
            return None

        def search(_: CountRate) -> None:
            mock.physics.refocus(station.clock.now_s, station.clock.sleep)

        return search


def _round_number(cycles: float) -> float:
    """Within a tenth, and quick for a counter that must add up presets of one digit."""
    for periods in (1, 2, 3):
        rounded = periods * float(f"{cycles / periods:.0e}")
        if abs(rounded - cycles) <= cycles / 10:
            return rounded
    return cycles
