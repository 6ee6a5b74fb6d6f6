"""Keysight 53220A and 53230A, totalizing. Checked against an emulator only, not on hardware."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field
from pymeasure.instruments import Instrument

from labseq.drivers.clock import WallClock
from labseq.drivers.counters.base import PerDetector, Tally
from labseq.drivers.counters.inputs import InputsDriver
from labseq.drivers.counters.timing import equal_gates
from labseq.drivers.driver import VisaDriver
from labseq.drivers.identities import unwanted
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import patience
from labseq.drivers.station import Station
from labseq.drivers.tables import Volts
from labseq.drivers.waiting import read_until

LINE: dict[str, Any] = {"read_termination": "\n", "write_termination": "\n"}
MODELS = ("53220A", "53230A")
TICK_S = 1e-5  # these three suit both models
SHORTEST_GATE = 10
LONGEST_GATE = 100_000_000
GATE_COST_S = 0.01
RESET_S = 5.0  # how long *RST takes is not published
NO_READING = 9.9e37  # SCPI's overload; a time-out is 9.91e37


class Keysight53200(Instrument):
    """Counts one channel at a time. `levels_v` has the threshold of each, "+" first."""

    def __init__(
        self,
        adapter: Any,
        name: str = "Keysight 53200 series",
        levels_v: Mapping[int, float] | None = None,
        clock: Clock | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(adapter, name, includeSCPI=False, **(LINE | kwargs))
        self._levels_v = levels_v or {1: 1.0, 2: 1.0}
        self._clock = clock or WallClock()
        self._slope = "POS"

    def synchronise(self, attempt: int) -> str:
        """Read past late replies, up to a marker of this attempt, and return the identity."""
        marker = attempt % 255 + 1
        self.write(f"ABOR;*ESE {marker};*ESE?;*IDN?")
        reply = read_until(self.read, lambda reply: int(reply.partition(";")[0]) == marker)
        return reply.partition(";")[2].strip()

    def set_up(self, falling: bool) -> None:
        self._slope = "NEG" if falling else "POS"
        inputs = "".join(f";:INP{each}:IMP 50;:INP{each}:COUP DC" for each in self._levels_v)
        # *RST keeps the time-out, which must outlast every gate.
        with patience(self.adapter, RESET_S):
            self._ask_checked(f"*RST;*CLS;:SYST:TIM 2000{inputs}")

    def count(self, dwell_s: float, wait: Callable[[float], None] | None = None) -> Tally:
        channels = list(self._levels_v)
        # ABBA: a steady drift of the source adds as much to one detector as to the other.
        turns = channels + channels[::-1] if len(channels) == 2 else channels
        gates = equal_gates(dwell_s / len(channels), TICK_S, SHORTEST_GATE, LONGEST_GATE)
        counts = dict.fromkeys(channels, 0)
        for ticks in gates:
            for channel in turns:
                counts[channel] += self._count(channel, ticks * TICK_S, wait or self._clock.sleep)
        return Tally(round(sum(gates) * len(channels) * TICK_S, 5), tuple(counts.values()))

    def stop(self) -> None:
        self.write("ABOR")

    def _count(self, channel: int, gate_s: float, wait: Callable[[float], None]) -> int:
        # CONF discards the threshold. READ? would block the instrument, even against ABOR.
        self._ask_checked(
            f"CONF:TOT:TIM {gate_s:.5f},(@{channel});:INP{channel}:SLOP {self._slope};"
            f":INP{channel}:LEV {self._levels_v[channel]:.4f};:INIT"
        )
        wait(gate_s)
        count, impedance_ohm = self._ask_checked(f"FETC?;:INP{channel}:IMP?")
        if not math.isclose(impedance_ohm, 50):
            raise InstrumentError("it was reset")
        if count >= NO_READING:
            raise InstrumentError("its count timed out or overflowed")
        if count < 0 or not count.is_integer():
            raise InstrumentError(f"{count} is no count")
        return int(count)

    def _ask_checked(self, commands: str) -> list[float]:
        """The answers to the queries among `commands`, if the error queue is empty."""
        reply = self.ask(f"{commands};:SYST:ERR?").strip()
        *answers, error = reply.split(";", commands.count("?"))
        if error.partition(",")[0] not in ("+0", "0") or len(answers) != commands.count("?"):
            raise InstrumentError(f"it reports {reply[-80:]!r}")
        return [float(answer) for answer in answers]


Level = Annotated[Volts, Field(ge=-5.125, le=5.125)]


class Keysight53200Driver(InputsDriver, VisaDriver):
    emulator = "labseq.mock_instruments.counters.keysight:Keysight53200Emulator"
    remedy = "check its power, its cable and its address; on a LAN, use port 5025"

    threshold: Annotated[tuple[Level, Level], PerDetector] = (1.0, 1.0)
    edge: Literal["rising", "falling"] = "rising"

    def open(self, station: Station) -> Keysight53200:
        link = station.link(self, **LINE)
        levels_v = dict(zip(self.inputs, self.threshold, strict=False))
        counter = Keysight53200(link, levels_v=levels_v, clock=station.clock)
        identity = counter.synchronise(link.times_abandoned)
        if not any(model in identity.upper() for model in MODELS):
            raise unwanted(identity, " or ".join(MODELS))
        station.identify(self, identity)
        station.on_close(self, "stop counting", counter.stop, hazard=False)
        counter.set_up(self.edge == "falling")
        return counter

    @property
    def has_safe_off(self) -> bool:
        return False

    @property
    def counts_in_turn(self) -> bool:
        return self.detectors == 2

    @property
    def min_dwell_s(self) -> float:
        return self.detectors * SHORTEST_GATE * TICK_S

    @property
    def overhead_s(self) -> float:
        return GATE_COST_S * (4 if self.counts_in_turn else 1)
