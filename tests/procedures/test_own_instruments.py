"""Benches of the user's own functions and hands, with knobs."""

import io
import math
import re
import threading
from pathlib import Path

import numpy as np
import pytest
from plain import around

from labseq.procedures import InstrumentError, Record, measure, replay, resume
from labseq.procedures.check import check
from labseq.procedures.setup import Setup

MYLAB = """
import numpy as np
from pathlib import Path
from labseq import Curve

Path("imported").touch()
rng, at = np.random.default_rng(0), {"deg": 0.0, "mm": 0.0}

def turn(degrees):
    at["deg"] = degrees

def set_delay(mm):
    at["mm"] = mm
    Path("delay").write_text(repr(mm))

def count(seconds):
    contrast = 0.9 * np.cos(2.0 + at["mm"] - 4 * np.radians(at["deg"]))
    return rng.poisson(5000 * seconds * np.array([1 + contrast, 1 - contrast]))

def broken(seconds):
    return {}["port"]

model = Curve(
    lambda x, peak, level, contrast: level * (1 + contrast * np.cos((x - peak) * 1e3)),
    (-3e-3, 1e-3), np.linspace(-2e-3, 2e-3, 41), {"level": (100, 1e5), "contrast": (0.1, 1)},
)
"""
BENCH = """
axis = {kind = "half-wave-plate", driver = "function", call = "mylab.py:turn"}
counter = {driver = "function", call = "mylab.py:count"}
[knobs.delay]
driver = "function"
call = "mylab.py:set_delay"
unit = "mm"
limits = ["-2 mm", "2 mm"]
hold = "0.1 mm"
safe = "0 mm"
"""
PHASE = "run phase --bench lab/bench.toml --tolerance 0.05 --epsilon 1e-4 --json"


@pytest.fixture
def lab(labseq):
    Path("lab").mkdir()
    Path("lab/mylab.py").write_text(MYLAB, "utf-8")
    Path("lab/bench.toml").write_text(BENCH, "utf-8")
    return labseq


def edit(old, new):
    Path("lab/bench.toml").write_text(BENCH.replace(old, new), "utf-8")


class Table:
    """A plate and two detectors, and a person who works them."""

    def __init__(self, seed=0, phase=2.0):
        self.rng, self.phase, self.degrees, self.prompts = np.random.default_rng(seed), phase, 0, []

    def turn(self, degrees):
        self.degrees = degrees

    def count(self, seconds):
        contrast = 0.9 * math.cos(self.phase - 4 * math.radians(self.degrees))
        return tuple(self.rng.poisson(2500 * seconds * np.array([1 + contrast, 1 - contrast])))

    def ask(self, prompt):
        self.prompts.append(prompt)
        if turn := re.search(r"Turn the plate to ([\d.]+) deg", prompt):
            self.turn(float(turn[1]))
        elif count := re.search(r"Count for ([\d.]+) s", prompt):
            return "{} {}".format(*self.count(float(count[1])))
        return ""

    def bench(self, axis=None, counter=None):
        axis = axis or {"driver": "function", "call": self.turn}
        counter = counter or {"driver": "function", "call": self.count}
        return {"axis": {"kind": "half-wave-plate", **axis}, "counter": counter}


def test_functions_certify_a_phase_with_a_knob_held_and_then_left_safe(lab):
    done = lab(PHASE)
    assert done.json["estimate"] == pytest.approx(2.1, abs=0.05)
    rows = Record.load(done.json["record"]).rows
    assert rows["delay (m)"].tolist() == pytest.approx([1e-4] * len(rows))
    assert np.allclose(np.cos(4 * np.radians(rows["plate (deg)"]) - rows["setting (rad)"]), 1)
    assert Path("delay").read_text("utf-8") == "0.0"


def test_set_holds_a_knob_elsewhere_but_only_within_its_limits(lab):
    assert lab(f"{PHASE} --set delay=1mm").json["estimate"] == pytest.approx(3.0, abs=0.05)
    for typed, words in (
        ("delay=3mm", "limits"),
        ("dealy=1mm", "no knob"),
        ("setting=1", "steers"),
    ):
        refused = lab(f"{PHASE} --set {typed}")
        assert (refused.status, words in refused.err) == (2, True), refused.err


def test_code_is_not_imported_because_a_record_names_it(lab):
    record = lab(f"{PHASE} --max-detections 500").json["record"]
    Path("lab/mylab.py").write_text(MYLAB + "\n", "utf-8")  # so that it would be loaded anew
    Path("imported").unlink()
    assert lab("replay", record).status == 3
    refused = lab("resume --max-detections 1e6", record)
    assert (refused.status, "--bench" in refused.err) == (2, True)
    assert not Path("imported").exists()
    assert lab("resume --max-detections 1e6 --bench lab/bench.toml", record).status == 0


def test_a_curve_runs_resumes_replays_and_is_planned_from_the_command_line(lab):
    model = "--model lab/mylab.py:model"
    words = f"run curve --bench lab/bench.toml {model} --knob delay --tolerance 20um --epsilon 1e-4"
    record = lab(f"{words} --max-detections 3000 --json").json["record"]
    assert "--model" in lab("resume --bench lab/bench.toml", record).err
    done = lab(f"resume --bench lab/bench.toml {model} --max-detections 1e8 --json", record).json
    assert (done["unit"], done["estimate"]) == ("m", pytest.approx(-2e-3, abs=2e-5))
    assert "--model" in lab("replay", record).err
    replayed = lab(f"replay {model} --figure run.png", record)
    assert f"= {done['estimate'] * 1e6:.1f} +/- 20 um" in replayed.out
    plan = lab(f"plan curve {model} --tolerance 40um --json --record", record).json
    assert plan["detections"] < done["detections"]


def test_an_exception_is_an_instrument_fault_that_shows_the_users_line(lab, monkeypatch):
    monkeypatch.setattr("labseq.drivers.bench.PAUSE_S", 0)
    edit("mylab.py:count", "mylab.py:broken")
    done = lab(PHASE)
    assert (done.status, done.json["status"]) == (1, "failed")
    assert "KeyError: 'port', at line 21 of mylab.py: return {}[\"port\"]" in done.err
    assert Path("delay").read_text("utf-8") == "0.0"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("mylab.py:count", "other.py:count", "no file"),
        ("mylab.py:count", "mylab.py:cuont", "defines no cuont"),
        ("mylab.py:count", "mylab.py:at", "no function"),
        ("mylab.py:count", "count", "mylab.py:its_name"),
        ('hold = "0.1 mm"', 'hold = "3 mm"', "outside the limits"),
        ("knobs.delay", 'knobs."=1+1"', "cannot name a knob"),
        ("axis = ", "# ", "no analyser"),
    ],
)
def test_a_bad_file_is_refused_before_anything_moves(old, new, words, lab):
    edit(old, new)
    done = lab(PHASE)
    assert (done.status, words in done.err) == (2, True), done.err
    assert not Path("delay").exists()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((5, -1), "negative"),
        ((5, 2.5), "fractional"),
        (7, "wrong shape"),
        ((1, 2, 3), "wrong shape"),
        (None, "no count"),
        (("5", "6"), "no count"),
        ((5, math.nan), "no count"),
        ({"=cmd": 1, "b": 2}, "wrong shape"),
        ({"a": 1, "b": 2, "c": 3}, "needs plus and minus"),
    ],
)
def test_a_bad_count_is_refused_by_cause(answer, cause, tmp_path):
    bench = Table().bench(counter={"driver": "function", "call": lambda seconds: answer})
    with pytest.raises(InstrumentError, match=cause):
        measure("phase", bench=bench, tolerance=0.1, directory=tmp_path)


def test_a_function_that_hangs_fails_the_run(tmp_path):
    released = threading.Event()
    stuck = {"driver": "function", "call": lambda degrees: released.wait(), "timeout": "50 ms"}
    with pytest.raises(InstrumentError, match="has not returned"):
        measure("phase", bench=Table().bench(axis=stuck), tolerance=0.1, directory=tmp_path)
    released.set()


def test_a_dictionary_names_the_channels():
    counter = {"driver": "function", "call": lambda seconds: {"signal": 4, "monitor": 9, "dark": 1}}
    knob = {"driver": "function", "call": lambda volts: volts + 0.01, "limits": [0, 5]}
    setup = Setup({"counter": counter, "knobs": {"bias": knob}})
    with setup.connect() as connection:
        seen = connection.bench.observe({"bias": 2.0}, 0.1)
    assert {name: each.counts for name, each in seen.channels.items()} == counter["call"](0)
    assert seen.applied == {"bias": 2.01}
    assert "knob bias" in [finding.subject for finding in check(setup).findings if finding.ok]


def test_a_function_drives_a_shifter_and_tables_resume(tmp_path):
    table = Table()
    axis = {"kind": "phase-shifter", "driver": "function", "call": lambda v: table.turn(4.5 * v)}
    bench = table.bench(axis | {"limits": [0, 35], "curve": "linear", "half_wave": "10 V"})
    cut = measure("phase", bench=bench, tolerance=0.05, max_detections=500, directory=tmp_path)
    with pytest.raises(ValueError, match="given in Python"):
        resume(cut.record)
    result = resume(cut.record, bench=bench, max_detections=10**6, epsilon=1e-4)
    assert result.estimate == pytest.approx(2, abs=0.05)
    assert replay(cut.record).result.estimate == pytest.approx(result.estimate)


@pytest.mark.parametrize("by_hand_counter", [False, True])
def test_by_hand_a_phase_takes_at_most_six_turns_of_whole_degrees(by_hand_counter, tmp_path):
    for seed, phase in enumerate(np.linspace(0, 6, 13)):
        table = Table(seed, phase)
        bench = table.bench(
            {"driver": "by-hand"}, {"driver": "by-hand"} if by_hand_counter else None
        )
        result = measure("phase", bench=bench, tolerance=0.05, ask=table.ask, directory=tmp_path)
        turns = [prompt for prompt in table.prompts if prompt.startswith("Turn")]
        assert result.status == "certified"
        assert around(result.estimate - phase) < 0.08  # four standard errors
        assert len(turns) <= 6
        assert all(re.search(r"to \d+ deg", prompt) for prompt in turns)


def test_by_hand_slips_are_corrected_and_the_angle_reached_is_taken(monkeypatch, capsys):
    typed = ["thirty", "300", "31", "30,5", "", "12 x", "1200 34", "120 34", ""]
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(typed) + "\n"))
    setup = Setup(Table().bench({"driver": "by-hand"}, {"driver": "by-hand"}))
    with setup.connect() as connection:
        seen = connection.bench.observe({"setting": math.radians(121)}, 0.3)
        with pytest.raises(InstrumentError, match="input ended"):
            connection.bench.observe({"setting": 0.0}, 0.3)
    assert seen.applied["setting"] == pytest.approx(math.radians(122))
    assert (seen.dwell_s, seen.channels["plus"].counts) == (1.0, 120)
    assert "Turn the plate to 30 deg" in capsys.readouterr().err
