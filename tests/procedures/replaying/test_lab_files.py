"""Files as labs save them: other quantities, open questions, misfits and damage."""

import io
import json
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from labseq import Curve
from labseq.procedures import replay
from labseq.procedures.replaying import Question

ANGLES = np.arange(0, 360, 10)
PHASE = 1.9


def fringe(phases, level=1000, phase=PHASE, seed=0):
    return np.random.default_rng(seed).poisson(level * (1 + 0.9 * np.cos(phases - phase)))


def scan():
    return pd.DataFrame({"polariser (deg)": ANGLES, "counts": fringe(np.radians(2 * ANGLES))})


def assert_certified(result, truth):
    assert result.status == "certified", result.message
    assert result.estimate == pytest.approx(truth, abs=result.tolerance)


def first_command(labseq, words):
    asked = labseq(f"replay {words} --json")
    assert asked.status == 2
    return asked.json["message"], json.loads(labseq("", *asked.json["commands"][0]).out)


def test_a_typed_factor_is_only_as_good_as_its_digits():
    x = 100 + np.arange(41) * 0.03
    table = pd.DataFrame({"mirror (um)": x, "counts": fringe(15.514 * x)})
    for axis in ("15.5", "fit"):
        result = replay(table, 0.05, axis=axis).result
        assert (result.status, result.estimate) == ("budget", None)
        assert np.cos(15.514 * result.derived["peak"] - PHASE) > np.cos(0.05)
    known = replay(table, 0.05, axis="15.514+-0.0001").result
    assert_certified(known, PHASE)
    assert known.systematic == pytest.approx(0.01, rel=0.02)


def test_a_blocked_stretch_and_mixed_fringes_are_named():
    blocked = scan()
    blocked.loc[:7, "counts"] //= 9
    result = replay(blocked, 0.05).result
    assert (result.status, "--rows 9:36" in result.message) == ("misfit", True)
    assert_certified(replay(blocked, 0.05, rows="9:36").result, PHASE)
    other = scan().assign(counts=fringe(np.radians(2 * ANGLES), phase=4), chip="b")
    mixed = pd.concat([scan().assign(chip="a"), other], ignore_index=True)
    assert "--where chip=a" in replay(mixed, 0.02).result.message


@pytest.mark.parametrize(
    ("cell", "cause"), [("1e308", "far from"), ("-9999", "far from"), ("#DIV/0!", "Excel error")]
)
def test_a_junk_setting_is_named_and_can_be_left_out(cell, cause, labseq):
    Path("a.csv").write_text(scan().to_csv(index=False).replace("\n70,", f"\n{cell},"))
    message, result = first_command(labseq, "a.csv --tolerance 0.05")
    assert "line 9" in message and cause in message
    assert (result["rounds"], result["status"]) == (35, "certified")


def test_all_that_is_unknown_is_asked_at_once(labseq):
    table = pd.DataFrame({"samples": 4, "sample_time": 3, "a_hwp": ANGLES / 2, "b_hwp": 22.5})
    table["s1"] = np.random.default_rng(1).poisson(240_000, 36) / 12
    table["k1"] = fringe(np.radians(2 * ANGLES), 12_000) / 12
    table.to_csv("log.csv", index=False)
    message, result = first_command(labseq, "log.csv")
    assert all(word in message for word in ("--tolerance", "--plus", "--rates", "--dwell", "22.5"))
    assert result["estimate"] == pytest.approx(PHASE, abs=0.01)
    assert result["derived"]["counting_seconds"] == 36 * 12


@pytest.mark.parametrize(
    "write",
    [
        lambda t: t.to_json(orient="records"),
        lambda t: json.dumps([list(t.columns), *t.to_numpy().tolist()], indent=1),
        lambda t: "".join(f"pol = {a} deg  counts = {n}\n" for a, n in t.to_numpy()),
        lambda t: "gain: 3\nrun: 7\n" + t.assign(**{"": ""}).to_csv(index=False) + ",,\n" * 300,
        lambda t: t.assign(**{"": [863] + [""] * 35}).to_csv(index=False),
    ],
)
def test_ordinary_layouts(write, tmp_path):
    (tmp_path / "a.txt").write_text(write(scan()))
    assert replay(tmp_path / "a.txt", 0.05).result.estimate == replay(scan(), 0.05).result.estimate


@pytest.mark.long
def test_a_workbook_takes_the_memory_of_its_data(tmp_path):
    book = openpyxl.Workbook()
    for sheet, step in ((book.active, 1), (book.create_sheet("few"), 3)):
        for row in [list(scan().columns), *scan().to_numpy().tolist()[::step]]:
            sheet.append(row)
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "a.xlsx")
    tracemalloc.start()
    assert replay(tmp_path / "a.xlsx", 0.05, sheet="few").result.rounds == 12
    assert tracemalloc.get_traced_memory()[1] < 100e6
    tracemalloc.stop()


def test_qudis_odmr_has_its_dwell_in_the_header_and_two_dips(labseq):
    hz = np.linspace(2.8e9, 2.94e9, 113)
    dips = sum(d / (1 + ((hz - f) / 4e6) ** 2) for f, d in ((2838e6, 0.05), (2903e6, 0.07)))
    rates = np.random.default_rng(0).poisson(0.8 * 1.4e5 * (1 - dips)) / 0.8
    header = "#Number of frequency sweeps (#): 40\n#Clock Frequencies (Hz): 50\n"
    rows = "".join(f"{x:e}\t{y:e}\n" for x, y in zip(hz, rates, strict=True))
    Path("a.dat").write_text(f"{header}#frequency (Hz)\tcount data (counts/s)\t\n{rows}")
    _, result = first_command(labseq, "a.dat --tolerance 600kHz --figure a.png")
    assert result["estimate"] == pytest.approx(2903e6, abs=600e3)
    assert "The dwell is 0.8 s, by the header." in result["assumptions"]


T = np.linspace(0, 3, 80)
RAMSEY = 1 + 0.15 * np.exp(-((T / 1.5) ** 2)) * np.cos(2 * np.pi * 2.5 * T)


@pytest.mark.parametrize("noise", ["counts", "reference", "errors", "scatter"])
@pytest.mark.parametrize(
    ("quantity", "curve", "truth"),
    [
        ("rabi", 1 + 0.15 * np.exp(-T / 2) * np.cos(2 * np.pi * 4 * T), 4e6),
        ("t2-star", RAMSEY, 1.5e-6),
        ("t1", 1 + 0.3 * np.exp(-T / 0.7), 0.7e-6),
    ],
    ids=["rabi", "t2-star", "t1"],
)
def test_a_sweep_with_each_kind_of_noise(quantity, curve, truth, noise):
    rng = np.random.default_rng(3)
    counts, extra = rng.poisson(2e5 * curve), {}
    table = pd.DataFrame({"tau (us)": T, "signal": counts})
    if noise == "reference":
        table["ref"], extra = rng.poisson(2e5, len(T)), {"reference": "ref"}
    elif noise != "counts":
        table["signal"] = counts / 2e5 - 1
    if noise == "errors":
        table["error"] = np.sqrt(counts) / 2e5
    result = replay(table, "8 %", quantity=quantity, epsilon=1e-3, **extra).result
    assert_certified(result, truth)
    assert ("from the scatter" in result.summary()) == (noise == "scatter")


def test_dips_and_a_curve_of_ones_own():
    x, rng = np.linspace(-60, 60, 121), np.random.default_rng(0)
    dip = pd.DataFrame({"x": x, "n": rng.poisson(3000 * (1 - 0.8 * 16 ** -(((x - 4) / 15) ** 2)))})
    assert_certified(replay(dip, 0.02, quantity="hom", epsilon=1e-3).result, 0.8)
    lags = pd.DataFrame({"x": x, "n": rng.poisson(9000 * (1 - 0.8 * np.exp(-abs(x - 0.4) / 9)))})
    assert_certified(replay(lags, 0.04, quantity="g2", epsilon=1e-3).result, 0.2)
    own = Curve(
        lambda x, c, a: a * (1 - 0.8 * 16 ** -(((x - c) / 15) ** 2)), (-20, 20), x, {"a": (1, 1e4)}
    )
    assert_certified(replay(dip, 0.3, model=own, epsilon=1e-3).result, 4)


def test_a_chsh_table_is_certified_raw_and_says_its_signs():
    a, b = (each.ravel() for each in np.meshgrid([-45, 0, 45, 90], [-22.5, 22.5, 67.5, 112.5]))
    counts = np.round(3000 * (1 - 0.9 * np.cos(np.radians(2 * (a - b)))) + 1000)
    table = pd.DataFrame({"a": a, "b": b, "coincidences": counts, "accidentals": 1000})
    with pytest.raises(Question) as asked:
        replay(table, 0.05)
    result = replay(table, 0.05, **asked.value.answers[0]).result
    assert result.estimate == pytest.approx(0.675 * 8**0.5, abs=1e-3)
    assert result.derived["corrected"] == pytest.approx(0.9 * 8**0.5, abs=1e-3)
    assert "of psi-" in result.summary()
    assert "psi-, not phi+" in replay(table, 0.05, quantity="chsh", target="phi+").result.message
    with pytest.raises(ValueError, match="needs a row at"):
        replay(table[1:], 0.05, quantity="chsh", alice="a", bob="b")


def test_two_unnamed_detectors_are_offered_together():
    phases = np.radians(2 * ANGLES)
    table = scan()[["polariser (deg)"]].assign(APD1=fringe(phases), APD2=fringe(phases + np.pi))
    with pytest.raises(Question) as asked:
        replay(table, 0.05)
    assert asked.value.answers[0] == {"plus": "APD1", "minus": "APD2"}
    assert_certified(replay(table, 0.05, **asked.value.answers[0]).result, PHASE)


def test_a_qubits_tomography():
    table = pd.DataFrame({"basis": list("HVDALR"), "counts": [9000, 1000, 6000, 4000, 3000, 7000]})
    found = replay(table, 0.05, quantity="state").result.derived
    assert [found[name] for name in "zxy"] == pytest.approx([0.8, 0.2, -0.4], abs=1e-4)


JUNK = ["", "nan", "inf", "-1", "1e999", "1e30", "#N/A", "x", '"', "1,5", "0x10", "1_0", "٣", "9 9"]


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 36), st.integers(0, 1), st.sampled_from(JUNK)), max_size=3)
)
def test_a_damaged_table_is_refused_or_read_rightly(tmp_path_factory, damage):
    cells = [line.split(",") for line in io.StringIO(scan().to_csv(index=False)).read().split("\n")]
    for row, column, junk in damage:
        cells[row][column] = junk
    path = tmp_path_factory.mktemp("damaged") / "a.csv"
    path.write_text("\n".join(map(",".join, cells)), encoding="utf-8")
    try:
        result = replay(path, 0.05).result
    except ValueError as error:
        assert "; " in str(error)
    else:
        assert result.status != "certified" or abs(result.estimate - PHASE) < 0.05
