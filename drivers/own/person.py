"""Asking the person at the bench, in the terminal or through a callback."""

import functools
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from labseq.drivers.interfaces import Clock
from labseq.drivers.link import Unavailable

Ask = Callable[[str], str]  # shows a prompt, and returns what was typed
T = TypeVar("T")

_PATIENCE_S = 3600.0
_GLANCE_S = 0.05
_MOST_TRIES = 20


class Person:
    def __init__(self, ask: Ask | None, clock: Clock) -> None:
        self._ask, self._clock = ask or self._in_terminal, clock

    def answer(self, prompt: str, read: Callable[[str], T], show: Callable[[T], str]) -> T:
        """Ask until `read` accepts. Whatever was typed is read back, and can be typed again."""
        taken: list[T] = []
        question = prompt
        for _ in range(_MOST_TRIES):
            typed = self._ask(question).strip()
            self._clock.sleep(0)
            if not typed and taken:
                return taken[0]
            try:
                taken = [read(typed)]
            except ValueError as error:
                taken, question = [], f"{error} {prompt}"
                continue
            if not typed:
                return taken[0]
            question = f"Taking {show(taken[0])}. Press Enter if that is right, or type it again: "
        raise Unavailable(f"{_MOST_TRIES} answers were not accepted; `labseq resume` carries on.")

    def _in_terminal(self, prompt: str) -> str:
        print(prompt, end="", file=sys.stderr, flush=True)
        lines, deadline_s = _keyboard(sys.stdin), self._clock.now_s() + _PATIENCE_S
        while self._clock.now_s() < deadline_s:
            self._clock.sleep(0)  # lets Ctrl-C stop the run
            if (line := lines.next_line(_GLANCE_S)) is None:
                continue
            if not line:
                raise Unavailable(
                    "The input ended before the answer; run labseq in a terminal, where "
                    "`labseq resume` carries on."
                )
            return line
        raise Unavailable("Nobody answered for an hour; `labseq resume` carries on.")


class _Keyboard:
    """Reads on a thread, since a blocked read cannot be interrupted on every platform."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self._lines: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._is_reading = False

    def next_line(self, patience_s: float) -> str | None:
        if not self._is_reading:
            self._is_reading = True
            threading.Thread(target=self._read, daemon=True).start()
        try:
            line = self._lines.get(timeout=patience_s)
        except queue.Empty:
            return None
        self._is_reading = False
        return line

    def _read(self) -> None:
        try:
            # Unbuffered where possible: Python cannot exit while a thread holds the buffer's lock.
            raw = getattr(getattr(self._stream, "buffer", None), "raw", None)
            line = raw.readline().decode(errors="replace") if raw else self._stream.readline()
        except (OSError, ValueError, AttributeError):
            line = ""
        self._lines.put(line)


_keyboard = functools.lru_cache(maxsize=1)(_Keyboard)
