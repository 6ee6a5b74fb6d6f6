"""The plots of one run, as a tab for any PyMeasure `ManagedWindow`."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyqtgraph as pg
from pymeasure.display.widgets import TabWidget
from pymeasure.experiment import Procedure
from qtpy import QtCore, QtGui, QtSvg, QtWidgets

from labseq.gui.plots import PLOTS, Plot
from labseq.gui.theme import colours
from labseq.procedures import Progress, replay
from labseq.validation import unknown_name

_POLL_MS = 250
_TURN_MS = 20  # from drawing one plot to drawing the next


class RunCurve:
    """What PyMeasure calls a curve: one run, as this widget knows it."""

    def __init__(self, widget: "RunPlots", results: Any, color: QtGui.QColor) -> None:
        self.wdg, self.color = widget, color
        self.procedure = results.procedure
        self.procedure.wants_pictures = True
        self.problem: str | None = None
        if self.procedure.status != Procedure.QUEUED:
            threading.Thread(target=self._replay, args=[results.data_filename], daemon=True).start()

    def update_data(self) -> None:
        self.wdg.refresh()

    def _replay(self, path: str) -> None:
        try:
            replayed = replay(path, pictures=True)
        except (ValueError, OSError) as error:
            self.problem = str(error)
        else:
            self.procedure.progress = Progress(replayed.as_recorded, picture=replayed.picture)


class RunPlots(TabWidget, QtWidgets.QWidget):
    """Follows the run under way, or the record last opened. `plots` picks among "evidence",
    "likelihood", "fringe" and "polar". `shown` carries each `Progress` drawn, or None."""

    shown = QtCore.Signal(object)
    problem = QtCore.Signal(str)

    def __init__(
        self,
        name: str = "Run",
        plots: Sequence[str] = tuple(PLOTS),
        parent: QtWidgets.QWidget | None = None,
    ) -> None:
        super().__init__(name, parent)
        for kind in set(plots) - PLOTS.keys():
            raise unknown_name("plot", kind, PLOTS)
        self.plots: dict[str, Plot] = {kind: PLOTS[kind]() for kind in plots}
        self.progress: Progress | None = None
        self.canvas = pg.GraphicsLayoutWidget()
        self.canvas.setBackground(colours().background)
        self.canvas.setAntialiasing(True)
        self._caption = pg.LabelItem(size="9pt")
        self._placed: list[Plot] = []
        self._stale: list[Plot] = []
        self._turns = QtCore.QTimer(self, interval=_TURN_MS, timeout=self._draw_next)
        self._curves: list[RunCurve] = []
        self._followed: RunCurve | None = None
        self._last_running: RunCurve | None = None
        layout = QtWidgets.QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.canvas)
        self._draw(None)
        self.timer = QtCore.QTimer(self)
        self.timer.timeout.connect(self.refresh)
        self.timer.start(_POLL_MS)

    def new_curve(self, results: Any, color: QtGui.QColor, **_: object) -> RunCurve:
        return RunCurve(self, results, color)

    def load(self, curve: RunCurve) -> None:
        self._curves.append(curve)
        if curve.procedure.status != Procedure.QUEUED or not self._any_running():
            self.follow(curve)

    def remove(self, curve: RunCurve) -> None:
        self._curves = [each for each in self._curves if each is not curve]
        if curve is self._followed:
            self.follow(self._curves[-1] if self._curves else None)

    def follow(self, curve: RunCurve | None) -> None:
        self._followed = curve
        self.refresh()

    def refresh(self) -> None:
        if (running := self._any_running()) and running is not self._last_running:
            self._followed = self._last_running = running
        progress = self._followed.procedure.progress if self._followed else None
        if progress is not self.progress:
            self.progress = progress
            self._draw(progress)
            self.shown.emit(progress)
        if self._followed and self._followed.problem:
            message, self._followed.problem = self._followed.problem, None
            self.problem.emit(message)

    def export(self, path: Path) -> None:
        """Save the plots as they stand, as PNG or SVG."""
        self._finish_drawing()
        area = self.canvas.viewport().rect()
        if path.suffix.lower() == ".svg":
            drawing = QtSvg.QSvgGenerator()
            drawing.setFileName(str(path))
            drawing.setViewBox(area)
            drawing.setResolution(self.logicalDpiX())
            painter = QtGui.QPainter()
            if saved := painter.begin(drawing):
                self.canvas.render(painter, QtCore.QRectF(area), area)
                painter.end()
        elif path.suffix.lower() == ".png":
            saved = self.canvas.grab().save(str(path))
        else:
            raise ValueError(f"Cannot save plots as {path.name}; end the name in .png or .svg.")
        if not saved:
            raise OSError(f"Cannot write {path}; choose a folder that exists and is writable.")

    def _any_running(self) -> RunCurve | None:
        return next((c for c in self._curves if c.procedure.status == Procedure.RUNNING), None)

    def _draw(self, progress: Progress | None) -> None:
        picture = progress.picture if progress else None
        wanted = [plot for plot in self.plots.values() if not picture or plot.applies_to(picture)]
        if wanted != self._placed:
            self.canvas.ci.clear()
            for index, plot in enumerate(wanted):
                is_alone = index % 2 == 0 and plot is wanted[-1]
                self.canvas.ci.addItem(plot, index // 2, index % 2, colspan=1 + is_alone)
            self.canvas.ci.addItem(self._caption, 2, 0, colspan=2)
            self._placed = wanted
        # The caption goes wherever an exported picture goes.
        simulated = bool(progress and progress.result.simulated)
        text = f"{progress.result.headline}{', SIMULATED' * simulated}" if progress else ""
        self._caption.setText(
            text.replace("+/-", "±"), color=colours().orange if simulated else colours().text
        )
        # Those left over from the last picture go first, so that none is starved.
        self._stale = sorted(wanted, key=lambda plot: plot not in self._stale)
        if progress and progress.result.status == "running":
            self._turns.start()  # all four at once would hold up the window
        else:
            self._finish_drawing()

    def _finish_drawing(self) -> None:
        while self._stale:
            self._draw_next()

    def _draw_next(self) -> None:
        if not self._stale:
            self._turns.stop()
            return
        if running := self._any_running():
            running.procedure.make_way(2 * _TURN_MS / 1000)
        plot, picture = self._stale.pop(0), self.progress.picture if self.progress else None
        if plot.needs_estimate and self.progress and self.progress.result.estimate is None:
            picture = None  # it would be a fit to noise
        if picture is None or not any(item.isVisible() for item in plot.items):
            plot.show_items(picture is not None)
        if picture:
            plot.draw(picture)
