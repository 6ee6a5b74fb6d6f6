"""Real time, and waits that can be cut short."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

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
        self._shielded = self._giving_up = False

    def now_s(self) -> float:
        return self._clock.now_s()

    def sleep(self, seconds: float) -> None:
        """Wait; for zero or less, only see whether to stop."""
        end_s = self.now_s() + seconds
        while self._shielded or not (self._giving_up or self._should_stop()):
            left_s = end_s - self.now_s()
            if left_s <= 0:
                return
            self._clock.sleep(min(left_s, self._glance_s))
        raise Interrupted("The run was asked to stop.")

    def together(self, jobs: Sequence[Callable[[], object]]) -> None:
        """Run jobs at the same time, the first on this thread. All have ended when this does.

        A simulated clock has `turns`, with which it lets only the job that is due next run.
        """
        if len(jobs) < 2:
            for job in jobs:
                job()
            return
        turns = getattr(self._clock, "turns", lambda count: [nullcontext()] * count)(len(jobs))
        errors: list[BaseException] = []

        def run(job: Callable[[], object], turn: AbstractContextManager[None]) -> None:
            try:
                with turn:
                    job()
            except BaseException as error:  # raised below, once no other job is using its link
                errors.append(error)
                self._giving_up |= not isinstance(error, Exception)

        first, *others = zip(jobs, turns, strict=True)
        threads = [threading.Thread(target=run, args=each, daemon=True) for each in others]
        for thread in threads:
            thread.start()
        run(*first)
        for thread in threads:
            while thread.is_alive():
                run(thread.join, nullcontext())
        self._giving_up = False
        if errors:
            raise next((error for error in errors if not isinstance(error, Exception)), errors[0])

    @contextmanager
    def shielded(self) -> Iterator[None]:
        """Let waits run in full, as a ramp to a safe state must."""
        was_shielded, self._shielded = self._shielded, True
        try:
            yield
        finally:
            self._shielded = was_shielded
