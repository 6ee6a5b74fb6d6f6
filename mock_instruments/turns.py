"""Threads that share simulated time. Only one runs at once, so a seed still decides everything."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Turns:
    """The turn goes to the thread whose wait ends first."""

    def __init__(self, count: int, now_s: float) -> None:
        self._due_s = dict.fromkeys(range(count), now_s)
        self._places: dict[int, int] = {}  # by thread
        self._running = 0
        self._changed = threading.Condition()

    @contextmanager
    def taken(self, place: int) -> Iterator[None]:
        try:
            with self._changed:
                self._places[threading.get_ident()] = place
                self._changed.wait_for(lambda: self._running == place)
            yield
        finally:
            with self._changed:
                del self._places[threading.get_ident()], self._due_s[place]
                if self._running == place and self._due_s:
                    self._pass_on()

    def wait_until(self, time_s: float) -> None:
        """Let the others catch up. For a thread that takes no turns, this does nothing."""
        if (place := self._places.get(threading.get_ident())) is not None:
            with self._changed:
                self._due_s[place] = time_s
                if min(self._due_s.values()) < time_s:
                    self._pass_on()
                    self._changed.wait_for(lambda: self._running == place)

    def _pass_on(self) -> None:
        self._running = min(self._due_s, key=self._due_s.__getitem__)
        self._changed.notify_all()
