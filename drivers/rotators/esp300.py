"""Newport ESP100, ESP300 and ESP301. Checked against an emulator only, not on hardware."""

import math
import warnings
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field
from pymeasure.instruments.newport.esp300 import ESP300, AxisError, GeneralError

from labseq.drivers.identities import unwanted
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable, patience
from labseq.drivers.rotators.stage import Acceleration, Motion, Speed, Stage, StageDriver
from labseq.drivers.station import Station
from labseq.drivers.waiting import read_until

LINE: dict[str, Any] = {"read_termination": "\r\n", "write_termination": "\r"}
MOST_OLD_ERRORS = 20
LIMIT_ERRORS = range(4, 8)
HOMING_ABORTED = 20
HOME_MODES = {"switch-and-index": 1, "switch": 2}
AFTER_A_LIMIT_S = 6.0  # it says nothing for 2 to 5 s after a stage hits a limit switch


class ESP300Stage(Stage):
    """One axis of PyMeasure's ESP300, whose methods for all axes at once send queries it lacks."""

    def __init__(
        self,
        controller: ESP300,
        axis: int = 1,
        trusted: bool = False,
        motion: Motion | None = None,
        clock: Clock | None = None,
        home_mode: str = "switch-and-index",
        units: str = "degree",
    ) -> None:
        super().__init__(motion, clock)
        self._controller = controller
        self._number = axis
        self._axis = (controller.x, controller.y, controller.phi)[axis - 1]
        self._trusted = trusted
        self._units = units
        self._home_mode = HOME_MODES[home_mode]
        self._angle_rad = 0.0  # as last read

    def identify(self) -> str:
        """Every other reply is a number, so this one shows replies that are out of step."""
        reply = self._ask_version()
        if not reply.startswith(("ESP10", "ESP30")):
            raise unwanted(reply, "ESP controller", self._ask_version)
        if reply.startswith("ESP10") and self._number != 1:
            raise Unavailable(f"An ESP100 has no axis {self._number}; set axis = 1.")
        return f"Newport {reply}, axis {self._number}"

    def _ask_version(self) -> str:
        self._controller.write("VE?")
        return read_until(self._controller.read, lambda reply: not _is_number(reply)).strip()

    def needs_homing(self) -> bool:
        """The controller does not say. But it wakes up with its motors off."""
        return not (self._trusted and self._flag("enabled"))

    def set_up(self) -> None:
        if (units := self._axis.units) != self._units:
            raise Unavailable(
                f"Axis {self._number} of the ESP300 counts in {units}s; name the axis of the "
                f"right stage, and set its units to {self._units}s on the controller."
            )
        for _ in range(MOST_OLD_ERRORS):
            if self._controller.error == 0:
                break
        self._axis.enable()

    def is_moving(self) -> bool:
        return not self._flag("motion_done")

    def home(self) -> None:
        self._move(lambda: self._axis.home(self._home_mode), None)
        self.angle_rad()

    def angle_rad(self) -> float:
        self._angle_rad = math.radians(float(self._axis.position))
        if not self._flag("enabled"):
            raise InstrumentError("its motor is off")
        return self._angle_rad

    def turn_to(self, angle_rad: float) -> float:
        def start() -> None:
            self._axis.write(f"PA{math.degrees(angle_rad):.4f}")  # `position` keeps six digits

        self._move(start, angle_rad - self._angle_rad)
        return self.angle_rad()

    def _move(self, start: Callable[[], None], turn_rad: float | None) -> None:
        with patience(self._controller.adapter, AFTER_A_LIMIT_S):
            self._travel(start, lambda: not self.is_moving(), turn_rad)
            self._check_error()

    def _request_stop(self) -> None:
        self._axis.write("ST")

    def _flag(self, name: str) -> bool:
        value = getattr(self._axis, name)
        if not isinstance(value, bool):  # PyMeasure passes on what it cannot read
            raise InstrumentError(f"unexpected reply {str(value)[:40]!r}")
        return value

    def _check_error(self) -> None:
        """Read `error`, because `errors` fails on a code that PyMeasure does not list."""
        axis, code = divmod(int(self._controller.error), 100)
        if axis or code:
            text = (
                AxisError.MESSAGES.get(f"{code:02}")
                if axis
                else GeneralError.MESSAGES.get(str(code))
            )
            advice = "; set travel to its limits" if axis and code in LIMIT_ERRORS else ""
            if axis and code == HOMING_ABORTED:
                advice = '; if its encoder has no index, set home_mode = "switch"'
            raise InstrumentError(
                f"it reports error {100 * axis + code}, {(text or 'unknown').lower()}{advice}"
            )


def _is_number(reply: str) -> bool:
    return reply.strip().replace(".", "").lstrip("+-").isdigit()


class ESP300Driver(StageDriver):
    emulator = "labseq.mock_instruments.rotators.esp300:ESP300Emulator"
    connection_keys = StageDriver.connection_keys | {"axis"}
    later_keys = frozenset({"home_mode"})
    axis_units: ClassVar[str] = "degree"  # as PyMeasure spells them

    axis: Annotated[int, Field(ge=1, le=3)] = 1
    baud_rate: Annotated[int, Field(ge=300)] = 19200
    home_mode: Literal["switch-and-index", "switch"] = "switch-and-index"
    speed: Speed = math.radians(20)
    acceleration: Acceleration = math.radians(80)

    @property
    def label(self) -> str:
        return f"{super().label}, axis {self.axis}"

    def connect(self, station: Station) -> ESP300Stage:
        link = station.link(self, **LINE, asrl={"baud_rate": self.baud_rate})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "It is not known whether", FutureWarning)
            controller = ESP300(link)
        return ESP300Stage(
            controller,
            self.axis,
            not self.home,
            self.motion,
            station.clock,
            self.home_mode,
            self.axis_units,
        )

    @property
    def move_overhead_s(self) -> float:
        return 3 * self.query_s

    @property
    def query_s(self) -> float:
        return 0.004 + 22 * 10 / self.baud_rate
