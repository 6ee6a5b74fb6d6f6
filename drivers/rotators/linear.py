"""A linear stage on a Newport controller. Checked against an emulator only, not on hardware."""

import math
from typing import Annotated, Literal

from pydantic import Field

from labseq.drivers.rotators.esp300 import ESP300Driver
from labseq.drivers.rotators.smc100 import ConexDriver, SMC100Driver
from labseq.drivers.rotators.stage import Motion, Stage, StageDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import in_unit

# These controllers take the same commands for any stage, with millimetres in place of degrees.
_RAD_PER_M = math.radians(1000)


class LinearStage:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage

    def position_m(self) -> float:
        return self._stage.angle_rad() / _RAD_PER_M

    def stop(self) -> None:
        self._stage.stop()

    def move_to(self, position_m: float) -> float:
        """Move, wait until the stage is still, and return the position that it reports."""
        return self._stage.turn_to(position_m * _RAD_PER_M) / _RAD_PER_M


class LinearDriver(StageDriver):
    remedy = "check its power, its port and its cables, and that the stage moves freely"
    stop_purpose = "stop moving"

    unit: Literal["mm"]
    travel: None = None  # a knob has limits instead
    # The upper limits refuse a bare number that was meant in millimetres.
    speed: Annotated[float, Field(ge=1e-6, le=0.5), in_unit("m/s")] = 2e-3
    acceleration: Annotated[float, Field(ge=1e-6, le=3), in_unit("m/s^2")] = 8e-3

    def open_linear(self, station: Station) -> LinearStage:
        return LinearStage(self.open(station))

    @property
    def motion(self) -> Motion:
        return Motion(self.speed * _RAD_PER_M, self.acceleration * _RAD_PER_M)

    def travel_s(self, distance_m: float) -> float:
        return self.move_s(distance_m * _RAD_PER_M)


class LinearESP300Driver(LinearDriver, ESP300Driver):
    connection_keys = ESP300Driver.connection_keys
    axis_units = "millimeter"


class LinearSMC100Driver(LinearDriver, SMC100Driver):
    connection_keys = SMC100Driver.connection_keys


class LinearConexDriver(LinearDriver, ConexDriver):
    connection_keys = ConexDriver.connection_keys


LINEAR_DRIVERS: dict[type, type[LinearDriver]] = {
    ESP300Driver: LinearESP300Driver,
    SMC100Driver: LinearSMC100Driver,
    ConexDriver: LinearConexDriver,
}
