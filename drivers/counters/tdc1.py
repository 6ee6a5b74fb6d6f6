"""S-Fifteen TDC1 coincidence counter. Checked against an emulator only, not on hardware."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pymeasure.instruments import Instrument

from labseq.drivers.clock import WallClock
from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.coincidences import Layout
from labseq.drivers.counters.inputs import Channels, PairInputsDriver
from labseq.drivers.counters.timing import equal_gates, total
from labseq.drivers.driver import VisaDriver
from labseq.drivers.identities import unwanted
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.station import Station
from labseq.drivers.tables import Volts
from labseq.drivers.waiting import read_until

LINE: dict[str, Any] = {"read_termination": "\n", "write_termination": "\r\n"}
PAIRS = ({1, 3}, {1, 4}, {2, 3}, {2, 4})  # in a reply, these follow the four singles
LONGEST_GATE_MS = 2000  # it takes 65535, but no command is known to end a count early
FIRST_MARKER_MS = 40_000
MOST_COUNTS_PER_MS = 250_000
FIELDS = ({1}, {2}, {3}, {4}, *PAIRS)


class TDC1(Instrument):
    """Stays in pairs mode, which counts singles too. A reply without pairs shows a reset."""

    def __init__(
        self,
        adapter: Any,
        name: str = "S-Fifteen TDC1",
        inputs: tuple[int, ...] = (3, 4),
        herald: int | None = None,
        clock: Clock | None = None,
        named: Mapping[str, set[int]] | None = None,  # channels by their inputs, in place of those
        **kwargs: Any,
    ) -> None:
        super().__init__(adapter, name, includeSCPI=False, **(LINE | kwargs))
        self._inputs = inputs
        self._herald = herald
        self._named = named
        self._clock = clock or WallClock()
        self._gate_ms: int | None = None

    def set_up(self, level: str, attempt: int = 0) -> str:
        """Return the identity. `level` is a command: TTL, NIM, POS v or NEG v."""
        self.write(f"abort;pairs;{level}")
        self._set_gate(FIRST_MARKER_MS + attempt % 10_000)  # no earlier reply can match it
        identity = self.ask("*IDN?").strip()
        if "TDC1" not in identity:
            raise unwanted(identity, "TDC1")
        return str(identity)

    def count(self, dwell_s: float, wait: Callable[[float], None] | None = None) -> Tally:
        gates_ms = equal_gates(dwell_s, 1e-3, 1, LONGEST_GATE_MS)
        return total([self._count(gate_ms, wait or self._clock.sleep) for gate_ms in gates_ms])

    def _count(self, gate_ms: int, wait: Callable[[float], None]) -> Tally:
        if gate_ms != self._gate_ms:
            self._set_gate(gate_ms)
        self.write("counts?")
        wait(gate_ms / 1000)
        reply = self.read().strip()
        if not re.fullmatch(r"[0-9]+(\s+[0-9]+){7}", reply):
            raise InstrumentError(f"it was reset, or its reply is garbled: {reply[:40]!r}")
        numbers = [int(each) for each in reply.split()]
        if max(numbers) > MOST_COUNTS_PER_MS * gate_ms:
            raise InstrumentError(f"the counter overflowed: {max(numbers)} in {gate_ms} ms")
        if self._named:
            counts = tuple(numbers[FIELDS.index(inputs)] for inputs in self._named.values())
            return Tally(gate_ms / 1000, counts, names=tuple(self._named))
        singles = tuple(numbers[number - 1] for number in self._inputs)
        if self._herald is None:
            return Tally(gate_ms / 1000, singles)
        pairs = tuple(numbers[4 + PAIRS.index({self._herald, number})] for number in self._inputs)
        return Tally(gate_ms / 1000, pairs, singles, numbers[self._herald - 1])

    def _set_gate(self, gate_ms: int) -> None:
        """Read it back, past late replies and any acknowledgement that a firmware may send."""
        self.write(f"time {gate_ms};time?")
        read_until(self.read, lambda reply: int(reply) in (gate_ms, gate_ms - 2**16))  # an int16
        self._gate_ms = gate_ms


class TDC1Driver(PairInputsDriver, VisaDriver):
    emulator = "labseq.mock_instruments.counters.tdc1:TDC1Emulator"
    remedy = "check its USB cable and its port, and that no other program has the port open"

    channels: Channels = (3, 4)
    pulses: Literal["TTL", "NIM"] = "TTL"
    threshold: Annotated[Volts, Field(ge=-3.3, le=3.3)] | None = None  # overrides `pulses`

    @property
    def sockets(self) -> range:
        return range(1, 5)

    @model_validator(mode="after")
    def _pairs_exist(self) -> Self:
        for number in self.inputs:
            if self.herald is not None and {self.herald, number} not in PAIRS:
                raise ValueError(
                    f"the TDC1 counts no coincidences between inputs {self.herald} and {number}; "
                    "put the herald on 1 and the detectors on 3 and 4."
                )
        return self

    def check_layout(self, layout: Layout) -> None:
        if any(len(group) > 2 for group in layout.channels.values()):
            raise ValueError(
                "a bench with a herald and no [axis] measures g2, and the TDC1 counts no triples; "
                'add the axis, or use a TimeTagger or "function".'
            )
        super().check_layout(layout)
        for inputs in self._named(layout).values():
            if inputs not in FIELDS:
                raise ValueError(
                    f"the TDC1 counts no coincidences between inputs {min(inputs)} and "
                    f"{max(inputs)}; put one side on 1 or 2, and the other on 3 or 4."
                )

    def open(self, station: Station) -> TDC1:
        return self._open(station, None)

    def open_for(self, station: Station, layout: Layout) -> TDC1:
        return self._open(station, self._named(layout))

    def _named(self, layout: Layout) -> dict[str, set[int]]:
        return {name: set(map(self.input_of, group)) for name, group in layout.counted.items()}

    def _open(self, station: Station, named: Mapping[str, set[int]] | None) -> TDC1:
        link = station.link(self, **LINE, asrl={"baud_rate": 9600})
        counter = TDC1(
            link, inputs=self.inputs, herald=self.herald, clock=station.clock, named=named
        )
        station.identify(self, counter.set_up(self._level, link.times_abandoned))
        return counter

    @property
    def has_safe_off(self) -> bool:
        return False

    @property
    def _level(self) -> str:
        if self.threshold is None:
            return self.pulses
        return f"{'NEG' if self.threshold < 0 else 'POS'} {self.threshold:.3f}"

    @property
    def min_dwell_s(self) -> float:
        return 1e-3

    @property
    def overhead_s(self) -> float:
        return 0.004
