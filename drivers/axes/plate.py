"""One turning optic, which reaches the equator: a half-wave plate or a polariser."""

import math
from collections.abc import Mapping
from typing import ClassVar

from labseq.drivers.axes.mount import Mount, MountTable
from labseq.drivers.axes.steered import Axis, SteeredAxisTable
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.interfaces import Direction, Optic, Traits
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake


class PlateTable(MountTable, SteeredAxisTable):
    phase_per_angle: ClassVar[int]

    def open(self, station: Station) -> "PlateAxis":
        return PlateAxis(self, station)

    @property
    def uncertainty_rad(self) -> float:
        return self.phase_per_angle * self.uncertainty

    @property
    def optic(self) -> Optic:
        gear, span_rad = self.phase_per_angle, None
        if not self.turns_fully and (travel_rad := self.instrument.travel_rad):
            ends_rad = travel_rad[0] + self.overshoot, travel_rad[1] - self.overshoot
            low_rad, high_rad = sorted(gear * self.angle_at(end) for end in ends_rad)
            span_rad = low_rad, high_rad
        return Optic(
            gear,
            self.sign * (self.sense or 1),
            span_rad,
            None if self.irregularity is None else gear * self.irregularity,
            None if self.repeatability is None else gear * self.repeatability,
            self.tour,
        )

    @property
    def rest_s(self) -> float:
        return self.instrument.rest_s

    @property
    def first_move_s(self) -> float:
        """A run starts where the plate stands, once its backlash is taken up."""
        return self.instrument.move_s(self.overshoot) if self.sense else 0.0

    @property
    def step_rad(self) -> float:
        return self.phase_per_angle * self.instrument.step_rad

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
            raise Mistake(
                "a polariser has one output; set detectors = 1 in [counter].",
                "counter",
                "detectors",
            )
        return super().traits(counter)


class PlateAxis(Axis):
    def __init__(self, table: PlateTable, station: Station) -> None:
        self.mount = Mount(table, station)
        self.mounts = (self.mount,)
        self._gear, self._span_rad = table.phase_per_angle, table.optic.span_rad

    @property
    def resting(self) -> Direction | None:
        if not self.mount.is_placed:
            return None
        return Direction.unwrapping(self._gear * self.mount.nearest_angle_rad)

    @property
    def positions(self) -> Mapping[str, float]:
        return {"plate (deg)": math.degrees(self.mount.reading_rad)}

    def point(self, direction: Direction) -> Direction:
        is_picked = direction.lap is not None
        period_rad = math.tau if is_picked else math.tau / self._gear
        phase_rad, span_rad = direction.unwrapped_rad, self._span_rad
        if span_rad and not span_rad[0] <= phase_rad <= span_rad[1]:
            period_rad = math.tau / self._gear
        reached_rad = self._gear * self.mount.turn_to(phase_rad / self._gear, period_rad)
        if not is_picked:
            return Direction(reached_rad % math.tau)
        return Direction.unwrapping(
            reached_rad if span_rad else reached_rad % (self._gear * math.tau)
        )

    def check(self) -> None:
        self.mount.check()
