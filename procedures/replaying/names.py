"""What a column's name says: its role, its unit, and the optic that it turns."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from typing import Self

AXES = {"half-wave-plate": 4.0, "polariser": 2.0, "phase": 1.0}  # radians of phase per radian
RADIANS = {"deg": math.pi / 180, "rad": 1.0, "mrad": 1e-3, "pi": math.pi}
SECONDS = {"min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6}

_SPELLINGS = {
    "deg": r"deg(ree)?s?",
    "rad": r"rad(ian)?s?",
    "mrad": r"mrad",
    "pi": r"pi|π",
    "min": r"min(ute)?s?",
    "s": r"s|sec(ond)?s?",
    "ms": r"ms|msecs?|milliseconds?",
    "us": r"[uμ](s|secs?)|microseconds?",
    "ns": r"ns",
    "ps": r"ps",
    "Hz": r"hz|cps|((1|c|cts|counts?) )?per s(ec|econd)?|(counts? )?s\^?[ -]1",
    "kHz": r"khz|kcps|k(c|cts|counts?) per s",
    "MHz": r"mhz|mcps",
}
_AXIS_WORDS = {
    "half-wave-plate": r"hwp|half ?wave",
    "polariser": r"pol|polari[sz]er",
    "phase": r"phase|phi|φ|setting rad",
}
_OTHER_DRIVES = r"steps?|ticks|index|m?v|volts?|voltage|ma|current|m?w|power|[mnuμ]m|qwp|quarter"
_SCALED = r"(/|per)[ _]?(ms|min|h)\b|%|[(\[](k|[x×] ?\d|10\^|1e|a\.? ?u\b|arb)"
_ROLES = {
    "setting": rf".*\b({'|'.join(_AXIS_WORDS.values())}|setting|angle|position|(wave)?plate)\b.*",
    "counts": r"counts?( data)?|n|photons|coincidences?|pairs|(count )?rate|k?cps",
    "errors": r"(signal |std |standard )?(err(or)?s?|sigma|sem|uncertainty)",
    "dwell": r"(dwell|duration|integration|exposure|gate)( time)?|seconds",
}
_PORTS = {"plus": "minus", "+": "-", "transmitted": "reflected", "t": "r", "h": "v"}
_DETECTOR = r"(?:counts?|n|rate|port|det|detector)"


@dataclass(frozen=True)
class Name:
    """`HWP angle (°)` and `hwp_angle_deg` both have the words "hwp angle" and the unit "deg"."""

    text: str
    words: str
    unit: str

    @classmethod
    def of(cls, text: str) -> Self:
        plain = _plain(text)
        found = re.fullmatch(r"(.+?) ?[(\[] ?(.*?) ?[)\]]", plain) or re.fullmatch(
            rf"(.+?) (?:in )?({'|'.join(_SPELLINGS.values())})", plain
        )
        if found:
            return cls(text, found[1], standard_unit(found[2]))
        return cls(text, plain, standard_unit(plain) if plain.endswith("cps") else "")

    def suggests(self, role: str) -> bool:
        """`role` is "setting", "counts", "errors" or "dwell"."""
        return re.fullmatch(_ROLES[role], self.words) is not None

    def pairs_with(self, minus: "Name") -> bool:
        """Whether this names a plus port, and `minus` its partner."""
        return _PORTS.get(self._port) == minus._port and self.unit == minus.unit

    @property
    def axis(self) -> str | None:
        """The key of AXES that the name leaves no doubt about."""
        said = f"{self.words} {self.unit}"
        kinds = [kind for kind, words in _AXIS_WORDS.items() if re.search(rf"\b({words})\b", said)]
        return kinds[0] if len(kinds) == 1 and not self.is_no_angle else None

    @property
    def is_no_angle(self) -> bool:
        """As with motor steps and volts."""
        return re.search(rf"\b({_OTHER_DRIVES})\b", self.words) is not None

    @property
    def is_rate(self) -> bool:
        return "rate" in self.words.split()

    @property
    def is_scaled(self) -> bool:
        """As with percentages, thousands and counts per minute."""
        return self.unit not in HERTZ and re.search(_SCALED, self.text.casefold()) is not None

    @cached_property
    def _port(self) -> str:
        return re.sub(rf"^{_DETECTOR} ?| {_DETECTOR}$", "", self.words)


def standard_unit(text: str) -> str:
    """A key of RADIANS, SECONDS or HERTZ, or else the text in lower case."""
    plain = _plain(text).removeprefix("-")  # a dash stands for no unit
    return next((unit for unit, spelt in _SPELLINGS.items() if re.fullmatch(spelt, plain)), plain)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", re.sub("[°º]", " deg", text)).casefold().replace("−", "-")
    text = re.sub(r"/\s*(?=s(ec|econd)?\b)", " per ", text)
    return " ".join(re.sub(r"[_./]|(?<=\w)-(?=\w)", " ", text).split())
