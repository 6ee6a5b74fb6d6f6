"""Real time, and waits that can be cut short."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from labseq.drivers.interfaces import Clock

GLANCE_S = 0.02


class Interrupted(Exception):
    """A wait was cut short because the run was asked to stop."""


class WallClock:
    def __init__(self) -> None:
        self._origin_s = time.perf_counter()

    def now_s(self) -> float:
        return time.perf_counter() - self._origin_s

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class StoppableClock:
    """Asks `should_stop` before each wait, and every `glance_s` during it."""

    def __init__(
        self, clock: Clock, should_stop: Callable[[], bool], glance_s: float = GLANCE_S
    ) -> None:
        self._clock = clock
        self._should_stop = should_stop
        self._glance_s = glance_s
        self._shielded = False

    def now_s(self) -> float:
        return self._clock.now_s()

    def sleep(self, seconds: float) -> None:
        """Wait; for zero or less, only see whether to stop."""
        end_s = self.now_s() + seconds
        while self._shielded or not self._should_stop():
            left_s = end_s - self.now_s()
            if left_s <= 0:
                return
            self._clock.sleep(min(left_s, self._glance_s))
        raise Interrupted("The run was asked to stop.")

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Let waits run in full, as a ramp to a safe state must."""
        was_shielded, self._shielded = self._shielded, True
        try:
            yield
        finally:
            self._shielded = was_shielded
