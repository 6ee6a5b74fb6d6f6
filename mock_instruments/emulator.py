"""The base of every emulator."""

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.faults import Faults
from labseq.mock_instruments.physics.base import REMEMBERED, Actuator
from labseq.mock_instruments.timeline import Timeline

LATE_S = (1.1, 3.0)  # beyond the usual time-out, and on either side of the recovery after it


@dataclass(frozen=True)
class Site:
    """An instrument's place on a mock bench."""

    name: str  # of its table in the bench file, such as "counter" or "axis.half"
    table: Mapping[str, Any]  # validated, in SI units
    physics: Any
    timeline: Timeline
    faults: Faults
    rng: np.random.Generator

    @property
    def is_serial(self) -> bool:
        return bool(self.table["resource"].upper().startswith(("ASRL", "COM")))

    @property
    def actuator(self) -> Actuator:
        actuator: Actuator = self.physics.actuators[self.name]
        return actuator


class Emulator:
    """An instrument that is not a byte stream overrides `library` or `serve`."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._resets = 0

    def attach(self, site: Site) -> None:
        """Take on a further table with the same resource: another unit on a bus, or an axis."""
        raise ValueError(
            f"[{site.name}] and [{self.site.name}] share {site.table['resource']}; "
            "give each its own resource."
        )

    def library(self, module: str) -> Any:
        """The fake of a vendor's module, or None to use the real one."""
        return None

    def serve(self, cleanup: ExitStack) -> str | None:
        """Start a server of its own on loopback, and return the address for the driver."""
        return None

    def power_on(self) -> None:
        """Take up the state that follows a power cut."""

    def reset(self) -> None:
        self._resets += 1
        self.power_on()

    @property
    def now_s(self) -> float:
        return self.site.timeline.event_s

    def after(self, delay_s: float, action: Callable[[], None]) -> None:
        """Plan something that a reset cancels."""
        resets = self._resets
        self.site.timeline.at(
            self.now_s + delay_s, lambda: action() if resets == self._resets else None
        )

    def strikes(self, fault: str) -> bool:
        age_s = self.now_s + self.site.physics.elapsed_s
        return self.site.faults.strikes(fault, self.site.table["driver"], age_s)

    @property
    def is_cut_off(self) -> bool:
        age_s = self.now_s + self.site.physics.elapsed_s
        return self.site.faults.is_cut_off(self.site.table["driver"], age_s)


class WireEmulator(Emulator, ABC):
    """An instrument on a byte stream. Timing and the faults of the wire are dealt with here."""

    byte_s = 0.0  # on the wire, in either direction
    request_s = 0.0  # to act on one request
    request_end = re.compile(rb"[\r\n]")

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.transmit: Callable[[bytes], None] = lambda data: None
        self.hang_up: Callable[[], None] = lambda: None
        self.requests: deque[bytes] = deque(maxlen=REMEMBERED)  # the latest, for tests to read
        self._input = b""
        self.input_free_s = self._output_free_s = 0.0

    @abstractmethod
    def handle(self, request: bytes) -> None:
        """Act on one request, terminator included, at the time `now_s`."""

    def request_length(self, pending: bytes) -> int:
        """The length of the first request in `pending`, or 0 while it is incomplete."""
        end = self.request_end.search(pending)
        return end.end() if end else 0

    def receive(self, data: bytes) -> None:
        self._input += data
        while self._input and (length := self.request_length(self._input)):
            request, self._input = self._input[:length], self._input[length:]
            self._enqueue(request)

    def forget_partial_request(self) -> None:
        self._input = b""

    def reply(self, data: bytes, delay_s: float = 0.0) -> None:
        rng = self.site.faults.rng
        if self.strikes("no_reply"):
            return
        if self.strikes("garbage"):
            data = rng.bytes(max(4, len(data) - 2)) + data[-2:]
        if self.strikes("late_reply"):
            delay_s += rng.uniform(*LATE_S)
        if self.strikes("half_reply"):
            self._send(data[: len(data) // 2], delay_s)
            if rng.random() < 0.5:  # the rest is late, or else it is lost
                self._send(data[len(data) // 2 :], rng.uniform(*LATE_S))
        else:
            self._send(data, delay_s)

    def _enqueue(self, request: bytes) -> None:
        start_s = max(self.now_s, self.input_free_s)
        self.input_free_s = start_s + len(request) * self.byte_s + self.request_s
        self.site.timeline.at(self.input_free_s, lambda: self._arrive(request))

    def _arrive(self, request: bytes) -> None:
        self.requests.append(request)
        if self.strikes("reset"):
            self.reset()
        if self.strikes("disconnect"):
            self.hang_up()
        else:
            self.handle(request)

    def _send(self, data: bytes, delay_s: float) -> None:
        """Replies leave in order, so a late one holds up the rest, and outlives a reconnection."""
        start_s = max(self.now_s, self._output_free_s) + delay_s
        self._output_free_s = start_s + len(data) * self.byte_s
        self.site.timeline.at(self._output_free_s, lambda: self._deliver(data))

    def _deliver(self, data: bytes) -> None:
        if not self.is_cut_off:
            self.transmit(data)
