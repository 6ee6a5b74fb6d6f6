"""What is done by hand, asked for in a dialog."""

import queue
import time
from collections.abc import Callable

from qtpy import QtCore, QtWidgets

from labseq.drivers.own.person import Ask
from labseq.procedures.setup import Interrupted

_PATIENCE_S = 3600.0


class Prompts(QtCore.QObject):
    """The bench's thread waits while the window's shows the `dialog`. Cancelling calls `abort`."""

    _asked = QtCore.Signal(str)
    _withdrawn = QtCore.Signal()

    def __init__(self, parent: QtWidgets.QWidget, abort: Callable[[], None]) -> None:
        super().__init__(parent)
        self._answers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.dialog = QtWidgets.QInputDialog(parent)
        self.dialog.setWindowTitle("By hand")
        self.dialog.setCancelButtonText("Abort")
        self.dialog.textValueSelected.connect(lambda text: self._answers.put(text))
        self.dialog.rejected.connect(abort)
        self._asked.connect(self._show)
        self._withdrawn.connect(self.dialog.hide)

    def asking(self, should_stop: Callable[[], bool]) -> Ask:
        def ask(prompt: str) -> str:
            self._asked.emit(prompt)
            deadline_s = time.monotonic() + _PATIENCE_S
            while not should_stop() and time.monotonic() < deadline_s:
                try:
                    return self._answers.get(timeout=0.1)
                except queue.Empty:
                    continue
            self._withdrawn.emit()
            raise Interrupted

        return ask

    def _show(self, prompt: str) -> None:
        self.dialog.setLabelText(prompt)
        for text in self.dialog.findChildren(QtWidgets.QLabel):
            text.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.dialog.setTextValue("")
        self.dialog.show()
