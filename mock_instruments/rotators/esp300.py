"""A Newport ESP300 with a stage on each axis that the bench names."""

import math
import re
from dataclasses import dataclass

from labseq.mock_instruments.emulator import Site, WireEmulator
from labseq.mock_instruments.rotators.stage import Stage

KEPT_ERRORS = 10
MILLIMETRES, DEGREES = 2, 7

UNKNOWN_COMMAND, BAD_PARAMETER, BAD_AXIS = 6, 7, 9
FOLLOWING_ERROR, ABOVE_LIMIT, BELOW_LIMIT, MOTOR_OFF = 3, 6, 7, 13  # plus 100 times the axis
ABOVE_SWITCH, BELOW_SWITCH, HOMING_ABORTED = 4, 5, 20
SILENCE_S = 5.0  # after a limit switch; 2 to 5 s are reported

_COMMAND = re.compile(r"([0-9]?)([A-Z]{2})(\?|[+-]?[0-9]+\.?[0-9]*(?:E[+-]?[0-9]{1,2})?)?")


@dataclass
class Axis:
    number: int
    stage: Stage
    motor_on: bool = False
    units: int = DEGREES
    limits_deg: tuple[float, float] = (-math.inf, math.inf)
    switches_deg: tuple[float, float] = (-math.inf, math.inf)


class ESP300Emulator(WireEmulator):
    request_s = 0.002  # assumed

    model = "ESP300"
    has_index = True  # on the encoders; what happens without one is assumed

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.byte_s = 10 / site.table["baud_rate"]
        self.axes: dict[int, Axis] = {}
        self.errors: list[int] = []
        self._silent_until_s = 0.0
        self.attach(site)

    def attach(self, site: Site) -> None:
        number, stage = site.table["axis"], Stage(self, site.actuator, linear="unit" in site.table)
        self.axes[number] = Axis(number, stage, units=MILLIMETRES if stage.linear else DEGREES)

    def power_on(self) -> None:
        self.errors.clear()
        for axis in self.axes.values():
            axis.stage.power_on()
            axis.motor_on = False

    def handle(self, request: bytes) -> None:
        for text in filter(None, "".join(request.decode("latin-1").upper().split()).split(";")):
            command = _COMMAND.fullmatch(text)
            if text == "VE?":
                self._say(f"{self.model} Version 3.08 09/09/02")
            elif text == "TE?":
                self._say(self.errors.pop(0) if self.errors else 0)
            elif command is None:
                self._fail(UNKNOWN_COMMAND)
            elif axis := self.axes.get(int(command[1] or 0)):
                self._obey(axis, command[2], command[3] or "")
            else:
                self._fail(BAD_AXIS)

    def _obey(self, axis: Axis, name: str, value: str) -> None:
        stage = axis.stage
        match name, value:
            case "TP", _:
                self._say(f"{stage.reading_deg:.4f}")
            case "MD", "?":
                self._say(int(not stage.heading))
            case "MO", "?":
                self._say(int(axis.motor_on))
            case "SN", "?":
                self._say(axis.units)
            case "MO", _:
                axis.motor_on = True
            case "MF", _:
                stage.halt()
                axis.motor_on = False
            case "ST", _:
                stage.halt()
            case "WS", _:
                pass
            case "OR" | "PA" | "PR", _ if not axis.motor_on:
                self._fail(100 * axis.number + MOTOR_OFF)
            case "OR", "1" if not self.has_index:
                self._fail(100 * axis.number + HOMING_ABORTED)
            case "OR", _:
                stage.home(*stage.newport_pace, lambda: None)
            case "PA" | "PR", "" | "?":
                self._fail(BAD_PARAMETER)
            case "PA" | "PR", _:
                self._move(axis, float(value) + (stage.reading_deg if name == "PR" else 0))
            case _:
                self._fail(UNKNOWN_COMMAND)

    def _move(self, axis: Axis, target_deg: float) -> None:
        def arrive() -> None:
            if axis.stage.stalled:
                axis.motor_on = False
                self._fail(100 * axis.number + FOLLOWING_ERROR)
            elif end_deg != target_deg:
                self._silent_until_s = self.now_s + SILENCE_S
                switch = ABOVE_SWITCH if end_deg < target_deg else BELOW_SWITCH
                self._fail(100 * axis.number + switch)

        end_deg = min(max(target_deg, axis.switches_deg[0]), axis.switches_deg[1])
        low_deg, high_deg = axis.limits_deg
        if low_deg <= target_deg <= high_deg:
            axis.stage.move_to(end_deg, *axis.stage.newport_pace, arrive)
        else:
            self._fail(100 * axis.number + (BELOW_LIMIT if target_deg < low_deg else ABOVE_LIMIT))

    def _fail(self, code: int) -> None:
        self.errors[:] = [*self.errors, code][-KEPT_ERRORS:]

    def _say(self, value: object) -> None:
        self.reply(f"{value}\r\n".encode("ascii"), max(0.0, self._silent_until_s - self.now_s))
