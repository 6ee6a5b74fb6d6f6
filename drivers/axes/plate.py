"""One turning optic, which reaches the equator: a half-wave plate or a polariser."""

import math
from collections.abc import Mapping
from typing import ClassVar

from labseq.drivers.axes.mount import Mount, MountTable
from labseq.drivers.axes.steered import Axis, SteeredAxisTable
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.interfaces import Direction, Traits
from labseq.drivers.station import Station


class PlateTable(MountTable, SteeredAxisTable):
    phase_per_angle: ClassVar[int]

    def open(self, station: Station) -> "PlateAxis":
        return PlateAxis(self, station)

    @property
    def uncertainty_rad(self) -> float:
        return self.phase_per_angle * self.uncertainty

    @property
    def rest_s(self) -> float:
        return self.instrument.rest_s

    @property
    def first_move_s(self) -> float:
        return 0.0  # a run starts where the plate stands

    @property
    def step_rad(self) -> float:
        return self.phase_per_angle * float(getattr(self.instrument, "step", 0.0))

    @property
    def check_s(self) -> float:
        return self.instrument.query_s

    def move_s(self, phase_rad: float) -> float:
        return self.instrument.move_s(phase_rad / self.phase_per_angle)


class HalfWavePlate(PlateTable):
    physics = "labseq.mock_instruments.physics.plates:HalfWavePlateOptics"
    phase_per_angle = 4


class Polariser(PlateTable):
    physics = "labseq.mock_instruments.physics.plates:PolariserOptics"
    phase_per_angle = 2

    def traits(self, counter: CounterDriver) -> Traits:
        if counter.detectors != 1:
            raise ValueError("a polariser has one output; set detectors = 1 in [counter].")
        return super().traits(counter)


class PlateAxis(Axis):
    def __init__(self, table: PlateTable, station: Station) -> None:
        self.mount = Mount(table, station)
        self.mounts = (self.mount,)
        self._gear = table.phase_per_angle

    @property
    def resting(self) -> Direction | None:
        return self._direction if self.mount.is_placed else None

    @property
    def positions(self) -> Mapping[str, float]:
        return {"plate (deg)": math.degrees(self.mount.reading_rad)}

    def point(self, direction: Direction) -> Direction:
        self.mount.turn_to(direction.azimuth_rad / self._gear, math.tau / self._gear)
        return self._direction

    @property
    def _direction(self) -> Direction:
        return Direction(self._gear * self.mount.angle_rad % math.tau)

    def check(self) -> None:
        self.mount.check()
