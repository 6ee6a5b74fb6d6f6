"""A Stanford Research SG384 with the IQ option."""

import math

from labseq.mock_instruments.emulator import Site
from labseq.mock_instruments.nv.source import SourceEmulator

IDENTITY = "Stanford Research Systems,SG384,s/n000000,simulated"
ILLEGAL_VALUE, UNDEFINED_COMMAND = 10, 111

# Each setting's value at power-on, its limits, and the decimals of its reply.
SETTINGS = {
    "FREQ": (10e6, 0.95e6, 4.05e9, 6),
    "AMPR": (0, -110, 16.5, 2),
    "PHAS": (0, -360, 360, 1),
    "ENBR": (0, 0, 1, 0),
    "TYPE": (0, 0, 6, 0),
    "QFNC": (4, 4, 5, 0),
    "MODL": (0, 0, 1, 0),
}


class SG380Emulator(SourceEmulator):
    request_s = 0.002
    has_iq = True
    identity = IDENTITY

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        if site.is_serial:
            self.byte_s = 10 / site.table["baud_rate"]

    def power_on(self) -> None:
        self.settings = {name: float(default) for name, (default, *_) in SETTINGS.items()}
        self.errors: list[int] = []
        self._emit()

    def handle(self, request: bytes) -> None:
        command = request.decode("latin-1").strip().replace(" ", "").upper()
        match command[:4], command[4:]:
            case "", "":
                pass
            case "*IDN", "?":
                self._say(self.identity)
            case "LERR", "?":
                self._say(str(self.errors.pop(0) if self.errors else 0))
            case "OPTN", "?1" | "?2" | "?3" | "?4" as option:
                self._say(str(int(self.has_iq and option == "?3")))
            case name, "?" if name in SETTINGS:
                self._say(f"{self.settings[name]:.{SETTINGS[name][3]}f}")
            case name, value if name in SETTINGS:
                self._set(name, value)
            case _:
                self.errors.append(UNDEFINED_COMMAND)

    def _set(self, name: str, text: str) -> None:
        _, low, high, decimals = SETTINGS[name]
        try:
            value = round(float(text), decimals)
        except ValueError:
            value = math.nan
        if low <= value <= high:
            self.settings[name] = value
            self._emit()
        else:
            self.errors.append(ILLEGAL_VALUE)

    def _emit(self) -> None:
        settings = self.settings
        power_dbm = settings["AMPR"] if settings["ENBR"] else -math.inf
        external_iq = (settings["TYPE"], settings["QFNC"], settings["MODL"]) == (6, 5, 1)
        self.emit(settings["FREQ"], power_dbm, external_iq)

    def _say(self, text: str) -> None:
        self.reply(f"{text}\r\n".encode("ascii"))
