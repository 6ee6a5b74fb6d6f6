"""A Windfreak SynthHD, hardware version 2. Requests have no terminator, and errors no reply."""

import math
import re

from labseq.mock_instruments.nv.source import SourceEmulator

REQUEST = re.compile(rb"[-+pVze\s]|.(?:\?|-?[0-9.]+)|[^?0-9.](?=[^-?0-9.])|[?0-9.]", re.DOTALL)

# Each setting's value at power-on, its limits, and the decimals of its reply.
OF_A_CHANNEL = {
    "f": (1000, 10, 15000, 8),
    "W": (0, -70, 20, 3),
    "Z": (3, 0, 3, 0),
    "~": (0, 0, 360, 3),
    "t": (50, 4, 10000, 3),
    **dict.fromkeys("hrE", (0, 0, 1, 0)),
}
OF_THE_UNIT = {
    "x": (1, 0, 2, 0),
    "*": (27, 10, 100, 8),
    "w": (0, 0, 9, 0),
    **dict.fromkeys("CcAjD/", (0, 0, 1, 0)),
}


class SynthHDEmulator(SourceEmulator):
    request_s = 0.002
    settling_s = 0.004
    model, hardware, variant = "WFT SynthHD 0", "Hardware Version 2.06", "HD"
    levelled_dbm = 17.0  # the most that it can level

    def power_on(self) -> None:
        self.unit = {name: float(default) for name, (default, *_) in OF_THE_UNIT.items()}
        self.channels = [
            {name: float(default) for name, (default, *_) in OF_A_CHANNEL.items()} for _ in "AB"
        ]
        self._emit()

    def request_length(self, pending: bytes) -> int:
        request = REQUEST.match(pending)
        return request.end() if request else 0

    def handle(self, request: bytes) -> None:
        text = request.decode("latin-1")
        name, value = text[0], text[1:]
        channel = self.channels[int(self.unit["C"])]
        facts = {
            "+": self.model,
            "-": "0",
            "v0": "Firmware Version 3.25",
            "v1": self.hardware,
            "v2": self.variant,
            "z": "31.5",
            "p": f"{channel['E'] and self.now_s >= self.site.physics.carrier.settled_s:.0f}",
            "V": f"{channel['W'] <= self.levelled_dbm:d}",
        }
        if text in facts:
            self._say(facts[text])
        for settings, known in (channel, OF_A_CHANNEL), (self.unit, OF_THE_UNIT):
            if name in known:
                _, low, high, decimals = known[name]
                if value == "?":
                    self._say(f"{settings[name]:.{decimals}f}")
                elif re.fullmatch(r"-?[0-9]+\.?[0-9]*", value):
                    settings[name] = min(max(round(float(value), decimals), low), high)
                    self._emit()

    def _emit(self) -> None:
        wired = self.channels["AB".index(self.site.table["channel"])]
        is_on = wired["h"] and wired["r"] and wired["E"]
        is_steady = not any(self.unit[name] for name in "wcAjD/")
        power_dbm = min(wired["W"], self.levelled_dbm) if is_on else -math.inf
        self.emit(round(wired["f"] * 1e6, -2) if is_steady else 0.0, power_dbm, False)

    def _say(self, text: str) -> None:
        self.reply(f"{text}\n".encode("ascii"))
