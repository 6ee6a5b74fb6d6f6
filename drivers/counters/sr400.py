"""Stanford Research SR400 photon counter. Checked against an emulator only, not on hardware."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field
from pymeasure.instruments import Instrument

from labseq.drivers.clock import WallClock
from labseq.drivers.counters.base import PerDetector, Tally
from labseq.drivers.counters.gated import GatedCounterDriver, GatedTally, Gates
from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.station import Station
from labseq.drivers.tables import Volts
from labseq.drivers.waiting import await_end, read_until

LINE: dict[str, Any] = {"read_termination": "\r", "write_termination": "\r"}
TICK_S = 1e-7
LARGEST_EXPONENT = 11
PAUSE_S = 0.002  # between periods: the shortest there is, and not the default
PERIOD_COST_S = 0.008  # that pause, and two more queries
MOST_PERIODS = 9  # their replies fit the 256 characters of the output buffer
FULL_COUNT = 10**9 - 1
NO_DATA = -1
POLL_S = 0.005
UNGATED = "CI1,2;CI2,0;GM0,0;GM1,0"
GATED = "CI1,1;CI2,3;GM0,1;GM1,1"  # both count INPUT 1, for a preset number of triggers
GATED_PAUSE_S = 2 * PAUSE_S  # played between periods: ample, should the pause run long
SHORTEST_GATE_DELAY_S = 25e-9
# A gate opens 25 ns later than programmed. A multiple of 8 ns keeps both gates' rounding as it is.
GATE_LATENCY_S = 24e-9
SHORTEST_GATE_S = 5e-9
GATE_RECOVERY_S = 1e-6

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
    def ticks(self) -> int:
        """Of the internal clock, or triggers, in all periods together."""
        return int(self.periods * self.digit * 10**self.exponent)

    @property
    def dwell_s(self) -> float:
        return self.ticks / round(1 / TICK_S)

    @classmethod
    def nearest(cls, dwell_s: float, tick_s: float = TICK_S) -> "Scan":
        """Split a dwell only if that mends more of the rounding than it costs in time."""
        scans = []
        for periods in range(1, MOST_PERIODS + 1):
            ticks = max(1.0, dwell_s / periods / tick_s)
            exponent = min(int(math.log10(ticks)), LARGEST_EXPONENT)
            digit = round(ticks / 10**exponent)
            if digit == 10 and exponent < LARGEST_EXPONENT:
                digit, exponent = 1, exponent + 1
            scans.append(cls(min(digit, 9), exponent, periods))
        return min(scans, key=lambda s: abs(s.ticks * tick_s - dwell_s) + s.periods * PERIOD_COST_S)


class SR400(Instrument):
    """Counts INPUT 1 on counter A and INPUT 2 on counter B, timed by the internal clock.

    When gated, A and B both count INPUT 1, each in its own gate after every TRIG.
    """

    def __init__(
        self,
        adapter: Any,
        name: str = "Stanford Research SR400",
        detectors: int = 2,
        clock: Clock | None = None,
        trigger_level_v: float = 1.0,
        gate_latency_s: float = 0.0,
        **kwargs: Any,
    ) -> None:
        options = {
            "write_termination": "\r",
            "asrl": {"read_termination": "\r"},
            "tcpip": {"read_termination": "\r"},
            "gpib": {"read_termination": "\r\n"},
            **kwargs,
        }
        super().__init__(adapter, name, includeSCPI=False, **options)
        self._counters = "AB"[:detectors]
        self._clock = clock or WallClock()
        self._trigger_level_v = trigger_level_v
        self._gate_latency_s = gate_latency_s
        self._scan: Scan | None = None
        self._gates: Gates | None = None

    def set_up(self, levels_v: tuple[float, float], falling: bool, serial: bool) -> None:
        if serial:
            self.write("SW0")  # or it may wait 20 ms before each character
        self.ask_integers(["SS"])  # reading clears old errors
        self._scan = self._gates = None
        self.write(f"CM0;CI0,1;{UNGATED};NE0;DT{PAUSE_S * 1000:.0f}E-3")
        for index, level_v in enumerate(levels_v):
            self.write(f"DM{index},0;DS{index},{falling:d};DL{index},{level_v:.4f}")
        self.ask_checked([])

    def synchronise(self, attempt: int) -> None:
        """Read past late replies, up to a marker that no count and no recent attempt can match.

        The marker is counter B's preset, which is idle in this mode.
        """
        marker = f"{attempt % 9 + 1}E{attempt // 9 % 3 + 9}"
        self.write(f"CP1,{marker};CP1")
        read_until(self.read, lambda reply: float(reply) == float(marker))

    def count(self, dwell_s: float, wait: Callable[[float], None] | None = None) -> Tally:
        scan = Scan.nearest(dwell_s)
        self._set_gates(None)
        self._start(scan)
        (wait or self._clock.sleep)(scan.dwell_s + (scan.periods - 1) * PAUSE_S)
        return Tally(scan.dwell_s, self._fetch(scan, self._counters, scan.dwell_s))

    def count_gated(self, gates: Gates, cycles: int, play: Callable[[int], None]) -> GatedTally:
        scan = Scan.nearest(cycles * gates.cycle_s, tick_s=gates.cycle_s)
        self._set_gates(gates)
        self._start(scan)
        # One more trigger ends each period, and those during a pause are not counted.
        pauses = (scan.periods - 1) * math.ceil(GATED_PAUSE_S / gates.cycle_s)
        play(scan.ticks + scan.periods + pauses)
        first, second = self._fetch(scan, "AB", 0.0)
        return GatedTally(scan.ticks, (first, second))

    def stop(self) -> None:
        self.write("CR")

    def _set_gates(self, gates: Gates | None) -> None:
        if gates == self._gates:
            return
        sent = self._gate_commands(self._gates) if self._gates else []
        self._gates = gates
        if gates is None:
            self.write(f"CR;{UNGATED}")
            return
        for command in self._gate_commands(gates):
            if command not in sent:
                self.write(command)

    def _gate_commands(self, gates: Gates) -> list[str]:
        delays_ns = [(delay_s - self._gate_latency_s) * 1e9 for delay_s in gates.delays_s]
        return [f"CR;{GATED};TS0;TL{self._trigger_level_v:.3f}"] + [
            f"GD{index},{delays_ns[index]:.0f}E-9;GW{index},{width_s * 1e9:.0f}E-9"
            for index, width_s in enumerate(gates.widths_s)
        ]

    def _start(self, scan: Scan) -> None:
        presets = f"CP2,{scan.digit}E{scan.exponent};NP{scan.periods};"
        # CR erases the last scan, so its counts cannot be mistaken for the new ones.
        self.write(f"CR;{presets if scan != self._scan else ''}CS;SS")
        self._scan = scan
        _check_status(self._read_integer())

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

    def _fetch(self, scan: Scan, counters: str, timed_s: float) -> tuple[int, ...]:
        queries = [f"Q{c}{point + 1}" for point in range(scan.periods) for c in counters]

        def all_points() -> list[int]:
            points = self.ask_checked(queries)
            return [] if NO_DATA in points else points

        hint = ", so see that TRIG gets the sequencer's trigger" if self._gates else ""
        trouble = f"its count never ended{hint}"
        points = await_end(all_points, self._clock, trouble, poll_s=POLL_S, lasted_s=timed_s)
        if max(points) >= FULL_COUNT:
            raise InstrumentError(STATUS_TROUBLE[3])
        return tuple(sum(points[index :: len(counters)]) for index in range(len(counters)))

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


class SR400Driver(GatedCounterDriver, VisaDriver):
    emulator = "labseq.mock_instruments.counters.sr400:SR400Emulator"
    unequal_gates = True
    remedy = "check its power, cable and address, and on RS-232 its baud rate and that echo is off"

    threshold: Annotated[tuple[Level, Level], PerDetector] = (0.1, 0.1)
    edge: Literal["rising", "falling"] = "rising"
    trigger_level: Annotated[Volts, Field(ge=-2, le=2)] = 1.0  # for gates
    baud_rate: Literal[300, 600, 1200, 2400, 4800, 9600, 19200] = 9600
    stop_bits: Literal[1, 2] = 2  # a receiver that expects one accepts two as well
    connection_keys = VisaDriver.connection_keys | {"stop_bits"}

    @property
    def _is_gpib(self) -> bool:
        return self.resource.upper().startswith("GPIB")

    def open(self, station: Station) -> SR400:
        serial = {"baud_rate": self.baud_rate, "stop_bits": 10 * self.stop_bits}  # VISA's code
        link = station.link(self, **LINE, asrl=serial)
        counter = SR400(
            link,
            detectors=self.detectors,
            clock=station.clock,
            trigger_level_v=self.trigger_level,
            gate_latency_s=GATE_LATENCY_S,
        )
        counter.synchronise(link.times_abandoned)
        levels_v = self.threshold[0], self.threshold[self.detectors - 1]
        counter.set_up(
            levels_v,
            self.edge == "falling",
            serial=not self.full_resource.upper().startswith("GPIB"),
        )
        station.identify(self, "Stanford Research SR400 (it has no identity query)")
        station.on_close(self, "stop counting", counter.stop, hazard=False)
        return counter

    @property
    def has_safe_off(self) -> bool:
        return False

    def check_gates(self, gates: Gates) -> None:
        if gates.width_s < SHORTEST_GATE_S or gates.delays_s[0] < SHORTEST_GATE_DELAY_S:
            raise ValueError(
                "the SR400's gates last 5 ns or more, from 25 ns after the trigger; lengthen "
                "readout or wait."
            )
        lacking_s = gates.delays_s[1] + gates.widths_s[1] + GATE_RECOVERY_S - gates.cycle_s
        if lacking_s > 1e-12:
            raise ValueError(
                "the SR400 needs 1 us between a gate and its next trigger; lengthen laser by "
                f"{lacking_s * 1e9 + 8:.0f} ns."
            )

    @property
    def new_gates_s(self) -> float:
        return 0.004

    @property
    def gated_overhead_s(self) -> float:
        return self.overhead_s + 0.005  # a one-digit preset often takes several periods

    @property
    def min_dwell_s(self) -> float:
        return 1e-6

    @property
    def overhead_s(self) -> float:
        return 0.02 if self._is_gpib else 0.02 + 55 * 10 / self.baud_rate
