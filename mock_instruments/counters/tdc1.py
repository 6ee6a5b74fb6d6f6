"""An S-Fifteen TDC1 in its two counting modes."""

import re
from collections import deque

from labseq.mock_instruments.counters.wiring import count_inputs, triggers
from labseq.mock_instruments.emulator import Site, WireEmulator

MODES = {"singles": 0, "pairs": 1, "timestamp": 3}
STANDARDS_V = {"ttl": 1.5, "nim": -0.4}  # assumed
SINGLES = ({1}, {2}, {3}, {4})
PAIRS = ({1, 3}, {1, 4}, {2, 3}, {2, 4})
FULL_COUNT = 2**32 - 1  # assumed: no overflow code is published


class TDC1Emulator(WireEmulator):
    """What it does with commands during a count is not published. Here they wait their turn."""

    request_s = 0.002
    byte_s = 2e-5  # USB ignores the baud rate
    request_end = re.compile(rb"[;\n]")
    model = "TDC1"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.power_on()

    def power_on(self) -> None:
        self.mode, self.time_ms, self.level_v = MODES["singles"], 1000, STANDARDS_V["nim"]
        self._counting = False
        self._waiting: deque[list[str]] = deque()

    def handle(self, request: bytes) -> None:
        self._waiting.append(request[:-1].decode("latin-1").lower().split())
        self._work()

    def _work(self) -> None:
        while self._waiting and not self._counting:
            self._obey(self._waiting.popleft())

    def _obey(self, words: list[str]) -> None:
        match words:
            case ["*idn?"]:
                self._say(f"S-Fifteen Instruments {self.model} (simulated)")
            case ["*rst"]:
                self.power_on()
            case [mode] if mode in MODES:
                self.mode = MODES[mode]
            case ["mode?"]:
                self._say(self.mode)
            case ["time", value] if re.fullmatch("[0-9]{1,5}", value) and 0 < int(value) < 2**16:
                self.time_ms = int(value)
            case ["time?"]:
                self._say(self.time_ms - (2**16 if self.time_ms >= 2**15 else 0))
            case [standard] if standard in STANDARDS_V:
                self.level_v = STANDARDS_V[standard]
            case ["pos" | "neg", value] if re.fullmatch(r"-?[0-9](\.[0-9]*)?", value):
                if 0 <= float(value) * (1 if words[0] == "pos" else -1) <= 3.3:
                    self.level_v = float(value)
            case ["counts?"] if self.mode != MODES["timestamp"]:
                self._counting = True
                start_s = self.now_s
                self.after(self.time_ms / 1000, lambda: self._finish(start_s))

    def _finish(self, start_s: float) -> None:
        clicks = count_inputs(self.site, start_s, self.time_ms / 1000)
        if not triggers(self.level_v):
            clicks = {}
        fields = SINGLES + PAIRS if self.mode == MODES["pairs"] else SINGLES
        numbers = [clicks.get(frozenset(inputs), 0) for inputs in fields]
        if self.strikes("overflow"):
            numbers[2] = FULL_COUNT
        self._say(" ".join(map(str, numbers)))
        self._counting = False
        self._work()

    def _say(self, value: object) -> None:
        self.reply(f"{value}\r\n".encode("ascii"))
