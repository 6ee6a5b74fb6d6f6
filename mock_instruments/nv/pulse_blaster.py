"""A SpinCore PulseBlaster ESR-PRO, faked at the C functions of the `spinapi` library."""

import math
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

from labseq.mock_instruments.emulator import Emulator, Site
from labseq.mock_instruments.nv.centre import Step

CONTINUE, STOP, LOOP, END_LOOP, BRANCH = 0, 1, 2, 3, 6
STOPPED, RESET, RUNNING = 1, 2, 4
OUTPUTS, FULL_LENGTH = 0x1FFFFF, 0xE00000
MEMORY, FEWEST_TICKS = 4096, 5
CALL_S = 1e-4
HELD_NS = 10**6


class Instruction(NamedTuple):
    mask: int
    opcode: int
    data: int
    ticks: int


class PulseBlasterEmulator(Emulator):
    """The real clock is the file's. Its outputs stay as they are when it stops."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.clock_hz: float = site.table["clock"]
        self.power_on()

    def power_on(self) -> None:
        self.is_open = self._is_programming = False
        self.program: list[Instruction] = []
        self._told_hz = 0.0
        self._error = ""
        self._end_s: float | None = None  # None until it has been started
        self._hold(0, self.now_s)

    def library(self, module: str) -> Any:
        calls: dict[str, Callable[..., int]] = {
            "pb_select_board": self._select,
            "pb_init": self._init,
            "pb_close": self._close,
            "pb_start_programming": self._start_programming,
            "pb_inst_pbonly": self._add,
            "pb_stop_programming": self._stop_programming,
            "pb_start": self._start,
            "pb_stop": self._stop,
            "pb_reset": self._reset,
            "pb_read_status": self._status,
        }
        return SimpleNamespace(
            **{name: self._guarded(name, call) for name, call in calls.items()},
            pb_core_clock=self._core_clock,
            pb_get_error=lambda: self._error,
            pb_get_version=lambda: "simulated",
        )

    def _guarded(self, name: str, call: Callable[..., int]) -> Callable[..., int]:
        def guarded(*arguments: float) -> int:
            self.site.timeline.sleep(CALL_S)
            with self.site.timeline.present():
                try:
                    if name in ("pb_init", "pb_start"):  # at every call, faults would be sure
                        if self.strikes("reset"):
                            self.reset()
                        if self.strikes("disconnect"):
                            raise ValueError("USB write failed")
                    if self.is_cut_off:
                        raise ValueError("USB write failed")
                    if not (self.is_open or name in ("pb_select_board", "pb_init")):
                        raise ValueError("Board not initialized")
                    return call(*arguments)
                except ValueError as error:
                    self._error = str(error)
                    return -1

        return guarded

    def _select(self, number: int) -> int:
        if number != int(self.site.table["resource"]):
            raise ValueError("Board number out of range")
        return 0

    def _init(self) -> int:
        self.is_open = True
        return 0

    def _close(self) -> int:
        self.is_open = False
        return 0

    def _core_clock(self, megahertz: float) -> None:
        self._told_hz = megahertz * 1e6

    def _start_programming(self, device: int) -> int:
        self.program, self._is_programming = [], True
        return self._stop()

    def _add(self, flags: int, opcode: int, data: int, length_ns: float) -> int:
        ticks = round(length_ns * self._told_hz / 1e9)
        if not self._is_programming or len(self.program) == MEMORY:
            raise ValueError("No room for the instruction")
        if not FEWEST_TICKS <= ticks < 2**32:
            raise ValueError("Instruction delay is too small or too large for this board")
        if opcode == LOOP and not 0 < data < 2**20:
            raise ValueError("Number of loops is out of range")
        mask = flags & OUTPUTS if flags & FULL_LENGTH == FULL_LENGTH else 0
        self.program.append(Instruction(mask, opcode, data, ticks))
        return len(self.program) - 1

    def _stop_programming(self) -> int:
        self._is_programming = False
        return 0

    def _start(self) -> int:
        time_s, mask = self.now_s, self._mask_now()
        for instructions, repeats in list(self._passages()):
            steps = [
                Step(round(each.ticks * 1e9 / self.clock_hz), each.mask, (0.0, 0.0))
                for each in instructions
            ]
            end_s = time_s + repeats * sum(step.length_ns for step in steps) / 1e9
            self.site.physics.play(steps, time_s, end_s)
            time_s, mask = end_s, steps[-1].mask
        if math.isfinite(time_s):
            self._hold(mask, time_s)  # a STOP does not put out its own flags
        self._end_s = time_s
        return 0

    def _passages(self) -> Iterator[tuple[list[Instruction], float]]:
        """Runs of instructions, each with its repeats. Loops inside loops are not emulated."""
        first = 0
        for address, (_, opcode, data, _) in enumerate(self.program):
            if opcode in (STOP, LOOP) and address > first:
                yield self.program[first:address], 1
                first = address
            if opcode == STOP:
                return
            if opcode == BRANCH and data == first:
                yield self.program[first : address + 1], math.inf
                return
            if opcode == END_LOOP and data == first and self.program[first].opcode == LOOP:
                yield self.program[first : address + 1], self.program[first].data
                first = address + 1
            elif opcode not in (CONTINUE, LOOP):
                break
        raise ValueError("The program has no proper end")

    def _stop(self) -> int:
        self._hold(self._mask_now(), self.now_s)
        self._end_s = self.now_s
        return 0

    def _reset(self) -> int:
        self._stop()
        self._end_s = None
        return 0

    def _status(self) -> int:
        if self._end_s is None:
            return RESET
        return RUNNING if self.now_s < self._end_s else STOPPED

    def _mask_now(self) -> int:
        burst = next(b for b in reversed(self.site.physics.bursts) if b.start_s <= self.now_s)
        into_ns = (self.now_s - burst.start_s) * 1e9 % burst.cycle_ns
        return int([step.mask for time_ns, step in burst.timed() if time_ns <= into_ns][-1])

    def _hold(self, mask: int, from_s: float) -> None:
        self.site.physics.play([Step(HELD_NS, mask, (0.0, 0.0))], from_s)
