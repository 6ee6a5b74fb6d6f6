"""The mechanics of a geared rotation stage with an incremental encoder."""

import math
from collections.abc import Callable

from labseq.mock_instruments.emulator import Emulator
from labseq.mock_instruments.physics.base import Actuator

FIRST_ANGLE_DEG = 30.0  # where a stage stands when the bench is switched on


class Stage:
    """Readings count from wherever it stood at power-on, until it is homed."""

    def __init__(self, controller: Emulator, plate: Actuator) -> None:
        self._controller = controller
        self._plate = plate
        self._moves = 0
        plate.ramp(controller.now_s, math.radians(FIRST_ANGLE_DEG))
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
        return math.degrees(self._plate.at(self._controller.now_s))

    def halt(self) -> None:
        self._moves += 1
        self._plate.ramp(self._controller.now_s, math.radians(self._true_deg))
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
        self._turn(-(round(self._true_deg, 6) % 360), speed, acceleration, found)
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

        target_rad = math.radians(self._true_deg + turn_deg)
        self._plate.ramp(self._controller.now_s, target_rad, duration_s)
        self._controller.after(duration_s, arrive)
