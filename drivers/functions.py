"""The user's own functions: finding them, and calling them so that nothing waits for ever."""

import functools
import importlib.util
import queue
import re
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import PlainValidator

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable

PATIENCE_S = 60.0
_REFERENCE = re.compile(r"(?P<file>.+\.py):(?P<name>[^\W\d][\w.]*)", re.IGNORECASE)


class Function(str):
    """A reference such as "mylab.py:count", or a callable. Nothing is imported until `load`."""

    folder: Path
    _loaded: Any

    @classmethod
    def of(cls, given: Any, folder: Path = Path()) -> Self:
        """A file's path is taken from `folder`."""
        if isinstance(given, cls):
            return given
        if isinstance(given, str) and _REFERENCE.fullmatch(given):
            function, loaded = cls(given), None
        elif callable(given):
            name = re.sub(r"\W", "", getattr(given, "__name__", type(given).__name__))
            function, loaded = cls(f"<python>.py:{name}"), given
        else:
            raise ValueError(f'{given!r} names no function; write it as "mylab.py:its_name".')
        function.folder, function._loaded = folder.resolve(), loaded
        return function

    @property
    def path(self) -> Path:
        return self.folder / Path(self.rpartition(":")[0]).expanduser()

    def load(self) -> Any:
        """Import the file, and return what the name stands for. Raises ValueError."""
        if self._loaded is None:
            if not self.path.is_file():
                raise ValueError(f"There is no file {self.path}; correct the path in {self!r}.")
            try:
                module = _caller.call(lambda: _module(self.path, self.path.stat().st_mtime_ns))
            except (Exception, SystemExit) as error:
                raise ValueError(f"{self.path.name} cannot be loaded: {_told(error)}.") from error
            name = self.rpartition(":")[2]
            try:
                self._loaded = functools.reduce(getattr, name.split("."), module)
            except AttributeError:
                raise ValueError(f"{self.path.name} defines no {name}; correct the name.") from None
        return self._loaded

    def __call__(self, *arguments: Any, patience_s: float = PATIENCE_S) -> Any:
        """An exception becomes an instrument's fault that shows the user's own line."""
        call = functools.partial(self.load(), *arguments)
        try:
            return _caller.call(call, patience_s) if patience_s else call()
        except _Stuck:
            raise Unavailable(
                f"{self} has not returned after {patience_s:g} s; see what it is waiting for, or "
                "raise timeout in the bench file."
            ) from None
        except (Exception, SystemExit) as error:
            raise InstrumentError(_told(error)) from error


Call = Annotated[Any, PlainValidator(lambda given: Function.of(given))]  # holds a Function


@functools.cache
def _module(path: Path, edited_ns: int) -> Any:
    """One module for all the functions of a file, which may share an open instrument."""
    name = f"labseq_user_{path.stem}_{abs(hash(path)):x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours
    spec.loader.exec_module(module)
    return module


def _told(error: BaseException) -> str:
    """The error, and the innermost line of the file that labseq called."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename != __file__ and not frame.filename.startswith("<frozen")
        if "concurrent" not in Path(frame.filename).parts
    ]
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    if not own:
        return text
    return f"{text}, at line {own[-1].lineno} of {Path(own[-1].filename).name}: {own[-1].line}"


class _Stuck(Exception):
    def __str__(self) -> str:
        return "it does not finish"


class _Caller:
    """One thread makes every call, since some vendors' libraries belong to the thread that
    loaded them. A call that does not return is left behind with its thread."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] | None = None
        self._thread: threading.Thread | None = None

    def call(self, job: Callable[[], Any], patience_s: float = 10 * PATIENCE_S) -> Any:
        if threading.current_thread() is self._thread:
            return job()
        if self._jobs is None or not (self._thread and self._thread.is_alive()):
            self._jobs = queue.SimpleQueue()
            self._thread = threading.Thread(target=self._serve, args=[self._jobs], daemon=True)
            self._thread.start()
        outcome: Future[Any] = Future()
        self._jobs.put((job, outcome))
        try:
            outcome.exception(patience_s)
        except TimeoutError:
            self._jobs = None
            raise _Stuck from None
        return outcome.result()

    @staticmethod
    def _serve(jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]]) -> None:
        while True:
            job, outcome = jobs.get()
            try:
                outcome.set_result(job())
            except BaseException as error:  # raised again in the thread that waits
                outcome.set_exception(error)


_caller = _Caller()
