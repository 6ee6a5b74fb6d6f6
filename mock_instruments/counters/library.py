"""The base of counters that are faked at their vendor's library."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from labseq.mock_instruments.emulator import LATE_S, Emulator, Site


class LibraryEmulator(Emulator):
    """A library hides the wire, so the wire's faults show as errors and as data that come late."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.session = 0  # handles from an earlier one are dead
        self.power_on()

    def reset(self) -> None:
        self.session += 1
        super().reset()

    def lost(self) -> Exception:
        """What the library raises once the device has gone."""
        return RuntimeError("The connection to the device was lost")

    @contextmanager
    def call(self, session: int, *, fallible: bool = False) -> Iterator[None]:
        """Enter the bench through a handle. Polling is not `fallible`, or faults would be sure."""
        with self.site.timeline.present():
            if fallible and (self.strikes("reset") or self.strikes("disconnect")):
                self.reset()
            if session != self.session:
                raise self.lost()
            yield

    def lateness_s(self) -> float:
        """How much later than usual the end of a count is reported."""
        if self.strikes("no_reply"):
            return math.inf
        return float(self.site.faults.rng.uniform(*LATE_S)) if self.strikes("late_reply") else 0.0
