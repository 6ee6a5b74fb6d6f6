"""A chain of Newport SMC100 controllers, or a CONEX, each with a stage."""

import math
import re
from dataclasses import dataclass

from labseq.mock_instruments.emulator import Site, WireEmulator
from labseq.mock_instruments.rotators.stage import Stage

DIGEST_S = 0.05  # after a silent command, in which a request is lost; assumed

AFTER_RESET, HOMING_ABANDONED, CONFIGURATION, HOMING, MOVING = 0x0A, 0x0B, 0x14, 0x1E, 0x28
HOMED, MOVED, ENABLED, DISABLED, TRIPPED = 0x32, 0x33, 0x34, 0x3C, 0x3D
KEYPAD_HOMING, JOGGING, READY_OTHERWISE = 0x1F, (0x46, 0x47), (0x35, 0x36, 0x37, 0x38)
FOLLOWING_ERROR = 0x0020
REFUSAL_IN_STATE = {
    **dict.fromkeys((AFTER_RESET, HOMING_ABANDONED), "H"),
    CONFIGURATION: "I",
    **dict.fromkeys((DISABLED, TRIPPED, 0x3E, 0x3F), "J"),
    **dict.fromkeys((HOMED, MOVED, ENABLED, *READY_OTHERWISE), "K"),
    **dict.fromkeys((HOMING, KEYPAD_HOMING), "L"),
    **dict.fromkeys((MOVING, *JOGGING), "M"),
}
_NUMBER = re.compile(r"[+-]?[0-9]+\.?[0-9]*(E[+-]?[0-9]{1,2})?")


@dataclass
class Unit:
    address: int
    stage: Stage
    state: int = AFTER_RESET
    refusal: str = "@"
    error_bits: int = 0
    target_deg: float = 0.0
    deaf_until_s: float = -math.inf
    limits_deg: tuple[float, float] = (-math.inf, math.inf)

    def power_on(self) -> None:
        self.stage.power_on()
        self.state, self.refusal, self.error_bits, self.target_deg = AFTER_RESET, "@", 0, 0.0


class SMC100Emulator(WireEmulator):
    request_s = 0.008
    request_end = re.compile(rb"\r\n")

    loses_hasty_requests = False  # a habit of only some units

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.byte_s = 10 / (57600 if site.table["driver"] == "SMC100" else 921600)
        self.units: dict[int, Unit] = {}
        self.attach(site)

    def attach(self, site: Site) -> None:
        stage = Stage(self, site.actuator, linear="unit" in site.table)
        self.units[site.table["address"]] = Unit(site.table["address"], stage)

    def power_on(self) -> None:
        for unit in self.units.values():
            unit.power_on()

    def handle(self, request: bytes) -> None:
        text = "".join(request.decode("latin-1").upper().split())
        parts = re.fullmatch(r"([0-9]{1,2})(.{0,2})(.*)", text)
        unit = self.units.get(int(parts[1])) if parts else None
        if parts is None or unit is None or self.now_s < unit.deaf_until_s:
            return
        if (answer := self._answer(unit, parts[2], parts[3])) is not None:
            self.reply(f"{unit.address}{parts[2]}{answer}\r\n".encode("ascii"))
            return
        unit.refusal = self._obey(unit, parts[2], parts[3]) or unit.refusal
        if self.loses_hasty_requests:
            unit.deaf_until_s = self.now_s + DIGEST_S

    def _answer(self, unit: Unit, name: str, value: str) -> str | None:
        match name, value:
            case "ID", "?":
                return "MFA-CC" if unit.stage.linear else "PR50CC"
            case "TP", _:
                return f"{unit.stage.reading_deg:.4f}"
            case "PA", "?":
                return f"{unit.target_deg:.4f}"
            case "TS", _:
                bits, unit.error_bits = unit.error_bits, 0
                return f"{bits:04X}{unit.state:02X}"
            case "TE", _:
                refusal, unit.refusal = unit.refusal, "@"
                return refusal
        return None

    def _obey(self, unit: Unit, name: str, value: str) -> str | None:
        """Act on a silent command, or return the letter of the refusal."""
        refusal = REFUSAL_IN_STATE[unit.state]
        match name, value, refusal:
            case "RS", _, _:
                unit.power_on()
            case "OR", _, "H":
                unit.state, unit.target_deg = HOMING, 0.0
                unit.stage.home(*unit.stage.newport_pace, lambda: setattr(unit, "state", HOMED))
            case "ST", _, "L" | "M":
                unit.stage.halt()
                unit.state = HOMING_ABANDONED if refusal == "L" else MOVED
            case "MM", "0", "K":
                unit.state = DISABLED
            case "MM", "1", "J":
                unit.state = ENABLED
            case "PA" | "PR", _, "K":
                if not _NUMBER.fullmatch(value):
                    return "C"
                return self._move(unit, float(value) + (unit.target_deg if name == "PR" else 0))
            case "OR" | "ST" | "MM" | "PA" | "PR", _, _:
                return refusal
            case _:
                return "A"
        return None

    def _move(self, unit: Unit, target_deg: float) -> str | None:
        def arrive() -> None:
            unit.state = TRIPPED if unit.stage.stalled else MOVED
            unit.error_bits |= FOLLOWING_ERROR * unit.stage.stalled

        if not unit.limits_deg[0] <= target_deg <= unit.limits_deg[1]:
            return "G"
        unit.target_deg = target_deg
        if abs(target_deg - unit.stage.reading_deg) > 1e-6:  # or else the state stays as it is
            unit.state = MOVING
            unit.stage.move_to(target_deg, *unit.stage.newport_pace, arrive)
        return None
