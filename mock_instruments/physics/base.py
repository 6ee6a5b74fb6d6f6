"""What all simulated experiments share: things that move, and a log of what was counted."""

import bisect
import math
from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

REMEMBERED = 1000  # counts, moves or faults: a mock bench may run all day


class Actuator:
    """A value that an emulator drives and the physics reads, such as a mount's angle in radians."""

    def __init__(self) -> None:
        self._times_s = [-math.inf]
        self._values = [0.0]

    def at(self, time_s: float) -> float:
        before = bisect.bisect_right(self._times_s, time_s) - 1
        if before in (0, len(self._times_s) - 1):
            return self._values[before]
        start_s, end_s = self._times_s[before : before + 2]
        start, end = self._values[before : before + 2]
        return start + (end - start) * (time_s - start_s) / (end_s - start_s)

    def ramp(self, start_s: float, value: float, duration_s: float = 0.0) -> None:
        """Head for `value` at a steady pace, giving up any ramp that is under way."""
        present = self.at(start_s)
        kept = bisect.bisect_right(self._times_s, start_s)
        self._times_s[kept:] = [start_s, start_s + duration_s]
        self._values[kept:] = [present, value]
        del self._times_s[1 : -2 * REMEMBERED], self._values[1 : -2 * REMEMBERED]

    def is_still(self, start_s: float, end_s: float) -> bool:
        first = bisect.bisect_right(self._times_s, start_s)
        last = bisect.bisect_left(self._times_s, end_s)
        return len({self.at(start_s), *self._values[first:last], self.at(end_s)}) == 1


@dataclass(frozen=True)
class Exposure:
    """One count as it really happened. Pairs are (plus, minus)."""

    start_s: float
    dwell_s: float
    azimuth_rad: float  # of the analyser's true "+" direction, averaged over the dwell
    polar_rad: float
    counts: tuple[int, int]
    singles: tuple[int, int] | None = None  # if `counts` are coincidences with a herald
    heralds: int = 0


class Physics(ABC):
    """The experiment between the emulators of one bench.

    `tables` is the validated bench file, for its wiring. What the file declares is only what the
    user believes: the truth comes from `keys`.
    """

    Keys: ClassVar[type[Any]]

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        self.keys = keys
        self.tables = tables
        self.rng = rng
        self.elapsed_s = elapsed_s  # the age of the experiment when the bench's clock reads 0
        self.actuators: dict[str, Actuator] = defaultdict(Actuator)  # by table, as "axis.half"
        self.log: deque[Exposure] = deque(maxlen=REMEMBERED)

    def begin_run(self) -> None:  # noqa: B027
        """From here on, the truth is that of the counts to come."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """At least phase, purity, polar, visibility and imbalance."""
