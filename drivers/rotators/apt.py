"""Thorlabs APT rotation stages. Checked against an emulator only, not on hardware."""

import contextlib
import math
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import Annotated, Any

import pyvisa
from pydantic import Field
from pymeasure.instruments import Instrument
from pyvisa.constants import ControlFlow, LineState, ResourceAttribute

from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Link
from labseq.drivers.rotators.stage import Acceleration, Motion, Speed, Stage, StageDriver
from labseq.drivers.station import Station

LINE: dict[str, Any] = {"asrl": {"baud_rate": 115200, "flow_control": ControlFlow.rts_cts}}
HOST, UNIT, CHANNEL, HAS_PAYLOAD = 0x01, 0x50, 1, 0x80
ENABLE, RAMPED, HOME_DIRECTION, HOME_SWITCH = 1, 2, 2, 1
HOME_OFFSET_DEG = 4.0
PURGE_S = 0.05
START_S = 1.0  # a stage that has just been told to move may still report standing
LONGEST_PAYLOAD = 255
MOST_UNASKED_MESSAGES = 100
FARTHEST_RAD = 40 * math.tau  # a K10CR1's position overflows 32 bits at 43 turns

IN_MOTION = 0x10 | 0x20 | 0x40 | 0x80 | 0x200  # moving or jogging either way, or homing
HOMED, MOTION_ERROR = 0x400, 0x4000


class Message(IntEnum):
    ASK_INFO = 0x0005
    INFO = 0x0006
    STOP_UPDATES = 0x0012
    START_UP = 0x0018
    FAULT = 0x0080
    FAULT_WITH_TEXT = 0x0081
    SET_ENABLED = 0x0210
    SET_SPEED = 0x0413
    SET_HOMING = 0x0440
    HOME = 0x0443
    HOMED = 0x0444
    MOVE_TO = 0x0453
    MOVED = 0x0464
    STOP = 0x0465
    ASK_STEPPER_STATUS = 0x0480
    ASK_SERVO_STATUS = 0x0490
    KEEP_ALIVE = 0x0492


@dataclass(frozen=True)
class Model:
    name: str
    ask_status: Message  # the reply's number is the next one
    per_deg: float
    per_deg_per_s: float
    per_deg_per_s2: float


MODELS = {
    "K10CR1": Model("K10CR1", Message.ASK_STEPPER_STATUS, 409600 / 3, 7329109, 1502),
    "KDC101": Model("KDC101", Message.ASK_SERVO_STATUS, 1919.6418578623, 42941.66, 14.66),
}


class APTStage(Stage, Instrument):
    """A K10CR1, or a KDC101 that drives a PRM1Z8."""

    grace_s = 5.0  # the driver sets the speed, so it knows how long a move takes

    def __init__(
        self,
        adapter: Any,
        name: str = "Thorlabs APT stage",
        model: str = "K10CR1",
        motion: Motion | None = None,
        clock: Clock | None = None,
        **kwargs: Any,
    ) -> None:
        Instrument.__init__(self, adapter, name, includeSCPI=False, **(LINE | kwargs))
        Stage.__init__(self, motion, clock)
        self._model = MODELS[model]
        self._counts_per_rad = math.degrees(self._model.per_deg)
        self._counts = 0  # as last read
        self._heard: set[int] = set()  # since the last move began

    def identify(self) -> str:
        self._send(Message.ASK_INFO)
        info = self._receive(Message.INFO)
        serial, model, minor, interim, major = struct.unpack_from("<I8s2x3B", info)
        model = model.partition(b"\0")[0].decode("ascii").strip()
        if model != self._model.name:
            raise InstrumentError(f"it is a {model!r}, not a {self._model.name}")
        return f"Thorlabs {model}, serial {serial}, firmware {major}.{interim}.{minor}"

    def set_up(self) -> None:
        """With the speeds that it wakes up with, a unit can report moving and stand still."""
        model, motion = self._model, self._motion
        speed = round(math.degrees(motion.speed_rad_per_s) * model.per_deg_per_s)
        acceleration = round(math.degrees(motion.acceleration_rad_per_s2) * model.per_deg_per_s2)
        homing_speed = min(speed, round(10 * model.per_deg_per_s))
        offset = round(HOME_OFFSET_DEG * model.per_deg)
        self._send(Message.START_UP)
        self._send(Message.SET_ENABLED, CHANNEL, ENABLE)
        self._send_payload(Message.SET_SPEED, "iii", 0, acceleration, speed)
        self._send_payload(
            Message.SET_HOMING, "HHii", HOME_DIRECTION, HOME_SWITCH, homing_speed, offset
        )

    def stop_updates(self) -> None:
        """Other software may have left the unit sending its status ten times a second."""
        self._send(Message.STOP_UPDATES)

    def needs_homing(self) -> bool:
        return not self._read_status() & HOMED

    def is_moving(self) -> bool:
        self._keep_alive()
        return bool(self._read_status() & IN_MOTION)

    def home(self) -> None:
        self._move(Message.HOMED, None)
        self.angle_rad()

    def angle_rad(self) -> float:
        bits = self._read_status()
        if not bits & HOMED:
            raise InstrumentError("it is not homed")
        if bits & IN_MOTION:
            raise InstrumentError("it is moving unasked")
        return self._counts / self._counts_per_rad

    def turn_to(self, angle_rad: float) -> float:
        self._move(Message.MOVED, round(angle_rad * self._counts_per_rad))
        return self.angle_rad()

    def _move(self, done: Message, target: int | None) -> None:
        began_s = self._clock.now_s()

        def start() -> None:
            self._heard.clear()
            if target is None:
                self._send(Message.HOME, CHANNEL)
            else:
                self._send_payload(Message.MOVE_TO, "i", target)

        def has_ended() -> bool:
            self._keep_alive()
            bits = self._read_status()
            if bits & IN_MOTION:
                return False
            has_started = done in self._heard or self._clock.now_s() > began_s + START_S
            if has_started and bits & MOTION_ERROR:
                raise InstrumentError("it reports a motion error")
            return has_started

        turn_rad = None if target is None else (target - self._counts) / self._counts_per_rad
        self._travel(start, has_ended, turn_rad)

    def _request_stop(self) -> None:
        self._send(Message.STOP, CHANNEL, RAMPED)

    def _keep_alive(self) -> None:
        self._send(Message.KEEP_ALIVE)

    def _read_status(self) -> int:
        """Note the position, and return the status bits."""
        self._send(self._model.ask_status, CHANNEL)
        status = self._receive(self._model.ask_status + 1)
        self._counts, bits = struct.unpack_from("<2xi4xI", status)
        return int(bits)

    def _send(self, message: Message, first: int = 0, second: int = 0) -> None:
        self.write_bytes(struct.pack("<HBBBB", message, first, second, UNIT, HOST))

    def _send_payload(self, message: Message, layout: str, *values: int) -> None:
        payload = struct.pack(f"<H{layout}", CHANNEL, *values)
        header = struct.pack("<HHBB", message, len(payload), UNIT | HAS_PAYLOAD, HOST)
        self.write_bytes(header + payload)

    def _receive(self, wanted: int) -> bytes:
        """Read whole messages up to the one wanted, and return its payload."""
        for _ in range(MOST_UNASKED_MESSAGES):
            message, payload = self._read_message()
            if message == wanted:
                return payload
            if message == Message.INFO:  # an earlier set-up's answer was taken for this one's
                break
            if message in (Message.FAULT, Message.FAULT_WITH_TEXT):
                text = payload[4:].partition(b"\0")[0].decode("ascii", "replace")
                raise InstrumentError(f"it reports a fault {text!a}")
            self._heard.add(message)
        raise InstrumentError("its replies are out of step")

    def _read_message(self) -> tuple[int, bytes]:
        header = self.read_bytes(6)
        message, length, destination, source = struct.unpack("<HHBB", header)
        length = length if destination & HAS_PAYLOAD else 0
        is_for_us = destination & ~HAS_PAYLOAD in (0, HOST)  # some units address nobody
        if source != UNIT or not is_for_us or length > LONGEST_PAYLOAD:
            raise InstrumentError(f"garbled reply {header.hex(' ')}")
        return message, self.read_bytes(length) if length else b""


class APTDriver(StageDriver):
    emulator = "labseq.mock_instruments.rotators.apt:APTEmulator"

    speed: Annotated[Speed, Field(le=math.radians(25))] = math.radians(10)
    acceleration: Annotated[Acceleration, Field(le=math.radians(25))] = math.radians(10)

    def connect(self, station: Station) -> APTStage:
        link = station.link(self, **LINE)
        stage = APTStage(link, model=self.driver, motion=self.motion, clock=station.clock)
        stage.stop_updates()
        link.drain(PURGE_S)
        station.clock.sleep(PURGE_S)
        _raise_rts(link)
        return stage

    @property
    def move_overhead_s(self) -> float:
        return 2 * self.query_s

    @property
    def query_s(self) -> float:
        return 0.004

    @property
    def travel_rad(self) -> tuple[float, float]:
        return self.travel or (-FARTHEST_RAD, FARTHEST_RAD)


def _raise_rts(link: Link) -> None:
    """PyVISA-py cannot, but opens a port with RTS raised; a pty has no such line."""
    if link.is_serial:
        with contextlib.suppress(NotImplementedError, OSError, pyvisa.Error):
            link.connection.set_visa_attribute(ResourceAttribute.asrl_rts_state, LineState.asserted)
