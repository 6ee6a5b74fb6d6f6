"""Records survive every interruption, and open in every later release."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from plain import around

from labseq.procedures import PhaseProcedure, Record, replay, resume, run
from labseq.procedures.setup import shipped_text


def cut_short(tmp_path, **parameters):
    result = run(
        PhaseProcedure(**{"max_seconds": 2, "fast": True, "seed": 1} | parameters), tmp_path
    )
    assert result.status == "budget"
    return Path(result.record)


def rows_on_disk(directory):
    lines = [line for path in directory.glob("*.csv") for line in path.read_bytes().splitlines()]
    return sum(line[:1].isdigit() for line in lines)


@pytest.mark.parametrize(
    ("how", "rows"),
    [
        ("kill", 1),
        ("SIGTERM", 2),
        *(pytest.param(*each, marks=pytest.mark.long) for each in (("kill", 4), ("SIGINT", 3))),
    ],
)
def test_a_real_process_is_stopped_and_resumed(how, rows, tmp_path):
    if how != "kill" and sys.platform == "win32":
        pytest.skip("Windows cannot send this signal to another process")
    words = "run phase --bench mock-waveplate --tolerance 0.005 --epsilon 0.001 --seed 2 --out"
    with subprocess.Popen(
        [sys.executable, "-m", "labseq.cli", *words.split(), tmp_path]
    ) as process:
        while rows_on_disk(tmp_path) < rows and process.poll() is None:
            time.sleep(0.02)
        process.kill() if how == "kill" else process.send_signal(getattr(signal, how))
    (path,) = tmp_path.glob("*.csv")
    earlier, ending = path.read_bytes(), Record.load(path).sidecar.outcome
    if how == "kill":
        assert ending is None
    else:
        assert (process.returncode, ending["status"]) == (130, "aborted")

    result = resume(path, fast=True)
    assert (result.status, result.record) == ("certified", str(path.resolve()))
    assert around(result.estimate - result.truth) < 0.005
    assert path.read_bytes().startswith(earlier)
    assert replay(path).result.log_evidence == pytest.approx(result.log_evidence)


def test_a_torn_last_line_is_set_aside(tmp_path):
    path = cut_short(tmp_path)
    whole = path.read_bytes()
    path.write_bytes(whole + b"7,2.1,5.9,1.57,0.6,16")
    assert "torn" in replay(path).result.assumptions[0]
    result = resume(path, max_seconds=60)
    record = Record.load(path)
    assert path.read_bytes().startswith(whole)
    assert record.rows["round"].tolist() == list(range(1, result.rounds + 1))
    assert record.rows["time (s)"].is_monotonic_increasing
    assert record.sidecar.segments[1].torn_line == "7,2.1,5.9,1.57,0.6,16"


def test_resuming_a_finished_run_changes_nothing(tmp_path):
    first = run(PhaseProcedure(fast=True, seed=1), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert resume(first.record, mock={"phase": 3}).estimate == pytest.approx(first.estimate)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_record_without_its_json_is_not_taken_for_a_count_file(tmp_path):
    path = cut_short(tmp_path)
    path.with_suffix(".json").unlink()
    with pytest.raises(ValueError, match=r"no file .*\.json"):
        replay(path, 0.1)


def test_a_spent_budget_of_detections_needs_a_new_one(tmp_path):
    path = cut_short(tmp_path, max_seconds=60, max_detections=3000)
    with pytest.raises(ValueError, match="larger one"):
        resume(path)
    assert resume(path, max_detections=10**6).status == "certified"


def test_a_changed_calibration_is_refused_but_a_changed_address_is_not(tmp_path):
    bench, text = tmp_path / "bench.toml", shipped_text("mock-waveplate")
    bench.write_text(text, encoding="utf-8")
    path = cut_short(tmp_path, bench=bench)
    bench.write_text(text.replace("12.4 deg", "12.5 deg", 1), encoding="utf-8")
    with pytest.raises(ValueError, match=r"changed .*axis\.zero"):
        resume(path)
    bench.write_text(text.replace("ASRL3", "ASRL4"), encoding="utf-8")
    assert resume(path, max_seconds=60).status == "certified"


def test_a_phase_that_moved_during_the_break_is_seen(tmp_path):
    result = resume(cut_short(tmp_path), max_seconds=60, mock={"phase": 1.6})
    assert result.status == "misfit"
    assert "jumped" in result.message


def test_reading_a_record_imports_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    path = cut_short(tmp_path)
    path.write_bytes(path.read_bytes().replace(b"labseq.procedures.certify", b"planted"))
    assert replay(path).result.status == "budget"
    assert resume(path, max_seconds=60).status == "certified"


@pytest.mark.parametrize(
    ("suffix", "old", "new", "words"),
    [
        (".json", '"format_version": 2', '"format_version": 3', "upgrade labseq"),
        (".json", '"traits"', '"trait"', "damaged"),
        (".json", '"rule"', '"rules"', "damaged"),
        (".csv", "\n2,", "\n2,x", "Row 2"),
        (".csv", ",plus,", ",pulse,", "lacks the columns"),
    ],
)
def test_a_damaged_record_is_named(suffix, old, new, words, tmp_path):
    path = cut_short(tmp_path).with_suffix(suffix)
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=words):
        replay(path)


def test_resume_alone_takes_the_run_that_was_cut_short(labseq):
    words = "run phase --bench mock-waveplate --tolerance 0.03 --fast --seed 1 --json"
    cut = labseq(f"{words} --max-seconds 1").json
    assert labseq(words).json["status"] == "certified"
    resumed = labseq("resume --max-seconds 1min --json").json
    assert (resumed["record"], resumed["status"]) == (cut["record"], "certified")
    assert "No run in runs was cut short" in labseq("resume").err
