"""What geared stages share: they take seconds to turn, need homing, and must be stopped."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field

from labseq.drivers.clock import WallClock
from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.rotators.base import RotatorDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Pair, Radians, in_unit

FIRST_PAUSE_S = 0.02
LONGEST_PAUSE_S = 0.8
STOPPING_S = 5.0

# The upper limits refuse a bare number that was meant in degrees.
Speed = Annotated[float, Field(ge=math.radians(0.1), le=math.tau), in_unit("rad/s")]
Acceleration = Annotated[float, Field(ge=math.radians(0.1), le=5 * math.tau), in_unit("rad/s^2")]


def _wide_enough(travel_rad: tuple[float, float]) -> tuple[float, float]:
    low, high = map(math.degrees, travel_rad)
    if not 180 <= round(high - low, 6) <= 3600:
        raise ValueError(
            f"{low:g} to {high:g} deg is not between half a turn and ten turns; "
            'write the limits as ["-165 deg", "165 deg"].'
        )
    return travel_rad


Travel = Annotated[tuple[Radians, Radians], Pair, AfterValidator(_wide_enough)]


@dataclass(frozen=True)
class Motion:
    """A stage speeds up, cruises if there is room, and slows down."""

    speed_rad_per_s: float = math.radians(10)
    acceleration_rad_per_s2: float = math.radians(10)

    def duration_s(self, angle_rad: float) -> float:
        if angle_rad == 0:
            return 0.0
        peak = min(self.speed_rad_per_s, math.sqrt(abs(angle_rad) * self.acceleration_rad_per_s2))
        return abs(angle_rad) / peak + peak / self.acceleration_rad_per_s2


class Stage(ABC):
    """A subclass speaks the protocol, and calls `_travel` for each move."""

    grace_s = 60.0  # beyond twice the expected time, since the controller may be set to be slow

    def __init__(self, motion: Motion | None, clock: Clock | None) -> None:
        self._motion = motion or Motion()
        self._clock = clock or WallClock()
        self._may_be_moving = True

    @abstractmethod
    def identify(self) -> str:
        """Ask for the identity, reading past any late replies."""

    @abstractmethod
    def set_up(self) -> None:
        """Make a stage that is still ready to be homed or moved."""

    @abstractmethod
    def needs_homing(self) -> bool: ...

    @abstractmethod
    def home(self) -> None: ...

    @abstractmethod
    def is_moving(self) -> bool: ...

    @abstractmethod
    def angle_rad(self) -> float:
        """Raises if the controller has lost its reference, as it does in a power cut."""

    @abstractmethod
    def turn_to(self, angle_rad: float) -> float: ...

    @abstractmethod
    def _request_stop(self) -> None: ...

    def stop(self) -> None:
        """Bring the stage to rest, unless it is known to be."""
        if self._may_be_moving:
            self._request_stop()
            self._wait_until(lambda: not self.is_moving(), STOPPING_S)

    def _keep_alive(self) -> None:  # noqa: B027 - most controllers need nothing
        """Called at least once a second during a move."""

    def _travel(
        self, start: Callable[[], None], has_ended: Callable[[], bool], turn_rad: float | None
    ) -> None:
        """Start a move and see it out. The turn is None for homing, whose way is not known."""
        self._may_be_moving = True
        due_s = self._clock.now_s() + self._motion.duration_s(turn_rad or 0.0) + FIRST_PAUSE_S
        start()
        pauses = math.ceil((due_s - self._clock.now_s()) / LONGEST_PAUSE_S)
        for left in range(pauses, 0, -1):
            self._clock.sleep(max(0.0, due_s - self._clock.now_s()) / left)
            self._keep_alive()
        longest_s = self._motion.duration_s(2 * math.tau if turn_rad is None else turn_rad)
        self._wait_until(has_ended, longest_s + self.grace_s)

    def _wait_until(self, has_ended: Callable[[], bool], limit_s: float) -> None:
        deadline_s, pause_s = self._clock.now_s() + limit_s, FIRST_PAUSE_S
        while not has_ended():
            if self._clock.now_s() > deadline_s:
                raise InstrumentError(f"it still reports moving after {limit_s:.0f} s more")
            self._clock.sleep(pause_s)
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)
        self._may_be_moving = False


class StageDriver(RotatorDriver, VisaDriver):
    remedy = "check its power, its port and its cables, and that the stage turns freely"
    connection_keys = VisaDriver.connection_keys | {"speed", "acceleration", "travel"}
    stop_purpose: ClassVar[str] = "stop turning"

    speed: Speed
    acceleration: Acceleration
    travel: Travel | None = None
    home: bool = True

    @abstractmethod
    def connect(self, station: Station) -> Stage:
        """Open the line, and make the instrument."""

    @property
    @abstractmethod
    def move_overhead_s(self) -> float:
        """The time that the messages of one move take."""

    def open(self, station: Station) -> Stage:
        stage = self.connect(station)
        station.identify(self, stage.identify())
        station.on_close(self, self.stop_purpose, stage.stop)
        stage.stop()
        needs_homing = stage.needs_homing()
        if needs_homing and not self.home:
            raise Unavailable(
                f"The {self.label} is not homed, so its readings mean nothing; home it with its "
                "own software, or set home = true in the bench file."
            )
        stage.set_up()
        if needs_homing:
            stage.home()
        return stage

    @property
    def motion(self) -> Motion:
        return Motion(self.speed, self.acceleration)

    def move_s(self, angle_rad: float) -> float:
        return self.motion.duration_s(angle_rad) + FIRST_PAUSE_S + self.move_overhead_s

    @property
    def travel_rad(self) -> tuple[float, float] | None:
        return self.travel
