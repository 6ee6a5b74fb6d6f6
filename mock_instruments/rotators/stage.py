"""The mechanics of a geared stage with an incremental encoder.

A linear stage is the same with millimetres in place of degrees, and its actuator holds metres.
"""

import math
from collections.abc import Callable

from labseq.mock_instruments.emulator import Emulator
from labseq.mock_instruments.physics.base import Actuator

FIRST_ANGLE_DEG = 30.0  # where a stage stands when the bench is switched on
FIRST_POSITION_MM = 3.0
TURNING_PACE = 20.0, 80.0  # of a Newport stage, in deg/s and deg/s²; assumed
LINEAR_PACE = 2.0, 8.0  # in mm/s and mm/s²; assumed


class Stage:
    """Readings count from wherever it stood at power-on, until it is homed."""

    def __init__(self, controller: Emulator, plate: Actuator, *, linear: bool = False) -> None:
        self._controller = controller
        self._plate = plate
        self._moves = 0
        self.linear = linear
        plate.ramp(controller.now_s, self._in_si(FIRST_POSITION_MM if linear else FIRST_ANGLE_DEG))
        self.power_on()

    def power_on(self) -> None:
        self.halt()
        self.homed = self.stalled = False
        self._origin_deg = self._true_deg

    @property
    def reading_deg(self) -> float:
        return self._true_deg - self._origin_deg

    @property
    def _true_deg(self) -> float:
        value = self._plate.at(self._controller.now_s)
        return 1e3 * value if self.linear else math.degrees(value)

    def _in_si(self, value: float) -> float:
        return value / 1e3 if self.linear else math.radians(value)

    @property
    def newport_pace(self) -> tuple[float, float]:
        return LINEAR_PACE if self.linear else TURNING_PACE

    def halt(self) -> None:
        self._moves += 1
        self._plate.ramp(self._controller.now_s, self._in_si(self._true_deg))
        self.heading = 0  # the sign of the motion
        self.homing = False

    def move_to(
        self, reading_deg: float, speed: float, acceleration: float, then: Callable[[], None]
    ) -> None:
        """Speeds are in degrees and seconds. `then` runs at the end, unless the move is halted."""
        rng, turn_deg = self._controller.site.rng, reading_deg - self.reading_deg
        self.stalled = self._controller.strikes("stall")
        if self.stalled:
            turn_deg *= rng.uniform(0, 0.9)
        elif self._controller.strikes("misposition"):
            turn_deg += rng.choice([-1, 1]) * rng.uniform(1, 20)
        self._turn(turn_deg, speed, acceleration, then)

    def home(self, speed: float, acceleration: float, then: Callable[[], None]) -> None:
        """Turn backwards to the home mark, which can be nearly a full turn away."""

        def found() -> None:
            self._origin_deg, self.homed = self._true_deg, True
            then()

        self.homed = self.stalled = False
        way_deg = self._true_deg if self.linear else round(self._true_deg, 6) % 360
        self._turn(-way_deg, speed, acceleration, found)
        self.homing = True

    def _turn(
        self, turn_deg: float, speed: float, acceleration: float, then: Callable[[], None]
    ) -> None:
        self.halt()
        self.heading, move = -1 if turn_deg < 0 else 1, self._moves
        if speed <= 0 or acceleration <= 0:
            return  # it reports moving, and stands still
        if abs(turn_deg) > speed**2 / acceleration:
            duration_s = abs(turn_deg) / speed + speed / acceleration
        else:
            duration_s = 2 * math.sqrt(abs(turn_deg) / acceleration)

        def arrive() -> None:
            if move == self._moves:
                self.halt()
                then()

        target_rad = self._in_si(self._true_deg + turn_deg)
        self._plate.ramp(self._controller.now_s, target_rad, duration_s)
        self._controller.after(duration_s, arrive)
