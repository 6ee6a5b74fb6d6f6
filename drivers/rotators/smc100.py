"""Newport SMC100 and CONEX. Checked against an emulator only, not on hardware."""

import math
import re
from typing import Annotated, Any, ClassVar

from pydantic import Field
from pymeasure.instruments import Instrument
from pyvisa.constants import ControlFlow

from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.rotators.stage import Acceleration, Motion, Speed, Stage, StageDriver
from labseq.drivers.station import Station
from labseq.drivers.waiting import read_until

LINE: dict[str, Any] = {"read_termination": "\r\n", "write_termination": "\r\n"}
SMC100_PORT: dict[str, Any] = {"baud_rate": 57600, "flow_control": ControlFlow.xon_xoff}
CONEX_PORT: dict[str, Any] = {"baud_rate": 921600}
DIGEST_S = 0.06  # after a command that has no reply
QUERY_S = 0.01
ON_TARGET_RAD = math.radians(0.02)

NOT_REFERENCED = range(0x0A, 0x12)
CONFIGURATION = 0x14
IN_MOTION = (0x1E, 0x1F, 0x28, 0x46, 0x47)  # homing, by keypad too; moving; jogging or tracking
READY = range(0x32, 0x39)  # after jogging, and in a CONEX-CC's tracking mode, too
DISABLED = range(0x3C, 0x40)
REFUSALS = {
    "A": "unknown command",
    "C": "bad parameter",
    "D": "not allowed",
    "G": "beyond its limits; set travel to them",
    "H": "not homed",
    "I": "being configured",
    "J": "disabled",
    "K": "already homed",
    "L": "still homing",
    "M": "still moving",
}
_ANY_REPLY = re.compile("[0-9]+(ID|TP|TS|TE)")
_VALUES = {"TP": r"[+-]?[0-9.]+([eE][+-]?[0-9]+)?", "TS": "[0-9A-F]{6}", "TE": "[@A-Z]"}


class SMC100(Stage, Instrument):
    """One controller of a chain. Its speed is left alone, since a CONEX-AGP cannot set one."""

    def __init__(
        self,
        adapter: Any,
        name: str = "Newport SMC100",
        address: int = 1,
        motion: Motion | None = None,
        clock: Clock | None = None,
        **kwargs: Any,
    ) -> None:
        options = LINE | {"asrl": SMC100_PORT} | kwargs
        Instrument.__init__(self, adapter, name, includeSCPI=False, **options)
        Stage.__init__(self, motion, clock)
        self.address = address
        self._angle_rad = 0.0  # as last read

    def identify(self) -> str:
        request = f"{self.address}ID"
        self.write(f"{request}?")
        reply = read_until(
            self.read, lambda reply: reply.startswith(request) or not _ANY_REPLY.match(reply)
        )
        if not reply.startswith(request):
            raise InstrumentError(f"unexpected reply {reply[:40]!r} to 'ID?'")
        return f"{self.name}, stage {reply.removeprefix(request).strip()}"

    def needs_homing(self) -> bool:
        return self._status()[1] in NOT_REFERENCED

    def set_up(self) -> None:
        self._query("TE")  # reading clears an old refusal
        _, state = self._status()
        if state == CONFIGURATION:
            raise Unavailable(
                f"The {self.name} at address {self.address} is being configured; finish that in "
                "Newport's software, or switch it off and on."
            )
        if state in DISABLED:
            self._command("MM1")

    def is_moving(self) -> bool:
        return self._status()[1] in IN_MOTION

    def home(self) -> None:
        """A controller that is already homed refuses, until it is reset."""
        self._travel(lambda: self._command("OR"), self._has_arrived, None)
        self.angle_rad()

    def angle_rad(self) -> float:
        self._read_angle()
        if not self._has_arrived():
            raise InstrumentError("it is moving unasked")
        return self._angle_rad

    def turn_to(self, angle_rad: float) -> float:
        request, turn_rad = f"PA{math.degrees(angle_rad):.4f}", angle_rad - self._angle_rad
        self._travel(lambda: self._write_silent(request), self._has_arrived, turn_rad)
        if abs(self._read_angle() - angle_rad) > ON_TARGET_RAD:
            self._check_obeyed(request)
        return self._angle_rad

    def _read_angle(self) -> float:
        self._angle_rad = math.radians(float(self._query("TP")))
        return self._angle_rad

    def _has_arrived(self) -> bool:
        errors, state = self._status()
        if state in READY or state in IN_MOTION:
            return state in READY
        trouble = "not homed" if state in NOT_REFERENCED else "not ready"
        raise InstrumentError(f"it is {trouble}: state {state:02X}, error bits {errors:04X}")

    def _request_stop(self) -> None:
        self._write_silent("ST")

    def _status(self) -> tuple[int, int]:
        """The error bits and the state."""
        return divmod(int(self._query("TS"), 16), 0x100)

    def _command(self, command: str) -> None:
        self._write_silent(command)
        self._check_obeyed(command)

    def _check_obeyed(self, command: str) -> None:
        """The controller is as silent when it refuses as when it obeys, so ask."""
        if (code := self._query("TE")) != "@":
            raise InstrumentError(f"it refused {command!r}: {REFUSALS.get(code, f'code {code}')}")

    def _write_silent(self, command: str) -> None:
        self.write(f"{self.address}{command}")
        self._clock.sleep(DIGEST_S)

    def _query(self, name: str) -> str:
        request = f"{self.address}{name}"
        reply: str = self.ask(request)
        if not re.fullmatch(request + _VALUES[name], reply):
            raise InstrumentError(f"unexpected reply {reply[:40]!r} to {request!r}")
        return reply.removeprefix(request)


class SMC100Driver(StageDriver):
    emulator = "labseq.mock_instruments.rotators.smc100:SMC100Emulator"
    connection_keys = StageDriver.connection_keys | {"address"}
    port_settings: ClassVar[dict[str, Any]] = SMC100_PORT

    address: Annotated[int, Field(ge=1, le=31)] = 1
    speed: Speed = math.radians(20)
    acceleration: Acceleration = math.radians(80)

    @property
    def label(self) -> str:
        return super().label + (f", address {self.address}" if self.address != 1 else "")

    def connect(self, station: Station) -> SMC100:
        link = station.link(self, **LINE, asrl=self.port_settings)
        return SMC100(link, f"Newport {self.driver}", self.address, self.motion, station.clock)

    @property
    def move_overhead_s(self) -> float:
        return 2 * QUERY_S

    @property
    def query_s(self) -> float:
        return 2 * QUERY_S


class ConexDriver(SMC100Driver):
    port_settings = CONEX_PORT
