"""An open bench, and the one way in which it deals with faults."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from labseq.drivers.axes.base import Apparatus, Observer
from labseq.drivers.bench_file import BenchFile
from labseq.drivers.driver import Fault
from labseq.drivers.interfaces import (
    ANALYSER,
    AZIMUTH,
    Clock,
    Direction,
    InstrumentError,
    Observation,
    Reading,
    Setting,
    check_limits,
)
from labseq.drivers.knobs import Dial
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
        self._knobs = {knob.name: knob for knob in file.traits.knobs}
        self._dials: dict[str, Dial] = {}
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

    def observe(self, setting: Setting, dwell_s: float) -> Observation:
        if not math.isfinite(sum(setting.values()) + dwell_s):
            raise ValueError(f"Cannot count for {dwell_s} s at {setting}; use finite values.")
        for name in setting.keys() & self._knobs.keys():
            check_limits(self._knobs[name], setting[name])
        return self.attempt(lambda apparatus: self._observe(apparatus, setting, dwell_s), "round")

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        if not (math.isfinite(direction.azimuth_rad + direction.polar_rad + dwell_s)):
            raise ValueError(f"Cannot count for {dwell_s} s along {direction}; use finite values.")

        def count(apparatus: Apparatus) -> Reading:
            reading = apparatus.measure(direction, dwell_s)
            self._check_dials()
            return reading

        return self.attempt(count, "round")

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

    def attempt_at(self, setting: Setting, action: Callable[[Apparatus], T]) -> T:
        """The same at a setting, to which the bench returns after any fault."""

        def there(apparatus: Apparatus) -> T:
            self._observe(apparatus, setting, self._file.counter.min_dwell_s)
            return action(apparatus)

        return self.attempt(there)

    def set_up(self) -> None:
        """Open every instrument now, unless it is open and trusted."""
        self.attempt(lambda apparatus: None, "set-up")

    def distrust(self) -> None:
        """Have the next step reconnect, and set every instrument up anew."""
        self._apparatus = None
        self._station.abandon_links()

    def _observe(self, apparatus: Apparatus, setting: Setting, dwell_s: float) -> Observation:
        dials = self._dials
        moves = sum(dial.turn_to(setting.get(name, dial.knob.hold)) for name, dial in dials.items())
        rest = {name: value for name, value in setting.items() if name not in dials}
        if AZIMUTH in rest:
            for name in rest.keys() - {knob.name for knob in ANALYSER}:
                raise ValueError(f"{name} cannot be set along with a direction; leave it out.")
            seen = Observation.of(apparatus.measure(Direction.of(rest), dwell_s))
        elif isinstance(apparatus, Observer):
            own = self._knobs.get(self._file.axis.steered_knob or "")
            held = {own.name: own.hold} if own and own.hold is not None else {}
            seen = apparatus.observe(held | rest, dwell_s)
        else:
            raise ValueError(f"This axis counts only along a direction; add --set {AZIMUTH}=ANGLE.")
        self._check_dials()
        reached = {name: dial.value for name, dial in dials.items() if dial.value is not None}
        return replace(seen, applied={**seen.applied, **reached}, moves=seen.moves + moves)

    def _check_dials(self) -> None:
        for dial in self._dials.values():
            dial.check()

    def _assemble(self) -> Apparatus:
        file, station = self._file, self._station
        station.release_handles()
        self._dials = {
            name: Dial(name, table, station)
            for name, table in file.knobs or ()
            if name != file.axis.steered_knob
        }
        apparatus = file.optics.assemble(station, file.counter)
        for dial in self._dials.values():
            dial.turn_to(dial.knob.hold)
        return apparatus

    def _try(self, action: Callable[[Apparatus], T]) -> T:
        try:
            if self._apparatus is None:
                self._apparatus = self._assemble()
            return action(self._apparatus)
        except BaseException:  # an interruption too leaves replies under way
            self.distrust()
            raise
