"""A bus of Thorlabs Elliptec ELL14 mounts."""

import math
import re
from dataclasses import dataclass

from labseq.mock_instruments.emulator import Site, WireEmulator
from labseq.mock_instruments.physics.base import Actuator

PULSES_PER_TURN = 143360
PULSES_PER_S = PULSES_PER_TURN * 430 / 360
LANDING_PULSES = 2
STALLING_PERCENT = 35
HIGHEST_DUTY_CYCLE = 0.6
HEAT_LIMIT_S = 2.0
PARTIAL_REQUEST_S = 2.0
BOOT_S = 0.05  # from a reset until the mount starts to home; assumed, not measured

OK, MECHANICAL_TIMEOUT, BAD_COMMAND, OUT_OF_RANGE, THERMAL, BUSY = 0x0, 0x2, 0x3, 0x4, 0x8, 0x9
DATA_DIGITS = {b"ho": 1, b"ma": 8, b"mr": 8, b"so": 8, b"sv": 2, b"ca": 1}


@dataclass
class Unit:
    address: str
    plate: Actuator
    status: int = OK
    speed_percent: int = 100
    home_offset: int = 0
    still_from_s: float = -math.inf
    heat_s: float = 0.0  # running time beyond the duty cycle


class ELL14Emulator(WireEmulator):
    byte_s = 10 / 9600

    model = 14
    pulses_per_turn = PULSES_PER_TURN

    # Habits that only some units are reported to have.
    announces_busy = False
    wraps_position = False
    hasty_move_s = 0.0  # a move this soon after the last goes to 0

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.units: list[Unit] = []
        self._last_input_s = 0.0
        self.attach(site)

    def attach(self, site: Site) -> None:
        self.units.append(Unit(site.table["address"], site.actuator))

    def power_on(self) -> None:
        for unit in self.units:
            unit.status, unit.speed_percent = OK, 100
            duration_s = abs(self._position(unit)) / self._pulses_per_s
            unit.plate.ramp(self.now_s, unit.plate.at(self.now_s))
            unit.plate.ramp(self.now_s + BOOT_S, 0.0, duration_s)
            unit.still_from_s = self.now_s + BOOT_S + duration_s

    def receive(self, data: bytes) -> None:
        if self.now_s - self._last_input_s > PARTIAL_REQUEST_S:
            self.forget_partial_request()
        self._last_input_s = self.now_s
        super().receive(data)

    def request_length(self, pending: bytes) -> int:
        """Requests have no terminator, but a line end cuts one short."""
        length = 3 + DATA_DIGITS.get(pending[1:3], 0)
        return super().request_length(pending[:length]) or (length if len(pending) >= length else 0)

    def handle(self, request: bytes) -> None:
        text = request.decode("latin-1")
        for unit in self.units:
            if unit.address == text[0] and text[-1] not in "\r\n":
                self._obey(unit, text[1:3], text[3:])
                return

    def _obey(self, unit: Unit, command: str, data: str) -> None:
        if not re.fullmatch("[0-9A-F]*", data):
            self._report(unit, BAD_COMMAND)
            return
        value = int.from_bytes(bytes.fromhex(data.zfill(8)), "big", signed=True)
        if self.now_s < unit.still_from_s and command not in ("in", "gp"):
            self._say(unit, f"GS{BUSY:02X}")
            return
        match command:
            case "in":
                serial = 11400517 + self.units.index(unit)
                self._say(unit, f"IN{self.model:02X}{serial}202317010168{self.pulses_per_turn:08X}")
            case "gs":
                self._say(unit, f"GS{unit.status:02X}")
                unit.status = OK
            case "gp":
                self._say_position(unit)
            case "ho":
                self._move(unit, 0)
            case "ma":
                self._move(unit, value)
            case "mr":
                self._move(unit, self._position(unit) + value)
            case "go":
                self._say(unit, f"HO{unit.home_offset & 0xFFFFFFFF:08X}")
            case "so":
                unit.home_offset = value
                self._report(unit, OK)
            case "gv":
                self._say(unit, f"GV{unit.speed_percent:02X}")
            case "sv" if value <= 100:
                unit.speed_percent = value
                self._report(unit, OK)
            case "sv":
                self._report(unit, OUT_OF_RANGE)
            case "ca":
                unit.address = data
                self._report(unit, OK)
            case "us":
                self._report(unit, OK)
            case _:
                self._report(unit, BAD_COMMAND)

    def _move(self, unit: Unit, target: int) -> None:
        rng, start = self.site.rng, self._position(unit)
        rest_s = self.now_s - unit.still_from_s
        unit.heat_s = max(0.0, unit.heat_s - HIGHEST_DUTY_CYCLE * rest_s)
        if unit.heat_s > HEAT_LIMIT_S:
            unit.still_from_s = self.now_s
            self._report(unit, THERMAL)
            return
        if rest_s < self.hasty_move_s:
            target = 0
        stalled = unit.speed_percent < STALLING_PERCENT or self.strikes("stall")
        if stalled:
            target = start + round((target - start) * rng.uniform(0, 0.9))
        elif self.strikes("misposition"):
            target += round(rng.choice([-1, 1]) * rng.uniform(1, 20) * self.pulses_per_turn / 360)
        target += int(rng.integers(-LANDING_PULSES, LANDING_PULSES, endpoint=True))
        speed = self._pulses_per_s * max(unit.speed_percent, STALLING_PERCENT) / 100
        duration_s = abs(target - start) / speed
        unit.plate.ramp(self.now_s, math.tau * target / self.pulses_per_turn, duration_s)
        unit.still_from_s = self.now_s + duration_s
        unit.heat_s += (1 - HIGHEST_DUTY_CYCLE) * duration_s
        if self.announces_busy:
            self._say(unit, f"GS{BUSY:02X}")
        if stalled:
            self.after(duration_s, lambda: self._report(unit, MECHANICAL_TIMEOUT))
        else:
            self.after(duration_s, lambda: self._say_position(unit))

    @property
    def _pulses_per_s(self) -> float:
        return PULSES_PER_S * (self.pulses_per_turn / PULSES_PER_TURN)

    def _position(self, unit: Unit) -> int:
        return round(unit.plate.at(self.now_s) / math.tau * self.pulses_per_turn)

    def _say_position(self, unit: Unit) -> None:
        modulus = self.pulses_per_turn if self.wraps_position else 2**32
        self._say(unit, f"PO{self._position(unit) % modulus:08X}")

    def _report(self, unit: Unit, status: int) -> None:
        unit.status = status
        self._say(unit, f"GS{status:02X}")

    def _say(self, unit: Unit, text: str) -> None:
        self.reply(f"{unit.address}{text}\r\n".encode("ascii"))
