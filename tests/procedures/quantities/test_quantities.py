"""A quantity is one module, and everything else follows from it."""

import re
import sys
from pathlib import Path

import pytest
from plain import install_entry_point
from pymeasure.experiment import Results

from labseq.procedures import PhaseProcedure, Record, measure, procedure_for, run
from labseq.procedures.certify import CertifyProcedure
from labseq.procedures.quantities import quantities

ROOT = Path(__file__).parents[3]
NAMELESS = [
    *(f"procedures/{name}.py" for name in ("loop", "records", "recording", "columns", "certify")),
    *(f"procedures/{name}.py" for name in ("runner", "planning", "options", "parameters")),
    *(f"cli/{name}.py" for name in ("measuring", "planning", "by_quantity")),
    *(path.relative_to(ROOT).as_posix() for path in (ROOT / "gui").glob("*.py")),
]
ALSO_PLAIN_WORDS = {"curve", "state", "hom"}  # or begin one; these count only inside quotes


@pytest.mark.parametrize("path", NAMELESS)
def test_the_machinery_names_no_quantity(path):
    text = (ROOT / path).read_text("utf-8").lower()
    for name in quantities():
        pattern = f"[\"']{name}[\"']" if name in ALSO_PLAIN_WORDS else f"(?<![a-z]){name}"
        assert not re.search(pattern, text), name


@pytest.fixture
def plugin(monkeypatch, tmp_path):
    lines = "half-wave = custom_quantity:HalfWave\nlost = no_such_module:Lost"
    install_entry_point(monkeypatch, tmp_path, "labseq.quantities", lines)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield
    sys.modules.pop("custom_quantity", None)


def test_another_packages_quantity_runs_resumes_replays_and_is_planned(plugin, labseq):
    assert len((ROOT / "examples" / "custom_quantity.py").read_text("utf-8").splitlines()) < 80
    assert "half-wave  The heater power" in labseq("run --help").out
    assert "--heater" in labseq("run half-wave --help").out
    words = "run half-wave --bench mock-mesh --tolerance 0.2mW --fast --seed 1 --epsilon 1e-3"
    record = labseq(f"{words} --max-seconds 1 --json").json["record"]
    result = labseq("resume --max-seconds 600 --json", record).json
    assert (result["unit"], result["estimate"]) == ("W", pytest.approx(0.022, abs=2e-4))
    assert re.search(
        r"Half-wave power = 2\d\.\d+ \+/- 0.2 mW.*Full turn", labseq("replay", record).out, re.S
    )
    plan = labseq("plan half-wave --tolerance 0.2mW --epsilon 1e-3 --json --record", record).json
    assert plan["seconds"] == pytest.approx(result["bench_seconds"], rel=0.5)
    assert "This assumes" in labseq("plan half-wave --bench mock-mesh --tolerance 1mW").out


def test_another_packages_quantity_runs_in_the_window(plugin, qtbot, tmp_path):
    from qtpy import QtCore

    from labseq.gui import Window

    window = Window(QtCore.QSettings(str(tmp_path / "window.ini"), QtCore.QSettings.IniFormat))
    qtbot.addWidget(window)
    window.form.set_values(
        {"quantity": "half-wave", "directory": tmp_path, "fast": True, "seed": 1}
    )
    assert window.form.values()["bench"] == "mock-mesh"
    assert not window.form.fields["visibility"].isEnabled()
    window.form.set_values({"tolerance": "0.5 mW"})
    with qtbot.waitSignal(window.manager.finished, timeout=100_000):
        window.queue()
    assert window.status.headline.text().startswith("Half-wave power = 2")
    assert window.plots.progress.picture.fringe.x_label == "heater1 (mW)"


def test_a_broken_package_spoils_only_its_own_quantity(plugin, labseq):
    assert "reinstall" in labseq("run lost --bench mock-mesh --tolerance 1").err
    assert "lost" not in quantities()


def test_measure_takes_the_command_lines_options(tmp_path, labseq):
    options = {"bench": "mock-waveplate", "tolerance": "2 deg", "seed": 4, "fast": True}
    result = measure("phase", **options, directory=tmp_path)
    typed = labseq("run --bench mock-waveplate --fast phase --seed 4 --json --tolerance", "2 deg")
    assert (typed.json["estimate"], typed.json["unit"]) == (result.estimate, "rad")
    assert re.fullmatch(r"Phase = \d+\.\d\d \+/- 2 deg", result.headline)
    with pytest.raises(ValueError, match="did you mean 'purity'"):
        measure("puirty", **options)


def test_a_record_keeps_the_first_formats_columns_and_opens_in_pymeasure(tmp_path):
    result = run(PhaseProcedure(fast=True, seed=1), tmp_path)
    record, first = Record.load(result.record), ROOT / "tests/released/0.1.0/records"
    columns = list(Record.load(first / "waveplate-phase-finished.csv").rows)
    assert list(record.rows)[: len(columns)] == columns
    assert ("plate (deg)" in record.rows, record.sidecar.format_version) == (True, 2)
    loaded = Results.load(result.record)
    assert type(loaded.procedure) is procedure_for("phase")
    assert loaded.data.shape == record.rows.shape


def test_a_run_is_prepared_once(tmp_path, monkeypatch):
    calls, prepare = [], CertifyProcedure._prepare
    monkeypatch.setattr(CertifyProcedure, "_prepare", lambda *a: calls.append(prepare(*a)))
    run(PhaseProcedure(fast=True, tolerance=0.2), tmp_path)
    assert len(calls) == 1
