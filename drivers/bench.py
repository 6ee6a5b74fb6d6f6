"""An open bench, and the one way in which it deals with faults."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeVar

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.bench_file import BenchFile
from labseq.drivers.driver import Fault
from labseq.drivers.interfaces import Clock, Direction, InstrumentError, Reading
from labseq.drivers.station import Station

log = logging.getLogger(__name__)

ATTEMPTS = 8  # that one instrument may spoil, so a bench of many instruments gets more
PAUSE_S = 0.1  # grows with each attempt, so that an instrument has time to restart

T = TypeVar("T")


class OpenBench:
    """After any doubtful exchange it trusts nothing: it reconnects and sets everything up anew."""

    def __init__(self, file: BenchFile, station: Station) -> None:
        self._file = file
        self._station = station
        self._apparatus: Apparatus | None = None
        self.faults: list[str] = []

    @property
    def clock(self) -> Clock:
        return self._station.clock

    @property
    def identities(self) -> Mapping[str, str]:
        return self._station.identities

    @property
    def resting(self) -> Direction | None:
        return self._apparatus.resting if self._apparatus else None

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        if not (math.isfinite(direction.azimuth_rad + direction.polar_rad + dwell_s)):
            raise ValueError(f"Cannot count for {dwell_s} s along {direction}; use finite values.")
        return self.attempt(lambda apparatus: apparatus.measure(direction, dwell_s), "round")

    def attempt(self, action: Callable[[Apparatus], T], what: str = "step") -> T:
        """Carry out `action` without a fault, starting it again if need be."""
        spoilt: Counter[str] = Counter()
        while True:
            try:
                self.clock.sleep(PAUSE_S * max(spoilt.values(), default=0))
                return self._try(action)
            except Fault as fault:
                log.warning("Dropped a doubtful %s: %s.", what, fault)
                self.faults.append(str(fault))
                spoilt[fault.driver.label] += 1
                if spoilt[fault.driver.label] == ATTEMPTS:
                    raise InstrumentError(
                        f"The {fault.driver.label} failed ({fault.reason}), and {ATTEMPTS} "
                        f"attempts did not help; {fault.driver.remedy}."
                    ) from fault

    def set_up(self) -> None:
        """Open every instrument now, unless it is open and trusted."""
        self.attempt(lambda apparatus: None, "set-up")

    def distrust(self) -> None:
        """Have the next step reconnect, and set every instrument up anew."""
        self._apparatus = None
        self._station.abandon_links()

    def _try(self, action: Callable[[Apparatus], T]) -> T:
        try:
            if self._apparatus is None:
                self._station.release_handles()
                self._apparatus = self._file.axis.assemble(self._station, self._file.counter)
            return action(self._apparatus)
        except BaseException:  # an interruption too leaves replies under way
            self.distrust()
            raise
