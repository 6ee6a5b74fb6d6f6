"""Swabian Time Tagger. Checked against a stand-in for the vendor's library, not on hardware."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from labseq.drivers.counters.base import PerDetector, Tally
from labseq.drivers.counters.coincidences import Detector, Histogram, Layout
from labseq.drivers.counters.gated import GatedTally, Gates
from labseq.drivers.counters.inputs import GateLinesDriver, PairInputsDriver
from labseq.drivers.counters.timing import equal_gates, total
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.station import Station
from labseq.drivers.tables import Volts, in_unit
from labseq.drivers.waiting import await_end

PS_PER_S = 10**12
TICK_S = 1e-6
LONGEST_GATE = 10_000_000  # ticks; at the highest rate of tags, a bin's 31 bits last 26 s
HISTOGRAM_BINS = 10_000
BINS_A_WINDOW = 10
SHORTEST_BIN_PS = 100  # so that a histogram spans at least 500 ns to either side
LEVEL_ERROR_V = 0.02  # several steps of the converter that sets it
LEVELS_V = {"Tagger 20": (0, 2.5), "Tagger Ultra": (-2.5, 2.5), "Tagger X": (-1, 1)}

Level = Annotated[Volts, Field(ge=-2.5, le=2.5)]
Delay = Annotated[float, Field(ge=-1e-3, le=1e-3), in_unit("s")]


class TimeTagger:
    """All the channels of a count share one measurement, and so one stretch of time."""

    def __init__(self, api: Any, tagger: Any, driver: "TimeTaggerDriver", clock: Clock) -> None:
        self._api, self._tagger, self._driver, self._clock = api, tagger, driver, clock
        self._channels = [driver.channel(number) for number in driver.inputs]
        self._coincidences = []  # a virtual channel lasts only as long as its object
        if driver.herald is not None:
            herald = driver.channel(driver.herald)
            reach_ps = round(driver.coincidence_window / 2 * PS_PER_S)  # to either side
            self._coincidences = [
                api.Coincidence(tagger, [herald, channel], coincidenceWindow=reach_ps)
                for channel in self._channels
            ]
            self._channels += [herald, *(each.getChannel() for each in self._coincidences)]

    def count(self, dwell_s: float, wait: Callable[[float], None]) -> Tally:
        gates = equal_gates(dwell_s, TICK_S, 1, LONGEST_GATE)
        return total([self._count(ticks * round(TICK_S * PS_PER_S), wait) for ticks in gates])

    def count_gated(self, gates: Gates, cycles: int, play: Callable[[int], None]) -> GatedTally:
        lines = self._driver.gate_channels
        gated = [self._api.GatedChannel(self._tagger, self._channels[0], n, -n) for n in lines]
        totals = self._api.Countrate(self._tagger, [*(each.getChannel() for each in gated), *lines])
        self._catch_up()
        self._tagger.getOverflowsAndClear()
        play(cycles)
        self._catch_up()
        first, second, *pulses = (int(count) for count in totals.getCountsTotal())
        self._refuse_overflows()
        self._driver.check_pulses(pulses, cycles)
        return GatedTally(cycles, (first, second))

    def _count(self, gate_ps: int, wait: Callable[[float], None]) -> Tally:
        gate_s = gate_ps / PS_PER_S
        counter = self._api.Counter(self._tagger, self._channels, binwidth=gate_ps, n_values=1)
        self._catch_up()
        self._tagger.getOverflowsAndClear()
        counter.startFor(gate_ps, clear=True)  # it has been running since it was made
        wait(gate_s)
        await_end(lambda: not counter.isRunning(), self._clock)
        counts = tuple(int(bins[0]) for bins in counter.getData())
        self._refuse_overflows()
        return self._tally(gate_s, counts)

    def _tally(self, gate_s: float, counts: tuple[int, ...]) -> Tally:
        if not self._coincidences:
            return Tally(gate_s, counts)
        width = self._driver.detectors
        return Tally(gate_s, counts[width + 1 :], counts[:width], counts[width])

    def _catch_up(self) -> None:
        """Wait until every setting is in force, and every tag so far has reached the computer."""
        fence = self._tagger.getFence()
        await_end(lambda: self._tagger.waitForFence(fence, 0), self._clock)

    def _refuse_overflows(self) -> None:
        if self._tagger.getOverflowsAndClear():
            raise InstrumentError("it overflowed and dropped tags")


class PairTagger(TimeTagger):
    """Counts the channels of a bench for pairs."""

    def __init__(
        self, api: Any, tagger: Any, driver: "TimeTaggerDriver", clock: Clock, layout: Layout
    ) -> None:
        self._api, self._tagger, self._driver, self._clock = api, tagger, driver, clock
        self._groups = {
            name: tuple(driver.channel(driver.input_of(each)) for each in group)
            for name, group in layout.counted.items()
        }
        self._virtual: dict[tuple[int, ...], Any] = {}
        self._channels = [self._channel_of(group) for group in self._groups.values()]

    def histograms(self, dwell_s: float, wait: Callable[[float], None]) -> dict[str, Histogram]:
        window_ps = self._driver.coincidence_window * PS_PER_S
        bin_ps = max(round(window_ps / BINS_A_WINDOW), SHORTEST_BIN_PS)
        correlations = {
            name: self._api.Correlation(self._tagger, group[1], group[0], bin_ps, HISTOGRAM_BINS)
            for name, group in self._groups.items()
            if len(group) == 2
        }
        self._catch_up()
        self._tagger.getOverflowsAndClear()
        for each in correlations.values():
            each.startFor(round(dwell_s * PS_PER_S), clear=True)
        wait(dwell_s)
        await_end(lambda: not any(each.isRunning() for each in correlations.values()), self._clock)
        self._refuse_overflows()
        return {
            name: Histogram((each.getIndex() / PS_PER_S).tolist(), each.getData().tolist())
            for name, each in correlations.items()
        }

    def _channel_of(self, group: tuple[int, ...]) -> int:
        """A triple is a twofold, stamped with its herald's time, and one more click near that.

        One coincidence of all three would bound the spread of all three, and so lose triples
        whose two twofolds were both counted. That would make g² look better than it is.
        """
        if len(group) == 1:
            return group[0]
        if group not in self._virtual:
            self._virtual[group] = self._api.Coincidence(
                self._tagger,
                [self._channel_of(group[:-1]), group[-1]],
                coincidenceWindow=round(self._driver.coincidence_window / 2 * PS_PER_S),
                timestamp=self._api.CoincidenceTimestamp.ListedFirst,
            )
        return int(self._virtual[group].getChannel())

    def _tally(self, gate_s: float, counts: tuple[int, ...]) -> Tally:
        return Tally(gate_s, counts, names=tuple(self._groups))


class TimeTaggerDriver(PairInputsDriver, GateLinesDriver):
    emulator = "labseq.mock_instruments.counters.time_tagger:TimeTaggerEmulator"
    remedy = (
        "check its USB cable and serial number, that no other program has it open, and that "
        "the count rates are within its limit; on Windows, a library from pip also needs "
        "Opal Kelly's USB driver"
    )
    later_keys = PairInputsDriver.later_keys | {"bob_threshold", "bob_delay"}

    # The serial number. Given a blank one, the library would take any unit that it finds.
    resource: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    threshold: Annotated[tuple[Level, Level], PerDetector] = (0.5, 0.5)
    herald_threshold: Level = 0.5
    gate_threshold: Level = 0.5
    edge: Literal["rising", "falling"] = "rising"
    delay: Annotated[tuple[Delay, Delay], PerDetector] = (0.0, 0.0)
    bob_threshold: Annotated[tuple[Level, Level], PerDetector] | None = None  # or as Alice's
    bob_delay: Annotated[tuple[Delay, Delay], PerDetector] = (0.0, 0.0)

    @property
    def sockets(self) -> range:
        return range(1, 21)

    def channel(self, number: int) -> int:
        """The library's name for the chosen edge on an input."""
        return -number if self.edge == "falling" else number

    def delay_s(self, detector: Detector) -> float:
        delays_s = {"own": self.delay, "bob": self.bob_delay, "herald": (0.0,)}
        return delays_s[detector.side][detector.port]

    def open_for(self, station: Station, layout: Layout) -> PairTagger:
        api, tagger = self._connect(station)
        levels_v = {
            "own": self.threshold,
            "bob": self.bob_threshold or self.threshold,
            "herald": (self.herald_threshold,),
        }
        for each in layout.detectors:
            number = self.input_of(each)
            self._set_level(tagger, number, levels_v[each.side][each.port])
            tagger.setInputDelay(self.channel(number), round(self.delay_s(each) * PS_PER_S))
        return PairTagger(api, tagger, self, station.clock, layout)

    def _connect(self, station: Station) -> tuple[Any, Any]:
        api = station.library(
            self, "Swabian.TimeTagger", "install it with `pip install Swabian-TimeTagger`"
        )
        api = station.tap(self).library(api, "TimeTagger")
        tagger = api.createTimeTagger(self.resource)
        station.on_release(self, lambda: api.freeTimeTagger(tagger))
        station.identify(self, f"Swabian {tagger.getModel()}, serial {tagger.getSerial()}")
        return api, tagger

    def open(self, station: Station) -> TimeTagger:
        api, tagger = self._connect(station)
        for port, number in enumerate(self.inputs):
            self._set_level(tagger, number, self.threshold[port])
            tagger.setInputDelay(self.channel(number), round(self.delay[port] * PS_PER_S))
        if self.herald is not None:
            self._set_level(tagger, self.herald, self.herald_threshold)
        for number in self.gate_channels:
            self._set_level(tagger, number, self.gate_threshold)
        return TimeTagger(api, tagger, self, station.clock)

    def _set_level(self, tagger: Any, number: int, level_v: float) -> None:
        model = tagger.getModel()
        for name, (lowest_v, highest_v) in LEVELS_V.items():
            if name in model and not lowest_v <= level_v <= highest_v:
                raise Unavailable(
                    f"The {self.label} is a Time {name}, whose thresholds go from {lowest_v:g} to "
                    f"{highest_v:g} V; change input {number}'s, and attenuate its pulses to suit."
                )
        tagger.setTriggerLevel(number, level_v)
        if abs((found_v := tagger.getTriggerLevel(number)) - level_v) > LEVEL_ERROR_V:
            raise Unavailable(
                f"The {self.label} set input {number} to {found_v:g} V instead of {level_v:g} V; "
                "choose a threshold within this model's range."
            )

    @property
    def has_safe_off(self) -> bool:
        return False

    def check_gates(self, gates: Gates) -> None:
        if self.herald is not None:
            raise ValueError("a pulsed bench has no herald; leave that key out of [counter].")
        super().check_gates(gates)

    @property
    def min_dwell_s(self) -> float:
        return TICK_S

    @property
    def overhead_s(self) -> float:
        return 0.06
