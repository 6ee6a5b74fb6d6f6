"""The tab for all that surrounds a single run: the bench file, plans, series and saved files."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy import QtCore, QtGui, QtWidgets

from labseq.drivers.quantities import read_angle
from labseq.files import write_whole
from labseq.gui.form import Form
from labseq.gui.holder import Holder
from labseq.gui.theme import report_box
from labseq.procedures import Series, calibration, replay, resume_series, scan, track
from labseq.procedures.calibration.saving import draw_calibration, write_changes
from labseq.procedures.options import parse_keys
from labseq.procedures.planning import plan, plan_options
from labseq.procedures.quantities import quantity_named
from labseq.procedures.replaying import Question
from labseq.procedures.setup import Setup, shipped_benches, shipped_text
from labseq.result import format_duration
from labseq.studies.figures import check_figure_path

_Dialog = QtWidgets.QFileDialog


class Workshop(QtWidgets.QWidget):
    """It takes the bench, the quantity and its options from the `form`."""

    _reported = QtCore.Signal(str)
    _drawn = QtCore.Signal(object, bytes)
    _offered = QtCore.Signal(object)

    def __init__(self, form: Form, holder: Holder, last_record: Callable[[], str | None]) -> None:
        super().__init__()
        self._form, self._holder, self._last_record = form, holder, last_record
        self._figure: Any = None
        self._image = QtGui.QPixmap()
        self._offers: list[Callable[[], None]] = []
        self.buttons: dict[str, QtWidgets.QPushButton] = {}
        self.template, self.choice = QtWidgets.QComboBox(), QtWidgets.QComboBox()
        self.template.addItems(list(shipped_benches()))
        self.reference = QtWidgets.QLineEdit("0", toolTip="The azimuth of what is sent in")
        self.series = QtWidgets.QLineEdit(placeholderText="heater2=0mW:60mW:20, or 10 min")
        self.report, self.picture = report_box(), QtWidgets.QLabel()
        ignored = QtWidgets.QSizePolicy.Policy.Ignored
        self.picture.setSizePolicy(ignored, ignored)
        self.picture.setAlignment(QtCore.Qt.AlignmentFlag.AlignCenter)
        button = self._button
        rows: list[list[QtWidgets.QWidget]] = [
            [
                self.template,
                button("New bench file", "Copy this template, to edit", self._new_file),
                button("Edit", "Open the bench file in your editor", self._edit),
                QtWidgets.QLabel("Reference"),
                self.reference,
                button("Calibrate", "Send in the reference state first", self._calibrate),
            ],
            [
                self.series,
                button(
                    "Scan", "A certificate at each KNOB=FROM:TO:POINTS", lambda: self._run(scan)
                ),
                button("Track", "Certificates in a row, for this long", lambda: self._run(track)),
                button("Resume a series", "Carry on in its folder", self._resume),
                button("Stop", "Leave the bench safe", holder.stop.set),
            ],
            [
                self.choice,
                button("Accept", "Take what is offered on the left", self._accept),
                button(
                    "Plan", "Predict the run, going by the selected or the last one", self._plan
                ),
                button("Replay a file", "Or drop one on the window", self._open),
                button("Save figure", "As PNG, SVG or PDF", self._save_figure),
            ],
        ]
        layout = QtWidgets.QVBoxLayout(self)
        for widgets in (*rows, [self.picture, self.report]):
            layout.addLayout(row := QtWidgets.QHBoxLayout(), int(self.report in widgets))
            for widget in widgets:
                row.addWidget(widget, {widgets[0]: 3, self.report: 2}.get(widget, 0))

        self._watcher = QtCore.QFileSystemWatcher(self)
        self._watcher.fileChanged.connect(lambda _: self._attempt(self._read_bench))
        self._reported.connect(self.report.setPlainText)
        self._drawn.connect(self._show_figure)
        self._offered.connect(self._offer)
        holder.changed.connect(self._update)
        self._update()

    def replay_file(self, path: Path, **answer: Any) -> None:
        """A count file is read as the form's quantity, to the form's tolerance."""
        values = self._form.values()
        options = {name: values[name] for name in ("tolerance", "epsilon", "rule", "quantity")}

        def task() -> None:
            try:
                replayed = replay(path, pictures=True, **options | answer)
            except Question as question:
                self._reported.emit(str(question))
                self._offered.emit(
                    {
                        ", ".join(f"{name}: {value}" for name, value in each.items()): (
                            lambda each=each: self.replay_file(path, **answer | each)
                        )
                        for each in question.answers
                    }
                )
                return
            self._reported.emit(replayed.result.summary())
            self._draw(replayed.plot())

        self._attempt(lambda: self._start(task, f"Reading {path.name}…"))

    def resizeEvent(self, event: QtGui.QResizeEvent | None) -> None:
        if not self._image.isNull():
            smooth = QtCore.Qt.TransformationMode.SmoothTransformation
            keeping = QtCore.Qt.AspectRatioMode.KeepAspectRatio
            self.picture.setPixmap(self._image.scaled(self.picture.size(), keeping, smooth))

    def _button(self, text: str, tip: str, act: Callable[[], None]) -> QtWidgets.QPushButton:
        self.buttons[text] = button = QtWidgets.QPushButton(text, toolTip=tip)
        button.clicked.connect(lambda: self._attempt(act))
        return button

    def _attempt(self, act: Callable[[], None]) -> None:
        try:
            act()
        except (ValueError, OSError) as error:
            self.report.setPlainText(str(error))

    def _start(self, task: Callable[[], None], words: str) -> None:
        if self._holder.is_busy or not self._holder.is_available:
            raise ValueError("Something is under way; wait for it, or stop it.")
        self._offer({})
        self._figure, self._image = None, QtGui.QPixmap()
        self.picture.clear()
        self.report.setPlainText(words)
        self._holder.start(task, self._reported.emit, yields=False)

    def _own_file(self) -> Path:
        if not (path := Path(self._form.values()["bench"])).is_file():
            raise ValueError(f"{path} is no file of yours; press New bench file first.")
        return path

    def _new_file(self) -> None:
        if name := _Dialog.getSaveFileName(self, "New bench file", "bench.toml", "*.toml")[0]:
            write_whole(Path(name), shipped_text(self.template.currentText()))
            self._form.set_values({"bench": name})
            self._read_bench()

    def _edit(self) -> None:
        url = QtCore.QUrl.fromLocalFile(str(self._own_file().resolve()))
        if not QtGui.QDesktopServices.openUrl(url):
            raise ValueError(f"No program opens .toml files; open {url.toLocalFile()} yourself.")
        self._read_bench()

    def _read_bench(self) -> None:
        path = self._own_file()
        self._watcher.addPath(str(path))  # again, as an editor may have replaced it
        self._form.bench_changed.emit()
        how = "simulated until you delete its [mock] table" if Setup(path).simulated else "real"
        self.report.appendPlainText(f"{path.name} is in order. The bench is {how}.")

    def _calibrate(self) -> None:
        values, reference_rad = self._form.values(), read_angle("reference", self.reference.text())
        path, is_fast = self._own_file(), values["fast"] == "True"
        setup = Setup(path, mock=parse_keys(values["mock"]), fast=is_fast, ask=self._holder.ask)

        def task() -> None:
            found = calibration.calibrate(
                setup,
                reference_rad=reference_rad,
                on_progress=lambda share: self._reported.emit(f"Calibrating: {share:.0%}"),
                should_stop=self._holder.stop.is_set,
            )

            def write() -> None:
                write_changes(path, found.changes)
                self.report.appendPlainText(f"Updated {path.name}.")

            changes = (f"{key} = {value!r}" for key, value in found.changes.items())
            self._reported.emit("\n".join([*found.findings, "", *changes]))
            self._draw(draw_calibration(found, None, simulated=setup.simulated))
            self._offered.emit({f"Write this calibration into {path.name}": write})

        self._start(task, "Calibrating…")

    def _plan(self) -> None:
        values = self._form.values()
        known = plan_options(quantity_named(values["quantity"]))
        options: dict[str, str] = {
            n: values[n]
            for n in ("bench", "tolerance", "rule", "epsilon", "target", "range", "mode")
            if n in known and values[n]
        }
        options |= {"record": record} if (record := self._last_record()) else {}

        def task() -> None:
            found = plan(values["quantity"], **options).forecast
            mean, low, high, fixed = map(format_duration, (*found.seconds, found.fixed_seconds))
            self._reported.emit(
                f"Expect {mean}, and {low} to {high} in 9 runs of 10. A fixed run would take "
                f"{fixed}. {found.assumed}"
            )

        self._start(task, "Planning…")

    def _run(self, begin: Callable[..., Series]) -> None:
        procedure, text = self._form.procedure(), self.series.text()
        procedure.prepare()
        folder = Path(self._form.values()["directory"]).expanduser()
        options = procedure.parameter_values() | {"directory": folder}
        self._follow(lambda **hooks: begin(procedure.quantity, text, **options, **hooks))

    def _resume(self) -> None:
        if folder := _Dialog.getExistingDirectory(
            self, "A series", self._form.values()["directory"]
        ):
            self._follow(lambda **hooks: resume_series(folder, **hooks))

    def _follow(self, carry_out: Callable[..., Series]) -> None:
        def show(series: Series) -> None:
            self._reported.emit(series.summary())

        def task() -> None:
            series = carry_out(
                on_point=show, should_stop=self._holder.stop.is_set, ask=self._holder.ask
            )
            show(series)
            if any(result.estimate is not None for _, result in series.points):
                self._draw(series.plot())

        self._start(task, "Measuring the first point…")

    def _open(self) -> None:
        if name := _Dialog.getOpenFileName(self, "A count file")[0]:
            self.replay_file(Path(name))

    def _draw(self, figure: Any) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=90)
        self._drawn.emit(figure, image.getvalue())

    def _show_figure(self, figure: Any, image: bytes) -> None:
        self._figure = figure
        self._image.loadFromData(image)
        self.resizeEvent(None)
        self._update()

    def _save_figure(self) -> None:
        if name := _Dialog.getSaveFileName(self, "Save figure", "figure.png")[0]:
            check_figure_path(Path(name))
            self._figure.savefig(name, dpi=150)

    def _offer(self, offers: dict[str, Callable[[], None]]) -> None:
        self._offers = list(offers.values())
        self.choice.clear()
        self.choice.addItems(list(offers))
        self._update()

    def _accept(self) -> None:
        act = self._offers[self.choice.currentIndex()]
        self._offer({})
        act()

    def _update(self) -> None:
        is_busy = self._holder.is_busy
        is_free = self._holder.is_available and not is_busy
        own = {"Stop": is_busy, "Accept": is_free and bool(self._offers), "Edit": True}
        own["Save figure"] = self._figure is not None
        for text, button in self.buttons.items():
            button.setEnabled(own.get(text, is_free))
