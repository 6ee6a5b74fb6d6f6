"""Thorlabs APT rotation stages. Checked against an emulator only, not on hardware."""

import contextlib
import math
import struct
import warnings
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Annotated, Any, Self

import pyvisa
from pydantic import Field, model_validator
from pymeasure.instruments import Instrument
from pyvisa.constants import ControlFlow, LineState, ResourceAttribute

from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Link, WrongModel
from labseq.drivers.rotators.stage import Acceleration, Motion, Speed, Stage, StageDriver
from labseq.drivers.station import Station

LINE: dict[str, Any] = {"asrl": {"baud_rate": 115200, "flow_control": ControlFlow.rts_cts}}
HOST, UNIT, CHANNEL, HAS_PAYLOAD = 0x01, 0x50, 1, 0x80
ENABLE, RAMPED, HOME_DIRECTION, HOME_SWITCH = 1, 2, 2, 1
HOME_OFFSET_DEG, BACKLASH_DEG = 4.0, 1.0
FOR_HOMING_ONLY, IGNORED = 4, 1  # what a limit switch is used for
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
    SET_SWITCHES = 0x0423
    SET_BACKLASH = 0x043A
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
    most_deg_per_s: float = 25.0
    most_deg_per_s2: float = 25.0

    def held(self, motion: Motion) -> Motion:
        """A stepper has no encoder, so the steps that it lost by going faster would not show."""
        return Motion(
            min(motion.speed_rad_per_s, math.radians(self.most_deg_per_s)),
            min(motion.acceleration_rad_per_s2, math.radians(self.most_deg_per_s2)),
        )


MODELS = {
    "K10CR1": Model("K10CR1", Message.ASK_STEPPER_STATUS, 409600 / 3, 7329109, 1502, 10, 20),
    "KDC101": Model("KDC101", Message.ASK_SERVO_STATUS, 1919.6418578623, 42941.66, 14.66),
}
# By the driver's name, the models that share its scales.
SISTERS = {
    "K10CR1": [replace(MODELS["K10CR1"], name="K10CR2", most_deg_per_s=20)],
    "KDC101": [replace(MODELS["KDC101"], name="TDC001")],
}
# By the code that a servo controller gives. A PRM1Z8 is 6.
OTHER_STAGES = {2: "Z706", 3: "Z712", 4: "Z725", 5: "CR1-Z7"}
OTHER_STAGES |= {7: "MTS25-Z8", 8: "MTS50-Z8", 9: "Z825", 10: "Z812", 11: "Z806"}
STAGE_CODE_AT = 76


class APTStage(Stage, Instrument):
    """A K10CR1 or K10CR2, or a KDC101 or TDC001 that drives a PRM1Z8."""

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
        self._accepted = {each.name: each for each in (self._model, *SISTERS[model])}
        self._is_identified = False
        self._counts_per_rad = math.degrees(self._model.per_deg)
        self._counts = 0  # as last read
        self._heard: set[int] = set()  # since the last move began

    def identify(self) -> str:
        self._send(Message.ASK_INFO)
        info = self._receive(Message.INFO)
        serial, model, minor, interim, major = struct.unpack_from("<I8s2x3B", info)
        model = model.partition(b"\0")[0].decode("ascii").strip()
        if model not in self._accepted:
            kind = WrongModel if model.isalnum() else InstrumentError
            raise kind(f"it is a {model!r}, not a {' or '.join(self._accepted)}")
        self._model = self._accepted[model]
        (stage,) = struct.unpack_from("<H", info, STAGE_CODE_AT)
        if self._model.ask_status == Message.ASK_SERVO_STATUS and stage in OTHER_STAGES:
            raise WrongModel(f"its stage is a {OTHER_STAGES[stage]}, not a PRM1Z8")
        self._is_identified = True
        return f"Thorlabs {model}, serial {serial}, firmware {major}.{interim}.{minor}"

    def set_up(self) -> None:
        """With the speeds that it wakes up with, a unit can report moving and stand still."""
        model = self._model
        motion = self._motion = model.held(self._motion)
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
        if self._is_identified:  # on a linear stage, these would switch its end stops off
            degree = round(model.per_deg)  # as soft limits, which are ignored
            switches = FOR_HOMING_ONLY, IGNORED, degree, degree, IGNORED
            self._send_payload(Message.SET_SWITCHES, "HHiiH", *switches)
            self._send_payload(Message.SET_BACKLASH, "i", round(BACKLASH_DEG * model.per_deg))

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
    remedy = (
        f"{StageDriver.remedy}; close Kinesis, and if Windows shows no COM port, tick "
        '"Load VCP" in the unit\'s properties in Device Manager'
    )

    speed: Annotated[Speed, Field(le=math.radians(25))] = math.radians(10)
    acceleration: Annotated[Acceleration, Field(le=math.radians(25))] = math.radians(10)

    @model_validator(mode="after")
    def _warn_of_lost_steps(self) -> Self:
        if not math.isclose(self.motion.duration_s(1), super().motion.duration_s(1)):
            warnings.warn(
                f"The {self.label} may lose steps at this speed or acceleration, so it is held to "
                "10 deg/s (a K10CR2 to 20) and 20 deg/s^2; lower them in the bench file.",
                stacklevel=1,
            )
        return self

    @property
    def motion(self) -> Motion:
        return MODELS.get(self.driver, MODELS["KDC101"]).held(super().motion)

    def connect(self, station: Station) -> APTStage:
        link = station.link(self, **LINE)
        stage = APTStage(link, model=self.driver, motion=super().motion, clock=station.clock)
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
