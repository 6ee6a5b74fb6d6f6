"""What an axis asks of the source that drives a phase shifter."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Protocol

from pydantic import field_validator

from labseq.drivers.driver import VisaDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake

Range = tuple[float, float]


class Source(Protocol):
    """A level is what the phase follows: volts, a heater's watts, or a property's own unit."""

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        """Go as near to `level` as the limits allow, `settle`, and return the level reached."""
        ...

    def check(self) -> None:
        """Raise unless the output is still as `apply` left it."""
        ...


class ShifterDriver(VisaDriver):
    role = "phase shifter"
    hysteretic: ClassVar[bool] = False  # what it usually drives remembers where it has been
    settlings: ClassVar[int] = 1  # in a typical `Source.apply`

    limits: Range  # a subclass gives them their unit

    @field_validator("limits")
    @classmethod
    def _low_then_high(cls, limits: Range) -> Range:
        if limits[0] >= limits[1]:
            raise ValueError(f"{limits[0]:g} is not below {limits[1]:g}; write [lowest, highest].")
        return limits

    @abstractmethod
    def open(self, station: Station) -> Source: ...

    @property
    def level_unit(self) -> str:
        return "V"

    @property
    def reach(self) -> Range:
        """The levels that the limits allow."""
        return self.limits

    @property
    @abstractmethod
    def apply_s(self) -> float:
        """The time that `Source.apply` takes beyond settling."""

    @property
    @abstractmethod
    def check_s(self) -> float:
        """The time that `Source.check` takes."""


def check_safe_level(safe: float, limits: Range) -> None:
    if not min(limits[0], 0) <= safe <= max(limits[1], 0):
        raise Mistake(f"safe is {safe:g}; keep it within the limits, or nearer to 0.", "safe")


def nearest_step(value: float, step: float, limits: Range) -> float:
    """Round to an instrument's resolution, inwards where rounding would cross a limit."""
    lowest, highest = math.ceil(round(limits[0] / step, 6)), math.floor(round(limits[1] / step, 6))
    stepped = round(min(max(round(value / step), lowest), highest) * step, 12)
    return min(max(stepped, limits[0]), limits[1])
