"""Whole runs through the drivers and emulators, and every way in which they end."""

import json
import math
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pair_benches import ANALYSER_BENCHES
from plain import around, at_most
from pymeasure.experiment import Procedure, Results, Worker

from labseq.procedures import InstrumentError, PhaseProcedure, PurityProcedure, replay, run
from labseq.procedures.setup import shipped_text

AWKWARD = ['=1+1, @x;"y"', "θ = 5 %41\n#Data:\tC:\\new", " -2 ", "<b>é</b>", "007"]


def phase(**parameters):
    return PhaseProcedure(**{"fast": True, "seed": 0} | parameters)


def outcome(record):
    return json.loads(Path(record).with_suffix(".json").read_text(encoding="utf-8"))["outcome"]


@pytest.mark.long
def test_95_of_100_seeded_runs_are_within_the_tolerance(tmp_path):
    phases = [0, 0.001, 0.015, math.tau - 0.001, math.tau - 0.015, *np.linspace(0.1, 6.2, 95)]
    results = [run(phase(seed=i, mock={"phase": p}), tmp_path) for i, p in enumerate(phases)]
    right = [
        r.status == "certified" and around(r.estimate - p) <= 0.02
        for r, p in zip(results, phases, strict=True)
    ]
    assert sum(right) >= 95
    assert all(0 <= result.estimate < math.tau for result in results)
    assert max(result.bench_seconds for result in results) < 15


def test_the_same_seed_gives_the_same_result_in_a_new_record(tmp_path):
    first, second = (run(phase(seed=5), tmp_path).to_dict() for _ in range(2))
    assert first.pop("record") != second.pop("record")
    assert first == second


@pytest.mark.long
@pytest.mark.parametrize(
    "fault",
    [
        {"imbalance": 1.4},
        {"dark_plus": 425, "dark_minus": 125},
        {"dead_time": "34 us"},
        {"flicker": 0.3},
        {"retardance": 0.47},
        {"drift": "9 mrad/s"},
    ],
    ids=str,
)
def test_undeclared_faults_leave_the_certificate_true(fault, tmp_path):
    results = [run(phase(seed=i, mock={"phase": i / 2, **fault}), tmp_path) for i in range(12)]
    assert at_most(sum(result.status != "certified" for result in results), 12, 0.05)
    assert at_most(
        sum(around(result.estimate - result.truth) > 0.02 for result in results), 12, 0.03
    )


def test_a_bright_source_is_not_certified_on_the_survey_alone(tmp_path):
    for phase_rad in np.arange(6) * math.pi / 6:
        result = run(phase(tolerance=0.3, mock={"rate": 2e6, "phase": phase_rad}), tmp_path)
        assert (result.status, result.moves >= 4) == ("certified", True)


def test_saturation_is_warned_of_once(tmp_path, caplog):
    run(phase(mock={"rate": 1e7}), tmp_path)
    assert caplog.text.count("attenuate the beam") == 1


def test_one_detector_alternates_a_dozen_times_and_always_scales(tmp_path):
    bench = tmp_path / "bench.toml"
    text = shipped_text("mock-waveplate").replace("detectors = 2", "detectors = 1")
    bench.write_text(text.replace('["25 /s", "25 /s"]', '"25 /s"'), encoding="utf-8")
    results = [
        run(phase(bench=bench, seed=i, mock={"source_noise": 0.01}), tmp_path) for i in range(6)
    ]
    for result in results:
        assert (result.status, result.imbalance) == ("certified", 1)
        assert result.moves >= 2 * result.rounds >= 24
        assert result.scale == max(result.chi2_per_dof, 1)
    assert at_most(sum(around(r.estimate - r.truth) > 0.02 for r in results), 6, 0.03)


@pytest.mark.parametrize(
    ("mock", "words"),
    [
        ({"blocked": "true"}, "blocked"),
        ({"blocked": "true", "dark_plus": 0, "dark_minus": 0}, "blocked"),
        ({"blocked": "true", "dark_plus": 400, "dark_minus": 300}, "No fringe"),
        ({"dead_detector": "minus"}, "minus detector"),
        ({"jump": 0.5}, "jumped"),
        ({"drift": "0.2 rad/s"}, "phase"),
    ],
    ids=str,
)
def test_a_hopeless_run_ends_early_and_names_the_cause(mock, words, tmp_path):
    result = run(phase(mock=mock), tmp_path)
    assert result.status == outcome(result.record)["status"] == "misfit"
    assert words in result.message
    assert result.bench_seconds < 600


@pytest.mark.parametrize("bench", ANALYSER_BENCHES)
def test_every_shipped_bench_certifies_under_passing_faults_and_replays(bench, tmp_path):
    result = run(phase(bench=bench, tolerance=0.1, epsilon=1e-3, mock={"faults": 0.01}), tmp_path)
    assert result.status == "certified"
    assert around(result.estimate - result.truth) < 0.1
    again = replay(result.record).result.to_dict()
    assert again.pop("first_stop_row") == result.rounds
    for name, value in again.items():
        expected = getattr(result, name)
        assert value == (pytest.approx(expected) if isinstance(value, float) else expected), name


@pytest.mark.parametrize(
    ("bench", "options"),
    [
        ("mock-waveplate", {}),
        ("mock-waveplate", {"direction": "1 rad", "prior": "bures"}),
        ("mock-heralded", {}),
        ("mock-chip", {}),
        ("mock-tomography", {"mock": {"polar": 0.6}}),
        ("mock-tomography", {"mock": {"polar": 0.6}, "direction": (1, 0.6)}),
    ],
)
def test_purity_is_certified_with_the_analyser_divided_out(bench, options, tmp_path):
    keys = {"purity": 0.8, "phase": 1, **options.get("mock", {})}
    procedure = PurityProcedure(
        bench=bench, epsilon=1e-3, fast=True, seed=0, **options | {"mock": keys}
    )
    result = run(procedure, tmp_path)
    assert (result.status, result.truth) == ("certified", 0.8)
    assert abs(result.estimate - 0.8) < 0.02
    assert result.raw_purity <= result.estimate * result.visibility + 1e-4
    assert result.systematic > 0
    assert replay(result.record).result.estimate == pytest.approx(result.estimate)


def test_the_record_opens_with_pymeasure_and_pandas_and_holds_what_was_applied(tmp_path):
    procedure = phase(tolerance=0.0123456789)
    result = run(procedure, tmp_path)
    loaded = Results.load(result.record)
    rows = pd.read_csv(result.record, comment="#")
    assert loaded.procedure.tolerance == 0.0123456789
    assert "SIMULATED" in loaded.procedure.source
    pd.testing.assert_frame_equal(loaded.data, rows)
    log = procedure.connection.mock.log
    assert (
        rows[["plus", "minus"]].sum().tolist() == np.sum([e.counts for e in log], axis=0).tolist()
    )
    assert (rows["moves"].sum(), len(rows)) == (result.moves, result.rounds)
    first, second = rows["setting (rad)"][:2]
    # The plate stood at a reading of 0, and moves on by its overshoot to take up any backlash.
    assert around(first + 4 * math.radians(12.4 - 1.5)) < 0.002
    assert 0 < around(second - first - math.tau / 3) < 0.002  # the mount has steps


@pytest.mark.parametrize("text", AWKWARD)
def test_text_comes_back_as_typed_and_is_no_formula(text, tmp_path):
    result = run(phase(tolerance=0.3, sample=text, notes=text), tmp_path)
    assert Path(result.record).parent == tmp_path
    assert replay(result.record).result.sample == text
    assert Results.load(result.record).procedure.notes == text
    lines = Path(result.record).read_text(encoding="ascii").splitlines()
    assert not any(set(line[2:]) & set(',;\t"') for line in lines if line.startswith("#"))


def test_a_stock_worker_runs_it_and_never_appends_to_a_used_file(tmp_path):
    def work():
        procedure = phase()
        worker = Worker(Results(procedure, str(tmp_path / "run.csv")))
        worker.start()
        threading.Thread.join(worker, 60)
        return procedure

    assert work().status == Procedure.FINISHED
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert outcome(tmp_path / "run.csv")["status"] == "certified"
    assert "already holds a run" in str(work().error)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def raising(error):
    def hook(procedure):
        raise error

    return hook


@pytest.mark.parametrize(
    ("parameters", "raised", "status"),
    [
        ({"max_seconds": "1 s"}, None, "budget"),
        ({"max_detections": "2e3"}, None, "budget"),
        ({"spec": (1.0, 1.5)}, None, "decided"),
        ({"between_rounds": raising(KeyboardInterrupt())}, KeyboardInterrupt, "aborted"),
        (
            {"between_rounds": raising(ZeroDivisionError("in the hook"))},
            ZeroDivisionError,
            "failed",
        ),
        ({"mock": {"lasting": "no_reply", "lasting_time": 1}}, InstrumentError, "failed"),
        ({"mock": {"no_reply": 1}}, InstrumentError, "failed"),
    ],
)
def test_every_ending_closes_the_bench_and_states_the_outcome(parameters, raised, status, tmp_path):
    threads, procedure = threading.active_count(), phase(**parameters)
    if raised:
        with pytest.raises(raised):
            run(procedure, tmp_path)
    else:
        run(procedure, tmp_path)
    assert procedure.result.status == outcome(procedure.result.record)["status"] == status
    assert len(pd.read_csv(procedure.result.record, comment="#")) == procedure.result.rounds
    assert threading.active_count() == threads


def test_a_row_that_does_not_reach_the_disk_fails_the_run(tmp_path, monkeypatch):
    write = Worker.handle_record
    monkeypatch.setattr(
        Worker, "handle_record", lambda self, row: row["round"] < 3 and write(self, row)
    )
    procedure = phase()
    with pytest.raises(OSError, match="disk space"):
        run(procedure, tmp_path)
    assert procedure.result.status == "failed"


def test_a_misspelt_parameter_is_refused():
    with pytest.raises(ValueError, match="did you mean 'tolerance'"):
        PhaseProcedure(tolerence=0.1)


def test_dark_counts_alone_give_no_purity(labseq):
    done = labseq(
        "run purity --bench mock-tomography --tolerance 0.05 --fast --json --mock blocked=true"
    )
    assert (done.json["status"], done.json["estimate"]) == ("misfit", None)
