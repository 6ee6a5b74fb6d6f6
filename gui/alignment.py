"""The alignment tab: live count rates, a manual axis, and the connection check."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from pymeasure.display.widgets import TabWidget
from qtpy import QtCore, QtWidgets

from labseq.drivers.interfaces import AZIMUTH, Direction, Observation, Setting, Traits
from labseq.gui.holder import Holder
from labseq.gui.theme import colours, label, report_box
from labseq.procedures.check import check
from labseq.procedures.setup import Setup

_DWELL_S = 0.2
_TRACE_ROUNDS = 150
_MOST_CHANNELS = 4


class Alignment(TabWidget, QtWidgets.QWidget):
    """It shows the first four channels, which on a bench for pairs are the coincidences."""

    _counted = QtCore.Signal(object)
    _reported = QtCore.Signal(str)

    def __init__(self, make_setup: Callable[[], Setup], holder: Holder | None = None) -> None:
        super().__init__("Alignment")
        holder = holder or Holder()
        self._make_setup, self._holder = make_setup, holder
        self.set_available, self.release = holder.set_available, holder.release
        self._azimuth_rad = 0.0
        inks = colours().blue, colours().orange, colours().green, colours().text
        self._history: deque[list[float]] = deque(maxlen=_TRACE_ROUNDS)

        self.live = QtWidgets.QPushButton("Live rates", checkable=True)
        self.live.setToolTip("Open the bench and count, until pressed again or a run starts")
        self.check = QtWidgets.QPushButton("Check connections")
        self.check.setToolTip("Identify each instrument, make a small move, and count")
        self.setting = QtWidgets.QDoubleSpinBox(
            suffix=" °", maximum=360, singleStep=5, wrapping=True, keyboardTracking=False
        )
        self.setting.setToolTip("The analyser's φ, or Alice's. A half-wave plate turns a quarter")
        self.figures = [label(56, bold=True) for _ in inks]
        self.rates = tuple(self.figures[:2])  # of an analyser's two ports
        self._names = [label(18) for _ in inks]
        self.applied, self.report = label(16), report_box()
        self.trace = pg.PlotWidget(background=colours().background)
        self.trace.setLabel("bottom", "counts ago", color=colours().text)
        self.trace.setLabel("left", "counts a second", color=colours().text)
        for side in ("bottom", "left"):
            self.trace.getAxis(side).setTextPen(colours().text)
        self.trace.setMouseEnabled(False, False)
        self._lines = [self.trace.plot(pen=pg.mkPen(colour, width=2)) for colour in inks]

        controls = QtWidgets.QHBoxLayout()
        for widget in (self.live, label(14, "Setting φ"), self.setting, self.applied):
            controls.addWidget(widget)
        controls.addStretch()
        controls.addWidget(self.check)
        figures, centred = QtWidgets.QGridLayout(), QtCore.Qt.AlignmentFlag.AlignCenter
        for column, (name, rate) in enumerate(zip(self._names, self.figures, strict=True)):
            rate.setStyleSheet(f"color: {inks[column]}")
            figures.addWidget(name, 0, column, centred)
            figures.addWidget(rate, 1, column, centred)
        below = QtWidgets.QHBoxLayout()
        below.addWidget(self.trace, 1)
        below.addWidget(self.report, 1)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(controls)
        layout.addLayout(figures)
        layout.addLayout(below, 1)

        self.live.clicked.connect(lambda on: self._start(self._count) if on else holder.stop.set())
        self.check.clicked.connect(lambda: self._start(self._check))
        self.setting.valueChanged.connect(self._aim)
        self._counted.connect(self._show)
        self._reported.connect(self.report.setPlainText)
        holder.changed.connect(self._update)
        self._update()

    def _start(self, task: Callable[[Setup], None]) -> None:
        try:
            setup = self._make_setup()
        except ValueError as error:
            self.report.setPlainText(str(error))
            self._update()
            return
        self._history.clear()
        self.report.setPlainText(f"Opening {setup.name}{' (SIMULATED)' * setup.simulated}…")
        self._holder.start(lambda: task(setup), self._reported.emit, yields=True)
        self.live.setChecked(task == self._count)

    def _count(self, setup: Setup) -> None:
        is_stopped = self._holder.stop.is_set
        with setup.connect(is_stopped) as connection:
            self._reported.emit(f"Counting on {setup.name}{' (SIMULATED)' * setup.simulated}.")
            while not is_stopped():
                self._counted.emit(connection.bench.observe(self._aimed(setup.traits), _DWELL_S))

    def _aimed(self, traits: Traits) -> Setting:
        if traits.arms:
            return {traits.arms[0].name: self._azimuth_rad, traits.arms[1].name: 0.0}
        has_analyser = any(knob.name == AZIMUTH for knob in traits.knobs)
        return Direction(self._azimuth_rad).setting if has_analyser else {}

    def _check(self, setup: Setup) -> None:
        self._reported.emit("\n".join(check(setup, self._holder.stop.is_set).lines()))

    def _aim(self, degrees: float) -> None:
        self._azimuth_rad = math.radians(degrees)

    def _show(self, seen: Observation) -> None:
        if self._holder.stop.is_set():
            return
        channels = list(seen.channels.items())[:_MOST_CHANNELS]
        rates_hz = [channel.counts / seen.dwell_s for _, channel in channels]
        if self._history and len(self._history[-1]) != len(rates_hz):
            self._history.clear()
        self._history.append(rates_hz)
        history = np.array(self._history)
        for column, (name, rate) in enumerate(zip(self._names, self.figures, strict=True)):
            is_there = column < len(channels)
            for part in (name, rate, self._lines[column]):
                part.setVisible(is_there)
            if is_there:
                name.setText(f"{channels[column][0]}, a second")
                rate.setText(f"{rates_hz[column]:,.0f}")
                self._lines[column].setData(np.arange(1 - len(history), 1), history[:, column])
        self.trace.setRange(xRange=(-_TRACE_ROUNDS, 0), yRange=(0, 1.1 * history.max() + 1))
        azimuth_rad = seen.applied.get(AZIMUTH)
        self.applied.setText(
            f"applied: {math.degrees(azimuth_rad):.2f} °" if azimuth_rad is not None else ""
        )

    def _update(self) -> None:
        is_free = self._holder.is_available and not self._holder.is_busy
        for widget in (self.live, self.check, self.setting):
            widget.setEnabled(is_free)
        if self._holder.stop.is_set() or not is_free:
            self.live.setChecked(False)
            for figure in self.figures:
                figure.setText("–")
            self.applied.setText("" if is_free else "A run holds the bench.")
