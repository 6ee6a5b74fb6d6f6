"""Thorlabs Elliptec ELL14 rotation mount. Checked against an emulator only, not on hardware."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field
from pymeasure.instruments import Instrument

from labseq.drivers.clock import WallClock
from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Link, WrongModel
from labseq.drivers.rotators.base import RotatorDriver
from labseq.drivers.station import Station
from labseq.drivers.waiting import await_end

LINE: dict[str, Any] = {
    "read_termination": "\r\n",
    "write_termination": "",
    "asrl": {"baud_rate": 9600},
}
CHARACTER_S = 10 / 9600
SPEED_RAD_PER_S = math.radians(430)
MOVE_TIMEOUT_S = 10.0
BUSY_POLL_S = 0.25
REST_S = 0.1  # a move that follows another sooner can go to 0
DUTY_CYCLE = 0.4
BURST_S = 2.0  # how far the motor may run ahead of its duty cycle
MOST_UNASKED_LINES = 20
ROTARY_MODELS = (14, 16, 18, 21)

OK, BUSY = 0x00, 0x09
STATUS = {
    0x01: "communication time-out",
    0x02: "mechanical time-out",
    0x03: "bad command",
    0x04: "value out of range",
    0x05: "module isolated",
    0x06: "module out of isolation",
    0x07: "initialisation error",
    0x08: "thermal error",
    0x09: "busy",
    0x0A: "sensor error",
    0x0B: "motor error",
    0x0C: "position out of range",
    0x0D: "over-current",
}
_DATA = {"IN": r"[0-9A-F]{2}.{16}[0-9A-F]{12}", "GS": r"[0-9A-F]{2}", "PO": r"[0-9A-F]{8}"}


class ELL14(Instrument):
    """One mount on an Elliptec bus. Several can share an adapter, each with its own address."""

    def __init__(
        self,
        adapter: Any,
        name: str = "Thorlabs ELL14",
        address: str = "0",
        clock: Clock | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            adapter, name, includeSCPI=False, **(LINE | {"timeout": 1000 * MOVE_TIMEOUT_S} | kwargs)
        )
        self.address = address
        self._clock = clock or WallClock()
        self._pulses_per_turn = 0
        self._position: int | None = None
        self._rested_s = self._cooled_s = -math.inf

    def identify(self) -> str:
        """Read the identity, and with it the scale of the encoder."""
        data = self._exchange("in", "IN")
        model, pulses = int(data[:2], 16), int(data[22:], 16)
        if model not in ROTARY_MODELS:
            raise WrongModel(f"it is an ELL{model}, and only an ELL14, 16, 18 or 21 turns")
        if pulses == 0:
            raise InstrumentError("it gives no scale for its encoder")
        self._pulses_per_turn = pulses
        return (
            f"Thorlabs ELL{model}, serial {data[2:10]}, year {data[10:14]}, firmware {data[14:16]}"
        )

    def pop_status(self) -> int:
        """Read the status code, which clears an error."""
        return int(self._exchange("gs", "GS"), 16)

    def await_rest(self) -> None:
        """After a power cut a mount homes by itself, and takes no order until it is done."""
        await_end(
            lambda: self.pop_status() != BUSY,
            self._clock,
            "it stays busy",
            poll_s=BUSY_POLL_S,
            grace_s=MOVE_TIMEOUT_S,
        )

    def set_full_speed(self) -> None:
        """A mount that was left at a low speed stalls."""
        if status := int(self._exchange("sv64", "GS"), 16):
            raise _reported(status)

    def home(self) -> None:
        self._move("ho0", math.tau)

    def angle_rad(self) -> float:
        scale_rad = self._rad_per_pulse()
        self._position = _signed(self._exchange("gp", "PO"))
        return self._position * scale_rad

    def turn_to(self, angle_rad: float) -> float:
        """Turn by the shorter way. The move is relative, so it is moot whether readings wrap."""
        scale_rad = self._rad_per_pulse()
        start_rad = self.angle_rad() if self._position is None else self._position * scale_rad
        turn_rad = math.remainder(angle_rad - start_rad, math.tau)
        pulses = round(turn_rad / scale_rad)
        if pulses == 0:
            return start_rad
        return self._move(f"mr{pulses & 0xFFFFFFFF:08X}", abs(turn_rad)) * scale_rad

    def _rad_per_pulse(self) -> float:
        if not self._pulses_per_turn:
            self.identify()
        return math.tau / self._pulses_per_turn

    def _move(self, request: str, turn_rad: float) -> int:
        ready_s = max(self._rested_s, self._cooled_s - BURST_S)
        self._clock.sleep(max(0.0, ready_s - self._clock.now_s()))
        running_s = turn_rad / SPEED_RAD_PER_S
        self._cooled_s = max(self._cooled_s, self._clock.now_s()) + running_s / DUTY_CYCLE
        self._position = None
        self._position = _signed(self._exchange(request, "PO", MOVE_TIMEOUT_S))
        self._rested_s = self._clock.now_s() + REST_S
        return self._position

    def _exchange(self, request: str, answer: str, timeout_s: float | None = None) -> str:
        self.write(self.address + request)
        for _ in range(MOST_UNASKED_LINES):
            line = self._read_line(timeout_s)
            sender, code, data = line[:1], line[1:3], line[3:]
            if code in ("BS", "BO"):  # someone pressed a button on the bus
                continue
            if sender != self.address or not re.fullmatch(_DATA.get(code, "(?!)"), data):
                break
            if code == answer:
                return data
            if code != "GS":
                break
            if int(data, 16) not in (OK, BUSY):
                raise _reported(int(data, 16))
        raise InstrumentError(f"unexpected reply {line[:40]!r} to {request!r}")

    def _read_line(self, timeout_s: float | None) -> str:
        is_link = isinstance(self.adapter, Link)  # PyMeasure's own adapters have one time-out
        return str(self.read(timeout_s=timeout_s) if is_link else self.read())


def _signed(digits: str) -> int:
    return int.from_bytes(bytes.fromhex(digits), "big", signed=True)


def _reported(status: int) -> InstrumentError:
    return InstrumentError(f"it reports status {status:02X}, {STATUS.get(status, 'unknown')}")


class ELL14Driver(RotatorDriver, VisaDriver):
    emulator = "labseq.mock_instruments.rotators.ell14:ELL14Emulator"
    remedy = "check its power, its port and bus address, and that the mount turns freely"
    connection_keys = VisaDriver.connection_keys | {"address"}

    address: Annotated[
        str, Field(pattern="^[0-9A-F]$"), BeforeValidator(lambda value: str(value).upper())
    ] = "0"
    home: bool = False

    @property
    def label(self) -> str:
        return super().label + (f", address {self.address}" if self.address != "0" else "")

    def open(self, station: Station) -> ELL14:
        mount = ELL14(station.link(self, **LINE), address=self.address, clock=station.clock)
        station.identify(self, mount.identify())
        mount.await_rest()
        mount.set_full_speed()
        if self.home:
            mount.home()
        return mount

    def move_s(self, angle_rad: float) -> float:
        return abs(angle_rad) / SPEED_RAD_PER_S + 24 * CHARACTER_S

    @property
    def rest_s(self) -> float:
        return REST_S

    @property
    def query_s(self) -> float:
        return 16 * CHARACTER_S
