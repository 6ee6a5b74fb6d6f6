"""A Qontrol Q8iv: eight outputs of 12 V and 24 mA, spoken to in its text commands."""

import math
import re
from dataclasses import dataclass

from labseq.mock_instruments.emulator import Site, WireEmulator

CHANNELS, FULL_V, FULL_MA, STEPS = 8, 12.0, 24.0, 0xFFFF
NOISE_V, NOISE_MA = 5e-4, 2e-3  # of a reading; assumed, as no capture is known
OVER_VOLTAGE, OVER_CURRENT, BAD_COMMAND, BAD_VALUE, BAD_CHANNEL, POWERED_UP = 1, 2, 10, 11, 12, 90
REQUEST = re.compile(r"(?P<name>[a-z]+?)(?P<channel>all|[0-9]*)(?:\?|=(?P<values>.+))")


@dataclass
class Output:
    volts: float = 0.0
    vmax: float = FULL_V
    imax: float = FULL_MA


class QontrolEmulator(WireEmulator):
    """An output that passes a limit drops to 0 V and says so, asked or not."""

    byte_s = 10 / 115200
    request_s = 0.0015
    request_end = re.compile(rb"\n")
    identity = "Q8iv-0000"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.heaters: dict[int, str] = {}  # the table that each wired channel has
        self.attach(site)
        self.power_on()

    def attach(self, site: Site) -> None:
        self.heaters[site.table["channel"]] = site.name

    def power_on(self) -> None:
        self.outputs = [Output() for _ in range(CHANNELS)]
        for channel in range(CHANNELS):
            self._drive(channel, 0.0)

    def reset(self) -> None:
        super().reset()
        self._complain(POWERED_UP)

    def handle(self, request: bytes) -> None:
        parts = REQUEST.fullmatch(request.decode("latin-1").replace(" ", "").strip().lower())
        if parts is None:
            return self._complain(BAD_COMMAND)
        name, channel, values = parts.group("name", "channel", "values")
        facts = {
            "id": self.identity,
            "nup": f"{self.identity}: 0",
            "nchan": str(CHANNELS),
            "vfull": f"{FULL_V:g} V",
            "ifull": f"{FULL_MA:g} mA",
        }
        if name in facts and (values is None or name == "nup"):
            return self._say("OK" if values else facts[name])
        if name.removesuffix("vec") not in ("v", "i", "vmax", "imax") or not channel:
            return self._complain(BAD_COMMAND)
        if values is not None:
            return self._set(name.removesuffix("vec"), channel, values.split(","))
        if channel != "all" and int(channel) >= CHANNELS:
            return self._complain(BAD_CHANNEL, int(channel))
        asked = range(CHANNELS) if channel == "all" else [int(channel)]
        return self._say("\n".join(f"{self._read(name, each):.4f}" for each in asked))

    def _set(self, name: str, first: str, texts: list[str]) -> None:
        start, texts = (0, texts[:1] * CHANNELS) if first == "all" else (int(first), texts)
        if start + len(texts) > CHANNELS:
            return self._complain(BAD_CHANNEL, start)
        full = FULL_V if name.startswith("v") else FULL_MA
        if not all(re.fullmatch(r"[0-9]+\.?[0-9]*", t) and float(t) <= full for t in texts):
            return self._complain(BAD_VALUE, start)
        self._say("OK")
        for channel, text in enumerate(texts, start):
            output, value = self.outputs[channel], round(float(text) / full * STEPS) * full / STEPS
            if name == "i":
                value = self.site.physics.volts_for(value / 1000) if channel in self.heaters else 0
            elif name != "v":
                setattr(output, name, value)
                value = output.volts
            self._drive(channel, value)
        return None

    def _drive(self, channel: int, volts: float) -> None:
        output = self.outputs[channel]
        if volts > output.vmax or self._milliamperes(channel, volts) > output.imax:
            self._complain(OVER_VOLTAGE if volts > output.vmax else OVER_CURRENT, channel)
            volts = 0.0
        output.volts = volts
        if channel in self.heaters:
            self.site.physics.heat(self.heaters[channel], self.now_s, volts)

    def _milliamperes(self, channel: int, volts: float) -> float:
        return 1000 * float(self.site.physics.amperes_at(volts)) if channel in self.heaters else 0.0

    def _read(self, name: str, channel: int) -> float:
        output, noise = self.outputs[channel], self.site.rng.standard_normal()
        if name == "v":
            return math.fabs(output.volts + NOISE_V * noise)
        if name == "i":
            return math.fabs(self._milliamperes(channel, output.volts) + NOISE_MA * noise)
        return output.vmax if name == "vmax" else output.imax

    def _complain(self, code: int, channel: int = 0) -> None:
        self._say(f"E{code:02d}:{channel:02d}")

    def _say(self, text: str) -> None:
        self.reply(f"{text}\n".encode("ascii"))
