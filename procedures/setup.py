"""A bench by name or path, ready to open. The one place where drivers and emulators meet."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import tomlkit

from labseq.drivers.bench import OpenBench, open_bench
from labseq.drivers.bench_file import (
    BenchFile,
    parse_bench,
    read_bench_text,
    shipped_benches,
    shipped_text,
)
from labseq.drivers.clock import Interrupted, StoppableClock, WallClock
from labseq.drivers.driver import Driver, VisaDriver, drivers_in
from labseq.drivers.link import Link, Unavailable
from labseq.drivers.locks import holding
from labseq.drivers.quantities import parse_quantity
from labseq.drivers.station import Station
from labseq.drivers.tables import unknown
from labseq.mock_instruments.bench import Blueprint, MockBench, instrument_tables
from labseq.mock_instruments.faults import FaultKeys
from labseq.mock_instruments.keys import read_keys
from labseq.mock_instruments.ports import SocketPort

__all__ = ["Connection", "Interrupted", "Setup", "serve", "shipped_benches", "shipped_text"]


@dataclass(frozen=True)
class Connection:
    bench: OpenBench
    mock: MockBench | None


class Setup:
    """A validated bench. Making one touches no instrument and writes no file.

    `mock` overrides keys of the [mock] table, `fast` simulates time, and `elapsed_s` starts the
    simulated experiment that late. `text` stands in for the contents of the file.
    """

    def __init__(
        self,
        bench: str | Path,
        *,
        mock: Mapping[str, str] | None = None,
        seed: int = 0,
        fast: bool = False,
        text: str | None = None,
        elapsed_s: float = 0.0,
    ) -> None:
        self.name = str(bench)
        self.text = read_bench_text(bench) if text is None else text
        self.file = parse_bench(self.text, self.name)
        self.traits = self.file.traits
        self.calibration = self.file.plain(connections=False)
        self.simulated = self.file.mock is not None
        if (mock or fast) and not self.simulated:
            raise ValueError(
                f"{self.name} has no [mock] table, so it drives real instruments; "
                f"leave out {'--mock' if mock else '--fast'}, or use a mock bench."
            )
        self._fast = fast
        self._blueprint = _plan(self.file, mock or {}, seed, elapsed_s) if self.simulated else None

    @contextmanager
    def connect(self, should_stop: Callable[[], bool] = lambda: False) -> Iterator[Connection]:
        """Open the instruments, and leave them safe and closed however the block ends."""
        if self._blueprint is None:
            station = Station(StoppableClock(WallClock(), should_stop))
            resources = [driver.resource for driver in drivers_in(self.file)]
            with holding(resources), open_bench(self.file, station) as bench:
                yield Connection(bench, None)
        else:
            mock = self.new_mock()
            with mock.serving(), open_bench(self.file, MockStation(mock, should_stop)) as bench:
                yield Connection(bench, mock)

    def new_mock(self) -> MockBench:
        """This bench's emulators, not yet served."""
        if self._blueprint is None:
            raise ValueError(f"{self.name} has no [mock] table to serve; name a mock bench.")
        return MockBench(self._blueprint, fast=self._fast)


@contextmanager
def serve(
    bench: str | Path, *, mock: Mapping[str, str] | None = None, seed: int = 0, pty: bool = True
) -> Iterator[tuple[str, MockBench]]:
    """Serve a mock bench in real time. Yields the text of a file that drives it as if real."""
    setup = Setup(bench, mock=mock, seed=seed)
    emulated = setup.new_mock()
    with emulated.serving(pty=pty):
        document = tomlkit.parse(_without_mock_table(setup.text))
        for _, table in instrument_tables(document):
            if table["resource"] not in emulated.addresses:
                raise ValueError(
                    f"The {table['driver']} is simulated inside its vendor's library and cannot "
                    f"be served; use --bench {setup.name} directly."
                )
            table["resource"] = emulated.addresses[table["resource"]]
        note = "# These addresses lead to emulators, for as long as `labseq mock` runs.\n"
        yield note + tomlkit.dumps(document), emulated


def _without_mock_table(text: str) -> str:
    document = tomlkit.parse(text)
    del document["mock"]
    lines = tomlkit.dumps(document).rstrip().splitlines()
    while lines[-1].startswith("#"):  # the comment that stood above the table
        lines.pop()
    return "\n".join(lines).rstrip() + "\n"


def _plan(file: BenchFile, overrides: Mapping[str, str], seed: int, elapsed_s: float) -> Blueprint:
    if seed < 0:
        raise ValueError(f"The seed is {seed}; use a whole number from 0 up.")
    if not 0 <= elapsed_s < math.inf:
        raise ValueError(f"elapsed_s is {elapsed_s}; use a finite time from 0 up.")
    physics = _simulation(file.axis.physics, file.axis.kind)
    emulators = {each.driver: _simulation(each.emulator, each.driver) for each in drivers_in(file)}
    values = {**(file.mock or {}), **overrides}
    keys, fault_keys = read_keys([physics.Keys, FaultKeys], values, parse_quantity)
    if fault_keys.faulty and fault_keys.faulty.casefold() not in map(str.casefold, emulators):
        error = unknown("driver", fault_keys.faulty, emulators)
        raise ValueError(f"For the mock key faulty, {error}")
    tables = file.plain(connections=True)
    del tables["mock"]
    return Blueprint(tables, physics, emulators, keys, fault_keys, seed, elapsed_s)


def _simulation(path: str | None, name: str) -> Any:
    if path is None:
        raise ValueError(f"{name} cannot be simulated; delete the [mock] table.")
    return resolve_name(path)


class MockStation(Station):
    """Leads each driver to its emulator, and never to the address in the file."""

    def __init__(self, mock: MockBench, should_stop: Callable[[], bool] = lambda: False) -> None:
        if mock.timeline.simulated:
            super().__init__(StoppableClock(mock.timeline, should_stop, glance_s=math.inf))
        else:
            super().__init__(StoppableClock(mock.timeline, should_stop))
        self._mock = mock

    def address(self, driver: Driver) -> str:
        return self._mock.addresses.get(driver.resource, driver.resource)

    def library(self, driver: Driver, module: str, remedy: str) -> Any:
        fake = self._mock.emulators[driver.resource].library(module)
        if fake is None and driver.resource not in self._mock.addresses:
            raise Unavailable(f"The emulator of the {driver.label} has no stand-in for {module}.")
        return super().library(driver, module, remedy) if fake is None else fake

    def _new_link(self, driver: VisaDriver, options: dict[str, Any]) -> Link:
        port, options = self._mock.ports[driver.resource], options | {"visa_library": "@py"}
        if self._mock.timeline.simulated and isinstance(port, SocketPort):
            return _LockstepLink(port, self._mock, self.clock, options)
        return Link(port.resource, self.clock, **options)


class _LockstepLink(Link):
    """Real VISA traffic in simulated time.

    The emulator takes in each write before the clock can move on, and a read moves the clock to
    the reply or to its time-out. So nothing races, and no wait costs real time.
    """

    def __init__(
        self, port: SocketPort, mock: MockBench, clock: StoppableClock, options: dict[str, Any]
    ) -> None:
        super().__init__(port.resource, clock, **options)
        self._port = port
        self._timeline = mock.timeline
        self._bytes_read = 0

    def _open(self) -> Any:
        resource = super()._open()
        resource.timeout = 10_000  # only bytes known to be under way are ever read
        self._port.accept()
        self._bytes_read = 0
        return resource

    def _write_bytes(self, content: bytes, **kwargs: Any) -> None:
        super()._write_bytes(content)
        self._port.take(len(content))

    def _poll(self, deadline_s: float) -> bytes:
        connection = self.connection
        while self._port.bytes_sent == self._bytes_read:
            if self._timeline.now_s() >= deadline_s:
                return b""
            self._timeline.run_until(min(self._timeline.next_event_s, deadline_s))
        waiting, self._bytes_read = self._port.bytes_sent - self._bytes_read, self._port.bytes_sent
        return bytes(connection.read_bytes(waiting))
