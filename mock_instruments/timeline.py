"""Time on a mock bench: one queue of events, run in simulated or in real time."""

import heapq
import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from labseq.mock_instruments.turns import Turns


class Timeline:
    """A clock, and the events that the emulators have planned on it.

    Simulated time passes only in `sleep`. Real time passes by itself, and a thread of the
    mock bench keeps the events up with it.
    """

    def __init__(self, simulated: bool) -> None:
        self.simulated = simulated
        self.event_s = 0.0  # the present, as emulators see it
        self._origin_s = time.perf_counter()
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._lock = threading.RLock()
        self._turns: Turns | None = None

    def now_s(self) -> float:
        return self.event_s if self.simulated else time.perf_counter() - self._origin_s

    def sleep(self, seconds: float) -> None:
        if self.simulated:
            self.run_until(self.event_s + seconds)
        else:
            time.sleep(seconds)

    def at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (max(time_s, self.event_s), next(self._order), action))

    @property
    def next_event_s(self) -> float:
        return self._events[0][0] if self._events else math.inf

    def turns(self, count: int) -> list[AbstractContextManager[None]]:
        """One for each of some threads that are about to use this clock together."""
        if not self.simulated:
            return [nullcontext()] * count
        self._turns = Turns(count, self.event_s)
        return [self._turns.taken(place) for place in range(count)]

    def run_until(self, time_s: float) -> None:
        if self._turns and time_s > self.event_s:
            self._turns.wait_until(time_s)
        with self._lock:
            while self.next_event_s <= time_s:
                self.event_s, _, action = heapq.heappop(self._events)
                action()
            self.event_s = max(self.event_s, time_s)

    @contextmanager
    def present(self) -> Iterator[float]:
        """Enter the bench from outside an event, as a faked library or an HTTP handler does."""
        with self._lock:
            self.run_until(self.now_s())
            yield self.event_s
