"""An optic in a rotation mount, which reaches every position from one side.

That makes the backlash of its gears a part of its zero.
"""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from labseq.drivers.driver import Driven
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.rotators.base import LANDING_RAD, RotatorDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Pair, Radians

__all__ = ["CREEP_RAD", "LANDING_RAD", "Angle", "Mount", "MountTable"]

CREEP_RAD = math.radians(0.05)
_STILL_RAD = math.radians(0.002)  # a turn back by less is below any mount's step
_SENSES = {"rising": 1, "falling": -1, "any": 0}


def _within_a_turn(angle_rad: float) -> float:
    if abs(angle_rad) > math.tau:
        raise ValueError(
            f'{angle_rad:g} rad is more than a turn; for degrees, write "{angle_rad:g} deg".'
        )
    return angle_rad


Angle = Annotated[Radians, AfterValidator(_within_a_turn)]
Slight = Annotated[Radians, Field(ge=-0.1, le=0.1)]


class MountTable(Driven):
    instrument: RotatorDriver
    zero: Angle = 0.0  # the mount's reading when the optic's axis lies along the "+" polarisation
    sign: Literal[1, -1] = 1
    uncertainty: Annotated[Angle, Field(ge=0)] = 0.0
    approach: Literal["rising", "falling", "any"] = "rising"  # the readings, as a move ends
    overshoot: Annotated[Angle, Field(gt=0, le=math.radians(10))] = math.radians(1.5)
    tour: Literal["auto", "always", "never"] = "auto"
    # A calibration measures these three. The errors are added to a reading α: each row multiplies
    # (cos kα, sin kα), for k from 1.
    errors: Annotated[tuple[Annotated[tuple[Slight, Slight], Pair], ...], Field(max_length=8)] = ()
    irregularity: Annotated[Slight, Field(ge=0)] | None = None  # the rms that they leave
    repeatability: Annotated[Slight, Field(ge=0)] | None = None  # the sd of a landing

    later_keys = frozenset(
        {"approach", "overshoot", "tour", "errors", "irregularity", "repeatability"}
    )

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        """A person reads the dial itself, and tours only on request."""
        own = super().arrange(table)
        is_by_hand = own["instrument"].driver.startswith("by-hand")
        return ({"approach": "any", "tour": "never"} if is_by_hand else {}) | own

    @property
    def sense(self) -> int:
        """The sign of a change of reading that needs no turning back; 0 if either will do."""
        return _SENSES[self.approach]

    @property
    def turns_fully(self) -> bool:
        low_rad, high_rad = self.instrument.travel_rad or (0.0, math.tau)
        return high_rad - low_rad > math.tau - 1e-6

    def error_rad(self, reading_rad: float) -> float:
        return sum(
            a * math.cos(k * reading_rad) + b * math.sin(k * reading_rad)
            for k, (a, b) in enumerate(self.errors, start=1)
        )

    def angle_at(self, reading_rad: float) -> float:
        return self.sign * (reading_rad + self.error_rad(reading_rad) - self.zero)


class Mount:
    """Angles are the optic's own: counted from `zero`, in the sense of `sign`."""

    def __init__(self, table: MountTable, station: Station) -> None:
        self._table = table
        self._driver = table.instrument
        self.label = self._driver.label
        self._is_taken_up = not table.sense  # nobody knows from which side it last came
        with self._driver.blamed():
            self._rotator = self._driver.open(station)
            self.reading_rad = self._rotator.angle_rad()  # NaN while the mount cannot tell

    @property
    def is_placed(self) -> bool:
        return math.isfinite(self.reading_rad)

    @property
    def angle_rad(self) -> float:
        return self._table.angle_at(self.reading_rad)

    @property
    def nearest_angle_rad(self) -> float:
        """The one that is quickest to reach from the proper side."""
        table = self._table
        ahead_rad = 0.0 if self._is_taken_up else table.sense * table.overshoot
        return table.angle_at(self.reading_rad + ahead_rad)

    def turn_to(self, angle_rad: float, period_rad: float) -> float:
        """Go to the quickest angle that acts like `angle_rad`, and return the one reached."""
        table = self._table
        wanted_rad = table.zero + table.sign * angle_rad
        from_rad = self.reading_rad if self.is_placed else period_rad / 2
        nearest_rad = from_rad + math.remainder(wanted_rad - from_rad, period_rad)
        low_rad, high_rad = self._driver.travel_rad or (-math.inf, math.inf)
        if self._driver.travel_rad:
            nearest_rad += period_rad * max(0, math.ceil((low_rad - nearest_rad) / period_rad))
            nearest_rad -= period_rad * max(0, math.ceil((nearest_rad - high_rad) / period_rad))
        further_rad = nearest_rad + table.sense * period_rad
        # Some mounts take the shorter way round, so half a turn is the most that is sure to go on.
        can_go_on = low_rad <= further_rad <= high_rad and abs(further_rad - from_rad) < 3.1
        is_quicker = can_go_on and self._time_s(further_rad) < self._time_s(nearest_rad)
        target_rad = further_rad if is_quicker else nearest_rad
        self.approach(self.within_travel(target_rad - table.error_rad(target_rad)))
        return self.angle_rad

    def approach(self, target_rad: float, sense: int | None = None) -> None:
        """Go to a reading, turning back beyond it first if need be."""
        own = self._table.sense
        if (own if sense is None else sense) and (sense or self._must_turn_back(target_rad)):
            beyond_rad = target_rad - (sense or own) * self._table.overshoot
            self.turn_to_reading(self.within_travel(beyond_rad))
        self.turn_to_reading(target_rad)
        self._is_taken_up = not (own and sense == -own)

    def _must_turn_back(self, target_rad: float) -> bool:
        way_rad = target_rad - self.reading_rad
        if self._driver.travel_rad is None:
            way_rad = math.remainder(way_rad, math.tau)
        least_rad = -_STILL_RAD if self._is_taken_up else 0.9 * self._table.overshoot
        return not self._table.sense * way_rad >= least_rad

    def _time_s(self, target_rad: float) -> float:
        driver, overshoot_rad = self._driver, self._table.overshoot
        way_rad = abs(target_rad - self.reading_rad) if self.is_placed else 0.0
        if not self._must_turn_back(target_rad):
            return driver.move_s(way_rad)
        return driver.move_s(way_rad + overshoot_rad) + driver.rest_s + driver.move_s(overshoot_rad)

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
        self._is_taken_up = not self._table.sense
        with self._driver.blamed():
            self.reading_rad = self._rotator.turn_to(target_rad)
            _expect(self.reading_rad, target_rad, self._driver.landing_rad)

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
