"""A Keithley 2400 SourceMeter, as far as sourcing and measuring one point goes."""

import re

from labseq.mock_instruments.emulator import Site, WireEmulator

IDENTITY = "KEITHLEY INSTRUMENTS INC.,MODEL 2400,0000000,C30 (emulated)"
MEASURE_S = 0.037
NOT_MEASURED = 9.91e37

# By the short form of the command: the default, and the largest magnitude.
NUMBERS = {
    "SOUR:CURR": (0.0, 1.05),
    "SOUR:CURR:RANG": (1.05e-4, 1.05),
    "SOUR:VOLT": (0.0, 210),
    "SENS:VOLT:PROT": (21.0, 210),
    "ARM:TIM": (0.1, 99999.99),
}
# The choices, of which the first is the default.
WORDS = {
    "SOUR:FUNC": ("VOLT", "CURR"),
    "OUTP": ("0", "1"),
    "SYST:RSEN": ("0", "1"),
    "ROUT:TERM": ("FRON", "REAR"),
}


def short_form(word: str) -> str:
    """SCPI keeps four letters of a longer word, or three if the fourth is a vowel."""
    return word if len(word) <= 4 or word[0] == "*" else word[: 3 if word[3] in "AEIOU" else 4]


class Keithley2400Emulator(WireEmulator):
    request_s = 0.002

    model = "2400"
    language = "SCPI2400"  # a 2450 leaves the factory with "SCPI", which lacks these commands

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.byte_s = 10 / site.table["baud_rate"] if site.is_serial else 1e-5
        self._end = site.table["terminator"] if site.is_serial else "\n"
        self.errors: list[str] = []
        # The worst that the data sheet allows a measured current, on ranges above each key.
        self.offsets_a = {0.0105: 6e-6, 0.105: 570e-6}
        self.power_on()

    def power_on(self) -> None:
        self.numbers = {name: default for name, (default, _) in NUMBERS.items()}
        self.words = {name: choices[0] for name, choices in WORDS.items()}
        self._drive()

    def handle(self, request: bytes) -> None:
        for command in filter(None, request.decode("latin-1").strip().upper().split(";")):
            header, _, argument = command.strip().partition(" ")
            name = ":".join(map(short_form, header.strip(":?").split(":")))
            if self.language != "SCPI2400" and not name.startswith("*"):
                self.errors.append('-113,"Undefined header"')
            elif header.endswith("?"):
                self._answer(name)
            else:
                self._obey(name, argument.strip())

    def _obey(self, name: str, argument: str) -> None:
        if name == "*RST":
            self.power_on()
        elif name == "*CLS":
            self.errors.clear()
        elif name in WORDS and short_form(argument) in WORDS[name]:
            self.words[name] = short_form(argument)
        elif name in NUMBERS and re.fullmatch(r"[+-]?[0-9]+\.?[0-9]*(E[+-]?[0-9]+)?", argument):
            if abs(float(argument)) <= NUMBERS[name][1]:
                self.numbers[name] = float(argument)
            else:
                self.errors.append('-222,"Parameter data out of range"')
        elif name not in ("FORM:ELEM", "ABOR"):
            self.errors.append('-113,"Undefined header"')
        self._drive()

    def _answer(self, name: str) -> None:
        if name in ("MEAS:VOLT", "MEAS:CURR"):
            self._obey("OUTP", "1")
            load = self.site.physics
            range_a = self.numbers["SOUR:CURR:RANG"]
            offset_a = max((a for key, a in self.offsets_a.items() if range_a > key), default=0)
            values = load.volts, load.amperes + offset_a, NOT_MEASURED, self.now_s, 0
            self._say(",".join(f"{value:+.6E}" for value in values), MEASURE_S)
        elif name in NUMBERS:
            self._say(f"{self.numbers[name]:+.6E}")
        elif name in WORDS:
            self._say(self.words[name])
        elif name == "*IDN":
            self._say(IDENTITY.replace("2400", self.model))
        elif name == "*LANG" and self.model == "2450":
            self._say(self.language)
        elif name == "SYST:ERR":
            self._say(self.errors.pop(0) if self.errors else '0,"No error"')
        else:
            self.errors.append('-113,"Undefined header"')

    def _say(self, text: str, delay_s: float = 0.0) -> None:
        self.reply((text + self._end).encode(), delay_s)

    def _drive(self) -> None:
        load, on = self.site.physics, self.words["OUTP"] == "1"
        if on and self.words["SOUR:FUNC"] == "CURR":
            load.apply_current(
                self.now_s, self.numbers["SOUR:CURR"], self.numbers["SENS:VOLT:PROT"]
            )
        else:
            load.apply_voltage(self.now_s, self.numbers["SOUR:VOLT"] if on else 0.0)
