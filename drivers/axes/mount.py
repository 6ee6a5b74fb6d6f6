"""An optic in a rotation mount, turned by the shortest way and watched while it stands."""

import math
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from labseq.drivers.driver import Driven
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.rotators.base import RotatorDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Radians

LANDING_RAD = math.radians(0.15)  # the landing is recorded, so this only has to catch a failure
CREEP_RAD = math.radians(0.05)


def _within_a_turn(angle_rad: float) -> float:
    if abs(angle_rad) > math.tau:
        raise ValueError(
            f'{angle_rad:g} rad is more than a turn; for degrees, write "{angle_rad:g} deg".'
        )
    return angle_rad


Angle = Annotated[Radians, AfterValidator(_within_a_turn)]


class MountTable(Driven):
    instrument: RotatorDriver
    zero: Angle = 0.0  # the mount's reading when the optic's axis lies along the "+" polarisation
    sign: Literal[1, -1] = 1
    uncertainty: Annotated[Angle, Field(ge=0)] = 0.0


class Mount:
    """Angles are the optic's own: counted from `zero`, in the sense of `sign`."""

    def __init__(self, table: MountTable, station: Station) -> None:
        self._table = table
        self._driver = table.instrument
        self.label = self._driver.label
        with self._driver.blamed():
            self._rotator = self._driver.open(station)
            self.reading_rad = self._rotator.angle_rad()  # NaN while the mount cannot tell

    @property
    def is_placed(self) -> bool:
        return math.isfinite(self.reading_rad)

    @property
    def angle_rad(self) -> float:
        return self._table.sign * (self.reading_rad - self._table.zero)

    def turn_to(self, angle_rad: float, period_rad: float) -> float:
        """Go to the nearest angle that acts like `angle_rad`, and return the one reached."""
        wanted_rad = self._table.zero + self._table.sign * angle_rad
        from_rad = self.reading_rad if self.is_placed else period_rad / 2
        target_rad = from_rad + math.remainder(wanted_rad - from_rad, period_rad)
        if self._driver.travel_rad is not None:
            low_rad, high_rad = self._driver.travel_rad
            target_rad += period_rad * max(0, math.ceil((low_rad - target_rad) / period_rad))
            target_rad -= period_rad * max(0, math.ceil((target_rad - high_rad) / period_rad))
        self.turn_to_reading(target_rad)
        return self.angle_rad

    def within_travel(self, reading_rad: float) -> float:
        """The nearest reading that the mount can reach."""
        low_rad, high_rad = self._driver.travel_rad or (-math.inf, math.inf)
        return min(max(reading_rad, low_rad), high_rad)

    def turn_to_reading(self, target_rad: float) -> None:
        if self.within_travel(target_rad) != target_rad:
            raise ValueError(
                f"The {self._driver.label} cannot reach {math.degrees(target_rad):.1f}°; "
                "widen its travel in the bench file."
            )
        with self._driver.blamed():
            self.reading_rad = self._rotator.turn_to(target_rad)
            landing_rad = getattr(self._driver, "landing_rad", LANDING_RAD)
            _expect(self.reading_rad, target_rad, landing_rad)

    def check(self) -> None:
        if self.is_placed:
            with self._driver.blamed():
                _expect(self._rotator.angle_rad(), self.reading_rad, CREEP_RAD)


def _expect(found_rad: float, expected_rad: float, within_rad: float) -> None:
    if not abs(math.remainder(found_rad - expected_rad, math.tau)) <= within_rad:
        raise InstrumentError(
            f"it stands at {math.degrees(found_rad):.2f}° "
            f"instead of {math.degrees(expected_rad):.2f}°"
        )
