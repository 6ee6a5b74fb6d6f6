"""A quarter-wave plate, then a half-wave plate, then a splitter: any direction on the sphere.

With the plates at q and h, the "+" direction has the azimuth 2q and the latitude 2q − 4h.
"""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from labseq.drivers.axes.mount import Mount, MountTable
from labseq.drivers.axes.steered import Axis, SteeredAxisTable
from labseq.drivers.interfaces import Direction, Optic
from labseq.drivers.station import Station
from labseq.drivers.tables import Number

PERIOD_RAD = math.pi / 2  # of either plate, provided that the half-wave plate is set last


class RetarderTable(MountTable):
    retardance_uncertainty: Annotated[Number, Field(ge=0, le=0.1)] = 0.0  # in waves


class PlatePair(SteeredAxisTable):
    physics = "labseq.mock_instruments.physics.plates:PlatePairOptics"

    quarter: RetarderTable
    half: RetarderTable

    def open(self, station: Station) -> "PairAxis":
        return PairAxis(self, station)

    @property
    def reaches_sphere(self) -> bool:
        return True

    @property
    def uncertainty_rad(self) -> float:
        """The worst case. The quarter-wave plate's angle enters azimuth and latitude alike."""
        angles_rad = math.hypot(2, 2) * self.quarter.uncertainty + 4 * self.half.uncertainty
        waves = self.quarter.retardance_uncertainty + self.half.retardance_uncertainty
        return angles_rad + math.tau * waves

    @property
    def optic(self) -> Optic:
        mounts, half = (self.quarter, self.half), self.half

        def joint_rad(quarter_rad: float | None, half_rad: float | None) -> float | None:
            if quarter_rad is None or half_rad is None:
                return None
            return math.hypot(2 * quarter_rad, 2 * quarter_rad, 4 * half_rad)

        tours = [mount.tour for mount in mounts if mount.tour != "auto"]
        return Optic(
            4 if all(mount.turns_fully for mount in mounts) else 1,
            half.sign * (half.sense or 1),
            None,
            joint_rad(self.quarter.irregularity, half.irregularity),
            joint_rad(self.quarter.repeatability, half.repeatability),
            min(tours, default="auto"),
            lap_s=self.quarter.instrument.move_s(PERIOD_RAD)
            + 2 * half.instrument.move_s(math.pi / 4),
        )

    @property
    def check_s(self) -> float:
        return self.quarter.instrument.query_s + self.half.instrument.query_s

    def move_s(self, phase_rad: float) -> float:
        quarter_s = self.quarter.instrument.move_s(math.remainder(phase_rad / 2, PERIOD_RAD))
        return quarter_s + self.half.instrument.move_s(math.remainder(phase_rad / 4, PERIOD_RAD))


class PairAxis(Axis):
    def __init__(self, table: PlatePair, station: Station) -> None:
        self.mounts = Mount(table.quarter, station), Mount(table.half, station)

    @property
    def positions(self) -> Mapping[str, float]:
        quarter_deg, half_deg = (math.degrees(mount.reading_rad) for mount in self.mounts)
        return {"quarter (deg)": quarter_deg, "half (deg)": half_deg}

    def point(self, direction: Direction) -> Direction:
        quarter, half = self.mounts
        lap = direction.lap
        # Either plate goes once round in four laps, so that each direction meets all its errors.
        period_rad, lap_rad = (PERIOD_RAD, 0.0) if lap is None else (math.tau, lap * PERIOD_RAD)
        meridian_rad = 2 * quarter.turn_to(direction.azimuth_rad / 2 + lap_rad, period_rad)
        # On the opposite meridian, the way to the same direction leads over the pole.
        outwards = math.sin(direction.polar_rad) * math.cos(direction.azimuth_rad - meridian_rad)
        half_rad = (meridian_rad - math.atan2(math.cos(direction.polar_rad), outwards)) / 4
        usual_rad = direction.azimuth_rad / 4 + lap_rad
        half_rad = usual_rad + math.remainder(half_rad - usual_rad, PERIOD_RAD)
        latitude_rad = meridian_rad - 4 * half.turn_to(half_rad, period_rad)
        outwards, upwards = math.cos(latitude_rad), math.sin(latitude_rad)
        azimuth_rad = meridian_rad + (math.pi if outwards < 0 else 0)
        polar_rad = math.atan2(abs(outwards), upwards)
        if lap is None:
            return Direction(azimuth_rad % math.tau, polar_rad)
        off_rad = math.remainder(azimuth_rad - direction.azimuth_rad, math.tau)
        return Direction.unwrapping((direction.unwrapped_rad + off_rad) % (4 * math.tau), polar_rad)

    def check(self) -> None:
        for mount in self.mounts:
            mount.check()
