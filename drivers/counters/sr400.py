"""Stanford Research SR400 photon counter. Checked against an emulator only, not on hardware."""

import contextlib
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field
from pymeasure.instruments import Instrument

from labseq.drivers.clock import WallClock
from labseq.drivers.counters.base import CounterDriver, PerDetector, Tally
from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.station import Station
from labseq.drivers.tables import Volts

LINE: dict[str, Any] = {"read_termination": "\r", "write_termination": "\r"}
TICK_S = 1e-7
LARGEST_EXPONENT = 11
PAUSE_S = 0.002  # between periods: the shortest there is, and not the default
PERIOD_COST_S = 0.008  # that pause, and two more queries
MOST_PERIODS = 9  # their replies fit the 256 characters of the output buffer
FULL_COUNT = 10**9 - 1
NO_DATA = -1
POLL_S = 0.005
GRACE_S = 1.0
MOST_LATE_REPLIES = 40

STATUS_TROUBLE = {
    0: "a setting was changed on its panel",
    3: "the counter overflowed",
    4: "it missed a gate",
    5: "it could not recall its settings",
    7: "it refused a command",
}


@dataclass(frozen=True)
class Scan:
    """Equal counting periods. The SR400 keeps one digit of their length, and drops the rest."""

    digit: int
    exponent: int
    periods: int

    @property
    def dwell_s(self) -> float:
        return float(self.periods * self.digit * 10**self.exponent / round(1 / TICK_S))

    @classmethod
    def nearest(cls, dwell_s: float) -> "Scan":
        """Split a dwell only if that mends more of the rounding than it costs in time."""
        scans = []
        for periods in range(1, MOST_PERIODS + 1):
            ticks = max(1.0, dwell_s / periods / TICK_S)
            exponent = min(int(math.log10(ticks)), LARGEST_EXPONENT)
            digit = round(ticks / 10**exponent)
            if digit == 10 and exponent < LARGEST_EXPONENT:
                digit, exponent = 1, exponent + 1
            scans.append(cls(min(digit, 9), exponent, periods))
        return min(scans, key=lambda s: abs(s.dwell_s - dwell_s) + s.periods * PERIOD_COST_S)


class SR400(Instrument):
    """Counts INPUT 1 on counter A and INPUT 2 on counter B, timed by the internal clock."""

    def __init__(
        self,
        adapter: Any,
        name: str = "Stanford Research SR400",
        detectors: int = 2,
        clock: Clock | None = None,
        **kwargs: Any,
    ) -> None:
        gpib = {"gpib": {"read_termination": "\r\n"}, "asrl": {"read_termination": "\r"}}
        options = {"write_termination": "\r", "tcpip": gpib["asrl"], **gpib, **kwargs}
        super().__init__(adapter, name, includeSCPI=False, **options)
        self._counters = "AB"[:detectors]
        self._clock = clock or WallClock()
        self._scan: Scan | None = None

    def set_up(self, levels_v: tuple[float, float], falling: bool, serial: bool) -> None:
        if serial:
            self.write("SW0")  # or it may wait 20 ms before each character
        self.ask_integers(["SS"])  # reading clears old errors
        self._scan = None
        self.write(f"CM0;CI0,1;CI1,2;CI2,0;GM0,0;GM1,0;NE0;DT{PAUSE_S * 1000:.0f}E-3")
        for index, level_v in enumerate(levels_v):
            self.write(f"DM{index},0;DS{index},{falling:d};DL{index},{level_v:.4f}")
        self.ask_checked([])

    def synchronise(self, attempt: int) -> None:
        """Read past late replies, up to a marker that no count and no recent attempt can match.

        The marker is counter B's preset, which is idle in this mode.
        """
        marker = f"{attempt % 9 + 1}E{attempt // 9 % 3 + 9}"
        self.write(f"CP1,{marker};CP1")
        for _ in range(MOST_LATE_REPLIES):
            with contextlib.suppress(ValueError):
                if float(self.read()) == float(marker):
                    return
        raise InstrumentError("its replies make no sense")

    def count(self, dwell_s: float, wait: Callable[[float], None] | None = None) -> Tally:
        scan = Scan.nearest(dwell_s)
        presets = f"CP2,{scan.digit}E{scan.exponent};NP{scan.periods};"
        # CR erases the last scan, so its counts cannot be mistaken for the new ones.
        self.write(f"CR;{presets if scan != self._scan else ''}CS;SS")
        self._scan = scan
        _check_status(self._read_integer())
        (wait or self._clock.sleep)(scan.dwell_s + (scan.periods - 1) * PAUSE_S)
        points = self._fetch(scan)
        if max(points) >= FULL_COUNT:
            raise InstrumentError(STATUS_TROUBLE[3])
        width = len(self._counters)
        return Tally(scan.dwell_s, tuple(sum(points[index::width]) for index in range(width)))

    def stop(self) -> None:
        self.write("CR")

    def ask_integers(self, queries: list[str], then: str = "") -> list[int]:
        self.write(";".join(queries) + then)
        return [self._read_integer() for _ in queries]

    def ask_checked(self, queries: list[str]) -> list[int]:
        """Ask, and vouch for the answers by the status byte and the pause setting.

        The pause comes last and looks like no count, so it shows replies that are out of step.
        It also returns to 1 s when the instrument is reset.
        """
        *answers, status = self.ask_integers([*queries, "SS"], then=";DT")
        pause = self.read().strip()
        _check_status(status)
        if not math.isclose(float(pause), PAUSE_S):
            raise InstrumentError(f"it was reset, or its replies are out of step: DT is {pause!r}")
        return answers

    def _fetch(self, scan: Scan) -> list[int]:
        queries = [f"Q{c}{point + 1}" for point in range(scan.periods) for c in self._counters]
        deadline_s = self._clock.now_s() + GRACE_S + 1e-4 * scan.dwell_s  # two clocks differ
        while NO_DATA in (points := self.ask_checked(queries)):
            if self._clock.now_s() > deadline_s:
                raise InstrumentError("its count never ended")
            self._clock.sleep(POLL_S)
        return points

    def _read_integer(self) -> int:
        reply = self.read().strip()  # after a CR LF, the next reply starts with the LF
        if not re.fullmatch(r"-1|[0-9]+", reply):
            raise InstrumentError(f"unexpected reply {reply[:40]!r}")
        return int(reply)


def _check_status(status: int) -> None:
    for bit, trouble in STATUS_TROUBLE.items():
        if status >> bit & 1:
            raise InstrumentError(trouble)


Level = Annotated[Volts, Field(ge=-0.3, le=0.3)]


class SR400Driver(CounterDriver, VisaDriver):
    emulator = "labseq.mock_instruments.counters.sr400:SR400Emulator"
    remedy = "check its power, cable and address, and on RS-232 its baud rate and that echo is off"

    threshold: Annotated[tuple[Level, Level], PerDetector] = (0.1, 0.1)
    edge: Literal["rising", "falling"] = "rising"
    baud_rate: Literal[300, 600, 1200, 2400, 4800, 9600, 19200] = 9600
    stop_bits: Literal[1, 2] = 2  # a receiver that expects one accepts two as well
    connection_keys = VisaDriver.connection_keys | {"stop_bits"}

    @property
    def _is_gpib(self) -> bool:
        return self.resource.upper().startswith("GPIB")

    def open(self, station: Station) -> SR400:
        serial = {"baud_rate": self.baud_rate, "stop_bits": 10 * self.stop_bits}  # VISA's code
        link = station.link(self, **LINE, asrl=serial)
        counter = SR400(link, detectors=self.detectors, clock=station.clock)
        counter.synchronise(link.times_abandoned)
        counter.set_up(self.threshold, self.edge == "falling", serial=not self._is_gpib)
        station.identify(self, "Stanford Research SR400 (it has no identity query)")
        station.on_close(self, "stop counting", counter.stop)
        return counter

    @property
    def min_dwell_s(self) -> float:
        return 1e-6

    @property
    def overhead_s(self) -> float:
        return 0.02 if self._is_gpib else 0.02 + 55 * 10 / self.baud_rate
