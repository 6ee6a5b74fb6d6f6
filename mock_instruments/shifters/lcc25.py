"""A Thorlabs LCC25 liquid crystal controller."""

import re

from labseq.mock_instruments.emulator import Site, WireEmulator

IDENTITY = "THORLABS LCC25 vers 1.04 (emulated)"
DEFAULTS = {"volt1": 5.0, "volt2": 10.0, "mode": 0.0, "enable": 0.0, "extern": 0.0}
CHOICES = {"mode": (0, 1, 2), "enable": (0, 1), "extern": (0, 1)}


class LCC25Emulator(WireEmulator):
    byte_s = 10 / 115200
    request_s = 0.002
    request_end = re.compile(rb"\r")

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.power_on()

    def power_on(self) -> None:
        self.settings = dict(DEFAULTS)
        self._drive()

    def handle(self, request: bytes) -> None:
        answer = self._obey(request.decode("latin-1").strip())
        self.reply(request + ((answer and f"{answer}\r") + self.site.physics.keys.prompt).encode())

    def _obey(self, command: str) -> str:
        if command == "*idn?":
            return IDENTITY
        name, equals, text = command.partition("=")
        if command.endswith("?") and (name := command[:-1]) in self.settings:
            return f"{self.settings[name]:.{0 if name in CHOICES else 3}f}"
        if not equals or name not in self.settings:
            return "Command error CMD_NOT_DEFINED" if command else ""
        value = float(text) if re.fullmatch(r"[0-9]+\.?[0-9]*", text) else -1.0
        if not (value in CHOICES[name] if name in CHOICES else 0 <= value <= 25):
            return "Command error CMD_ARG_INVALID"
        self.settings[name] = round(value, 3)
        self._drive()
        return ""

    def _drive(self) -> None:
        """Mode 0 alternates between the two voltages; their mean stands in for that.

        What external modulation does in the other modes is not published. Here it takes over.
        """
        first, second = self.settings["volt1"], self.settings["volt2"]
        mode = 0 if self.settings["extern"] else int(self.settings["mode"])
        volts = ((first + second) / 2, first, second)[mode]
        self.site.physics.apply_voltage(self.now_s, volts * self.settings["enable"])
