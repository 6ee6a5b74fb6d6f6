"""Runs as a user types them: output, files and exit status."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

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
