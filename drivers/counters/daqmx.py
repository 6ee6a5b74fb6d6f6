"""NI-DAQmx edge counters. Checked against a stand-in for the vendor's library, not on hardware."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, model_validator

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.gated import GatedTally, Gates
from labseq.drivers.counters.inputs import Channels, GateLinesDriver
from labseq.drivers.counters.timing import equal_gates, total
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake
from labseq.drivers.waiting import await_end

TICKS_PER_S = 10**6
LONGEST_GATE = 10 * TICKS_PER_S  # at 100 MHz, a counter's 32 bits last 43 s
TROUBLE = {
    -50103: "another task has reserved one of its counters",
    -200077: "it cannot count gated edges in this way; a USB-6008 or the like never can",
}


class DAQmxCounter:
    """Counters pause while a gate is low, so the computer's timing never enters a count.

    Each count has new tasks. They start from zero, and hold no counter afterwards.
    """

    def __init__(self, api: Any, driver: "DAQmxDriver", clock: Clock) -> None:
        self._api, self._driver, self._clock = api, driver, clock
        self._device = driver.resource

    def count(self, dwell_s: float, wait: Callable[[float], None]) -> Tally:
        gates = equal_gates(dwell_s, 1 / TICKS_PER_S, 1, LONGEST_GATE)
        return total([self._count(ticks / TICKS_PER_S, wait) for ticks in gates])

    def count_gated(self, gates: Gates, cycles: int, play: Callable[[int], None]) -> GatedTally:
        driver = self._driver
        jobs: list[tuple[int, str | None]] = [
            *((driver.inputs[0], f"PFI{line}") for line in driver.gate_channels),
            *((line, None) for line in driver.gate_channels),  # if there are counters to spare
        ]
        with self._tasks() as new_task:
            tasks = [
                self._start_counting(new_task(), counter, *job)
                for counter, job in zip(driver.counters, jobs, strict=False)
            ]
            play(cycles)
            first, second, *pulses = (int(task.read()) for task in tasks)
        driver.check_pulses(pulses, cycles)
        return GatedTally(cycles, (first, second))

    def _count(self, gate_s: float, wait: Callable[[float], None]) -> Tally:
        driver = self._driver
        timer = driver.counters[driver.detectors]
        with self._tasks() as new_task:
            pulse = new_task()
            output = pulse.co_channels.add_co_pulse_chan_time(
                f"{self._device}/ctr{timer}", low_time=1 / TICKS_PER_S, high_time=gate_s
            )
            self._refuse_to_drive_an_input(timer, str(output.co_pulse_term))
            tasks = [
                self._start_counting(new_task(), counter, pin, f"Ctr{timer}InternalOutput")
                for counter, pin in zip(driver.counters, driver.inputs, strict=False)
            ]
            pulse.start()
            wait(gate_s)
            await_end(pulse.is_task_done, self._clock)
            return Tally(gate_s, tuple(int(task.read()) for task in tasks))

    def _refuse_to_drive_an_input(self, timer: int, terminal: str) -> None:
        """The timing pulse also appears on a pin, where it would fight a detector's output."""
        driver, pin = self._driver, terminal.rpartition("/")[2].upper()
        if pin in [f"PFI{number}" for number in (*driver.inputs, *driver.gate_channels)]:
            raise Unavailable(
                f"The {driver.label} times its counts with ctr{timer}, whose pulse would drive "
                f"the input {pin}; move that cable to another pin, or reorder counters."
            )

    def _start_counting(self, task: Any, counter: int, pin: int, gate: str | None) -> Any:
        constants = self._api.constants
        channel = task.ci_channels.add_ci_count_edges_chan(
            f"{self._device}/ctr{counter}", edge=constants.Edge[self._driver.edge.upper()]
        )
        channel.ci_count_edges_term = f"/{self._device}/PFI{pin}"
        if gate is not None:
            pause = task.triggers.pause_trigger
            pause.trig_type = constants.TriggerType.DIGITAL_LEVEL
            pause.dig_lvl_src = f"/{self._device}/{gate}"
            pause.dig_lvl_when = constants.Level.LOW
        task.start()  # a read would start it too, and find nothing
        return task

    @contextmanager
    def _tasks(self) -> Iterator[Callable[[], Any]]:
        try:
            with ExitStack() as tasks:
                yield lambda: tasks.enter_context(self._api.Task())
        except self._api.DaqError as error:
            if error.error_code not in TROUBLE:
                raise
            raise InstrumentError(TROUBLE[error.error_code]) from error


class DAQmxDriver(GateLinesDriver):
    emulator = "labseq.mock_instruments.counters.daqmx:DAQmxEmulator"
    remedy = "check its name and its counters in NI MAX, and close other programs that use them"

    resource: Annotated[str, Field(pattern=r"^[\w-]+$")]  # the device's name, such as Dev1
    channels: Channels = (8, 3)  # PFI numbers
    counters: tuple[Annotated[StrictInt, Field(ge=0)], ...] = (0, 1, 2, 3)
    edge: Literal["rising", "falling"] = "rising"

    @property
    def sockets(self) -> range:
        return range(40)

    @model_validator(mode="after")
    def _counters_suffice(self) -> Self:
        if not self.detectors < len(set(self.counters)) == len(self.counters):
            raise Mistake(
                f"counters is {list(self.counters)}, but each detector needs its own and one more "
                f"times the count; list at least {self.detectors + 1} different ones.",
                "counters",
            )
        return self

    def open(self, station: Station) -> DAQmxCounter:
        api = station.library(self, "nidaqmx", "install it with `pip install nidaqmx`")
        api = station.tap(self).library(api, "nidaqmx")
        try:
            device = api.system.Device(self.resource)
            station.identify(self, f"NI {device.product_type}, serial {device.serial_num:X}")
        except (api.errors.DaqNotFoundError, api.errors.DaqNotSupportedError) as error:
            raise Unavailable(
                f"The {self.label} needs NI's own NI-DAQmx driver besides the Python package; "
                "install it from NI, on Windows or Linux."
            ) from error
        return DAQmxCounter(api, self, station.clock)

    @property
    def has_safe_off(self) -> bool:
        return False

    @property
    def min_dwell_s(self) -> float:
        return 1 / TICKS_PER_S

    @property
    def overhead_s(self) -> float:
        return 0.01
