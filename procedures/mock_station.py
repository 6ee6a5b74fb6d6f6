"""Leading real drivers to the emulators of a mock bench, in real or in simulated time."""

import math
from collections.abc import Callable
from typing import Any

from labseq.drivers.blame import Named
from labseq.drivers.clock import GLANCE_S, StoppableClock
from labseq.drivers.link import Link, Unavailable
from labseq.drivers.station import OnVisa, Station
from labseq.mock_instruments.bench import MockBench
from labseq.mock_instruments.ports import SocketPort


class MockStation(Station):
    """Leads each driver to its emulator, and never to the address in the file."""

    def __init__(self, mock: MockBench, should_stop: Callable[[], bool] = lambda: False) -> None:
        glance_s = math.inf if mock.timeline.simulated else GLANCE_S
        super().__init__(StoppableClock(mock.timeline, should_stop, glance_s))
        self.mock = mock

    def address(self, driver: Named) -> str:
        return self.mock.addresses.get(driver.resource, driver.resource)

    def library(self, driver: Named, module: str, remedy: str) -> Any:
        fake = self.mock.emulators[driver.resource].library(module)
        if fake is None and driver.resource not in self.mock.addresses:
            raise Unavailable(f"The emulator of the {driver.label} has no stand-in for {module}.")
        return super().library(driver, module, remedy) if fake is None else fake

    def _new_link(self, driver: OnVisa, options: dict[str, Any]) -> Link:
        port, options = self.mock.ports[driver.resource], options | {"visa_library": "@py"}
        if self.mock.timeline.simulated and isinstance(port, SocketPort):
            return _LockstepLink(port, self.mock, self.clock, options)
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

    def close(self) -> None:
        if self._connection is not None:
            self._port.note_closed()
        super().close()

    def _open(self) -> Any:
        if self._port.refuses:
            raise ConnectionRefusedError("the port cannot be opened")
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
