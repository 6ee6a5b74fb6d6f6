"""A Rohde & Schwarz SMIQ06B, SMB100A or SMBV100A, as the bench file's driver says."""

import math

from labseq.mock_instruments.emulator import Site
from labseq.mock_instruments.nv.source import SourceEmulator

# Each model's identity, its frequencies, its highest level, and its switch for external IQ.
MODELS = {
    "SMIQ": ("SMIQ06B,000000/0000,simulated", (300e3, 6.4e9), 16, "DM:IQ:STAT"),
    "SMB": ("SMB100A,1406.6000k03/000000,simulated", (9e3, 6e9), 30, None),
    "SMBV": ("SMBV100A,1407.6004k02/000000,simulated", (9e3, 6e9), 30, "IQ:STAT"),
}
SWITCH = {"ON": 1.0, "1": 1.0, "OFF": 0.0, "0": 0.0}
UNDEFINED, OUT_OF_RANGE = '-113,"Undefined header"', '-222,"Data out of range"'
RESET_S = 1.5


class RohdeSchwarzEmulator(SourceEmulator):
    request_s = 0.002

    def __init__(self, site: Site) -> None:
        model, band_hz, top_dbm, self._iq_switch = MODELS[site.table["driver"]]
        self.identity = f"Rohde&Schwarz,{model}"
        self.ranges = {"FREQ": band_hz, "POW": (-144, top_dbm), "POW:OFFS": (-100, 100)}
        self.ranges["*ESE"] = 0, 255
        super().__init__(site)

    def power_on(self) -> None:
        self.settings: dict[str, float] = {"*ESE": 0}
        self.errors: list[str] = []
        self._preset()
        self._emit()

    def _preset(self) -> None:
        self.settings |= {"FREQ": 1e9, "POW": -30, "POW:OFFS": 0, "OUTP:STAT": 0}
        self.words = {"FREQ:MODE": "CW"}
        if self._iq_switch:
            self.settings[self._iq_switch] = 0
        if self._iq_switch == "IQ:STAT":
            self.words["IQ:SOUR"] = "BAS"
        self._busy_s = 0.0

    def handle(self, request: bytes) -> None:
        commands = request.decode("latin-1").upper().split(";")
        answers = [self._obey(*each.strip().partition(" ")[::2]) for each in commands]
        self._emit()
        if said := [answer for answer in answers if answer is not None]:
            self.reply(f"{';'.join(said)}\n".encode("ascii"), max(self._busy_s - self.now_s, 0))

    def _obey(self, header: str, value: str) -> str | None:
        name = header.lstrip(":").removeprefix("SOUR:").removesuffix("?")
        match name, header.endswith("?"):
            case "", _:
                pass
            case "*IDN", True:
                return self.identity
            case "*OPC", True:
                return "1"
            case "*RST", False:
                self._preset()
                self._busy_s = self.now_s + RESET_S
            case "*CLS", False:
                self.errors.clear()
            case "SYST:ERR", True:
                return self.errors.pop(0) if self.errors else '0,"No error"'
            case _, True if name in self.words:
                return self.words[name]
            case _, False if name in self.words:
                self.words[name] = value
            case _, True if name in self.settings:
                return f"{self.settings[name]:.12g}"
            case _, False if name in self.settings:
                self._set(name, value)
            case _:
                self.errors.append(UNDEFINED)
        return None

    def _set(self, name: str, text: str) -> None:
        try:
            value = float(text) if name in self.ranges else SWITCH[text]
        except (ValueError, KeyError):
            value = math.nan
        low, high = self.ranges.get(name, (0, 1))
        if low <= value <= high:
            self.settings[name] = value
        else:
            self.errors.append(OUT_OF_RANGE)

    def _emit(self) -> None:
        settings = self.settings
        # The level that it shows includes the offset; the level at the socket does not.
        power_dbm = settings["POW"] - settings["POW:OFFS"] if settings["OUTP:STAT"] else -math.inf
        modulated = bool(self._iq_switch and settings[self._iq_switch])
        if modulated and self.words.get("IQ:SOUR", "ANAL") != "ANAL":  # its idle baseband
            power_dbm = -math.inf
        self.emit(settings["FREQ"], power_dbm, modulated)
