"""A file of everything that passes between the computer and its instruments, with timings."""

import enum
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TextIO

from labseq.drivers.interfaces import Clock

SENT, RECEIVED, EVENT = ">", "<", "!"
_ONE_REPLY_S = 0.005  # bytes that follow each other more closely share a line
_LONGEST_VALUE = 2000

_current: ContextVar["Transcript | None"] = ContextVar("transcript", default=None)


class Transcript:
    """Plain ASCII, written as it goes. A full disk ends it, and never an exchange."""

    def __init__(self, file: TextIO) -> None:
        self.error: OSError | None = None
        self._file = file
        self._lock = threading.Lock()  # mounts that move at the same time each have a thread
        self._reply = b""
        self._reply_from, self._reply_began_s, self._reply_ended_s = "", 0.0, 0.0

    def comment(self, text: str) -> None:
        self.flush()
        for line in text.splitlines():
            self._write(f"# {line}".rstrip())

    def add(self, time_s: float, resource: str, mark: str, content: bytes | str) -> None:
        with self._lock:
            self._add(time_s, resource, mark, content)

    def _add(self, time_s: float, resource: str, mark: str, content: bytes | str) -> None:
        if mark == RECEIVED and isinstance(content, bytes):
            if resource != self._reply_from or time_s > self._reply_ended_s + _ONE_REPLY_S:
                self.flush()
            if not self._reply:
                self._reply_from, self._reply_began_s = resource, time_s
            self._reply += content
            self._reply_ended_s = time_s
        else:
            self.flush()
            self._write_line(time_s, resource, mark, content)

    def flush(self) -> None:
        reply, self._reply = self._reply, b""
        if reply:
            self._write_line(self._reply_began_s, self._reply_from, RECEIVED, reply)

    def _write_line(self, time_s: float, resource: str, mark: str, content: bytes | str) -> None:
        text = repr(content) if isinstance(content, bytes) else " ".join(content.split())
        self._write(f"{time_s:10.4f}  {resource}  {mark} {text}")

    def _write(self, line: str) -> None:
        try:
            print(line, file=self._file, flush=True)
        except OSError as error:
            self.error = error


@contextmanager
def transcribing(path: Path) -> Iterator[Transcript]:
    """Every station that this thread makes inside the block writes to the new file `path`."""
    with path.open("x", encoding="ascii", errors="backslashreplace") as file:
        transcript = Transcript(file)
        token = _current.set(transcript)
        try:
            yield transcript
        finally:
            _current.reset(token)
            transcript.flush()
    if transcript.error:
        raise OSError(f"{path} is incomplete ({transcript.error}); free some disk space.")


class Tap:
    """One instrument's share of the transcript, if one is being written."""

    def __init__(self, resource: str, clock: Clock) -> None:
        self._transcript, self._resource, self._clock = _current.get(), resource, clock

    def __call__(self, mark: str, content: bytes | str) -> None:
        if self._transcript:
            self._transcript.add(self._clock.now_s(), self._resource, mark, content)

    def library(self, module: Any, name: str) -> Any:
        """A vendor's library hides the bytes, so its calls and their results are noted."""
        return _Traced(module, name, self) if self._transcript else module


class _Traced:
    def __init__(self, target: Any, name: str, tap: Tap) -> None:
        vars(self).update(_target=target, _name=name, _tap=tap)

    def __repr__(self) -> str:
        return str(self._name)

    def __getattr__(self, attribute: str) -> Any:
        name = f"{self._name}.{attribute}"
        with self._noting_errors(name):
            value = getattr(self._target, attribute)
        if not _is_plain(value):
            return _Traced(value, name, self._tap)
        if not inspect.isclass(value):
            self._tap(RECEIVED, f"{name} is {_shown(value)}")
        return value

    def __setattr__(self, attribute: str, value: Any) -> None:
        self._tap(SENT, f"{self._name}.{attribute} = {_shown(value)}")
        with self._noting_errors(self._name):
            setattr(self._target, attribute, _bare(value))

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        shown = [*map(_shown, args), *(f"{key}={_shown(v)}" for key, v in keywords.items())]
        self._tap(SENT, f"{self._name}({', '.join(shown)})")
        with self._noting_errors(self._name):
            result = self._target(*map(_bare, args), **{k: _bare(v) for k, v in keywords.items()})
        if not _is_plain(result):
            return _Traced(result, type(result).__name__, self._tap)
        if result is not None:
            self._tap(RECEIVED, _shown(result))
        return result

    def __enter__(self) -> Any:
        return _Traced(self._target.__enter__(), self._name, self._tap)

    def __exit__(self, *exception: object) -> Any:
        self._tap(SENT, f"{self._name} is closed")
        return self._target.__exit__(*exception)

    @contextmanager
    def _noting_errors(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._tap(EVENT, f"{name} raised {error!r}")
            raise


def _is_plain(value: Any) -> bool:
    if inspect.isclass(value):
        return issubclass(value, BaseException | enum.Enum)
    data = str, bytes, int, float, list, tuple, dict, enum.Enum
    return value is None or isinstance(value, data) or hasattr(value, "__array__")


def _bare(value: Any) -> Any:
    return value._target if isinstance(value, _Traced) else value


def _shown(value: Any) -> str:
    return repr(value)[:_LONGEST_VALUE]
