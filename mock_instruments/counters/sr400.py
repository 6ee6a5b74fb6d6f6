"""A Stanford Research SR400 photon counter, on GPIB or RS-232 as the bench file has it."""

import math
import re
from collections.abc import Callable, Container
from dataclasses import dataclass

from labseq.mock_instruments.emulator import Site, WireEmulator
from labseq.mock_instruments.physics.pulsed import Pulsed

CLOCK_HZ = 1e7
FULL_COUNT = 10**9 - 1
CHARACTER_WAIT_S = 0.0033
PULSE_V = 0.25  # a detector's TTL pulse behind a 20 dB attenuator
TRIGGER_GLANCE_S = 0.001
GATE_RECOVERY_S = 1e-6
GATE_LATENCY_S = 25e-9  # from a trigger; the programmed delay comes on top
PANEL, DATA_READY, SCAN_FINISHED, OVERFLOW, MISSED_GATE, BAD_COMMAND = 1, 2, 4, 8, 16, 128


@dataclass(frozen=True)
class Between:
    low: float
    high: float

    def __contains__(self, value: object) -> bool:
        return isinstance(value, float) and self.low <= value <= self.high


# Each setting's default and allowed values, by command and index.
SETTINGS: dict[tuple[str, int | None], tuple[float, Container[float]]] = {
    ("CM", None): (0, range(4)),
    ("CI", 0): (1, (0, 1)),
    ("CI", 1): (2, (1, 2)),
    ("CI", 2): (0, (0, 2, 3)),
    ("CP", 1): (1e3, Between(1, 9e11)),
    ("CP", 2): (1e7, Between(1, 9e11)),
    ("NP", None): (1, range(1, 2001)),
    ("NE", None): (0, range(2)),
    ("DT", None): (1, Between(2e-3, 60)),
    ("TS", None): (0, range(2)),
    ("TL", None): (2, Between(-2, 2)),
    ("SW", None): (6, range(26)),
    **{("DL", index): (-0.01, Between(-0.3, 0.3)) for index in range(3)},
    **{("DS", index): (1, range(2)) for index in range(3)},
    **{("DM", index): (0, range(2)) for index in range(3)},
    **{("GM", index): (0, range(3)) for index in range(2)},
    **{("GD", index): (0, Between(0, 0.9992)) for index in range(2)},
    **{("GW", index): (5e-9, Between(5e-9, 0.9992)) for index in range(2)},
}
ONE_DIGIT = ("CP", "DT")


class SR400Emulator(WireEmulator):
    """Counts in mode 0: ungated and timed by its clock, or in fixed gates for so many triggers."""

    request_s = 0.002
    request_end = re.compile(rb"[;\r\n]")

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._on_gpib = site.table["resource"].upper().startswith("GPIB")
        self.byte_s = 5e-5 if self._on_gpib else 10 / site.table["baud_rate"]
        self._scan_number = 0
        self._counting = False
        self._points: list[tuple[int, int]] = []
        self._dropping_line = False
        self.power_on()

    def power_on(self) -> None:
        self.settings = {key: default for key, (default, _) in SETTINGS.items()}
        self.status = 0
        self._reset_counters()

    def handle(self, request: bytes) -> None:
        command = request[:-1].decode("latin-1").replace(" ", "").upper()
        if command and not self._dropping_line:
            try:
                arguments = [float(each) for each in command[2:].split(",") if command[2:]]
                self._obey(command[:2], arguments)
            except (ValueError, KeyError, OverflowError):
                self.status |= BAD_COMMAND
                self._dropping_line = True
        self._dropping_line &= request.endswith(b";")

    def begin_period(self, finish: Callable[[tuple[int, int]], None]) -> None:
        """Arrange for `finish` to get counters A and B when the period ends."""
        if self.settings["CI", 2] == 0:
            start_s, dwell_s = self.now_s, self.settings["CP", 2] / CLOCK_HZ
            self.during_scan(dwell_s, lambda: finish(self._count(start_s, dwell_s)))
        elif self.settings["CI", 2] == 3 and isinstance(self.site.physics, Pulsed):
            self._await_triggers(self.now_s, finish)

    def _await_triggers(self, start_s: float, finish: Callable[[tuple[int, int]], None]) -> None:
        """The first trigger starts the period, so N gates take N + 1."""
        physics: Pulsed = self.site.physics
        gates = round(self.settings["CP", 2])
        end_s = physics.trigger_s(start_s, gates + 1) if self.settings["TL", None] > 0 else math.inf
        if end_s <= self.now_s + 1e-9:
            cycle_s = (end_s - physics.trigger_s(start_s, 1)) / gates
            finish(self._count_gated(start_s, end_s, cycle_s))
        else:
            wait_s = end_s - self.now_s if math.isfinite(end_s) else TRIGGER_GLANCE_S
            self.during_scan(wait_s, lambda: self._await_triggers(start_s, finish))

    def _count_gated(self, start_s: float, end_s: float, cycle_s: float) -> tuple[int, int]:
        def window(counter: int) -> tuple[float, float]:
            if self.settings["GM", counter] == 0:
                return 0.0, cycle_s * (1 - 1e-6)
            delay_s, width_s = (_gate_time_s(self.settings[name, counter]) for name in ("GD", "GW"))
            if max(delay_s, width_s) > cycle_s - GATE_RECOVERY_S:
                self.status |= MISSED_GATE
            return GATE_LATENCY_S + delay_s, width_s

        counts = self.site.physics.count_gated(start_s, end_s, (window(0), window(1))).counts
        a, b = (
            counts[each] * (self.settings["CI", each] == 1 and self._triggers(each))
            for each in (0, 1)
        )
        return a, b

    def _triggers(self, counter: int) -> bool:
        return 0 < self.settings["DL", counter] < PULSE_V

    def during_scan(self, delay_s: float, action: Callable[[], None]) -> None:
        """Plan something that a pause or a reset of the counters cancels."""
        number = self._scan_number
        self.after(delay_s, lambda: action() if number == self._scan_number else None)

    def _obey(self, name: str, arguments: list[float]) -> None:
        match name, arguments:
            case "CS", []:
                if not self._counting and len(self._points) < self.settings["NP", None]:
                    self._counting = True
                    self.begin_period(self._finish_period)
            case "CH", [] if self._counting:
                self._pause()
            case "CH" | "CR", []:
                self._reset_counters()
            case "CL", []:
                self.power_on()
            case "NN", []:
                self._say(len(self._points))
            case "QA" | "QB", []:
                self._say(self._points[-1][name == "QB"] if self._points else -1)
            case "QA" | "QB", [point] if point in range(1, 2001):
                known = point <= len(self._points)
                self._say(self._points[int(point) - 1][name == "QB"] if known else -1)
            case "SS", []:
                self._say(self.status)
                self.status = 0
            case "SS", [bit] if bit in range(8):
                self._say(self.status >> int(bit) & 1)
                self.status &= ~(1 << int(bit))
            case "SI", []:
                self._say(4 if self._counting else 0)
            case "SW", _ if self._on_gpib:
                raise ValueError(name)
            case _ if (name, None) in SETTINGS:
                self._access((name, None), arguments)
            case _, [index, *values]:
                self._access((name, int(index)), values)
            case _:
                raise ValueError(name)

    def _access(self, key: tuple[str, int | None], values: list[float]) -> None:
        name, (_, allowed) = key[0], SETTINGS[key]
        if not values:
            value = self.settings[key]
            self._say(_one_digit(value) if name in ONE_DIGIT else f"{value:g}")
            return
        (value,) = values
        if value not in allowed:
            raise ValueError(value)
        self.settings[key] = float(_one_digit(value)) if name in ONE_DIGIT else value
        if name == "CM":
            self._reset_counters()
        elif name == "CP":
            self._pause()

    def _count(self, start_s: float, dwell_s: float) -> tuple[int, int]:
        inputs = (round(dwell_s * CLOCK_HZ), *self.site.physics.count(start_s, dwell_s).counts)

        def counted(counter: int) -> int:
            source = int(self.settings["CI", counter])
            return int(inputs[source]) if source == 0 or self._triggers(counter) else 0

        return counted(0), counted(1)

    def _finish_period(self, counts: tuple[int, int]) -> None:
        if self.strikes("overflow"):
            counts = FULL_COUNT, counts[1]
        self.status |= DATA_READY | (OVERFLOW if max(counts) >= FULL_COUNT else 0)
        self._points.append((min(counts[0], FULL_COUNT), min(counts[1], FULL_COUNT)))
        if len(self._points) >= self.settings["NP", None] and self.settings["NE", None] == 0:
            self.status |= SCAN_FINISHED
            self._counting = False
        else:
            self.during_scan(self.settings["DT", None], self._continue_scan)

    def _continue_scan(self) -> None:
        if len(self._points) >= self.settings["NP", None]:
            self._points = []
        self.begin_period(self._finish_period)

    def _pause(self) -> None:
        self._scan_number += 1
        self._counting = False

    def _reset_counters(self) -> None:
        self._pause()
        self._points = []

    def _say(self, value: object) -> None:
        data = f"{value}\r\n".encode("ascii") if self._on_gpib else f"{value}\r".encode("ascii")
        waits = 0 if self._on_gpib else len(data) * self.settings["SW", None]
        self.reply(data, waits * CHARACTER_WAIT_S)


def _gate_time_s(value_s: float) -> float:
    """To 1 ns below 1 µs, and to about 0.1 % above."""
    step_s = math.ldexp(1e-9, math.floor(math.log2(max(value_s / 1.024e-6, 1))))
    return round(value_s / step_s) * step_s


def _one_digit(value: float) -> str:
    mantissa, exponent = f"{value:.11E}".split("E")
    return f"{mantissa[0]}E{int(exponent)}"
