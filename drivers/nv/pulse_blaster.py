"""SpinCore PulseBlaster ESR-PRO. Checked against a stand-in for its library, not on hardware."""

import contextlib
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any

from pydantic import Field

from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.nv.sequence import Grid, Step
from labseq.drivers.nv.sequencer import SequencerDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz
from labseq.drivers.waiting import await_end

CONTINUE, STOP, LOOP, END_LOOP, BRANCH = 0, 1, 2, 3, 6
PULSE_PROGRAM = 0
STATUS_BITS = {"stopped": 1, "running": 4}
FULL_LENGTH = 0xE00000  # without these bits, every output stays low
MOST_REPEATS = 2**20 - 1
MOST_INSTRUCTIONS = 4096
IDLE_NS = 1000
POLL_S = 0.002

Instruction = tuple[list[int], int, int, int]  # high channels, opcode, its data, and ns
ENDING: list[Instruction] = [([], CONTINUE, 0, IDLE_NS), ([], STOP, 0, IDLE_NS)]


class PulseBlaster:
    """A board that stops keeps its outputs as they are, so each program ends by lowering them."""

    def __init__(self, api: Any, board: int, clock_hz: float, clock: Clock) -> None:
        self._api, self._board, self._clock_hz, self._clock = api, board, clock_hz, clock
        self._is_open = False

    def connect(self) -> None:
        self._call("pb_select_board", self._board)
        self._call("pb_init")
        self._is_open = True
        self._api.pb_core_clock(self._clock_hz / 1e6)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._call("pb_close")

    def play(self, steps: list[Step], cycles: int) -> None:
        if cycles < 1:
            raise ValueError(f"Cannot play {cycles} cycles; ask for 1 or more.")
        program: list[Instruction] = []
        for done in range(0, cycles, MOST_REPEATS):
            first, *middle, last = steps
            address = len(program)
            program.append((first[1], LOOP, min(cycles - done, MOST_REPEATS), first[0]))
            program += [(step[1], CONTINUE, 0, step[0]) for step in middle]
            program.append((last[1], END_LOOP, address, last[0]))
        length_s = cycles * sum(step[0] for step in steps) / 1e9
        self._run(program + ENDING)
        self._clock.sleep(length_s)
        self._await("stopped", "its sequence never ended, so see that clock is right", length_s)

    def hold(self, *channels: int) -> None:
        if channels:
            self._run([([*channels], CONTINUE, 0, IDLE_NS), ([*channels], BRANCH, 0, IDLE_NS)])
            self._await("running", "it does not start")
        else:
            self._run(ENDING)
            self._await("stopped", "it is still playing")

    def switch_off(self) -> None:
        """Through a new connection, as the last may have been closed or lost."""
        with contextlib.suppress(InstrumentError):
            self.close()
        try:
            self.connect()
            self.hold()
        finally:
            self.close()

    def _run(self, program: list[Instruction]) -> None:
        if len(program) > MOST_INSTRUCTIONS:
            raise Unavailable(
                f"The PulseBlaster cannot hold {len(program)} instructions; use a shorter dwell."
            )
        self._call("pb_stop")
        self._call("pb_start_programming", PULSE_PROGRAM)
        for channels, opcode, data, length_ns in program:
            flags = FULL_LENGTH | sum(1 << channel for channel in channels)
            self._call("pb_inst_pbonly", flags, opcode, data, float(length_ns))
        self._call("pb_stop_programming")
        self._call("pb_reset")
        self._call("pb_start")

    def _await(self, state: str, trouble: str, lasted_s: float = 0.0) -> None:
        def has_come() -> bool:
            status = self._call("pb_read_status")
            return bool(
                status[state] if isinstance(status, Mapping) else status & STATUS_BITS[state]
            )

        await_end(has_come, self._clock, trouble, poll_s=POLL_S, lasted_s=lasted_s)

    def _call(self, name: str, *arguments: float) -> Any:
        """SpinCore's own module returns a negative number where the one on PyPI raises."""
        try:
            outcome = getattr(self._api, name)(*arguments)
        except RuntimeError as error:
            raise InstrumentError(f"{name} failed with {error}") from error
        if isinstance(outcome, int) and outcome < 0:
            raise InstrumentError(f"{name} failed with {self._api.pb_get_error()!r}")
        return outcome


class PulseBlasterDriver(SequencerDriver):
    emulator = "labseq.mock_instruments.nv.pulse_blaster:PulseBlasterEmulator"
    remedy = "check its board number and clock, and close other programs that use it"

    resource: Annotated[str, Field(pattern=r"^[0-9]{1,2}$")]  # the board's number, from 0
    clock: Annotated[Hertz, Field(ge=50e6, le=1e9)]  # it cannot be asked
    shortest_ticks: Annotated[int, Field(ge=5, le=20, strict=True)] = 7

    def open(self, station: Station) -> PulseBlaster:
        api = station.library(self, "spinapi", "install SpinCore's driver and pip install spinapi")
        api = station.tap(self).library(api, "spinapi")
        board = PulseBlaster(api, int(self.resource), self.clock, station.clock)
        station.on_release(self, board.close)
        try:
            board.connect()
        except OSError as error:
            raise Unavailable(
                f"The {self.label} needs SpinCore's own SpinAPI library besides the Python "
                f"package ({error}); install it from SpinCore."
            ) from error
        station.on_close(self, "switch the laser off", board.switch_off)
        board.hold()
        version = api.pb_get_version()
        version = version.decode("ascii", "replace") if isinstance(version, bytes) else version
        station.identify(self, f"SpinCore PulseBlaster {self.resource}, SpinAPI {version}")
        return board

    @property
    def grid(self) -> Grid:
        """The shortest whole number of nanoseconds that is also a whole number of ticks."""
        tick_ns = Fraction(1e9 / self.clock).limit_denominator(100)
        step_ns = tick_ns.numerator
        shortest_ns = math.ceil(self.shortest_ticks * tick_ns / step_ns) * step_ns
        return Grid(step_ns, shortest_ns, shortest_ns, analog=False, outputs=21)

    @property
    def overhead_s(self) -> float:
        return 0.003
