"""The window: PyMeasure's queue, sequencer and browser round labseq's form, status and plots."""

import gc
import logging
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pymeasure.display.windows import ManagedWindowBase
from pymeasure.experiment import Procedure, Results
from qtpy import QtCore, QtGui, QtWidgets

from labseq.drivers.safe_off import ALARM
from labseq.drivers.stopping import when_told_to_end
from labseq.gui import theme
from labseq.gui.alignment import Alignment
from labseq.gui.form import Form
from labseq.gui.holder import Holder
from labseq.gui.log_view import LogView
from labseq.gui.prompts import Prompts
from labseq.gui.run_plots import RunPlots
from labseq.gui.status import StatusLine
from labseq.gui.workshop import Workshop
from labseq.procedures.certify import CertifyProcedure, procedure_for
from labseq.procedures.options import as_text, parse_keys
from labseq.procedures.recording import new_record_path
from labseq.procedures.records import Record, is_record, load_sidecar
from labseq.procedures.runner import drop_torn_line, resuming
from labseq.procedures.setup import Setup

log = logging.getLogger("labseq")

_RESULT_COLUMN = 5
_NEXT = "Next in queue"  # PyMeasure says "Resume", which sounds like the aborted run
_CLOSING_MS = 30_000


class Window(ManagedWindowBase):
    """labseq's whole window. `settings` is where it remembers the last choices."""

    told_to_end = QtCore.Signal()  # from any thread

    def __init__(self, settings: QtCore.QSettings | None = None) -> None:
        self.form = Form(settings or QtCore.QSettings("labseq", "window"))
        self.status, self.plots = StatusLine(), RunPlots()
        self.holder = Holder()
        self.alignment = Alignment(self._chosen_setup, self.holder)
        self.workshop = Workshop(self.form, self.holder, self._chosen_record)
        self.log_view = LogView(log)
        super().__init__(
            CertifyProcedure,
            widget_list=(self.plots,),
            displays=("sample", "tolerance"),
            log_channel="labseq",
            sequencer=True,
            sequencer_inputs=("tolerance", "seed", "sample", "epsilon", "max_seconds"),
            enable_file_input=False,
        )
        self.prompts = Prompts(self, self._stop_the_bench)
        self.holder.ask = self.prompts.asking(self.holder.stop.is_set)
        self.manager.port = None  # or every run would publish pickles on every network interface

        self.plots.shown.connect(self.status.show_progress)
        self.plots.problem.connect(self._complain)
        self.form.bench_changed.connect(self._mark_bench)
        self.manager.failed.connect(self.failed)
        self.browser.currentItemChanged.connect(self._follow_selection)
        self.told_to_end.connect(self.close, QtCore.Qt.ConnectionType.QueuedConnection)
        self.holder.changed.connect(self._clear_for_a_task)
        self.holder.failed.connect(self._raise_alarm)
        self.setAcceptDrops(True)
        self._mark_bench()

    def _layout(self) -> None:
        self.queue_button.setText("Start")
        self.queue_button.setToolTip("Start a run, or queue it behind the one under way")
        self.abort_button.setToolTip("Stop the run, leave the bench safe and keep the record")
        buttons = QtWidgets.QHBoxLayout()
        for button in (self.queue_button, self.abort_button):
            button.setMinimumHeight(40)
            buttons.addWidget(button)
        scroller = QtWidgets.QScrollArea(
            widgetResizable=True, frameShape=QtWidgets.QFrame.Shape.NoFrame
        )
        scroller.setWidget(self.form)
        side = QtWidgets.QWidget()
        side.setFixedWidth(self.form.sizeHint().width() + 50)
        column = QtWidgets.QVBoxLayout(side)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(buttons)
        column.addWidget(scroller)
        self.inputs.hide()  # the form stands in for it, since that knows only one procedure

        self.tabs = QtWidgets.QTabWidget()
        for page, title in (
            (self.plots, "Run"),
            (self.alignment, "Alignment"),
            (self.workshop, "Set-up, series and files"),
            (self.sequencer, "Sequencer"),
            (self.log_view, "Log"),
        ):
            self.tabs.addTab(page, title)
        self._lay_out_browser()
        splitter = QtWidgets.QSplitter(QtCore.Qt.Orientation.Vertical, childrenCollapsible=False)
        splitter.addWidget(self.tabs)
        splitter.addWidget(self.browser_widget)
        splitter.setStretchFactor(0, 1)
        splitter.setSizes([1000, 110])

        self.setCentralWidget(QtWidgets.QWidget())
        grid = QtWidgets.QGridLayout(self.centralWidget())
        grid.addWidget(side, 0, 0, 2, 1)
        grid.addWidget(self.status, 0, 1)
        grid.addWidget(splitter, 1, 1)
        grid.setRowStretch(1, 1)
        self.resize(1280, 720)

    def _lay_out_browser(self) -> None:
        widget = self.browser_widget
        self.copy_button = QtWidgets.QPushButton("Copy summary", toolTip="For the lab book")
        self.export_button = QtWidgets.QPushButton("Export plots", toolTip="As PNG or SVG")
        self.copy_button.clicked.connect(self.copy_summary)
        self.export_button.clicked.connect(self._export)
        widget.open_button.setText("Open record")
        widget.open_button.setToolTip("Show a saved run")
        widget.clear_button.setToolTip("Empty this list; the records stay on disk")
        row = widget.layout().itemAt(0).layout()
        self.carry_on_button = QtWidgets.QPushButton("Carry on", toolTip="Resume the selected run")
        self.carry_on_button.clicked.connect(self.carry_on)
        row.addWidget(self.carry_on_button)
        row.addWidget(self.copy_button)
        row.addWidget(self.export_button)
        widget.layout().setContentsMargins(0, 0, 0, 0)
        # One run is shown at a time, the selected one, so there is nothing to tick or to colour.
        widget.show_button.hide()
        widget.hide_button.hide()
        self.browser.setColumnHidden(0, True)
        self.browser.setSortingEnabled(False)
        self.browser.setMinimumHeight(70)
        self.browser.headerItem().setText(_RESULT_COLUMN, "Result")
        for column, width in ((1, 280), (2, 80), (3, 190), (4, 100)):
            self.browser.setColumnWidth(column, width)

    def make_procedure(self) -> CertifyProcedure:
        return self.form.procedure()

    def set_parameters(self, parameters: Mapping[str, Any]) -> None:
        values = {name: parameter.value for name, parameter in parameters.items()}
        for experiment in self.manager.experiments[:]:  # PyMeasure does not say whose they are
            if experiment.procedure.parameter_objects()["bench"] is parameters.get("bench"):
                values["quantity"] = experiment.procedure.quantity
        self.form.set_values(values)

    def queue(self, procedure: CertifyProcedure | None = None) -> None:
        if self.holder.is_busy:
            self._complain("A series or a calibration holds the bench; wait for it, or stop it.")
            return
        try:
            procedure = procedure or self.make_procedure()
            procedure.ask = self.prompts.asking(lambda: procedure.should_stop())
            simulated = procedure.prepare().simulated
            directory = Path(self.form.values()["directory"]).expanduser()
            path = (
                procedure.resumes.path
                if procedure.resumes
                else new_record_path(directory, procedure.quantity, procedure.sample, simulated)
            )
            experiment = self.new_experiment(_results(procedure, path))
        except (ValueError, OSError) as error:
            if not self.manager.is_running():  # an earlier result would pass for this one's
                self.plots.follow(None)
                self.status.show_state("✖ NOT STARTED", theme.colours().red, "")
            self._complain(str(error))
            return
        self.form.remember()
        self.holder.set_available(False)
        self.manager.queue(experiment)
        self._label(experiment)

    def running(self, experiment: Any) -> None:
        super().running(experiment)
        self.holder.set_available(False)
        self.tabs.setCurrentWidget(self.plots)
        self.plots.refresh()
        if experiment.procedure.progress is None:
            self.status.show_state(
                "▶ STARTING",
                theme.colours().blue,
                "Opening the instruments; a stage may home first.",
            )

    def finished(self, experiment: Any) -> None:
        super().finished(experiment)
        self._ended(experiment)

    def abort_returned(self, experiment: Any) -> None:
        super().abort_returned(experiment)
        self._ended(experiment)
        self.abort_button.setText(_NEXT)
        if not self.manager.experiments.has_next():
            self.resume()  # nothing is held back, so the next Start must not wait for Resume
            self.manager.resume()

    def failed(self, experiment: Any) -> None:
        """PyMeasure would stall here. The message stays in the list and the log."""
        self.finished(experiment)
        if self.abort_button.text() in ("Resume", _NEXT):
            self.abort_returned(experiment)
        else:
            self.manager.next()

    def open_experiment(self) -> None:
        # PyMeasure's own dialog previews a file by importing the module that it names.
        directory = self.form.values()["directory"]
        for name in QtWidgets.QFileDialog.getOpenFileNames(
            self, "Open records", directory, "Records (*.csv)"
        )[0]:
            self.open_record(Path(name))

    def open_record(self, path: Path) -> None:
        try:
            sidecar = load_sidecar(path)
            procedure = procedure_for(sidecar.quantity)(**sidecar.parameters)
        except (ValueError, OSError) as error:
            self._complain(str(error))
            return
        procedure.status = Procedure.FINISHED
        results = SimpleNamespace(procedure=procedure, data_filename=str(path.with_suffix(".csv")))
        experiment = self.new_experiment(results)
        self.manager.load(experiment)
        self._label(experiment)
        experiment.browser_item.setText(3, "Opened")
        self.browser_widget.clear_button.setEnabled(not self.manager.is_running())
        self.tabs.setCurrentWidget(self.plots)

    def delete_experiment_data(self, experiment: Any) -> None:
        paths = [
            Path(each.data_filename)
            for each in (experiment if isinstance(experiment, list) else [experiment])
        ]
        super().delete_experiment_data(experiment)
        for path in paths:
            if not path.exists():
                path.with_suffix(".json").unlink(missing_ok=True)

    def save_experiment_copy(self, source_filename: str) -> None:
        name = QtWidgets.QFileDialog.getSaveFileName(
            self, "Copy the record", filter="Records (*.csv)"
        )[0]
        try:
            for suffix in (".json", ".csv") if name else ():
                shutil.copy2(
                    Path(source_filename).with_suffix(suffix), Path(name).with_suffix(suffix)
                )
        except OSError as error:
            self._complain(f"The record cannot be copied ({error}); choose another name.")

    def carry_on(self) -> None:
        """Resume the selected run, in its own record."""
        experiment = self.manager.experiments.with_browser_item(self.browser.currentItem())
        if experiment is None or self._is_running(experiment):
            self._complain("Select a run that was cut short in the list, and then carry on.")
            return
        try:
            procedure = resuming(experiment.data_filename)
            if procedure.is_done:
                raise ValueError("This run has ended; press Start for a new one.")
            drop_torn_line(Record.load(experiment.data_filename))
        except (ValueError, OSError) as error:
            self._complain(str(error))
            return
        self.manager.remove(experiment)
        self.queue(procedure)

    def dragEnterEvent(self, event: QtGui.QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QtGui.QDropEvent) -> None:
        self.open_file(Path(event.mimeData().urls()[0].toLocalFile()))

    def open_file(self, path: Path) -> None:
        """A record, a bench file or a count file."""
        if path.suffix.lower() == ".toml":
            self.form.set_values({"bench": path})
        elif is_record(path):
            self.open_record(path)
        else:
            self.tabs.setCurrentWidget(self.workshop)
            self.workshop.replay_file(path)

    def copy_summary(self) -> None:
        if self.plots.progress is None:
            self._complain("There is no result to copy yet.")
        else:
            QtWidgets.QApplication.clipboard().setText(self.plots.progress.result.summary())

    def closeEvent(self, event: QtGui.QCloseEvent) -> None:
        self.holder.release()
        for experiment in self.manager.experiments[:]:
            if experiment.procedure.status == Procedure.QUEUED and not self._is_running(experiment):
                self.manager.remove(experiment)
                for suffix in (".csv", ".json"):  # names claimed for runs that never began
                    Path(experiment.data_filename).with_suffix(suffix).unlink(missing_ok=True)
        if self.manager.is_running():
            self.manager.abort()
            deadline = QtCore.QDeadlineTimer(_CLOSING_MS)
            while self.manager.is_running() and not deadline.hasExpired():
                QtWidgets.QApplication.processEvents(
                    QtCore.QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents
                )
                QtCore.QThread.msleep(5)
        self.form.remember()
        self.plots.timer.stop()
        self.log_view.detach()
        super().closeEvent(event)

    def _stop_the_bench(self) -> None:
        self.holder.stop.set()
        if self.manager.is_running():
            self.abort()

    def _is_running(self, experiment: Any) -> bool:
        return bool(self.manager.is_running() and self.manager.running_experiment() is experiment)

    def _ended(self, experiment: Any) -> None:
        self.plots.refresh()
        self._label(experiment)
        self.holder.set_available(True)
        if result := experiment.procedure.result:
            experiment.browser_item.setProgress(100 * experiment.procedure.progress.fraction)
            log.info("%s", result.summary())
            self._raise_alarm(result.message)
        elif experiment.procedure.error:
            self.status.show_state("✖ FAILED", theme.colours().red, str(experiment.procedure.error))

    def _raise_alarm(self, message: str) -> None:
        if ALARM not in message:
            return
        box = QtWidgets.QMessageBox
        self.alarm = box(box.Icon.Critical, ALARM, message, parent=self)
        self.alarm.setTextFormat(QtCore.Qt.TextFormat.PlainText)
        self.alarm.show()

    def _label(self, experiment: Any) -> None:
        item, result = experiment.browser_item, experiment.procedure.result
        self.browser.scrollToItem(item)
        item.setText(4, experiment.procedure.sample)
        item.setText(_RESULT_COLUMN, result.headline.replace("+/-", "±") if result else "")
        if result:
            item.setText(3, result.state.capitalize())

    def _follow_selection(self, item: QtWidgets.QTreeWidgetItem | None) -> None:
        if experiment := self.manager.experiments.with_browser_item(item):
            self.plots.follow(experiment.curve_list[0])

    def _clear_for_a_task(self) -> None:
        if self.holder.is_busy:  # an earlier result would pass for the task's
            self.plots.follow(None)

    def _chosen_record(self) -> str | None:
        experiment = self.manager.experiments.with_browser_item(self.browser.currentItem())
        chosen = experiment or next(reversed(self.manager.experiments[:]), None)
        return chosen.data_filename if chosen else None

    def _chosen_setup(self) -> Setup:
        values = self.form.values()
        return Setup(values["bench"], mock=parse_keys(values["mock"]), ask=self.holder.ask)

    def _mark_bench(self) -> None:
        try:
            simulated = Setup(self.form.values()["bench"]).simulated
        except ValueError:
            simulated = False  # Start will say what is wrong with it
        self.status.mark_bench(simulated)
        self.setWindowTitle(f"labseq: {self.form.values()['bench']}{' (SIMULATED)' * simulated}")

    def _export(self) -> None:
        start = str(Path(self.form.values()["directory"]) / "plots.png")
        name, kind = QtWidgets.QFileDialog.getSaveFileName(
            self, "Export plots", start, "PNG (*.png);;SVG (*.svg)"
        )
        try:
            if name:
                self.plots.export(Path(name if Path(name).suffix else f"{name}.{kind[:3].lower()}"))
        except (ValueError, OSError) as error:
            self._complain(str(error))

    def _complain(self, message: str) -> None:
        self.status.show_problem(message)
        log.info("%s", message)


def _results(procedure: CertifyProcedure, path: Path) -> Results:
    results = Results(procedure, str(path))
    procedure.status = Procedure.QUEUED  # PyMeasure takes a file that exists for a finished run
    return results


def keep_responsive() -> None:
    """Call once the window is built. These settings hold for the whole process."""
    # Each call into Qt gives a busy run its turn, and a redraw makes hundreds of them.
    sys.setswitchinterval(0.001)
    # A full collection would stop the window to search every module's objects once more.
    gc.collect()
    gc.freeze()


def main(record: Path | None = None, *, light: bool = False, **values: object) -> None:
    """Show the window until it is closed. `values` replace the choices last made."""
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication(sys.argv[:1])
    if not light:
        theme.darken(application)
    window = Window()
    window.form.set_values({name: as_text(value) for name, value in values.items()})
    window.showMaximized()
    keep_responsive()
    if record:
        window.open_record(record)
    with when_told_to_end(window.told_to_end.emit):  # the plots' timer lets Python notice a signal
        application.exec()
