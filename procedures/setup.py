"""A bench by name or path, ready to open."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import tomlkit

from labseq.drivers.bench import OpenBench
from labseq.drivers.bench_file import (
    BenchFile,
    bench_of,
    parse_bench,
    place_of,
    read_bench_text,
    shipped_benches,
    shipped_text,
)
from labseq.drivers.clock import Interrupted, StoppableClock, WallClock
from labseq.drivers.driver import drivers_in
from labseq.drivers.functions import Function
from labseq.drivers.locks import holding
from labseq.drivers.own.person import Ask
from labseq.drivers.quantities import parse_quantity
from labseq.drivers.station import Station
from labseq.drivers.tables import unknown
from labseq.mock_instruments.bench import Blueprint, MockBench, instrument_tables
from labseq.mock_instruments.faults import FaultKeys
from labseq.mock_instruments.keys import BadKey, read_keys
from labseq.procedures.mock_station import MockStation

__all__ = ["Connection", "Interrupted", "Setup", "serve", "shipped_benches", "shipped_text"]

IN_PYTHON = "(given in Python)"  # stands in a record for what only a program can give


@dataclass(frozen=True)
class Connection:
    """An open bench, and the emulators behind it if it is simulated."""

    bench: OpenBench
    mock: MockBench | None


class Setup:
    """A validated bench. Making one touches no instrument and writes no file.

    `mock` overrides keys of the [mock] table, `fast` simulates time, and `elapsed_s` starts the
    simulated experiment that late. `text` stands in for the contents of the file, and `bench` may
    be its tables. `ask` takes the place of the terminal for what is done by hand.
    """

    def __init__(
        self,
        bench: str | Path | Mapping[str, Any],
        *,
        mock: Mapping[str, str] | None = None,
        seed: int = 0,
        fast: bool = False,
        text: str | None = None,
        elapsed_s: float = 0.0,
        ask: Ask | None = None,
    ) -> None:
        if isinstance(bench, Mapping):
            self.name = IN_PYTHON
            self.file = bench_of(bench, "the bench's tables", ask)
            self.text = tomlkit.dumps(_as_typed(bench))
        else:
            self.name = str(bench)
            self.text = read_bench_text(bench) if text is None else text
            self.file = parse_bench(self.text, self.name, ask)
        self.traits = self.file.traits
        self.calibration = self.file.plain(connections=False)
        mocked = self.file.mock is not None
        self.simulated = mocked or self.file.emulated
        if (mock or fast) and not mocked:
            raise ValueError(
                f"{self.name} has no [mock] table, so it drives real instruments; "
                f"leave out {'--mock' if mock else '--fast'}, or use a mock bench."
            )
        self._fast = fast
        try:
            self._blueprint = _plan(self.file, mock or {}, seed, elapsed_s) if mocked else None
        except BadKey as error:
            if error.key in (mock or {}):
                raise
            place = place_of(["mock", error.key], self.text, self.name)
            raise ValueError(f"In {place}: {error}") from None

    @contextmanager
    def connect(self, should_stop: Callable[[], bool] = lambda: False) -> Iterator[Connection]:
        """Open the instruments, and leave them safe and closed however the block ends."""
        with self.station(should_stop) as station:
            bench = OpenBench(self.file, station)
            bench.set_up()
            yield Connection(bench, station.mock if isinstance(station, MockStation) else None)

    @contextmanager
    def station(self, should_stop: Callable[[], bool] = lambda: False) -> Iterator[Station]:
        """Reserve the addresses, or serve the emulators, but open no instrument yet."""
        self.load_functions()
        if self._blueprint:
            mock = self.new_mock()
            with mock.serving(), MockStation(mock, should_stop) as simulated:
                yield simulated
        else:
            clock = StoppableClock(WallClock(), should_stop)
            with (
                holding(each.full_resource for each in drivers_in(self.file)),
                Station(clock) as real,
            ):
                yield real

    @property
    def is_by_hand(self) -> bool:
        return any(each.driver.startswith("by-hand") for each in drivers_in(self.file))

    def load_functions(self) -> None:
        """Import the user's code that the bench names. Nothing else here does."""
        for function in self.file.functions:
            if not callable(function.load()):
                raise ValueError(f"{function} is no function; name one that can be called.")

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
        document.pop("emulated", None)
        for _, table in instrument_tables(document):
            if table["resource"] not in emulated.addresses:
                raise ValueError(
                    f"The {table['driver']} is simulated inside its vendor's library and cannot "
                    f"be served; use --bench {setup.name} directly."
                )
            table["resource"] = emulated.addresses[table["resource"]]
        note = "# These addresses lead to emulators, for as long as `labseq mock` runs.\n"
        note += (
            "emulated = true  # marks every result as simulated; delete it for real instruments\n"
        )
        yield note + tomlkit.dumps(document), emulated


def harmless(text: str) -> str | None:
    """A bench's text, provided that using it can reach no instrument and no code."""
    file = parse_bench(text, "the record's bench")
    return text if file.mock is not None and not file.functions else None


def _as_typed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_typed(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple):
        return list(map(_as_typed, value))
    if callable(value):
        return str(Function.of(value))
    return value if isinstance(value, str | int | float) else str(value)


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
    emulators = {each.driver: _simulation(each.emulator, each.driver) for each in drivers_in(file)}
    # A driver of several channels brings the physics that couples them.
    sources = [getattr(each, "physics", None) for each in (*drivers_in(file), file.optics)]
    physics = _simulation(next(filter(None, sources), None), f"An axis of kind {file.axis.kind}")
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
