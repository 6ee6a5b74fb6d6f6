"""`driver = "by-hand"`: the person turns the mount, or types the counts."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.coincidences import CoincidenceDriver, Layout
from labseq.drivers.own.base import OwnDriver, OwnMountDriver
from labseq.drivers.own.person import Person
from labseq.drivers.quantities import parse_quantity
from labseq.drivers.station import Station
from labseq.drivers.tables import Radians, Seconds

_FARTHEST_DEG = 5.0  # from the angle asked for; beyond this it is taken for a slip


class ByHandDriver(OwnDriver):
    remedy = "try again"

    ask: Any = None


class ByHandMountDriver(ByHandDriver, OwnMountDriver):
    step: Annotated[Radians, Field(gt=0, le=math.radians(5.001))] = math.radians(1)
    move_time: Seconds = 20.0

    @property
    def landing_rad(self) -> float:
        return math.radians(_FARTHEST_DEG) + self.step

    @property
    def step_rad(self) -> float:
        return self.step

    def open(self, station: Station) -> "_Mount":
        station.identify(self, "turned by hand")
        return _Mount(self, Person(self.ask, station.clock))


class _Mount:
    def __init__(self, driver: ByHandMountDriver, person: Person) -> None:
        self._driver, self._person = driver, person
        self._asked_deg = self._angle_rad = math.nan

    def angle_rad(self) -> float:
        return self._angle_rad

    def turn_to(self, angle_rad: float) -> float:
        step_rad = self._driver.step
        asked_deg = round(math.degrees(round(angle_rad / step_rad) * step_rad), 6)

        def read(typed: str) -> float:
            reached_deg = parse_quantity(typed.replace(",", "."), "deg") if typed else asked_deg
            off_deg = math.remainder(reached_deg - asked_deg, 360)
            if abs(off_deg) > _FARTHEST_DEG:
                raise ValueError(f"{reached_deg:g} deg is far from the angle asked for.")
            return asked_deg + off_deg

        if asked_deg != self._asked_deg:
            table, _, part = self._driver.place.partition(".")
            owner = f"{table.title()}'s" if table in ("alice", "bob") else "the"
            prompt = (
                f"Turn {owner} {part + ' ' if part else ''}plate to {asked_deg:g} deg. Press "
                "Enter, or type the angle that it reads: "
            )
            self._angle_rad = math.radians(self._person.answer(prompt, read, "{:g} deg".format))
            self._asked_deg = asked_deg
        return self._angle_rad


class ByHandCounterDriver(ByHandDriver, CoincidenceDriver):
    later_keys = CoincidenceDriver.later_keys

    step: Annotated[Seconds, Field(gt=0)] = 1.0  # counting times are whole multiples of it
    overhead: Seconds = 15.0  # an estimate of what reading and typing take

    def open(self, station: Station) -> "_Counter":
        station.identify(self, "counted by hand")
        return _Counter(self, Person(self.ask, station.clock))

    def open_for(self, station: Station, layout: Layout) -> "_Counter":
        station.identify(self, "counted by hand")
        return _Counter(self, Person(self.ask, station.clock), tuple(layout.channels))

    @property
    def min_dwell_s(self) -> float:
        return self.step

    @property
    def overhead_s(self) -> float:
        return self.overhead


class _Counter:
    def __init__(
        self, driver: ByHandCounterDriver, person: Person, names: tuple[str, ...] = ()
    ) -> None:
        self._driver, self._person, self._names = driver, person, names

    def count(self, dwell_s: float, wait: Callable[[float], None]) -> Tally:
        step_s, detectors = self._driver.step, len(self._names) or self._driver.detectors
        dwell_s = max(math.ceil(dwell_s / step_s - 1e-9), 1) * step_s
        wanted = "the count" if detectors == 1 else "both counts, plus then minus"
        if self._names:
            wanted = "the coincidences" if detectors == 1 else f"the counts {' '.join(self._names)}"

        def read(typed: str) -> tuple[int, ...]:
            words = re.split(r"[\s;]+|,\s*", typed)
            if len(words) != detectors or not all(re.fullmatch("[0-9]{1,15}", w) for w in words):
                raise ValueError(f"{typed[:40]!r} is not {wanted}, in digits alone.")
            return tuple(map(int, words))

        prompt = f"Count for {dwell_s:g} s, and type {wanted}: "
        counts = self._person.answer(prompt, read, lambda each: " and ".join(map(str, each)))
        wait(0)
        return Tally(dwell_s, counts, names=self._names)
