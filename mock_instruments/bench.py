"""A mock bench: the emulators that a bench file calls for, served on shared physics."""

import select
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.emulator import Emulator, Site, WireEmulator
from labseq.mock_instruments.faults import FaultKeys, Faults
from labseq.mock_instruments.physics.base import Exposure, Physics
from labseq.mock_instruments.ports import HAS_PTY, PtyPort, SocketPort
from labseq.mock_instruments.timeline import Timeline

_GLANCE_S = 0.02


@dataclass(frozen=True)
class Blueprint:
    """Everything that decides how a mock bench behaves."""

    tables: Mapping[str, Any]  # the validated bench file
    physics: type[Physics]
    emulators: Mapping[str, type[Emulator]]  # by driver name
    keys: Any
    fault_keys: FaultKeys
    seed: int = 0
    elapsed_s: float = 0.0


class MockBench:
    def __init__(self, blueprint: Blueprint, *, fast: bool) -> None:
        # A resumed run must not be dealt the photons of its first part again.
        entropy = [blueprint.seed, round(blueprint.elapsed_s * 1e6)]
        photons, faults, mechanics = np.random.default_rng(entropy).spawn(3)
        self.timeline = Timeline(simulated=fast)
        self.faults = Faults(blueprint.fault_keys, faults)
        self.physics = blueprint.physics(
            blueprint.keys, blueprint.tables, photons, blueprint.elapsed_s
        )
        # These three are keyed by the resource that the bench file gives.
        self.emulators: dict[str, Emulator] = {}
        self.ports: dict[str, SocketPort | PtyPort] = {}
        self.addresses: dict[str, str] = {}
        for name, table in instrument_tables(blueprint.tables):
            site = Site(name, table, self.physics, self.timeline, self.faults, mechanics)
            if table["resource"] in self.emulators:
                self.emulators[table["resource"]].attach(site)
            else:
                self.emulators[table["resource"]] = blueprint.emulators[table["driver"]](site)

    @property
    def log(self) -> deque[Exposure]:
        """Every count that was really made, those that a driver dropped included."""
        return self.physics.log

    def truth(self) -> dict[str, float]:
        with self.timeline.present():
            return self.physics.truth()

    @contextmanager
    def serving(self, *, pty: bool = False) -> Iterator[None]:
        """Open the ports. In simulated time no thread attends them: the client's link does."""
        with ExitStack() as cleanup:
            for resource, emulator in self.emulators.items():
                if isinstance(emulator, WireEmulator):
                    on_pty = pty and HAS_PTY and emulator.site.is_serial
                    port = PtyPort(emulator) if on_pty else SocketPort(emulator)
                    cleanup.callback(port.close)
                    self.ports[resource], self.addresses[resource] = port, port.resource
                elif address := emulator.serve(cleanup):
                    self.addresses[resource] = address
            cleanup.callback(self._finish_requests)
            if not self.timeline.simulated:
                closing = threading.Event()
                thread = threading.Thread(target=self._attend, args=[closing], daemon=True)
                thread.start()
                cleanup.callback(thread.join)
                cleanup.callback(closing.set)
            yield

    def _attend(self, closing: threading.Event) -> None:
        while not closing.is_set():
            if self.ports:
                self._attend_once(_GLANCE_S)
            else:  # Windows refuses to select on nothing
                closing.wait(self._idle_s(_GLANCE_S))

    def _idle_s(self, longest_s: float) -> float:
        """Run the events that are due, and say how long there is nothing to do."""
        with self.timeline.present() as now_s:
            return min(self.timeline.next_event_s - now_s, longest_s)

    def _attend_once(self, longest_s: float) -> None:
        with self.timeline.present():  # or an event could close a socket as it is listed
            wait_s = self._idle_s(longest_s)
            ports = {each: port for port in self.ports.values() for each in port.descriptors()}
        try:
            ready, _, _ = select.select(list(ports), [], [], wait_s)
        except OSError:  # another thread ran the event that hung up
            return
        with self.timeline.present():
            for descriptor in ready:
                ports[descriptor].attend(descriptor)

    def _finish_requests(self) -> None:
        """Let the last commands, which switch things off, take effect."""
        if self.ports and not self.timeline.simulated:
            self._attend_once(0)
        wires = [each for each in self.emulators.values() if isinstance(each, WireEmulator)]
        self.timeline.run_until(max((each.input_free_s for each in wires), default=0.0))


def instrument_tables(tables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each table that names a driver, with its dotted name."""
    for key, table in tables.items():
        if isinstance(table, Mapping):
            if "driver" in table:
                yield prefix + key, table
            yield from instrument_tables(table, f"{prefix}{key}.")
