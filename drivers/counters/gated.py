"""Counting one detector inside the read-out gates of a pulse sequence.

A cycle of the sequence holds two read-outs. The sequencer marks it on three lines, of which a
counter uses those that suit it: a trigger once a cycle, and for each read-out a gate line that is
high while it lasts.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from labseq.drivers.counters.base import Counter, CounterDriver
from labseq.drivers.station import Station


@dataclass(frozen=True)
class Gates:
    """What the gate lines do, for a counter that makes its own gates from the trigger."""

    cycle_s: float
    delays_s: tuple[float, float]  # from the trigger to the first gate, and to the second
    width_s: float
    second_width_s: float | None = None  # if it differs; see `unequal_gates`

    @property
    def widths_s(self) -> tuple[float, float]:
        return self.width_s, self.second_width_s or self.width_s


@dataclass(frozen=True)
class GatedTally:
    cycles: int  # as really counted
    counts: tuple[int, int]  # in all the first gates, and in all the second


class GatedCounter(Counter, Protocol):
    """`count` and `count_gated` may follow each other in any order."""

    def count_gated(self, gates: Gates, cycles: int, play: Callable[[int], None]) -> GatedTally:
        """Count the possible number of cycles nearest to `cycles`, and raise on any doubt.

        All lines are low on entry. Arm the counter and see that it is armed, then call `play(n)`
        once: it returns when n cycles have been played and the lines are low again.
        """
        ...


class GatedCounterDriver(CounterDriver):
    """A counter that can stand on a pulsed bench, where its file says `detectors = 1`."""

    # A counter that makes its own gates says here that it heeds `Gates.second_width_s`.
    unequal_gates: ClassVar[bool] = False

    @abstractmethod
    def open(self, station: Station) -> GatedCounter: ...

    def check_gates(self, gates: Gates) -> None:
        """Raise ValueError if these gates cannot be counted, or a key for them is missing."""

    @property
    def gated_overhead_s(self) -> float:
        """The time that `count_gated` takes beyond the cycles that it counts."""
        return self.overhead_s

    @property
    def new_gates_s(self) -> float:
        """The further time that a counter which makes its own gates takes to be sent new ones."""
        return 0.022
