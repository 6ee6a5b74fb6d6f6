"""What was written against a release, or saved by it, keeps working.

Each release has a folder here, which is never edited: its manual's code, its examples, its names
and flags, and records and bench files that it wrote.
"""

import json
import math
import re
import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
from manual import blocks, run_blocks
from plain import around, install_entry_point

from labseq.drivers.interfaces import Direction
from labseq.procedures import PhaseProcedure, Record, replay, resume, run
from labseq.procedures.setup import Setup

RELEASE = Path(__file__).with_name("0.1.0")
RECORDS = sorted((RELEASE / "records").glob("*.csv"))
PAGES = dict(
    page.split("\n", 1)
    for page in re.split("^## ", (RELEASE / "manual.md").read_text("utf-8"), flags=re.M)[1:]
)


def each(name, paths):
    return pytest.mark.parametrize(name, sorted(paths), ids=lambda path: path.stem)


def listed(name):
    return [line.split() for line in (RELEASE / name).read_text("utf-8").splitlines()]


def outcome_of(record):
    return json.loads(record.with_suffix(".json").read_text("utf-8"))["outcome"]


@each("record", RECORDS)
def test_a_record_loads_whole_and_replays_to_its_outcome(record):
    saved, stated = pd.read_csv(record, comment="#"), outcome_of(record)
    assert Record.load(record).rows[saved.columns].to_numpy() == pytest.approx(saved.to_numpy())
    result = replay(record).as_recorded.to_dict()
    assert result.keys() >= stated.keys()
    for name in stated.keys() - {"record", "first_stop_row", "assumptions", "rival"}:
        is_number = isinstance(stated[name], float | list)
        expected = pytest.approx(stated[name], rel=2e-3) if is_number else stated[name]
        assert result[name] == expected, name


@each("record", [each for each in RECORDS if outcome_of(each)["status"] != "certified"])
def test_an_unfinished_record_resumes_with_every_row_kept(record, tmp_path):
    copy, _ = (shutil.copy(record.with_suffix(suffix), tmp_path) for suffix in (".csv", ".json"))
    result = resume(copy, max_seconds=600, max_detections=10**7)
    assert result.status == "certified"
    assert result.estimate == pytest.approx(result.truth, abs=1.5 * result.tolerance)
    assert Path(copy).read_bytes().startswith(record.read_bytes())
    assert len(pd.read_csv(copy, comment="#").dropna()) == result.rounds
    assert replay(copy).result.log_evidence == pytest.approx(result.log_evidence)


@each("record", RECORDS[::4])
def test_a_record_opens_in_the_window(record, qtbot, tmp_path):
    from qtpy import QtCore

    from labseq.gui import Window

    window = Window(QtCore.QSettings(str(tmp_path / "window.ini"), QtCore.QSettings.IniFormat))
    qtbot.addWidget(window)
    window.open_record(record)
    qtbot.waitUntil(lambda: window.plots.progress is not None, timeout=60_000)
    assert window.plots.progress.result.rounds == outcome_of(record)["rounds"]


@each("bench", (RELEASE / "benches").glob("*.toml"))
def test_a_bench_file_measures_and_certifies(bench, tmp_path):
    with Setup(bench, fast=True).connect() as connection:
        reading = connection.bench.measure(Direction(1.0), dwell_s=0.2)
    assert reading.direction.azimuth_rad == pytest.approx(1.0, abs=0.02)
    assert min(reading.counts) > 0
    result = run(PhaseProcedure(bench=bench, tolerance=0.1, fast=True, seed=1), tmp_path)
    assert result.status == "certified"
    assert around(result.estimate - result.truth) < 0.15


@pytest.mark.parametrize("page", PAGES)
def test_the_manuals_code_and_commands_run(page, labseq):
    assert blocks(PAGES[page])
    run_blocks(PAGES[page], labseq)


@pytest.mark.parametrize("example", ["custom_model", "overnight", "own_control_software"])
def test_an_example_runs(example, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(RELEASE / "examples" / f"{example}.py"), run_name="__main__")
    assert "certified" in capsys.readouterr().out


def test_a_driver_on_the_base_classes_joins_through_its_entry_point(monkeypatch, tmp_path):
    install_entry_point(monkeypatch, tmp_path, "labseq.drivers", "PC2 = custom_driver:PC2Driver")
    monkeypatch.syspath_prepend(RELEASE / "examples")
    monkeypatch.delitem(sys.modules, "custom_driver", raising=False)
    bench = tmp_path / "acme.toml"
    bench.write_text(
        'axis = {kind = "half-wave-plate", driver = "ELL14", resource = "ASRL3::INSTR"}\n'
        'counter = {driver = "PC2", resource = "ASRL4::INSTR"}\n'
        "mock = {phase = 2, visibility = 0.95}",
        "utf-8",
    )
    procedure = PhaseProcedure(bench=bench, tolerance=0.05, epsilon=1e-4, fast=True, seed=1)
    assert run(procedure, tmp_path).estimate == pytest.approx(2, abs=0.05)
    del sys.modules["custom_driver"]


def test_every_function_and_class_imports_from_where_it_did():
    lost = [
        f"{module}.{name}"
        for module, *names in listed("names.txt")
        for name in names
        if not hasattr(import_module(module), name)
    ]
    assert lost == []


def test_the_nv_calibrations_sweeps_still_count():
    from labseq.procedures.calibration.nv import Sweeps

    setup = Setup("mock-nv", mock={"phase": "0"}, fast=True)
    axis = setup.file.axis
    with setup.connect() as connection:
        sweeps = Sweeps(connection.bench, axis, lambda share: None)
        points = [(axis.cycle(phase), axis.source.frequency) for phase in (0, math.pi)]
        (top, bottom), errors = sweeps.contrasts(points)
    assert top - bottom > 5 * errors.max()


@pytest.mark.parametrize(("command", "flags"), [(c, flags) for c, *flags in listed("flags.txt")])
def test_every_flag_is_still_offered(command, flags, labseq):
    subjects = ("phase", "purity") if command in ("run", "plan") else ("",)
    helps = "".join(labseq(f"{command} {subject} --help").out for subject in subjects)
    assert set(flags) <= set(re.findall(r"--[\w-]+", helps))
