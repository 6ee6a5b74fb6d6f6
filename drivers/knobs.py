"""The `[knobs.NAME]` tables: anything further that can be set to a number."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from labseq.drivers.axes.mount import Angle, Mount, MountTable
from labseq.drivers.driver import Driven, Driver
from labseq.drivers.interfaces import AZIMUTH, POLAR, PORTS, InstrumentError, Knob, is_within
from labseq.drivers.quantities import in_si
from labseq.drivers.rotators.base import RotatorDriver
from labseq.drivers.rotators.linear import LINEAR_DRIVERS, LinearDriver
from labseq.drivers.shifters.base import ShifterDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import (
    Mistake,
    Pair,
    Radians,
    Seconds,
    Table,
    in_unit,
    read_level,
    read_levels,
    refuse_unknown_keys,
)

# A knob's name heads a column of the record.
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_TAKEN = {AZIMUTH, POLAR, *PORTS, "round", "time", "dwell", "moves", "estimate", "log_evidence"}

DELAY = "delay"  # the knob that crosses a Hong-Ou-Mandel dip

Metres = Annotated[float, in_unit("m")]


class _Hardware(NamedTuple):
    set: Callable[[float], float]  # returns the value reached
    check: Callable[[], None]


class KnobTable(Driven):
    """`hold` and `safe` are in the instrument's own unit, and all that is public is in SI units."""

    later_keys = frozenset({"dip_width"})

    hold: float | None = None
    move_time: Seconds | None = None  # an estimate for the policy, never a wait
    dip_width: Annotated[Metres, Field(gt=0, le=0.5)] | None = None  # FWHM, in travel of the stage

    @staticmethod
    def select(table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        driver = Driver.named_in(table)
        if issubclass(driver, RotatorDriver) and "unit" in table:
            return LengthKnob.model_validate(table)
        for role, kind in ((ShifterDriver, LevelKnob), (RotatorDriver, AngleKnob)):
            if issubclass(driver, role):
                return kind.model_validate(table)
        raise Mistake(
            f"{table['driver']!r} drives a {driver.role}, which sets no number; name a source, a "
            'mount or "function".',
            "driver",
        )

    @abstractmethod
    def knob(self, name: str) -> Knob: ...

    @abstractmethod
    def open(self, station: Station) -> _Hardware: ...

    @model_validator(mode="after")
    def _held_within_limits(self) -> Self:
        knob = self.knob("")
        if knob.limits and knob.hold is not None and not is_within(knob.hold, knob.limits):
            raise Mistake("hold lies outside the limits; change one or the other.", "hold")
        if self.dip_width is not None and knob.unit != "m":
            raise Mistake(
                'a dip_width needs a knob that sets a length; add unit = "mm".', "dip_width"
            )
        if self.dip_width is not None and knob.hold is None:
            raise ValueError(
                "hold is missing; set it to your best guess at the dip's centre, which labseq "
                "calibrate then finds."
            )
        return self


class LevelKnob(KnobTable):
    instrument: ShifterDriver
    settling: Seconds = 0.0

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        switches_off = "safe" not in Driver.named_in(table).model_fields
        keys = {key: value for key, value in table.items() if key != "safe" or not switches_off}
        own = super().arrange(keys)
        unit = own["instrument"].level_unit
        if switches_off and read_level("safe", table.get("safe", 0), unit) != 0:
            raise Mistake(
                f"the {table['driver']} is switched off after every run; set safe to 0, or leave "
                "it out.",
                "safe",
            )
        return own | read_levels(own, unit, "hold")

    def knob(self, name: str) -> Knob:
        driver = self.instrument
        (unit, size), (low, high) = in_si(driver.level_unit), driver.reach
        usual_s = driver.apply_s + driver.settlings * self.settling
        hold = None if self.hold is None else self.hold * size
        move_s = usual_s if self.move_time is None else self.move_time
        return Knob(name, unit, (low * size, high * size), hold, move_s)

    def open(self, station: Station) -> _Hardware:
        source, size = self.instrument.open(station), in_si(self.instrument.level_unit)[1]

        def set_level(value: float) -> float:
            return size * source.apply(value / size, lambda: station.clock.sleep(self.settling))

        return _Hardware(set_level, source.check)


class AngleKnob(KnobTable):
    """Its value is the mount's own reading."""

    instrument: RotatorDriver
    limits: Annotated[tuple[Radians, Radians], Pair] | None = None
    hold: Angle | None = None
    safe: Angle | None = None

    @model_validator(mode="after")
    def _limits_fit(self) -> Self:
        travel_rad = self.instrument.travel_rad or (-10 * math.tau, 10 * math.tau)
        low_rad, high_rad = self.limits or travel_rad
        if not travel_rad[0] <= low_rad < high_rad <= travel_rad[1]:
            raise Mistake(
                'the limits do not rise within the travel; write them as ["0 deg", "90 deg"].',
                "limits",
            )
        if self.safe is not None and not is_within(self.safe, (low_rad, high_rad)):
            raise Mistake("safe lies outside the limits; change one or the other.", "safe")
        return self

    def knob(self, name: str) -> Knob:
        driver, limits = self.instrument, self.limits or self.instrument.travel_rad
        if self.move_time is not None:
            return Knob(name, "rad", limits, self.hold, self.move_time)
        least_s = driver.move_s(1e-9)
        return Knob(name, "rad", limits, self.hold, least_s, driver.move_s(1.0) - least_s)

    def open(self, station: Station) -> _Hardware:
        mount = Mount(MountTable.model_construct(instrument=self.instrument), station)

        def turn(angle_rad: float) -> float:
            mount.turn_to_reading(angle_rad)
            return angle_rad + math.remainder(mount.reading_rad - angle_rad, math.tau)

        if (safe_rad := self.safe) is not None:
            purpose = f"turn to {math.degrees(safe_rad):g} deg"
            station.on_close(self.instrument, purpose, lambda: turn(safe_rad))
        return _Hardware(turn, mount.check)


class LengthKnob(KnobTable):
    """A linear stage. Every move ends upwards, so that the play of its screw does not show."""

    instrument: LinearDriver
    limits: Annotated[tuple[Metres, Metres], Pair]
    hold: Metres | None = None
    safe: Metres | None = None
    overshoot: Annotated[Metres, Field(ge=0, le=5e-3)] = 50e-6  # of a move downwards
    landing: Annotated[Metres, Field(gt=0, le=1e-3)] = 2e-6  # a stage further off has failed

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        driver = LINEAR_DRIVERS.get(Driver.named_in(table))
        if driver is None:
            raise Mistake(
                f"the {table['driver']} only turns; leave out unit, or use an ESP300, an SMC100, a "
                'CONEX or "function" for a linear stage.',
                "unit",
            )
        own_keys = cls.model_fields.keys() - {"instrument"}
        refuse_unknown_keys(table, own_keys | driver.model_fields.keys() - {"travel"})
        instrument = driver.model_validate({k: v for k, v in table.items() if k not in own_keys})
        return {k: v for k, v in table.items() if k in own_keys} | {"instrument": instrument}

    @property
    def _reach_m(self) -> tuple[float, float]:
        """The overshoot, too, stays within the limits."""
        return self.limits[0] + self.overshoot, self.limits[1]

    @model_validator(mode="after")
    def _limits_fit(self) -> Self:
        low_m, high_m = self._reach_m
        if not -2 <= low_m < high_m <= 2:
            raise Mistake(
                "the limits do not rise by more than the overshoot, or lie beyond 2 m; write them "
                'as ["0 mm", "25 mm"].',
                "limits",
            )
        if self.safe is not None and not is_within(self.safe, self.limits):
            raise Mistake("safe lies outside the limits; change one or the other.", "safe")
        return self

    def knob(self, name: str) -> Knob:
        if self.move_time is not None:
            return Knob(name, "m", self._reach_m, self.hold, self.move_time)
        travel_s = self.instrument.travel_s
        least_s = 1.5 * travel_s(self.overshoot)  # every other move goes down, and is made in two
        per_m_s = (travel_s(self.overshoot + 1e-3) - travel_s(self.overshoot)) / 1e-3
        return Knob(name, "m", self._reach_m, self.hold, least_s, per_m_s)

    def open(self, station: Station) -> _Hardware:
        stage = self.instrument.open_linear(station)
        here_m, is_taut = stage.position_m(), False

        def expect(found_m: float, wanted_m: float) -> float:
            if not abs(found_m - wanted_m) <= self.landing:
                raise InstrumentError(
                    f"it stands at {1e3 * found_m:.4f} mm instead of {1e3 * wanted_m:.4f} mm"
                )
            return found_m

        def approach(target_m: float) -> float:
            nonlocal here_m, is_taut
            if self.overshoot and here_m > target_m - (0 if is_taut else self.overshoot):
                expect(stage.move_to(target_m - self.overshoot), target_m - self.overshoot)
            here_m, is_taut = expect(stage.move_to(target_m), target_m), True
            return here_m

        def check() -> None:
            expect(stage.position_m(), here_m)

        def park(safe_m: float) -> None:
            stage.stop()  # a run may have ended in the middle of a move
            expect(stage.move_to(safe_m), safe_m)

        if (safe_m := self.safe) is not None:
            station.on_close(self.instrument, f"move to {1e3 * safe_m:g} mm", lambda: park(safe_m))
        return _Hardware(approach, check)


class Knobs(Table):
    """Each key is the name of a knob."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[KnobTable, BeforeValidator(KnobTable.select)]] = Field(
        init=False
    )

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        for name in table:
            if (
                name in _TAKEN
                or not _NAME.fullmatch(name)
                or name.endswith(("_live", "_background"))
            ):
                raise Mistake(
                    f"{name!r} cannot name a knob; use letters, digits and _, and none of the "
                    "names of a record's own columns.",
                    name,
                )
        return table


class Dial:
    """An open knob."""

    def __init__(self, name: str, table: KnobTable, station: Station) -> None:
        self.knob, self._driver = table.knob(name), table.instrument
        self.value: float | None = None  # as reached
        self._asked: float | None = None
        with self._driver.blamed():
            self._hardware = table.open(station)

    def turn_to(self, value: float | None) -> bool:
        """Says whether that took a move. With None it stays where it is."""
        if value is None or value == self._asked:
            return False
        with self._driver.blamed():
            self.value, self._asked = self._hardware.set(value), value
        return True

    def check(self) -> None:
        with self._driver.blamed():
            self._hardware.check()
