"""What a bench asks of a counter, and what its file may declare about the detectors."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, Protocol

from pydantic import Field

from labseq.drivers.driver import Driver
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz, Seconds, one_or_pair

PerDetector = one_or_pair("plus, minus")
Brief = Annotated[Seconds, Field(le=1e-3)]  # refuses a bare number that was meant in nanoseconds


@dataclass(frozen=True)
class Tally:
    """One count, with an entry for each detector: (plus,) or (plus, minus)."""

    dwell_s: float  # as really counted, by each detector
    counts: tuple[int, ...]
    singles: tuple[int, ...] | None = None  # if `counts` are coincidences with a herald
    heralds: int = 0
    names: tuple[str, ...] = ()  # of `counts`, where the counter names its own channels


class Counter(Protocol):
    def count(self, dwell_s: float, wait: Callable[[float], None]) -> Tally:
        """Count for the possible dwell nearest to `dwell_s`, and raise on any doubt.

        While photons are being counted, pass the time with `wait(seconds)`: the bench uses it
        to check that the axis has stayed put.
        """
        ...


class CounterDriver(Driver):
    role = "counter"

    detectors: Literal[1, 2] = 2
    dark_rate: Annotated[tuple[Hertz, Hertz], PerDetector] = (0.0, 0.0)
    background_rate: Annotated[tuple[Hertz, Hertz], PerDetector] = (0.0, 0.0)
    dead_time: Annotated[tuple[Brief, Brief], PerDetector] = (0.0, 0.0)
    coincidence_window: Brief = 0.0  # full width

    @abstractmethod
    def open(self, station: Station) -> Counter: ...

    @property
    @abstractmethod
    def min_dwell_s(self) -> float: ...

    @property
    @abstractmethod
    def overhead_s(self) -> float:
        """The time that `Counter.count` takes beyond counting."""

    @property
    def counts_in_turn(self) -> bool:
        """Whether two detectors are counted one after the other."""
        return False

    def live_fraction(self, tally: Tally, detector: int) -> float:
        clicks = (tally.singles or tally.counts)[detector]
        live = 1 - clicks * self.dead_time[detector] / tally.dwell_s
        if live <= 0:
            raise InstrumentError(
                f"{clicks / tally.dwell_s:.3g} counts a second is more than the declared "
                f"dead_time of {self.dead_time[detector]:.3g} s allows"
            )
        return live

    def background(self, tally: Tally, detector: int) -> float:
        """How many of a detector's counts are expected to be no signal."""
        if tally.singles is not None:  # dark and stray clicks are among the singles
            accidental_pairs = tally.singles[detector] * tally.heralds
            return accidental_pairs * self.coincidence_window / tally.dwell_s
        rate_hz = self.dark_rate[detector] + self.background_rate[detector]
        return rate_hz * tally.dwell_s * self.live_fraction(tally, detector)
