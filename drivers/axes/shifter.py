"""A phase shifter, which reaches the equator: a liquid crystal, a piezo or a heater."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from labseq.drivers.axes.curves import Curve, interpolate, power_exponent
from labseq.drivers.axes.steered import Axis, SteeredAxisTable
from labseq.drivers.driver import Driven
from labseq.drivers.interfaces import Direction, Optic, Setting
from labseq.drivers.quantities import in_si
from labseq.drivers.shifters.base import ShifterDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import (
    Pair,
    Radians,
    Seconds,
    Table,
    one_or_pair,
    read_level,
    read_levels,
    refuse_unknown_keys,
)

NO_CURVE = (
    "The phase shifter's curve is not known yet; run labseq calibrate, or give curve with its "
    "half_wave or table in [axis]."
)

Row = Annotated[tuple[float, Radians], Pair]


class ShifterTable(Driven, SteeredAxisTable):
    physics = "labseq.mock_instruments.physics.shifters:ShifterOptics"

    later_keys = frozenset({"knob"})

    instrument: ShifterDriver
    knob: str | None = None  # the instrument is then that knob's, and is listed there
    settling: Annotated[tuple[Seconds, Seconds], one_or_pair("rise, fall")]
    hysteresis: bool = False
    curve: Literal["unknown", "linear", "power", "table"] = "unknown"
    offset: Radians = 0.0
    sign: Literal[1, -1] = 1
    half_wave: Annotated[float, Field(gt=0)] | None = None  # the level that adds π
    table: tuple[Row, ...] = ()
    uncertainty: Annotated[Radians, Field(ge=0)] = 0.0

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Read levels in the driver's unit."""
        if "knob" in table:  # the bench file has lent it the knob's instrument
            refuse_unknown_keys(table, cls.model_fields)
        own = dict(table) if "knob" in table else super().arrange(table)
        unit = own["instrument"].level_unit
        own |= read_levels(own, unit, "half_wave")
        if isinstance(own.get("table"), list):
            own["table"] = [
                [read_level("table", row[0], unit), *row[1:]]
                if row and isinstance(row, list)
                else row
                for row in own["table"]
            ]
        return {"hysteresis": own["instrument"].hysteretic} | own

    def __iter__(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        return (item for item in super().__iter__() if not (self.knob and item[0] == "instrument"))

    def plain(self, *, connections: bool) -> dict[str, Any]:
        return (Table if self.knob else Driven).plain(self, connections=connections)

    @property
    def steered_knob(self) -> str | None:
        return self.knob

    @model_validator(mode="after")
    def _reaches_every_phase(self) -> Self:
        curve = self.known_curve()
        if curve is None:
            return self
        if abs(curve.span_rad) < math.tau - 1e-9:
            raise ValueError(
                f"the curve spans {abs(curve.span_rad):.3f} rad within the limits, and a run needs "
                "a full turn of 6.283 rad; widen the limits if the shifter can take it, or set "
                'curve = "unknown" and run labseq calibrate.'
            )
        if curve.span_rad * self.sign < 0:
            raise ValueError(
                f"the table's phase {'falls' if self.sign > 0 else 'rises'} with the level; "
                f"set sign = {-self.sign}."
            )
        return self

    def known_curve(self) -> Curve | None:
        """None until the file gives the curve's figures. Such a bench can only be calibrated."""
        low, high = self.instrument.reach
        if self.curve == "table" and self.table:
            phase_rad = interpolate(self.table)
            low = max(low, self.table[0][0])
            high = max(low, min(high, self.table[-1][0]))
            return Curve(lambda level: self.offset + phase_rad(level), low, high)
        if self.curve in ("linear", "power") and (half_wave := self.half_wave):
            exponent = power_exponent(self.instrument.level_unit) if self.curve == "power" else 1
            if exponent == 2 and low < 0:
                raise ValueError("a power curve is not monotone through 0; start the limits at 0.")
            return Curve(
                lambda level: self.offset + self.sign * math.pi * (level / half_wave) ** exponent,
                low,
                high,
            )
        return None

    def require_calibrated(self) -> None:
        if self.known_curve() is None:
            raise ValueError(NO_CURVE)

    def open(self, station: Station) -> "ShifterAxis":
        return ShifterAxis(self, station)

    @property
    def uncertainty_rad(self) -> float:
        return self.uncertainty

    @property
    def optic(self) -> Optic | None:
        if (curve := self.known_curve()) is None:
            return None
        low_rad, high_rad = sorted(curve.phase_rad(level) for level in (curve.low, curve.high))
        # A formula's scale multiplies the level. Nothing says about which point a table's does.
        reference_rad = None if self.curve == "table" else self.offset
        return Optic(0, self.sign, (low_rad, high_rad), reference_rad=reference_rad)

    @property
    def first_move_s(self) -> float:
        """It may start from anywhere, so it waits the longer of the two times."""
        return (
            self.move_s(0)
            + self.instrument.settlings * abs(self.settling[1] - self.settling[0]) / 2
        )

    @property
    def check_s(self) -> float:
        return self.instrument.check_s

    def move_s(self, phase_rad: float) -> float:
        """The mean of a rise and a fall, however far."""
        rise_s, fall_s = (
            self.instrument.apply_s + self.instrument.settlings * each for each in self.settling
        )
        return (rise_s + fall_s + (rise_s if self.hysteresis else 0)) / 2


class ShifterAxis(Axis):
    def __init__(self, table: ShifterTable, station: Station) -> None:
        self._table = table
        self._driver = table.instrument
        self._curve = table.known_curve()
        self._clock = station.clock
        self._level: float | None = None  # as last asked for
        self._reached = math.nan
        self._unit, self._si_per_level = in_si(self._driver.level_unit)
        with self._driver.blamed():
            self._source = self._driver.open(station)

    @property
    def positions(self) -> Mapping[str, float]:
        name = self._table.knob or "level"
        return {
            f"{name} ({self._unit})" if self._unit else name: self._reached * self._si_per_level
        }

    def turn(self, setting: Setting) -> Setting:
        knob = self._table.knob
        if knob is None or setting.keys() != {knob}:
            return super().turn(setting)
        return {knob: self.drive(setting[knob] / self._si_per_level) * self._si_per_level}

    def point(self, direction: Direction) -> Direction:
        if self._curve is None:
            raise ValueError(NO_CURVE)
        is_picked = direction.lap is not None
        level = self.drive(self._curve.level(direction.unwrapped_rad, unwrapped=is_picked))
        phase_rad = self._curve.phase_rad(level)
        return Direction.unwrapping(phase_rad) if is_picked else Direction(phase_rad % math.tau)

    def drive(self, level: float) -> float:
        """Go to a level, settle, and return the level reached."""
        if self._table.hysteresis:
            # Keep to one branch of the loop: the one that rises after a full stroke down.
            low, high = self._driver.reach
            if self._level is None:
                self._step(high)
            if self._level is not None and level < self._level:
                self._step(low)
        return self._step(level)

    def check(self) -> None:
        with self._driver.blamed():
            self._source.check()

    def _step(self, level: float) -> float:
        rise_s, fall_s = self._table.settling
        if self._level is None:  # an earlier user may have left it anywhere
            wait_s = max(rise_s, fall_s)
        else:
            wait_s = rise_s if level >= self._level else fall_s
        self._level = level
        with self._driver.blamed():
            self._reached = self._source.apply(level, lambda: self._clock.sleep(wait_s))
        return self._reached
