"""A quarter-wave plate, then a half-wave plate, then a splitter: any direction on the sphere.

With the plates at q and h, the "+" direction has the azimuth 2q and the latitude 2q − 4h.
"""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from labseq.drivers.axes.mount import Mount, MountTable
from labseq.drivers.axes.steered import Axis, SteeredAxisTable
from labseq.drivers.interfaces import Direction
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
        meridian_rad = 2 * quarter.turn_to(direction.azimuth_rad / 2, PERIOD_RAD)
        # On the opposite meridian, the way to the same direction leads over the pole.
        outwards = math.sin(direction.polar_rad) * math.cos(direction.azimuth_rad - meridian_rad)
        latitude_rad = math.atan2(math.cos(direction.polar_rad), outwards)
        latitude_rad = meridian_rad - 4 * half.turn_to(
            (meridian_rad - latitude_rad) / 4, PERIOD_RAD
        )
        outwards, upwards = math.cos(latitude_rad), math.sin(latitude_rad)
        azimuth_rad = meridian_rad + (math.pi if outwards < 0 else 0)
        return Direction(azimuth_rad % math.tau, math.atan2(abs(outwards), upwards))

    def check(self) -> None:
        for mount in self.mounts:
            mount.check()
