"""The one thread that holds the bench while no run does."""

import threading
from collections.abc import Callable

from qtpy import QtCore

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.own.person import Ask
from labseq.procedures.setup import Interrupted

_RELEASE_S = 15.0


class Holder(QtCore.QObject):
    """One task at a time. Another task, or a run, pushes aside only one that `yields`."""

    changed = QtCore.Signal()
    failed = QtCore.Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.stop, self.is_available = threading.Event(), True
        self.stop.set()
        self.ask: Ask | None = None  # for what a task needs done by hand
        self._thread: threading.Thread | None = None
        self._yields = True

    @property
    def is_busy(self) -> bool:
        return not (self._yields or self.stop.is_set())

    def set_available(self, available: bool) -> None:
        """A run is about to take the bench, or has given it back."""
        self.is_available = available
        if not available:
            self.release()
        self.changed.emit()

    def release(self) -> None:
        """Returns once the bench is safe and closed."""
        self.stop.set()
        if self._thread:
            self._thread.join(_RELEASE_S)

    def start(
        self, task: Callable[[], None], report: Callable[[str], None], *, yields: bool
    ) -> None:
        """`report` is called with the message of an error, from the task's thread."""
        self.release()
        self.stop.clear()
        self._yields = yields
        self._thread = threading.Thread(target=self._work, args=[task, report], daemon=True)
        self._thread.start()
        self.changed.emit()

    def _work(self, task: Callable[[], None], report: Callable[[str], None]) -> None:
        try:
            task()
        except Interrupted:
            report("Stopped.")
        except (InstrumentError, ValueError, OSError) as error:
            message = " ".join([str(error), *getattr(error, "__notes__", [])])
            report(message)
            self.failed.emit(message)
        finally:
            self.stop.set()
            self.changed.emit()
