"""A Keysight 53220A or 53230A, totalizing with a timed gate."""

import re
from collections import deque
from typing import Any

from labseq.mock_instruments.counters.wiring import triggers
from labseq.mock_instruments.emulator import Site, WireEmulator

GATES_S = {"53220A": (1e-4, 1e-5), "53230A": (1e-6, 1e-6)}  # the shortest, and the step
TIMED_OUT = 9.91e37
INPUT_DEFAULTS = {"IMP": 1e6, "COUP": "AC", "SLOP": "POS", "LEV": None}  # None is auto-level
INPUT_CHOICES = {"COUP": ("AC", "DC"), "SLOP": ("POS", "NEG")}
UNDEFINED, OUT_OF_RANGE = '-113,"Undefined header"', '-222,"Data out of range"'


class Refused(Exception):
    """Carries an entry for the error queue."""


class Keysight53200Emulator(WireEmulator):
    """Knows the short form of each command, written from the root."""

    request_s = 0.005
    request_end = re.compile(rb"\n")
    reset_s = 0.0  # not published

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.time_out_s = 1.0  # survives *RST and a power cut
        self.power_on()

    def power_on(self) -> None:
        self.errors: deque[str] = deque(maxlen=20)
        self._event_mask = 0
        self._commands: deque[str] = deque()  # a query that must wait holds up those behind it
        self._answers: list[str] = []
        self._busy_until_s = 0.0
        self._restore_defaults()

    def handle(self, request: bytes) -> None:
        self._commands += [*request.decode("latin-1").upper().replace("\n", "").split(";"), "\n"]
        self._work()

    def _restore_defaults(self) -> None:
        self.inputs: dict[int, dict[str, Any]] = {n: dict(INPUT_DEFAULTS) for n in (1, 2)}
        self._channel: int | None = None  # it measures frequency until told otherwise
        self._gate_s = 0.1
        self._abort()

    def _abort(self) -> None:
        self.running: object | None = None
        self._reading: float | None = None

    def _work(self) -> None:
        while self._commands:
            header, _, argument = self._commands[0].strip(" :\r").partition(" ")
            if header == "FETC?" and self.running:
                return
            self._commands.popleft()
            try:
                self._obey(header, argument.replace(" ", ""))
            except Refused as error:
                self.errors.append(str(error))
            except ValueError:
                self.errors.append(OUT_OF_RANGE)

    def _obey(self, header: str, argument: str) -> None:
        match header:
            case "":
                pass
            case "\n":
                if self._answers:
                    self.reply(
                        ";".join(self._answers).encode("ascii") + b"\n",
                        max(0.0, self._busy_until_s - self.now_s),
                    )
                self._answers = []
            case "*IDN?":
                self._answers.append(f"Agilent Technologies,{self._model},SIMULATED,1.00")
            case "*RST":
                self._busy_until_s = self.now_s + self.reset_s
                self._restore_defaults()
            case "*CLS":
                self.errors.clear()
            case "*ESE":
                self._event_mask = int(_within(argument, 0, 255))
            case "*ESE?":
                self._answers.append(f"{self._event_mask:+d}")
            case "SYST:ERR?":
                self._answers.append(self.errors.popleft() if self.errors else '+0,"No error"')
            case "SYST:TIM":
                self.time_out_s = _within(argument, 0.01, 2000) if argument != "INF" else 1e99
            case "CONF:TOT:TIM" if setting := re.fullmatch(r"(.+),\(@([12])\)", argument):
                self._set_gate(setting[1])
                self._channel = int(setting[2])
                for each in self.inputs.values():
                    each["LEV"] = None
                self._abort()
            case "TOT:GATE:TIME" | "SENS:TOT:GATE:TIME":
                self._set_gate(argument)
            case "MEAS:TOT:TIM?":
                self._commands.extendleft(["READ?", f"CONF:TOT:TIM {argument}"])
            case "READ?":
                self._commands.extendleft(["FETC?", "INIT"])
            case "INIT":
                self._initiate()
            case "ABOR":
                self._abort()
            case "FETC?" if self._reading is None:
                raise Refused('-230,"Data corrupt or stale"')
            case "FETC?":
                self._say(self._reading)
            case _ if setting := re.fullmatch(r"INP([12]):(IMP\??|COUP|SLOP|LEV)", header):
                self._access(self.inputs[int(setting[1])], setting[2], argument)
            case _:
                raise Refused(UNDEFINED)

    @property
    def _model(self) -> str:
        return str(self.site.table["driver"])

    def _access(self, settings: dict[str, Any], name: str, argument: str) -> None:
        if name == "IMP?":
            self._say(settings["IMP"])
        elif name == "LEV":
            settings[name] = _within(argument, -5.125, 5.125)
        elif name == "IMP" and float(argument) in (50, 1e6):
            settings[name] = float(argument)
        elif argument in INPUT_CHOICES.get(name, ()):
            settings[name] = argument
        else:
            raise Refused(OUT_OF_RANGE)

    def _set_gate(self, argument: str) -> None:
        shortest_s, step_s = GATES_S[self._model]
        self._gate_s = round(_within(argument, shortest_s, 1000) / step_s) * step_s

    def _initiate(self) -> None:
        if self.running:
            raise Refused('-213,"INIT ignored"')
        if self._channel is None:
            raise Refused('-221,"Settings conflict"')
        self._reading = None
        self.running = this = object()
        channel, start_s, gate_s = self._channel, self.now_s, self._gate_s

        def finish() -> None:
            if self.running is this:
                self.running, self._reading = None, self._count(channel, start_s, gate_s)
                self._work()

        self.after(gate_s, finish)

    def _count(self, channel: int, start_s: float, gate_s: float) -> float:
        wired = self.site.table["channels"][: self.site.table["detectors"]]
        if channel not in wired:
            return 0
        port, settings = wired.index(channel), self.inputs[channel]
        count: int = self.site.physics.count(start_s, gate_s, only=port).counts[port]
        if self.strikes("overflow"):
            return TIMED_OUT
        # Auto-level cannot find sparse pulses, and an open line rings: it counts twice.
        if settings["LEV"] is None or not triggers(settings["LEV"]):
            return 0
        return count if settings["IMP"] == 50 else 2 * count

    def _say(self, value: float | None) -> None:
        mantissa, exponent = f"{value:+.14E}".split("E")
        self._answers.append(f"{mantissa}E{int(exponent):+04d}")


def _within(argument: str, low: float, high: float) -> float:
    if not low <= float(argument) <= high:
        raise Refused(OUT_OF_RANGE)
    return float(argument)
