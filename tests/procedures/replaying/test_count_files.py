"""Count files as people save them. Each gives the same phase, or a refusal with the remedy."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from plain import fringe, scan, told

from labseq import Controller, Phase
from labseq.procedures import replay
from labseq.procedures.replaying import files

ANGLES = np.arange(0, 90, 7.5)
ROUNDS = scan(np.random.default_rng(0), fringe(2.2), np.radians(4 * ANGLES), 3000)
ROWS = [(angle, *counts) for angle, (_, counts) in zip(ANGLES.tolist(), ROUNDS, strict=True)]
EXPECTED = told(Controller(Phase(), 0.05), ROUNDS)
NUMBERED = {"setting": 1, "plus": 2, "minus": 3, "axis": "half-wave-plate"}


def lines(form, change=str):
    return "".join(change(form.format(*row)) + "\n" for row in ROWS)


def european(line):
    return line.translate(str.maketrans(".,", ",."))


PLAIN = "HWP (deg),plus,minus\n" + lines("{},{},{}")
FORMS = {
    "plain": (PLAIN, {}),
    "bom, crlf": (PLAIN.replace("\n", "\r\n").encode("utf-8-sig"), {}),
    "cr": (PLAIN.replace("\n", "\r"), {}),
    "utf-16": (PLAIN.replace(",", "\t").encode("utf-16"), {}),
    "utf-16 without a mark": (PLAIN.encode("utf-16-le"), {}),
    "ansi": (PLAIN.replace("deg", "°").encode("cp1252"), {}),
    "upper case": (PLAIN.upper(), {}),
    "quoted": ('"hwp_deg","N+","N-"\n' + lines('"{}","{:,}","{:,}"'), {}),
    "title and blanks": (
        'Scan 3, "tuesday"\n\nDwell,2\n' + PLAIN.replace("\n15", "\n\n,,\n# pause\n15"),
        {},
    ),
    "units row": ("hwp,plus,minus\ndeg,counts,counts\n" + lines("{},{},{}"), {}),
    "savetxt": ("# hwp [deg] plus minus\n" + lines("{:.6e}  {:.6e}  {:.6e}"), {}),
    "decimal commas": ("hwp;plus;minus\n" + lines("{};{:.2f};{:.2f}", european), {}),
    "dots for thousands": ("hwp;plus;minus\n" + lines("{};{:,};{:,}", european), {}),
    "spaces for thousands": (
        "hwp\tplus\tminus\n" + lines("{}°\t{:,}\t{:,}").replace(",", "\u202f"),
        {},
    ),
    "spare notes": (
        PLAIN.replace("minus", "minus,note").replace("\n15.0", ',"lamp on,\nthen off"\n15.0'),
        {},
    ),
    "repeated header": (PLAIN.replace("\n45.0", "\nHWP (deg),plus,minus\n45.0"), {}),
    "no header": (lines("{} {} {}"), NUMBERED),
    "transposed": (
        "\n".join(",".join(map(str, c)) for c in zip(*ROWS, strict=True)),
        NUMBERED | {"transpose": True},
    ),
    "json lines": (
        "\n".join(json.dumps({"hwp": a, "n": {"T": p, "R": m}}) for a, p, m in ROWS),
        {"plus": "n.T", "minus": "n.R"},
    ),
    "rates": (
        "hwp,T (kHz),R (kHz),dwell (ms)\n"
        + "".join(f"{a},{p / 250},{m / 250},250\n" for a, p, m in ROWS),
        {},
    ),
    "units twice": (PLAIN.replace("minus\n", "minus\n-,counts,counts\n"), {}),
    "full-width brackets": (PLAIN.replace("(deg)", "\uff08deg\uff09"), {}),
    "totals": ("id,hwp,plus,minus\n" + lines("a,{},{},{}") + "Total,495,18000,18000\n", {}),
    "rates with units in the cells": (
        "hwp,H,V,gate_msec\n"
        + "".join(f"{a},{p / 250} kHz,{m / 250} kHz,250\n" for a, p, m in ROWS),
        {},
    ),
    "megahertz": (
        "hwp,T (MHz),R (MHz)\n" + "".join(f"{a},{p / 1e4},{m / 1e4}\n" for a, p, m in ROWS),
        {"dwell": "10 ms"},
    ),
    "two fringes": (
        "run,hwp,plus,minus\n" + lines("1,{},{},{}") + lines("2,{0},{2},{1}"),
        {"where": {"run": "1.0"}},
    ),
}


def saved(tmp_path, content):
    path = tmp_path / "counts.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_same(result):
    assert (result.detections, result.rounds) == (EXPECTED.detections, EXPECTED.rounds)
    assert result.estimate == pytest.approx(EXPECTED.estimate, abs=1e-6)
    assert "in deg" in " ".join(result.assumptions)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_phase(form, tmp_path):
    content, layout = FORMS[form]
    assert_same(replay(saved(tmp_path, content), 0.05, **layout).result)


@pytest.mark.parametrize(
    ("name", "per_radian"), [("phase_mrad", 1000), ("phi/π", 1 / math.pi), ("setting (rad)", 1)]
)
def test_a_phase_is_read_in_the_unit_of_its_header(name, per_radian):
    frame = pd.DataFrame(
        [(phi * per_radian, *counts) for phi, counts in ROUNDS], columns=[name, "plus", "minus"]
    )
    assert replay(frame, 0.05).result.estimate == pytest.approx(EXPECTED.estimate, abs=1e-6)


def test_of_two_columns_the_counts_may_come_first():
    frame = pd.DataFrame([(plus, angle) for angle, plus, _ in ROWS], columns=["counts", "theta"])
    result = replay(frame, 0.05, axis="half-wave-plate").result
    assert result.estimate == pytest.approx(2.2, abs=0.05)


def test_a_dataframe_and_a_workbook(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["half-wave plate", "Transmitted", "Reflected"])
    assert_same(replay(frame, 0.05).result)
    frame.to_excel(tmp_path / "counts.xlsx", startrow=2, startcol=1, index=False)
    assert_same(replay(tmp_path / "counts.xlsx", 0.05).result)


@pytest.mark.parametrize(
    ("content", "layout", "words"),
    [
        (lines("{},{},{}"), {}, "--setting"),
        ("hwp,a,b\n" + lines("{},{},{}"), {}, "--plus"),
        (PLAIN.replace("HWP", "angle"), {}, "--axis"),
        ("hwp,plus,minus\n0,5,9\n1,7,7\n2,9,1\n", {}, "--unit"),
        ("hwp,plus,minus\n" + lines("{},{}.5,{}"), {}, "--rates"),
        (PLAIN, {"rates": True}, "--dwell"),
        ("hwp (deg),plus,minus\n0,5,9\n45,7,7\n90,9,1\n", {}, "cannot fix a phase"),
        (PLAIN.replace("\n15.0,", "\n15.0,n/a"), {}, "line 4, 'n/a"),
        (PLAIN.replace("\n0.0,", "\n0.0,-"), {}, "line 2.*cannot be a count"),
        (PLAIN + "90,,7\n", {}, "line 14, the empty cell"),
        (lines("{} {} {}") + "90 7\n", NUMBERED, "Line 13"),
        (
            PLAIN.replace("\n15.0", ',"a\n15.0').replace("\n45.0", ',"b\n45.0'),
            {},
            "Line 3 .* quote",
        ),
        ("phi (rad);counts\n1,571;5\n3,142;90\n4,712;7\n", {}, "--decimal"),
        (PLAIN, {"plus": "pluss"}, "no column 'pluss'"),
        (PLAIN, {"where": {"plus": 1}}, "No row has"),
        ('{"hwp": 1, "plus": 2}\n{"hwp": 2', {}, "Line 2"),
        ('[{"hwp": 1, "plus": 2},', {}, "JSON array"),
        (PLAIN.replace("HWP (deg)", "hwp_steps"), {}, "--axis"),
        (PLAIN.replace("HWP (deg)", "phase shifter voltage"), {}, "--axis"),
        (PLAIN.replace("HWP (deg)", "setting"), {}, "--axis"),
        (PLAIN.replace("deg", "V"), {"axis": "phase"}, "not look like an angle"),
        (PLAIN, {"axis": 4, "unit": "deg"}, "leave out --unit"),
        ("hwp (rad),plus,minus\n" + lines("{}°,{},{}"), {}, "cells .* are in deg"),
        ("hwp,T (K),V (V)\n" + lines("{},{},{}"), {}, "--plus"),
        ("hwp,counts (c/s)\n" + lines("{},{}"), {}, "holds rates"),
        ("hwp,counts (s⁻¹)\n" + lines("{},{}"), {}, "holds rates"),
        ("hwp,cps\n" + lines("{},{}"), {}, "holds rates"),
        ("hwp,counts (1/min)\n" + lines("{},{}"), {}, "neither raw counts"),
        ("hwp,counts/ms\n" + lines("{},{}"), {}, "neither raw counts"),
        ("hwp,counts,seconds\n" + lines("{0},{1},1{0:04}"), {}, "as a clock does"),
        ("hwp,counts,dwell,gate\n" + lines("{},{},1,2"), {}, "choose with --dwell"),
        ("hwp,counts,t\n" + lines("{},{},1"), {"dwell": "3"}, "write 3s or 't'"),
        ("hwp,plus,minus\n" + lines("{},{:,},{:,}"), {}, "Line 2 .* shifted"),
        (PLAIN.replace("\n7.5", "\n7,5"), {}, "Line 3 .* shifted"),
        (lines("{},{},{}").replace("\n7.5", "\n7,5"), NUMBERED, "Line 2 .* shifted"),
        (PLAIN + "HWP (deg),minus,plus\n" + lines("{0},{2},{1}"), {}, "line 14.* new order"),
        (PLAIN.replace("\n15.0", "\n#DIV/0!"), {}, "line 4, '#DIV/0!'"),
        (PLAIN.replace("minus\n", "minus\n0,ERR,ERR\n"), {}, "line 2, 'ERR'"),
        ("", {}, "no rows"),
        (bytes(range(256)) * 9, {}, "not text|no rows"),
        (b"PK\x03\x04 and no more", {}, "workbook"),
    ],
)
def test_doubt_is_refused_with_the_remedy(content, layout, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        replay(saved(tmp_path, content), 0.05, **layout)


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.MAX_MEGABYTES * 10**6 + 1)
    with pytest.raises(ValueError, match="limit is 100 MB"):
        replay(tmp_path / "huge.csv", 0.05)


def test_one_detector_with_uneven_dwells_matches_the_linear_fringe():
    phases, dwells = np.linspace(0, 5, 9), np.array([1, 2, 1, 4, 1, 1, 3, 1, 2])
    counts = (1e7 * dwells * (1 + 0.7 * np.cos(4.1 - phases))).round()
    frame = pd.DataFrame(
        {"polariser (deg)": np.degrees(phases / 2), "counts": counts, "dwell": dwells}
    )
    result = replay(frame, 0.01).result
    assert (result.estimate, result.visibility) == pytest.approx((4.1, 0.7), abs=1e-5)
    assert result.imbalance is None


def test_an_interferometer_that_drifts_between_passes_is_a_misfit():
    rng, volts = np.random.default_rng(1), np.linspace(0, 2, 11)
    rows = [
        (volt, *scan(rng, fringe(3.4 + 0.125 * turn, 0.6, 1.3), [3 * volt], 1200)[0][1])
        for turn in range(9)
        for volt in volts
    ]
    result = replay(
        pd.DataFrame(rows, columns=["volts", "plus", "minus"]), 0.1, setting="volts", axis=3
    ).result
    assert result.status == "misfit"
    assert "drifted by about 1" in result.message
    assert result.scale > 10


@pytest.mark.parametrize("delta", [0.2, 0.03])
def test_the_first_stop_is_where_a_live_controller_stops(delta):
    rng = np.random.default_rng(2)
    rounds = scan(rng, fringe(1.0), rng.integers(0, 12, 700) * math.pi / 6, 25)
    frame = pd.DataFrame(
        [(phi, *counts) for phi, counts in rounds], columns=["phi", "plus", "minus"]
    )
    live = Controller(Phase(), delta)
    expected = next(n for n, one in enumerate(rounds, 1) if told(live, [one]).status == "certified")
    assert replay(frame, delta).result.first_stop_row == expected
    assert replay(frame.head(expected - 1), delta).result.status == "budget"
