"""The real window, offscreen, through its real buttons."""

import gc
import json
import logging
import math
import runpy
from pathlib import Path
from xml.etree import ElementTree

import pytest
from qtpy import QtCore, QtWidgets

from labseq.gui import Window
from labseq.procedures import PhaseProcedure, run

WAIT_MS = 30_000


@pytest.fixture
def show(qtbot):
    """Keeps each window alive until it is closed and the log lines queued for it are in."""
    windows = []

    def show(window):
        windows.append(window)
        qtbot.addWidget(window)  # which holds it only weakly
        window.show()
        return window

    yield show
    windows.clear()
    gc.collect()  # here, and not later from a worker's thread, where Qt objects must not die


@pytest.fixture
def settings(tmp_path):
    return QtCore.QSettings(str(tmp_path / "settings.ini"), QtCore.QSettings.Format.IniFormat)


@pytest.fixture
def window(show, settings, tmp_path):
    made = show(Window(settings))
    made.form.set_values({"directory": tmp_path / "runs", "seed": 1, "fast": True})
    return made


def press(qtbot, button):
    assert button.isEnabled()
    qtbot.mouseClick(button, QtCore.Qt.MouseButton.LeftButton)


def start(qtbot, window, until, **values):
    window.form.set_values(values)
    press(qtbot, window.queue_button)
    wait_for(qtbot, window, until)


def wait_for(qtbot, window, state):
    def shown():
        return (
            state in window.status.state.text()
            and (state == "RUNNING") == window.manager.is_running()
        )

    qtbot.waitUntil(shown, timeout=WAIT_MS)


def outcomes(tmp_path):
    files = sorted((tmp_path / "runs").glob("*.json"))
    return sorted(
        json.loads(path.read_text(encoding="utf-8"))["outcome"]["status"] for path in files
    )


def test_first_start_is_plain_explained_and_marked(window):
    assert window.status.badge.isVisible()
    assert all(field.toolTip() for field in window.form.fields.values())
    assert window.manager.port is None
    window.form.set_values({"bench": "mine.toml"})
    assert not window.status.badge.isVisible()


def test_start_to_certified_across_zero(qtbot, window, tmp_path):
    start(qtbot, window, "✔ CERTIFIED", tolerance="1 deg", mock="phase=0.001", sample="<b>A</b>")
    result, plots = window.plots.progress.result, window.plots.plots
    assert window.status.headline.text() == f"Phase = {math.degrees(result.estimate):.2f} ± 1 deg"
    assert window.status.evidence.value() == window.status.evidence.maximum()
    assert plots["evidence"].curve.getData()[1][-1] >= plots["evidence"].threshold.value()
    values, likelihood = plots["likelihood"].curve.getData()
    assert values[-1] - values[0] < 0.1
    assert values[likelihood.argmax()] == pytest.approx(result.estimate, abs=1e-3)
    assert plots["likelihood"].rival.pos().y() == pytest.approx(math.exp(-result.log_evidence))
    assert plots["likelihood"].getAxis("bottom").tickStrings([-0.01, 0.0], 1, 0.01) == [
        "6.27",
        "0.00",
    ]
    assert len(plots["fringe"].points.getData()[0]) >= 5
    x, y = plots["polar"].rings[-1].getData()
    assert (x**2 + y**2).max() ** 0.5 >= 18.9
    assert window.browser.topLevelItem(0).text(4) == "<b>A</b>"

    press(qtbot, window.copy_button)
    assert "[CERTIFIED]  SIMULATED" in QtWidgets.QApplication.clipboard().text()
    for suffix in ("png", "svg"):
        window.plots.export(tmp_path / f"plots.{suffix}")
    assert (tmp_path / "plots.png").read_bytes().startswith(b"\x89PNG")
    assert "SIMULATED" in "".join(ElementTree.parse(tmp_path / "plots.svg").getroot().itertext())


def test_a_purity_shows_its_verdict_and_only_the_plots_that_apply(qtbot, window):
    start(qtbot, window, "✖ DECIDED, FAIL", quantity="purity", spec="0.9:", mock="purity=0.5")
    shown = [name for name, plot in window.plots.plots.items() if plot.scene()]
    assert shown == ["evidence", "likelihood"]


def test_abort_ends_a_long_run_and_start_works_again(qtbot, window, tmp_path):
    start(qtbot, window, "RUNNING", fast=False, tolerance=0.001)
    assert "left" in window.status.times.text()
    assert not window.alignment.live.isEnabled()
    press(qtbot, window.abort_button)
    wait_for(qtbot, window, "ABORTED")
    start(qtbot, window, "✔ CERTIFIED", fast=True, tolerance=0.1)
    assert outcomes(tmp_path) == ["aborted", "certified"]


def test_a_failure_shows_its_message_and_leaves_the_window_usable(qtbot, window):
    start(qtbot, window, "FAILED", mock="lasting=no_reply lasting_time=1 faulty=SR400")
    assert "SR400" in window.status.message.text()
    assert not window.abort_button.isEnabled()
    assert window.browser_widget.clear_button.isEnabled()
    start(qtbot, window, "✔ CERTIFIED", mock="")


def test_a_failure_while_closing_the_bench_does_not_hang_the_queue(qtbot, window, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("labseq.procedures.recording.Recording.note_outcome", full)
    start(qtbot, window, "FAILED")
    assert "No space left" in window.status.message.text()


def test_bad_input_is_explained_and_makes_no_file(qtbot, window, tmp_path):
    start(qtbot, window, "NOT STARTED", tolerance="5 kg")
    assert "'5 kg'" in window.status.message.text()
    assert not (tmp_path / "runs").exists()


def test_closing_during_a_run_keeps_its_record_and_leaves_nothing_behind(qtbot, window, tmp_path):
    start(qtbot, window, "RUNNING", fast=False, tolerance=0.001)
    press(qtbot, window.queue_button)
    window.close()
    assert not window.manager.is_running()
    assert outcomes(tmp_path) == ["aborted"]
    logging.getLogger("labseq").warning("too late")
    assert "ABORTED" in window.log_view.toPlainText()
    assert "too late" not in window.log_view.toPlainText()


def test_a_window_dropped_without_closing_stops_listening_to_the_log(qtbot, settings):
    log = logging.getLogger("labseq")
    handlers = list(log.handlers)
    Window(settings)
    gc.collect()
    log.warning("pytest-qt fails this test if a deleted widget is told of this line.")
    assert log.handlers == handlers


def test_two_queued_runs_and_browsing_back(qtbot, window, tmp_path):
    for phase in (1, 4):
        window.form.set_values({"mock": f"phase={phase}"})
        press(qtbot, window.queue_button)
    wait_for(qtbot, window, "✔ CERTIFIED")
    assert outcomes(tmp_path) == ["certified", "certified"]
    assert window.plots.progress.result.estimate == pytest.approx(4, abs=0.04)
    window.browser.setCurrentItem(window.browser.topLevelItem(0))
    assert window.status.headline.text() == window.browser.topLevelItem(0).text(5)
    assert window.plots.progress.result.estimate == pytest.approx(1, abs=0.04)


def test_the_sequencer_queues_a_run_for_each_value(qtbot, window, tmp_path):
    (tmp_path / "sequence.txt").write_text('- "Tolerance", "[0.1, 0.2]"\n', encoding="utf-8")
    window.sequencer.load_sequence(filename=str(tmp_path / "sequence.txt"))
    press(qtbot, window.sequencer.queue_button)
    wait_for(qtbot, window, "✔ CERTIFIED")
    assert [each.procedure.result.tolerance for each in window.manager.experiments[:]] == [0.1, 0.2]


def test_a_saved_record_shows_the_same_plots_and_runs_no_code(qtbot, window, tmp_path, monkeypatch):
    result = run(PhaseProcedure(fast=True, seed=2), tmp_path)
    path = Path(result.record)
    path.write_bytes(path.read_bytes().replace(b"labseq.procedures.certify", b"planted"))
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(QtWidgets.QFileDialog, "getOpenFileNames", lambda *_: ([str(path)], ""))
    press(qtbot, window.browser_widget.open_button)
    wait_for(qtbot, window, "✔ CERTIFIED")
    assert f"{result.estimate:.4f}" in window.status.headline.text()
    assert window.plots.plots["evidence"].curve.getData()[0][-1] == result.detections
    window.open_record(tmp_path / "planted.py")
    assert "no file" in window.status.message.text()


def test_alignment_shows_rates_follows_the_axis_and_checks(qtbot, window):
    view = window.alignment
    window.form.set_values({"mock": "phase=0"})
    window.tabs.setCurrentWidget(view)

    def brighter():
        plus, minus = (float(rate.text().replace(",", "").replace("–", "0")) for rate in view.rates)
        return "plus" if plus > 5 * minus else "minus" if minus > 5 * plus else None

    press(qtbot, view.live)
    qtbot.waitUntil(lambda: brighter() == "plus", timeout=WAIT_MS)
    view.setting.setValue(180)
    qtbot.waitUntil(lambda: brighter() == "minus", timeout=WAIT_MS)
    press(qtbot, view.check)
    qtbot.waitUntil(lambda: "ELL14" in view.report.toPlainText(), timeout=WAIT_MS)
    assert "PROBLEM" not in view.report.toPlainText()


def test_the_last_choices_are_remembered(window, show, settings):
    window.form.set_values({"tolerance": "2 deg", "quantity": "purity", "sample": "a, b"})
    window.close()
    values = show(Window(settings)).form.values()
    assert (values["tolerance"], values["quantity"], values["sample"]) == (
        "2 deg",
        "purity",
        "a, b",
    )


def test_the_example_adds_the_plots_to_a_stock_window(qtbot, show, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_window.py"))
    window = show(example["LabWindow"]())
    window.directory = str(tmp_path)
    window.inputs.fast.setChecked(True)
    window.inputs.tolerance.setText("5 deg")
    press(qtbot, window.queue_button)
    wait_for(qtbot, window, "✔ CERTIFIED")
    assert window.plots.plots["likelihood"].curve.getData()[1].max() == pytest.approx(1, abs=0.01)


def test_a_long_headline_does_not_widen_the_window(qtbot, window):
    width = window.width()
    window.form.set_values({"quantity": "resonance"})
    start(qtbot, window, "✔ CERTIFIED", tolerance="900000 Hz")
    headline = window.status.headline
    assert window.width() == width
    assert headline.fontMetrics().horizontalAdvance(headline.text()) <= headline.width()
    window.form.set_values({"quantity": "phase"})
    assert window.form.values()["tolerance"] == "0.02"


def test_a_refused_start_takes_the_last_certificate_off_show(qtbot, window):
    start(qtbot, window, "CERTIFIED", tolerance=0.3)
    start(qtbot, window, "NOT STARTED", tolerance="wide")
    assert window.status.headline.text() == "No result yet"


def test_a_run_that_was_cut_short_is_carried_on_copied_and_deleted(
    qtbot, window, tmp_path, monkeypatch
):
    start(qtbot, window, "BUDGET", max_seconds=4)
    window.browser.setCurrentItem(window.manager.experiments[0].browser_item)
    press(qtbot, window.carry_on_button)
    wait_for(qtbot, window, "✔ CERTIFIED")
    (experiment,) = window.manager.experiments
    monkeypatch.setattr(
        QtWidgets.QFileDialog, "getSaveFileName", lambda *_, **__: (str(tmp_path / "c"), "")
    )
    window.save_experiment_copy(experiment.data_filename)
    assert len(json.loads((tmp_path / "c.json").read_text("utf-8"))["segments"]) == 2
    yes = QtWidgets.QMessageBox.StandardButton.Yes
    monkeypatch.setattr(QtWidgets.QMessageBox, "question", lambda *_: yes)
    window.delete_experiment_data(experiment)
    assert not list((tmp_path / "runs").iterdir())


def test_what_is_done_by_hand_is_asked_in_a_dialog(qtbot, window, tmp_path):
    bench, dialog = tmp_path / "hand.toml", window.prompts.dialog
    bench.write_text(
        'format = 1\n[axis]\nkind = "half-wave-plate"\ndriver = "by-hand"\nzero = 0\n'
        '[counter]\ndriver = "by-hand"\n'
    )
    window.form.set_values({"bench": bench, "fast": False})
    press(qtbot, window.queue_button)
    assert "⚠" not in window.status.message.text(), window.status.message.text()
    qtbot.waitUntil(dialog.isVisible, timeout=WAIT_MS)
    first = dialog.labelText()
    dialog.accept()
    qtbot.waitUntil(lambda: dialog.isVisible() and dialog.labelText() != first, timeout=WAIT_MS)
    dialog.reject()
    wait_for(qtbot, window, "ABORTED")

    window.workshop.series.setText("1 h")
    press(qtbot, window.workshop.buttons["Track"])
    qtbot.waitUntil(dialog.isVisible, timeout=WAIT_MS)
    assert dialog.labelText() == first
    dialog.reject()
    qtbot.waitUntil(lambda: "Saved in" in window.workshop.report.toPlainText(), timeout=WAIT_MS)


def test_a_bench_that_was_not_left_safe_raises_an_alarm(qtbot, window):
    start(qtbot, window, "FAILED", bench="mock-chip", mock="outage=1h, outage_time=3s")
    assert window.alarm.isVisible()
    assert "could not switch the heater off" in window.alarm.text()


def work(qtbot, window, button, until):
    press(qtbot, window.workshop.buttons[button])
    qtbot.waitUntil(lambda: not window.holder.is_busy, timeout=WAIT_MS)
    QtWidgets.QApplication.processEvents()
    assert until in window.workshop.report.toPlainText()


def test_from_an_empty_folder_to_a_calibrated_bench_a_scan_and_a_figure(
    qtbot, window, tmp_path, monkeypatch
):
    names = iter([tmp_path / "bench.toml", tmp_path / "scan.png"])
    monkeypatch.setattr(QtWidgets.QFileDialog, "getSaveFileName", lambda *_: (str(next(names)), ""))
    window.workshop.template.setCurrentText("mock-mesh")
    work(qtbot, window, "New bench file", "is in order")
    before = (tmp_path / "bench.toml").read_text("utf-8")
    window.form.set_values({"mock": "phase=0", "tolerance": 0.1})
    work(qtbot, window, "Calibrate", "axis.")
    work(qtbot, window, "Accept", "Updated bench.toml")
    assert (tmp_path / "bench.toml").read_text("utf-8") != before
    window.workshop.series.setText("heater2=0mW:60mW:3")
    work(qtbot, window, "Scan", "Saved in")
    assert window.workshop.report.toPlainText().count("[CERTIFIED]") == 3
    press(qtbot, window.workshop.buttons["Save figure"])
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


def test_a_track_holds_the_bench_until_it_is_stopped(qtbot, window):
    window.form.set_values({"tolerance": 0.1})
    window.workshop.series.setText("9 h")
    press(qtbot, window.workshop.buttons["Track"])
    qtbot.waitUntil(lambda: "CERTIFIED" in window.workshop.report.toPlainText(), timeout=WAIT_MS)
    press(qtbot, window.queue_button)
    assert "holds the bench" in window.status.message.text()
    press(qtbot, window.workshop.buttons["Stop"])
    window.holder.release()
    start(qtbot, window, "✔ CERTIFIED")
    work(qtbot, window, "Plan", "in 9 runs of 10")


def test_a_dropped_file_is_replayed_with_a_reading_that_was_offered(qtbot, window, tmp_path):
    rows = (
        f"{a},{round(9000 + 8000 * math.cos(math.radians(4 * a) - 1))}" for a in range(0, 90, 9)
    )
    (tmp_path / "a.csv").write_text("\n".join(["angle,counts", *rows]))
    window.open_file(tmp_path / "a.csv")
    qtbot.waitUntil(window.workshop.buttons["Accept"].isEnabled, timeout=WAIT_MS)
    assert window.workshop.choice.currentText() == "axis: half-wave-plate"
    work(qtbot, window, "Accept", "Phase = 1.000")
