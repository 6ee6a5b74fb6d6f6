"""A Thorlabs K10CR1, or a KDC101 with a PRM1Z8, on the binary APT protocol."""

import contextlib
import struct
from typing import NamedTuple

from labseq.mock_instruments.emulator import Site, WireEmulator
from labseq.mock_instruments.rotators.stage import Stage

HOST, UNIT, LONG = 0x01, 0x50, 0x80
UPDATE_S = 0.1
MOST_UNACKNOWLEDGED = 50

# These set; the next two numbers ask and answer.
SPEED, HOMING, BACKLASH, SWITCHES = 0x0413, 0x0440, 0x043A, 0x0423
HOMED, MOVED, STOPPED = 0x0444, 0x0464, 0x0466


class Model(NamedTuple):
    serial: int
    stage_type: int
    status: int  # the message that it sends by itself
    per_deg: float
    per_speed: float
    per_acceleration: float


MODELS = {
    "K10CR1": Model(55000123, 0, 0x0481, 409600 / 3, 7329109, 1502),
    "KDC101": Model(27000123, 6, 0x0491, 1919.6418578623, 42941.66, 14.66),
}


class APTEmulator(WireEmulator):
    byte_s = 10 / 115200
    request_s = 0.001  # assumed

    landing_deg = 0.002  # the largest miss
    # Habits that only some units are reported to have.
    overshoots = False  # a backward move goes too far by the backlash, and returns
    swaps_directions = False
    status_padding = 0
    host = HOST
    needs_limit_switches = False  # until they are set, homing never finds its mark

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.model: str = site.table["driver"]  # the name that it gives
        self._model = MODELS[self.model]
        self.stage_type = self._model.stage_type
        self.stage = Stage(self, site.actuator)
        self._update_series = 0
        self.power_on()

    def power_on(self) -> None:
        """It wakes up with no speeds, which is the worst that users report."""
        self.stage.power_on()
        self._enabled = True
        self._unacknowledged = 0
        backlash = struct.pack("<i", round(self._model.per_deg))
        self._parameters = {
            SPEED: bytes(12),
            HOMING: bytes(12),
            BACKLASH: backlash,
            SWITCHES: bytes(14),
        }

    def request_length(self, pending: bytes) -> int:
        if len(pending) < 6:
            return 0
        length = 6 + (int.from_bytes(pending[2:4], "little") if pending[4] & LONG else 0)
        return length if len(pending) >= length else 0

    def handle(self, request: bytes) -> None:
        message, _, second, destination = struct.unpack_from("<HBBB", request)
        if destination & ~LONG == UNIT:
            with contextlib.suppress(struct.error):  # a payload of the wrong size
                self._obey(message, second, request[8:])

    def _obey(self, message: int, option: int, data: bytes) -> None:
        match message:
            case 0x0005:
                model = self._model
                identity = model.serial, self.model.encode("ascii"), 16, 4, 1, 2, 0
                tail = self.stage_type, 1, 0, 1
                self._say(0x0006, struct.pack("<I8sH4B58x4H", *identity, *tail))
            case 0x0011 | 0x0012:
                self._update_series += 1
                if message == 0x0011:
                    self._update(self._update_series)
            case 0x0210:
                self._enabled = option == 1
                if not self._enabled:
                    self.stage.halt()
            case 0x0211:
                self._say_short(0x0212, 1 if self._enabled else 2)
            case 0x0411:
                self._say(0x0412, struct.pack("<Hi", 1, self._counts))
            case 0x0429:
                self._say(0x042A, struct.pack("<HI", 1, self._bits))
            case 0x0480 | 0x0490:
                self._say(message + 1, self._status + bytes(self.status_padding))
            case 0x0492:
                self._unacknowledged = 0
            case 0x0443 if self._enabled:
                speed = struct.unpack("<4xi4x", self._parameters[HOMING])[0] / self._model.per_speed
                if self.needs_limit_switches and not any(self._parameters[SWITCHES]):
                    speed = 0
                self.stage.home(speed, speed, lambda: self._announce(HOMED))
            case 0x0448 | 0x0453 if self._enabled:
                start = self._counts if message == 0x0448 else 0
                self._move((start + struct.unpack("<i", data)[0]) / self._model.per_deg)
            case 0x0465:
                self.stage.halt()
                self._announce(STOPPED)
            case _ if message in self._parameters and len(data) == len(self._parameters[message]):
                self._parameters[message] = data
            case _ if message - 1 in self._parameters:
                self._say(message + 1, b"\x01\x00" + self._parameters[message - 1])

    def _move(self, target_deg: float) -> None:
        model, stage = self._model, self.stage
        acceleration, speed = struct.unpack("<4xii", self._parameters[SPEED])
        pace = speed / model.per_speed, acceleration / model.per_acceleration
        target_deg += self.site.rng.uniform(-1, 1) * self.landing_deg

        def approach() -> None:
            stage.move_to(
                target_deg, *pace, lambda: self._announce(STOPPED if stage.stalled else MOVED)
            )

        if self.overshoots and target_deg < stage.reading_deg:
            backlash_deg = struct.unpack("<i", self._parameters[BACKLASH])[0] / model.per_deg
            stage.move_to(target_deg - backlash_deg, *pace, approach)
        else:
            approach()

    def _update(self, series: int) -> None:
        if series == self._update_series:
            self._announce(self._model.status)
            self.after(UPDATE_S, lambda: self._update(series))

    def _announce(self, message: int) -> None:
        self._unacknowledged += 1
        if self._unacknowledged > MOST_UNACKNOWLEDGED:
            return
        if message == HOMED:
            self._say_short(message)
        else:
            self._say(message, self._status)

    @property
    def _counts(self) -> int:
        return (round(self.stage.reading_deg * self._model.per_deg) + 2**31) % 2**32 - 2**31

    @property
    def _bits(self) -> int:
        stage = self.stage
        heading = -stage.heading if self.swaps_directions else stage.heading
        flags = {
            0x10: heading > 0,
            0x20: heading < 0,
            0x200: stage.homing,
            0x400: stage.homed,
            0x4000: stage.stalled and not heading,
            0x80000000: self._enabled,
        }
        return sum(bit for bit, is_set in flags.items() if is_set)

    @property
    def _status(self) -> bytes:
        return struct.pack("<Hi4xI", 1, self._counts, self._bits)

    def _say(self, message: int, payload: bytes) -> None:
        self.reply(struct.pack("<HHBB", message, len(payload), self.host | LONG, UNIT) + payload)

    def _say_short(self, message: int, option: int = 0) -> None:
        self.reply(struct.pack("<HBBBB", message, 1, option, self.host, UNIT))
