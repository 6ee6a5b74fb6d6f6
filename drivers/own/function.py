"""`driver = "function"`: a mount, a source or a counter behind one function of the user's."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.coincidences import CoincidenceDriver, Layout
from labseq.drivers.functions import PATIENCE_S, Call
from labseq.drivers.interfaces import PORTS
from labseq.drivers.link import Unavailable
from labseq.drivers.own.base import OwnDriver, OwnMountDriver
from labseq.drivers.shifters.base import Range, ShifterDriver, check_safe_level
from labseq.drivers.station import Station
from labseq.drivers.tables import Pair, Seconds, read_levels

_CHANNEL = re.compile(r"[A-Za-z][A-Za-z0-9_+-]{0,39}|[+-]{2}")  # it heads a column of the record
_MOST_CHANNELS = 64


class FunctionDriver(OwnDriver):
    remedy = "mend that function, or the instrument behind it"

    call: Call
    timeout: Annotated[Seconds, Field(le=86400)] = PATIENCE_S  # 0 calls it in the run's own thread

    def answer(self, argument: float, lasting_s: float = 0.0) -> Any:
        return self.call(argument, patience_s=self.timeout and self.timeout + lasting_s)

    def reached(self, asked: float) -> float:
        """Call it, and take its word for where it went, if it gives one."""
        answer = self.answer(asked)
        if answer is None:
            return asked
        if not _is_number(answer):
            raise self.refusal(answer, "no finite number; return the value reached, or nothing")
        return float(answer)

    def refusal(self, answer: object, cause: str) -> Unavailable:
        return Unavailable(f"{self.call} returned {answer!r:.60}, which is {cause}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


class FunctionMountDriver(FunctionDriver, OwnMountDriver):
    move_time: Seconds = 0.3

    @property
    def landing_rad(self) -> float:
        return math.radians(2)

    def open(self, station: Station) -> "_Mount":
        station.identify(self, self.call)
        return _Mount(self)


class _Mount:
    def __init__(self, driver: FunctionMountDriver) -> None:
        self._driver, self._angle_rad = driver, math.nan

    def angle_rad(self) -> float:
        return self._angle_rad

    def turn_to(self, angle_rad: float) -> float:
        self._angle_rad = math.radians(self._driver.reached(math.degrees(angle_rad)))
        return self._angle_rad


class FunctionSourceDriver(FunctionDriver, ShifterDriver):
    unit: str = "V"  # the one in which the function takes its value
    limits: Annotated[Range, Pair]
    safe: float | None = None
    move_time: Seconds = 0.01

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        return super().arrange(table) | read_levels(
            table, str(table.get("unit", "V")), "limits", "safe"
        )

    @model_validator(mode="after")
    def _safe_is_within_reach(self) -> Self:
        if self.safe is not None:
            check_safe_level(self.safe, self.limits)
        return self

    @property
    def has_safe_off(self) -> bool:
        return self.safe is not None

    def open(self, station: Station) -> Self:
        station.identify(self, self.call)
        if (safe := self.safe) is not None:
            station.on_close(self, f"return to {safe:g} {self.unit}", lambda: self.answer(safe))
        return self

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        # Twelve digits drop what a change of unit has added, so that 0.3 mm arrives as 0.3.
        reached = self.reached(min(max(float(f"{level:.12g}"), self.limits[0]), self.limits[1]))
        settle()
        return reached

    def check(self) -> None:
        """A function can only be told, not asked."""

    @property
    def level_unit(self) -> str:
        return self.unit

    @property
    def apply_s(self) -> float:
        return self.move_time

    @property
    def check_s(self) -> float:
        return 0.0


class FunctionCounterDriver(FunctionDriver, CoincidenceDriver):
    later_keys = CoincidenceDriver.later_keys

    min_dwell: Annotated[Seconds, Field(gt=0)] = 1e-3
    overhead: Seconds = 0.01  # an estimate of what a call takes beyond counting

    def open(self, station: Station) -> "_Counter":
        station.identify(self, self.call)
        return _Counter(self)

    def open_for(self, station: Station, layout: Layout) -> "_Counter":
        station.identify(self, self.call)
        return _Counter(self, layout)

    @property
    def min_dwell_s(self) -> float:
        return self.min_dwell

    @property
    def overhead_s(self) -> float:
        return self.overhead


class _Counter:
    def __init__(self, driver: FunctionCounterDriver, layout: Layout | None = None) -> None:
        self._driver = driver
        self._promised = tuple(layout.channels) if layout else ()
        self._leading = tuple(layout.counted) if layout else PORTS
        self._names: tuple[str, ...] | None = None

    def count(self, dwell_s: float, wait: Callable[[float], None]) -> Tally:
        driver, dwell_s = self._driver, max(dwell_s, self._driver.min_dwell)
        answer = driver.answer(dwell_s, lasting_s=2 * dwell_s)
        wait(0)  # the function has done the waiting, but the axis is still to be checked
        if isinstance(answer, Mapping):
            names = self._channels(answer)
            counts = [answer[name] for name in names]
        elif len(self._promised) > 1:
            raise self._lacking(answer)
        elif self._promised:
            names, counts = self._promised, [answer]
        else:
            names, counts = (), self._ports(answer)
        for count in counts:
            if not _is_number(count):
                raise driver.refusal(answer, "no count; return whole numbers")
            if count < 0:
                raise driver.refusal(answer, "negative; return raw counts, with nothing taken off")
            if count % 1 or count > 2**53:
                raise driver.refusal(
                    answer, "fractional or huge; return counts, not rates or means"
                )
        return Tally(dwell_s, tuple(map(int, counts)), names=names)

    def _lacking(self, answer: Any) -> Unavailable:
        keys = ", ".join(map(repr, self._promised))
        cause = f"not what this bench counts; return a dictionary with the keys {keys}"
        if "triples" in self._promised:
            cause += ", or add [axis] or [knobs] if the bench is not for g2"
        return self._driver.refusal(answer, cause)

    def _ports(self, answer: Any) -> list[Any]:
        given = answer.tolist() if isinstance(answer, np.ndarray) else answer
        counts = list(given) if isinstance(given, list | tuple) else [given]
        detectors = self._driver.detectors
        if len(counts) != detectors and answer is not None:
            wanted = "a number" if detectors == 1 else "a pair (plus, minus)"
            cause = (
                f"the wrong shape for detectors = {detectors}; return {wanted}, or change that key"
            )
            raise self._driver.refusal(answer, cause)
        return counts

    def _channels(self, answer: Mapping[Any, Any]) -> tuple[str, ...]:
        is_named = all(isinstance(name, str) and _CHANNEL.fullmatch(name) for name in answer)
        if not (is_named and 0 < len(answer) <= _MOST_CHANNELS):
            cause = (
                f"the wrong shape; name 1 to {_MOST_CHANNELS} channels, in letters, digits and _"
            )
            raise self._driver.refusal(answer, cause)
        if not all(name in answer for name in self._promised):
            raise self._lacking(answer)
        ports = [name for name in self._leading if name in answer]
        self._names = self._names or (*ports, *(name for name in answer if name not in ports))
        if answer.keys() != set(self._names):
            raise self._driver.refusal(
                answer, "not of its earlier channels; keep the keys the same"
            )
        return self._names
