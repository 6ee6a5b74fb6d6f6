"""Each command as a user types it: output, files and exit status."""

import csv
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from plain import around

from labseq.procedures import PhaseProcedure, run
from labseq.studies.paper import FIGURES

RUN = "run phase --bench mock-waveplate --fast --seed 1"
PROGRAM = [sys.executable, "-m", "labseq.cli"]


def test_a_run_prints_progress_and_a_summary_that_says_simulated(labseq):
    done = labseq(f"{RUN} --tolerance 1deg")
    assert done.status == 0
    assert "+/- 1 deg  [CERTIFIED]  SIMULATED" in done.out
    assert "evidence" in done.err
    assert "SIMULATED" in done.err


@pytest.mark.parametrize(
    ("options", "status", "ending", "verdict"),
    [
        ("", 0, "certified", None),
        ("--rule guaranteed", 0, "certified", None),
        ("--policy greedy --visibility 0.95 --imbalance 1.15", 0, "certified", None),
        ("--spec 40deg:100deg", 0, "decided", "pass"),
        ("--spec 3:", 4, "decided", "fail"),
        ("--spec 1.234:2", 3, "certified", "undecided"),
        ("--max-detections 10", 3, "budget", None),
        ("--mock blocked=true", 3, "misfit", None),
        ("--mock no_reply=1", 1, "failed", None),
    ],
)
def test_exit_status_and_json(labseq, options, status, ending, verdict):
    done = labseq(f"{RUN} --tolerance {0.1 if 'spec' in options else 0.2} --json {options}")
    assert (done.status, done.json["status"], done.json["verdict"]) == (status, ending, verdict)
    assert Path(done.json["record"]).is_file()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--tolerance 0", "tolerance is 0"),
        ("--tolerance nan", "nan"),
        ("--tolerance 180deg", "below 3.14159"),
        ("--tolerance 5kHz", "'5kHz'"),
        ("--tolerance 0.0005", "smallest that would work is 0.000699"),
        ("--tolerance 0.1 --epsilon 0.5", "epsilon is 0.5"),
        ("--tolerance 0.1 --rule twinpeak", "did you mean 'twin-peaks'"),
        ("--tolerance 0.1 --mock phaze=1", "phase"),
        ("--tolerance 0.1 --mock phase", "NAME=VALUE"),
        ("--tolerance 0.1 --spec 2:1", "empty"),
        ("--tolerance 0.1 --spec 2", "LOW:HIGH"),
        ("--tolerance 0.1 --max-seconds 0", "time budget"),
        ("--tolerance 0.1 --prior bures", "does not apply"),
        ("--tolerance 0.1 --bench missing.toml", "missing.toml"),
    ],
)
def test_bad_input_gets_one_line_and_makes_no_file(labseq, tmp_path, options, words):
    done = labseq(f"{RUN} {options}")
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert words in done.err
    assert not list(tmp_path.iterdir())


def test_concentration_warns_once(labseq):
    assert labseq(f"{RUN} --tolerance 0.2 --rule concentration").err.count("does not certify") == 1


def test_resume_and_replay(labseq):
    record = labseq(f"{RUN} --tolerance 0.02 --max-seconds 2 --json").json["record"]
    resumed = labseq("resume --max-seconds 1min --json", record)
    assert resumed.status == 0
    assert labseq("replay --json", record).json["estimate"] == pytest.approx(
        resumed.json["estimate"]
    )
    wider = labseq("replay --tolerance 0.1 --rule complement --figure f.png --json", record).json
    assert (wider["rule"], wider["simulated"]) == ("complement", True)
    assert wider["first_stop_row"] < wider["rounds"]
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")
    assert labseq("replay --tolerance 0.001", record).status == 3
    assert "already exists" in labseq("replay --figure f.png", record).err


def test_init_check_calibrate_and_run(labseq):
    assert "mock-heralded" in labseq("benches").out
    assert labseq("init mock-waveplate").status == 0
    assert labseq("init mock-chip").status == 2
    shipped, hidden = Path("bench.toml").read_text(encoding="utf-8"), "--mock zero_offset=3deg"
    assert labseq("check --bench bench.toml --fast --json").json["ok"]
    assert labseq("check --bench bench.toml --fast --mock blocked=true").status == 1

    def error():
        result = labseq(
            f"run phase --bench bench.toml --tolerance 0.05 --fast --seed 1 --json {hidden}",
            "--epsilon=1e-3",
        ).json
        return around(result["estimate"] - result["truth"])

    calibrate = f"calibrate --bench bench.toml --fast --mock phase=0 {hidden}"
    assert "axis.zero" in labseq(f"{calibrate} --figure fit.svg").out
    assert error() > 0.15
    assert labseq(f"{calibrate} --write").status == 0
    assert error() < 0.05
    assert Path("bench.toml").read_text(encoding="utf-8").count("#") == shipped.count("#")


def test_a_calibrated_table_is_written_row_by_row_and_loads(labseq):
    labseq("init mock-liquid-crystal")
    assert labseq("calibrate --bench bench.toml --fast --mock phase=0 --write").status == 0
    assert max(map(len, Path("bench.toml").read_text(encoding="utf-8").splitlines())) < 120
    assert labseq("run phase --bench bench.toml --tolerance 0.2 --fast --seed 1").status == 0


def test_the_pulse_sequence_is_drawn_for_an_nv_bench_alone(labseq):
    assert labseq("sequence --bench mock-nv --figure ramsey.svg").status == 0
    assert Path("ramsey.svg").stat().st_size > 1000
    assert labseq("sequence --bench mock-chip --figure other.svg").status == 2


def test_a_served_mock_is_driven_as_a_real_bench_by_one_run_at_a_time(labseq, tmp_path):
    bench = tmp_path / "served.toml"
    words = "mock mock-waveplate --seed 1 --mock phase=2 --out"
    with subprocess.Popen([*PROGRAM, *words.split(), bench]) as server:
        try:
            while not bench.exists() and server.poll() is None:
                time.sleep(0.05)
            second = []

            def intrude(_):
                second.append(labseq("run phase --tolerance 0.2 --json --bench", bench))

            first = run(
                PhaseProcedure(bench=bench, tolerance=0.2, epsilon=1e-4, between_rounds=intrude)
            )
        finally:
            server.terminate()
    assert (first.status, first.simulated, first.truth) == ("certified", True, None)
    assert around(first.estimate - 2) < 0.2
    assert second[0].status == 1
    assert "Another labseq run" in second[0].json["message"]


@pytest.mark.parametrize("bench", ["mock-waveplate", "mock-heralded", "mock-tomography"])
def test_a_purity_plan_matches_the_mock(labseq, bench):
    run = f"run purity --bench {bench} --fast --tolerance 0.02 --json --mock purity=0.8"
    runs = [labseq(f"{run} --mock phase={seed / 2} --seed {seed}").json for seed in range(12)]
    seconds = np.array([each["bench_seconds"] for each in runs])
    plan = labseq("plan purity --tolerance 0.02 --json --record", runs[0]["record"]).json
    error = seconds.std(ddof=1) / math.sqrt(len(runs))
    assert abs(plan["seconds"] - seconds.mean()) < 0.1 * seconds.mean() + 2 * error


def test_a_plan_matches_the_mock_and_its_own_reverse(labseq):
    runs = [labseq(f"{RUN} --tolerance 0.02 --json --seed {seed}").json for seed in range(15)]
    known = "--rate 5000 --visibility 0.95 --imbalance 1.15 --bench mock-waveplate --json"
    plan = labseq(f"plan phase --tolerance 0.02 {known}").json
    assert plan["seconds"] == pytest.approx(np.mean([r["bench_seconds"] for r in runs]), rel=0.1)
    assert plan["seconds_range"][0] < plan["seconds"] < plan["seconds_range"][1]
    assert plan["seconds"] < plan["fixed_seconds"]
    reverse = labseq(f"plan phase --time {plan['seconds']} {known}").json
    assert reverse["tolerance"] == pytest.approx(0.02, rel=0.1)
    assert "9 runs in 10" in labseq("plan purity --tolerance 0.1 --record", runs[0]["record"]).out
    assert "--rate" in labseq("plan phase --tolerance 0.1").err


def test_a_study_gives_one_object_for_each_combination(labseq):
    words = "study phase --policy greedy --policy povm4 --tolerance 0.5 --tolerance 30deg --runs 50"
    rows = labseq(f"{words} --workers 1 --json --csv s.csv --figure s.png").json
    assert [row["policy"] for row in rows] == ["greedy", "greedy", "povm4", "povm4"]
    for name in ("mean_detections", "sd_detections", "miss_rate", "mse"):
        assert all(row[name] >= 0 and row[f"{name}_error"] > 0 for row in rows)
    with Path("s.csv").open(encoding="utf-8") as file:
        assert [float(row["mse"]) for row in csv.DictReader(file)] == [row["mse"] for row in rows]
    assert "capped" in labseq("study purity --runs 20 --workers 1").out


def test_a_dask_cluster_gives_the_same_numbers(labseq):
    distributed = pytest.importorskip("distributed")
    words = "study phase --tolerance 0.5 --runs 450 --seed 2 --json"
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        shared = labseq(f"{words} --scheduler {cluster.scheduler_address}").json
    assert shared == labseq(f"{words} --workers 1").json


def test_the_paper_is_drawn_with_its_data(labseq):
    assert labseq("study paper --quick --workers 1 --out figures").status == 0
    for name in FIGURES:
        assert Path("figures", f"{name}.png").read_bytes().startswith(b"\x89PNG")
        with Path("figures", f"{name}.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) >= 9
    assert "already exists" in labseq("study paper --quick --out figures").err


def test_the_window_says_what_it_lacks(labseq, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    for name in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert "no display" in labseq("gui").err
    monkeypatch.setattr("labseq.cli.measuring.find_spec", lambda name: None)
    assert ".[gui]" in labseq("gui").err


def test_a_legacy_console_can_print_every_result(tmp_path):
    done = subprocess.run(
        [*PROGRAM, *RUN.split(), "--tolerance", "0.2", "--sample", "θ₁"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp437"},
        capture_output=True,
        check=True,
    )
    assert b"CERTIFIED" in done.stdout
