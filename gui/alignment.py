"""The alignment tab: live count rates, a manual axis, and the connection check."""

import math
import threading
from collections.abc import Callable

from pymeasure.display.widgets import TabWidget
from qtpy import QtCore, QtGui, QtWidgets

from labseq.drivers.interfaces import Direction, InstrumentError, Reading
from labseq.gui.theme import label
from labseq.procedures.check import check
from labseq.procedures.setup import Interrupted, Setup

_DWELL_S = 0.2
_RELEASE_S = 15.0


class Alignment(TabWidget, QtWidgets.QWidget):
    """A thread of its own holds the bench, and only while no run does."""

    _counted = QtCore.Signal(object)
    _reported = QtCore.Signal(str)
    _ended = QtCore.Signal()

    def __init__(self, make_setup: Callable[[], Setup]) -> None:
        super().__init__("Alignment")
        self._make_setup = make_setup
        self._thread: threading.Thread | None = None
        self._stop = threading.Event()
        self._direction = Direction(0.0)
        self._available = True

        self.live = QtWidgets.QPushButton("Live rates", checkable=True)
        self.live.setToolTip("Open the bench and count, until pressed again or a run starts")
        self.check = QtWidgets.QPushButton("Check connections")
        self.check.setToolTip("Identify each instrument, make a small move, and count")
        self.setting = QtWidgets.QDoubleSpinBox(
            suffix=" °", maximum=360, singleStep=5, wrapping=True, keyboardTracking=False
        )
        self.setting.setToolTip("The analyser's φ. A half-wave plate turns by a quarter of it")
        self.rates = label(84, "–", bold=True), label(84, "–", bold=True)
        self.applied = label(16)
        self.report = QtWidgets.QPlainTextEdit(readOnly=True)
        self.report.setFont(
            QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.SystemFont.FixedFont)
        )

        controls = QtWidgets.QHBoxLayout()
        for widget in (self.live, label(14, "Setting φ"), self.setting, self.applied):
            controls.addWidget(widget)
        controls.addStretch()
        controls.addWidget(self.check)
        figures, centred = QtWidgets.QGridLayout(), QtCore.Qt.AlignmentFlag.AlignCenter
        for column, (port, rate) in enumerate(zip(("Plus", "Minus"), self.rates, strict=True)):
            figures.addWidget(label(20, f"{port} port, counts per second"), 0, column, centred)
            figures.addWidget(rate, 1, column, centred)
            figures.setColumnStretch(column, 1)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(controls)
        layout.addLayout(figures)
        layout.addWidget(self.report, 1)

        self.live.clicked.connect(lambda on: self._start(self._count) if on else self._stop.set())
        self.check.clicked.connect(lambda: self._start(self._check))
        self.setting.valueChanged.connect(self._aim)
        self._counted.connect(self._show)
        self._reported.connect(self.report.setPlainText)
        self._ended.connect(self._idle)

    def set_available(self, available: bool) -> None:
        """A run is about to take the bench, or has given it back."""
        self._available = available
        if not available:
            self.release()
        self._idle()

    def release(self) -> None:
        """Returns once the bench is safe and closed."""
        self._stop.set()
        if self._thread:
            self._thread.join(_RELEASE_S)

    def _start(self, task: Callable[[Setup], None]) -> None:
        self.release()
        try:
            setup = self._make_setup()
        except ValueError as error:
            self.report.setPlainText(str(error))
            self._idle()
            return
        self._stop.clear()
        self.report.setPlainText(f"Opening {setup.name}{' (SIMULATED)' * setup.simulated}…")
        self._thread = threading.Thread(target=self._work, args=[task, setup], daemon=True)
        self._thread.start()
        self.live.setChecked(task == self._count)
        self.check.setEnabled(task == self._count)

    def _work(self, task: Callable[[Setup], None], setup: Setup) -> None:
        try:
            task(setup)
        except Interrupted:
            pass
        except (InstrumentError, ValueError, OSError) as error:
            self._reported.emit(str(error))
        finally:
            self._stop.set()
            self._ended.emit()

    def _count(self, setup: Setup) -> None:
        with setup.connect(self._stop.is_set) as connection:
            self._reported.emit(f"Counting on {setup.name}{' (SIMULATED)' * setup.simulated}.")
            while not self._stop.is_set():
                self._counted.emit(connection.bench.measure(self._direction, _DWELL_S))

    def _check(self, setup: Setup) -> None:
        self._reported.emit("\n".join(check(setup, self._stop.is_set).lines()))

    def _aim(self, degrees: float) -> None:
        self._direction = Direction(math.radians(degrees))

    def _show(self, reading: Reading) -> None:
        for figure, count in zip(self.rates, reading.counts, strict=True):
            figure.setText(f"{count / reading.dwell_s:,.0f}")
        self.applied.setText(f"applied: {math.degrees(reading.direction.azimuth_rad):.2f} °")

    def _idle(self) -> None:
        if self._thread and not self._stop.is_set():
            return  # word from an earlier task, after the next has begun
        self.live.setChecked(False)
        for widget in (self.live, self.check, self.setting):
            widget.setEnabled(self._available)
        for figure in self.rates:
            figure.setText("–")
        self.applied.setText("" if self._available else "A run holds the bench.")
