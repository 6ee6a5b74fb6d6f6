"""A stand-in for the `nidaqmx` module, with the vendor's names: a card with four counters."""

import enum
import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

from labseq.mock_instruments.counters.library import LibraryEmulator
from labseq.mock_instruments.counters.wiring import count_inputs

COUNTERS = 4
FIRST_OUTPUT_PIN = 12  # of ctr0; the others follow (recalled)
START_S = 0.01  # from starting a pulse task to its pulse (assumed)


class Edge(enum.Enum):
    RISING = enum.auto()
    FALLING = enum.auto()


class Level(enum.Enum):
    HIGH = enum.auto()
    LOW = enum.auto()


class TriggerType(enum.Enum):
    NONE = enum.auto()
    DIGITAL_LEVEL = enum.auto()


class DaqError(Exception):
    def __init__(self, message: str, error_code: int) -> None:
        super().__init__(f"{message}\nStatus Code: {error_code}")
        self.error_code = error_code


class DaqNotFoundError(Exception):
    pass


class DaqNotSupportedError(Exception):
    pass


@dataclass(slots=True)
class CIChannel:
    ci_count_edges_term: str = ""


@dataclass(slots=True)
class PauseTrigger:
    trig_type: TriggerType = TriggerType.NONE
    dig_lvl_src: str = ""
    dig_lvl_when: Level = Level.HIGH

    @property
    def gate(self) -> str | None:
        """The terminal that must be high for an edge to count; None if every edge does."""
        if self.trig_type is TriggerType.NONE:
            return None
        return self.dig_lvl_src if self.dig_lvl_when is Level.LOW else f"not {self.dig_lvl_src}"


class DAQmxEmulator(LibraryEmulator):
    def power_on(self) -> None:
        self.driven_pins: set[int] = set()
        self.running: dict[int, Task] = {}  # by counter
        self.counted_until_s = 0.0

    def library(self, module: str) -> Any:
        if module != "nidaqmx":
            return None
        return SimpleNamespace(
            Task=lambda: Task(self),
            DaqError=DaqError,
            constants=SimpleNamespace(Edge=Edge, Level=Level, TriggerType=TriggerType),
            errors=SimpleNamespace(
                DaqNotFoundError=DaqNotFoundError, DaqNotSupportedError=DaqNotSupportedError
            ),
            system=SimpleNamespace(Device=self._device),
        )

    def lost(self) -> Exception:
        return DaqError("The device is no longer present", -88709)

    def counter(self, name: str) -> int:
        names = [f"{self.site.table['resource']}/ctr{number}" for number in range(COUNTERS)]
        if name not in names:
            raise DaqError(f"Physical channel {name} does not exist on this device", -200170)
        return names.index(name)

    def count_pulse(self, timer: int, start_s: float, high_s: float) -> None:
        for (pin,), clicks in count_inputs(self.site, start_s, high_s).items():
            self._add(pin, f"Ctr{timer}InternalOutput", clicks)

    def count_cycles(self) -> None:
        """Take in what a pulse sequence has played since the last look."""
        lines, span_s = self.site.table["gate_channels"], (self.counted_until_s, self.now_s)
        gates = {task.pause.gate for task in self.running.values()}
        if not gates & {self._terminal(f"PFI{line}") for line in lines}:
            return
        if cycles := self.site.physics.cycles(*span_s):
            self.counted_until_s = self.now_s
            counts = self.site.physics.count_gated(*span_s).counts
            for line, clicks in zip(lines, counts, strict=True):
                self._add(self.site.table["channels"][0], f"PFI{line}", clicks)
                self._add(line, None, cycles)

    def _add(self, pin: int, gate: str | None, edges: int) -> None:
        wanted = self._terminal(f"PFI{pin}"), gate and self._terminal(gate)
        for task in self.running.values():
            if (task.channel.ci_count_edges_term, task.pause.gate) == wanted:
                task.edges += edges

    def _terminal(self, name: str) -> str:
        return f"/{self.site.table['resource']}/{name}"

    def _device(self, name: str) -> Any:
        self.counter(f"{name}/ctr0")
        return SimpleNamespace(product_type="X Series (simulated)", serial_num=0x1A2B3C4)


class Task:
    """Holds one counter, which counts edges or makes a single pulse."""

    def __init__(self, emulator: DAQmxEmulator) -> None:
        self._emulator, self._session = emulator, emulator.session
        self.channel, self.pause = CIChannel(), PauseTrigger()
        self.ci_channels = self.co_channels = self
        self.triggers = SimpleNamespace(pause_trigger=self.pause)
        self.edges = 0
        self._counter = -1
        self._high_s: float | None = None
        self._end_s = math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._emulator.site.timeline.present():
            if self._is_running:
                del self._emulator.running[self._counter]

    def add_ci_count_edges_chan(self, counter: str, *, edge: Edge = Edge.RISING) -> CIChannel:
        self._counter = self._emulator.counter(counter)
        return self.channel

    def add_co_pulse_chan_time(
        self, counter: str, *, low_time: float = 0.01, high_time: float = 0.01
    ) -> Any:
        self._counter, self._high_s = self._emulator.counter(counter), high_time
        device = counter.partition("/")[0]
        return SimpleNamespace(co_pulse_term=f"/{device}/PFI{FIRST_OUTPUT_PIN + self._counter}")

    def start(self) -> None:
        emulator = self._emulator
        with emulator.call(self._session, fallible=True):
            if self._counter in emulator.running:
                raise DaqError("The specified resource is reserved", -50103)
            emulator.running[self._counter] = self
            emulator.counted_until_s, self.edges = emulator.now_s, 0
            if self._high_s is not None:
                emulator.driven_pins.add(FIRST_OUTPUT_PIN + self._counter)
                self._make_pulse(emulator.now_s + START_S, self._high_s)

    def is_task_done(self) -> bool:
        with self._emulator.call(self._session):
            return self._emulator.now_s >= self._end_s

    def read(self) -> int:
        with self._emulator.call(self._session, fallible=True):
            if not self._is_running:  # the read starts the task, and stops it again
                return 0
            self._emulator.count_cycles()
            return self.edges % 2**32

    @property
    def _is_running(self) -> bool:
        return self._emulator.running.get(self._counter) is self

    def _make_pulse(self, start_s: float, high_s: float) -> None:
        def finish() -> None:
            if self._is_running:
                emulator.count_pulse(self._counter, start_s, high_s)
                self._end_s = emulator.now_s + emulator.lateness_s()

        emulator = self._emulator
        emulator.after(START_S + high_s, finish)
