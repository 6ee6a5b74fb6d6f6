"""A stand-in for the `Swabian.TimeTagger` module, with the vendor's names. Times are in ps."""

import enum
import itertools
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labseq.mock_instruments.counters.library import LibraryEmulator
from labseq.mock_instruments.counters.wiring import count_inputs, triggers
from labseq.mock_instruments.pairs.source import Timing

LATENCY_S = 0.03  # from a tag to the computer (assumed)
MOST_TAGS_HZ = 9e6
DEFAULT_LEVEL_V = 0.5
INPUTS = 18
LEVELS_V = {"20": (0.0, 2.5), "Ultra": (-2.5, 2.5), "X": (-1.0, 1.0)}


class CoincidenceTimestamp(enum.IntEnum):
    Last = 0
    Average = 1
    First = 2
    ListedFirst = 3


class TimeTaggerEmulator(LibraryEmulator):
    model = "Ultra"

    def power_on(self) -> None:
        self.tagger: Tagger | None = None

    def library(self, module: str) -> Any:
        if module != "Swabian.TimeTagger":
            return None
        return SimpleNamespace(
            createTimeTagger=self._create,
            freeTimeTagger=self._free,
            Coincidence=Coincidence,
            CoincidenceTimestamp=CoincidenceTimestamp,
            Correlation=Correlation,
            GatedChannel=GatedChannel,
            Counter=Counter,
            Countrate=Countrate,
        )

    def _create(self, serial: str = "") -> "Tagger":
        with self.call(self.session, fallible=True):
            if self.tagger is not None or serial not in ("", self.site.table["resource"]):
                raise RuntimeError("No Time Tagger device is available")
            self.tagger = Tagger(self)
            return self.tagger

    def _free(self, tagger: "Tagger") -> None:
        with self.site.timeline.present():
            if tagger is self.tagger:
                self.reset()


class Tagger:
    def __init__(self, emulator: TimeTaggerEmulator) -> None:
        self.emulator, self.session = emulator, emulator.session
        self.levels_v = dict.fromkeys(range(1, INPUTS + 1), DEFAULT_LEVEL_V)
        self.delays_ps: dict[int, int] = {}
        self.overflows = 0
        self.virtual: weakref.WeakValueDictionary[int, Coincidence] = weakref.WeakValueDictionary()
        self.gated: weakref.WeakValueDictionary[int, GatedChannel] = weakref.WeakValueDictionary()
        self._fences_s: list[float] = []  # when each reaches the computer
        self.virtual_numbers = itertools.count(1000)

    def getSerial(self) -> str:
        return str(self.emulator.site.table["resource"])

    def getModel(self) -> str:
        return f"Time Tagger {self.emulator.model} (simulated)"

    def setTriggerLevel(self, channel: int, voltage: float) -> None:
        with self.emulator.call(self.session):
            if abs(channel) not in self.levels_v:
                raise ValueError(f"Invalid channel {channel}")
            lowest_v, highest_v = LEVELS_V[self.emulator.model]
            self.levels_v[abs(channel)] = min(max(voltage, lowest_v), highest_v)

    def getTriggerLevel(self, channel: int) -> float:
        with self.emulator.call(self.session):
            return self.levels_v[abs(channel)]

    def setInputDelay(self, channel: int, delay: int) -> None:
        with self.emulator.call(self.session):
            self.delays_ps[channel] = _whole(delay)

    def getOverflowsAndClear(self) -> int:
        with self.emulator.call(self.session, fallible=True):
            overflows, self.overflows = self.overflows, 0
            return overflows

    def getFence(self) -> int:
        with self.emulator.call(self.session):
            self._fences_s.append(self.emulator.now_s + LATENCY_S + self.emulator.lateness_s())
            return len(self._fences_s) - 1

    def waitForFence(self, fence: int, timeout: int = -1) -> bool:
        if timeout != 0:
            raise ValueError("The stand-in never blocks")
        with self.emulator.call(self.session):
            return self.emulator.now_s >= self._fences_s[fence]

    def inputs_of(self, channel: int) -> frozenset[int]:
        """The inputs that must all click for a tag on `channel`; none, if it never has one."""
        if channel not in self.virtual:
            return frozenset([abs(channel)] if triggers(self.levels_v.get(abs(channel), 0)) else [])
        parts = [self.inputs_of(each) for each in self.virtual[channel].channels]
        return frozenset().union(*parts) if all(parts) else frozenset()

    @property
    def delays_s(self) -> dict[int, float]:
        return {abs(channel): delay_ps / 1e12 for channel, delay_ps in self.delays_ps.items()}


class Coincidence:
    def __init__(
        self,
        tagger: Tagger,
        channels: Sequence[int],
        coincidenceWindow: int = 1000,
        timestamp: int = CoincidenceTimestamp.Last,
    ) -> None:
        inner = [tagger.virtual[each] for each in channels if each in tagger.virtual]
        if len(channels) > 2 or any(e.timestamp != CoincidenceTimestamp.ListedFirst for e in inner):
            raise ValueError("The stand-in knows only triples that are timed from the herald")
        self.channels = channels
        self.timestamp: int = timestamp
        self.full_width_s = 2e-12 * _whole(coincidenceWindow)
        self._number = next(tagger.virtual_numbers)
        tagger.virtual[self._number] = self

    def getChannel(self) -> int:
        return self._number


class GatedChannel:
    def __init__(
        self, tagger: Tagger, input_channel: int, gate_start_channel: int, gate_stop_channel: int
    ) -> None:
        self.channels = input_channel, gate_start_channel, gate_stop_channel
        self._number = next(tagger.virtual_numbers)
        tagger.gated[self._number] = self

    def getChannel(self) -> int:
        return self._number


class Countrate:
    """On a pulsed bench: the pulses on the gate lines, and the clicks that they let through."""

    def __init__(self, tagger: Tagger, channels: Sequence[int]) -> None:
        self._tagger, self._emulator, self._channels = tagger, tagger.emulator, channels
        self._totals = np.zeros(len(channels), np.int64)
        with self._emulator.call(tagger.session, fallible=True):
            self._counted_until_s = self._emulator.now_s + LATENCY_S  # it takes that to arm

    def getCountsTotal(self) -> NDArray[np.int64]:
        emulator = self._emulator
        with emulator.call(self._tagger.session, fallible=True):
            span_s = self._counted_until_s, emulator.now_s - LATENCY_S
            if cycles := emulator.site.physics.cycles(*span_s):
                self._counted_until_s = span_s[1]
                counts = emulator.site.physics.count_gated(*span_s).counts
                tags = np.array([self._tags(each, cycles, counts) for each in self._channels])
                if emulator.strikes("overflow"):
                    self._tagger.overflows += 1
                    tags //= 2
                self._totals += tags
            return self._totals.copy()

    def _tags(self, channel: int, cycles: int, counts: tuple[int, int]) -> int:
        tagger, table = self._tagger, self._emulator.site.table
        lines = table["gate_channels"]
        if channel not in tagger.gated:
            return cycles if tagger.inputs_of(channel) & set(lines) else 0
        clicks, opens, closes = tagger.gated[channel].channels
        is_detector = tagger.inputs_of(clicks) == {table["channels"][0]}
        is_gate = opens in lines and closes == -opens and tagger.inputs_of(opens)
        return counts[lines.index(opens)] if is_detector and is_gate else 0


class _Capture(ABC):
    """A measurement that runs for a set time, and shows its data only afterwards."""

    def __init__(self, tagger: Tagger, shape: tuple[int, ...]) -> None:
        self._tagger, self._emulator = tagger, tagger.emulator
        self._data = np.zeros(shape, np.int32)
        self._end_s = math.inf

    def startFor(self, capture_duration: int, clear: bool = True) -> None:
        emulator = self._emulator
        with emulator.call(self._tagger.session, fallible=True):
            start_s, duration_s = emulator.now_s, _whole(capture_duration) / 1e12
            self._end_s = start_s + duration_s + LATENCY_S + emulator.lateness_s()
            self._plan_filling(start_s, duration_s)

    def isRunning(self) -> bool:
        with self._emulator.call(self._tagger.session):
            return self._emulator.now_s < self._end_s

    def getData(self) -> NDArray[np.int32]:
        with self._emulator.call(self._tagger.session, fallible=True):
            return np.zeros_like(self._data) if self.isRunning() else self._data.copy()

    @abstractmethod
    def _plan_filling(self, start_s: float, duration_s: float) -> None: ...


class Counter(_Capture):
    """One bin, filled by `startFor`."""

    def __init__(
        self, tagger: Tagger, channels: Sequence[int], binwidth: int = 10**9, n_values: int = 1
    ) -> None:
        if n_values != 1:
            raise ValueError("The stand-in keeps one bin")
        super().__init__(tagger, (len(channels), 1))
        self._channels, self._bin_s = channels, _whole(binwidth) / 1e12

    def _plan_filling(self, start_s: float, duration_s: float) -> None:
        if duration_s >= self._bin_s:  # an unfinished bin is never shown
            self._emulator.after(self._bin_s, lambda: self._fill(start_s))

    def _fill(self, start_s: float) -> None:
        tagger = self._tagger
        window_s = max((each.full_width_s for each in tagger.virtual.values()), default=0.0)
        clicks = count_inputs(self._emulator.site, start_s, self._bin_s, window_s, tagger.delays_s)
        counts = np.array([clicks.get(tagger.inputs_of(each), 0) for each in self._channels])
        tags = sum(count for inputs, count in clicks.items() if len(inputs) == 1)
        if tags > max(1e3, MOST_TAGS_HZ * self._bin_s) or self._emulator.strikes("overflow"):
            tagger.overflows += 1
            counts //= 2
        self._data[:, 0] = counts


class Correlation(_Capture):
    """On a bench for pairs: the time of a click on `channel_1`, less that of one on `channel_2`."""

    def __init__(
        self,
        tagger: Tagger,
        channel_1: int,
        channel_2: int,
        binwidth: int = 1000,
        n_bins: int = 1000,
    ) -> None:
        super().__init__(tagger, (n_bins,))
        self._stop, self._start = channel_1, channel_2
        self._bin_ps = _whole(binwidth)
        self._index_ps = (np.arange(n_bins, dtype=np.int64) - n_bins // 2) * binwidth

    def getIndex(self) -> NDArray[np.int64]:
        return self._index_ps.copy()

    def _plan_filling(self, start_s: float, duration_s: float) -> None:
        self._emulator.after(duration_s, lambda: self._fill(start_s, duration_s))

    def _fill(self, start_s: float, duration_s: float) -> None:
        tagger, index_ps = self._tagger, self._index_ps
        if tagger.inputs_of(self._start) and tagger.inputs_of(self._stop):
            edges_s = (np.append(index_ps, index_ps[-1] + self._bin_ps) - self._bin_ps / 2) / 1e12
            inputs, timing = (abs(self._start), abs(self._stop)), Timing(0.0, tagger.delays_s)
            physics = self._emulator.site.physics
            self._data[:] = physics.histogram(*inputs, edges_s, start_s, duration_s, timing)


def _whole(picoseconds: int) -> int:
    if not isinstance(picoseconds, int):
        raise TypeError("Times are whole picoseconds")
    return picoseconds
