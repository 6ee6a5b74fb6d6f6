"""The log tab."""

import logging
import weakref

from pymeasure.display.log import LogHandler
from qtpy import QtCore, QtWidgets

_MOST_LINES = 2000


class LogView(QtWidgets.QPlainTextEdit):
    """Shows what any thread tells `log`, as plain text, until `detach()` or its own end."""

    def __init__(self, log: logging.Logger) -> None:
        super().__init__(readOnly=True, maximumBlockCount=_MOST_LINES)
        handler = LogHandler()
        handler.setFormatter(logging.Formatter("%(asctime)s  %(message)s", "%X"))
        handler.connect(self._append)
        log.addHandler(handler)
        self.detach = weakref.finalize(self, log.removeHandler, handler)

    # A declared slot: Qt itself then drops the lines still under way to a deleted widget.
    @QtCore.Slot(object)  # type: ignore[untyped-decorator]
    def _append(self, line: str) -> None:
        self.appendPlainText(line)
