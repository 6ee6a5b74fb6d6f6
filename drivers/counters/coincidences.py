"""What a bench for photon pairs asks of its counter."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Protocol, runtime_checkable

from pydantic import Field

from labseq.drivers.counters.base import Counter, CounterDriver, Tally
from labseq.drivers.interfaces import Channel
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz


class Detector(NamedTuple):
    name: str  # of the channel that holds its singles
    side: Literal["own", "bob", "herald"]  # which keys of [counter] describe it
    port: int = 0  # its place in a key that has two values


@dataclass(frozen=True)
class Layout:
    """The detectors of a bench, and the channels that a counter must make of their clicks."""

    detectors: tuple[Detector, ...]
    channels: Mapping[str, tuple[Detector, ...]]  # each counts the times that all of these click

    @property
    def counted(self) -> dict[str, tuple[Detector, ...]]:
        """Those channels, and then the singles."""
        return {**self.channels, **{each.name: (each,) for each in self.detectors}}


def polarisation_layout(ports: int) -> Layout:
    alice = [Detector(f"alice{'+-'[port]}", "own", port) for port in range(ports)]
    bob = [Detector(f"bob{'+-'[port]}", "bob", port) for port in range(ports)]
    return Layout((*alice, *bob), {a.name[-1] + b.name[-1]: (a, b) for a in alice for b in bob})


_HERALD = Detector("herald", "herald")
_FIRST, _SECOND = Detector("singles_1", "own", 0), Detector("singles_2", "own", 1)
DIP_LAYOUT = Layout((_FIRST, _SECOND), {"pairs": (_FIRST, _SECOND)})
G2_LAYOUT = Layout(
    (_HERALD, _FIRST, _SECOND),
    {
        "herald": (_HERALD,),
        "herald_1": (_HERALD, _FIRST),
        "herald_2": (_HERALD, _SECOND),
        "triples": (_HERALD, _FIRST, _SECOND),
    },
)


class Histogram(NamedTuple):
    """How often a channel's last detector clicked so long after its first, delays included."""

    lags_s: list[float]
    counts: list[int]


@runtime_checkable
class Correlator(Protocol):
    """An open counter that can also show when its detectors click."""

    def histograms(self, dwell_s: float, wait: Callable[[float], None]) -> dict[str, Histogram]:
        """One for each channel of two detectors."""
        ...


class CoincidenceDriver(CounterDriver):
    """A counter that can stand on a bench for pairs."""

    later_keys = frozenset({"repetition_rate"})

    repetition_rate: Annotated[Hertz, Field(ge=1e3)] | None = None  # of a pulsed source

    @abstractmethod
    def open_for(self, station: Station, layout: Layout) -> Counter:
        """Its tallies name their counts: the layout's channels, then any singles that it has."""

    def check_layout(self, layout: Layout) -> None:
        """Raise ValueError if these channels cannot be counted, or a key for them is missing."""

    def channels_of(self, tally: Tally, layout: Layout) -> dict[str, Channel]:
        counts = dict(zip(tally.names, tally.counts, strict=True))
        singles = {
            each: self._singles(counts[each.name], tally.dwell_s, each.port)
            for each in layout.detectors
            if each.name in counts
        }
        channels = {name: Channel(count) for name, count in counts.items()}
        for name, group in layout.channels.items():
            if len(group) > 1 and all(each in singles for each in group):
                accidentals = self._accidentals(group, counts, tally.dwell_s, layout)
                live = math.prod(singles[each].live_fraction for each in group)
                channels[name] = Channel(counts[name], accidentals, live)
        return channels | {each.name: channel for each, channel in singles.items()}

    @property
    def chance_s(self) -> float:
        """Unrelated clicks coincide at the product of their rates and this."""
        if self.repetition_rate is None:
            return self.coincidence_window
        pulses = 1 + 2 * math.floor(self.coincidence_window / 2 * self.repetition_rate)
        return pulses / self.repetition_rate

    def _singles(self, count: int, dwell_s: float, port: int) -> Channel:
        alone = Tally(dwell_s, (count, count))
        return Channel(count, self.background(alone, port), self.live_fraction(alone, port))

    def _accidentals(
        self, group: tuple[Detector, ...], counts: Mapping[str, int], dwell_s: float, layout: Layout
    ) -> float:
        first, *others = group
        chances = [counts[each.name] * self.chance_s / dwell_s for each in others]
        if len(others) == 1:
            return counts[first.name] * chances[0]
        # A stray click beside either twofold. Those with two stray clicks are in both terms.
        by_group = {members: counts[name] for name, members in layout.channels.items()}
        beside = by_group[first, others[0]] * chances[1] + by_group[first, others[1]] * chances[0]
        return max(0.0, beside - counts[first.name] * math.prod(chances))
