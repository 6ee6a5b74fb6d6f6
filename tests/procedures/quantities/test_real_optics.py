"""Runs on plates, mounts and shifters with the errors of real ones, none of them declared."""

import math

import numpy as np
import pytest
import tomlkit
from plain import around, exact_text

from labseq.drivers.interfaces import Direction
from labseq.procedures import Record, measure, replay, resume
from labseq.procedures.setup import Setup

# Each is several times the tolerance, so that a run which fails to cancel it cannot pass by luck.
GROSS = {"phase_errors": "0.06 0.04 0.02 0.03 -0.02 0.01", "imbalance_errors": "0.1 0 0.04 0.03"}


@pytest.fixture
def run_on(tmp_path):
    def run(bench, mock=(), quantity="phase", axis=(), counter=(), **options):
        document = tomlkit.parse(exact_text(bench))
        document["axis"].update(axis)
        document["counter"].update(counter)
        path = tmp_path / "bench.toml"
        path.write_text(tomlkit.dumps(document), encoding="utf-8")
        options = {"tolerance": 0.02, "seed": 1, "fast": True, "epsilon": 1e-3} | options
        return measure(quantity, bench=path, mock=dict(mock), directory=tmp_path, **options)

    return run


def error(result):
    assert result.status == "certified", result.message
    return around(result.estimate - result.truth)


@pytest.mark.parametrize(
    ("bench", "axis", "counter", "mock"),
    [
        ("mock-waveplate", {}, {}, GROSS),
        ("mock-waveplate", {"sign": -1}, {}, GROSS | {"sign": -1, "backlash": "2 deg"}),
        ("mock-waveplate", {}, {"detectors": 1}, GROSS),
        ("mock-waveplate", {}, {}, {"imbalance_drift": "2 %/s"}),
        ("mock-heralded", {}, {}, GROSS | {"backlash": "1 deg"}),
        ("mock-tomography", {}, {}, GROSS | {"backlash": "1 deg"}),
        (
            "mock-waveplate",
            {"kind": "polariser"},
            {"detectors": 1},
            {"phase_errors": "0.1 0.1 0.1"},
        ),
    ],
)
def test_a_tour_cancels_what_varies_round_the_turn(bench, axis, counter, mock, run_on):
    axis = axis | ({"overshoot": "3 deg"} if mock.get("backlash") == "2 deg" else {})
    for seed in range(3):
        result = run_on(bench, mock | {"phase": 2 * seed}, axis=axis, counter=counter, seed=seed)
        assert error(result) < 0.02
    assert ("twice a turn" in " ".join(result.rests_on)) == ("kind" in axis)


def test_without_the_tour_those_errors_give_false_certificates_that_say_so(run_on):
    results = [
        run_on("mock-waveplate", GROSS | {"phase": phase}, axis={"tour": "never"})
        for phase in range(6)
    ]
    certified = [result for result in results if result.status == "certified"]
    assert any(error(result) > 0.02 for result in certified)
    assert all("all round its turn" in result.rests_on[0] for result in certified)


def test_a_tour_counts_alike_at_eight_positions_and_turns_one_way(run_on):
    rows = Record.load(run_on("mock-waveplate", epsilon=0.05).record).rows
    assert (np.diff(rows["plate (deg)"]) >= 0).all()
    slopes = rows[3:]
    eighths = ((slopes["plate (deg)"] - slopes["plate (deg)"].iloc[0]) / 45).round() % 8
    counts = (slopes["plus"] + slopes["minus"]).groupby(eighths).sum()
    assert len(counts) == 8
    assert counts.min() > 0.6 * counts.max()  # the survey makes up the rest


def test_a_wide_tolerance_spends_no_moves_on_a_tour(run_on):
    assert run_on("mock-waveplate", tolerance=0.1, epsilon=0.05).moves <= 6
    assert run_on("mock-waveplate", axis={"tour": "always"}, tolerance=0.1).moves >= 10


@pytest.mark.parametrize(("approach", "offset_deg"), [("rising", 0), ("falling", 1)])
def test_every_position_is_reached_from_one_side(approach, offset_deg):
    text = exact_text("mock-heralded").replace("[axis]", f'[axis]\napproach = "{approach}"')
    with Setup("b", text=text, mock={"backlash": "1 deg"}, fast=True).connect() as connection:
        for azimuth in (0.0, 3.0, 2.9, 0.3, 6.0, 5.99):
            applied = connection.bench.measure(Direction(azimuth), 0.01).direction.azimuth_rad
            off_rad = math.remainder(connection.mock.log[-1].azimuth_rad - applied, math.tau)
            assert off_rad == pytest.approx(4 * math.radians(offset_deg), abs=1e-3)


@pytest.mark.long
def test_a_mount_that_does_not_repeat_widens_the_result(run_on):
    results = [run_on("mock-waveplate", {"repeatability": "0.6 deg"}, seed=s) for s in range(4)]
    assert all(result.scale > 1.5 and error(result) < 0.02 for result in results)
    assert all("repeats to" in result.rests_on[-1] for result in results)


def test_a_short_travel_is_respected_and_owned_up_to(run_on):
    result = run_on("mock-heralded", axis={"travel": ["-100 deg", "100 deg"]})
    assert error(result) < 0.02
    assert Record.load(result.record).rows["plate (deg)"].abs().max() <= 100
    assert "4 of 8 positions" in result.rests_on[0]


@pytest.mark.parametrize(
    ("bench", "direction"),
    [("mock-waveplate", ""), ("mock-waveplate", "1.234"), ("mock-tomography", "")],
)
def test_a_purity_is_toured_too(bench, direction, run_on):
    mock = {"purity": 0.5, "imbalance_errors": "0.15 0.1 0.1"}
    result = run_on(bench, mock, "purity", tolerance=0.015, direction=direction)
    assert error(result) < 0.015
    assert result.rests_on == ()


def test_a_tour_is_resumed_where_it_stopped_and_replays_alike(run_on):
    whole = run_on("mock-waveplate", GROSS)
    result = resume(run_on("mock-waveplate", GROSS, max_seconds=5).record, max_seconds=60)
    assert error(result) < 0.02
    assert result.detections < 1.5 * whole.detections
    assert replay(result.record).result.log_evidence == pytest.approx(result.log_evidence)


def test_a_verdict_far_from_its_limits_needs_no_tour(run_on):
    result = run_on("mock-waveplate", spec="0.5:2")
    assert (result.verdict, result.moves <= 5) == ("pass", True)
    assert "Limits     0.5 to 2 rad" in result.summary()


@pytest.mark.parametrize("bench", ["mock-chip", "mock-mesh"])
def test_a_stale_scale_is_a_misfit_and_a_sound_one_is_bounded(bench, run_on):
    for phase in range(3):
        stale = run_on(bench, {"scale_error": "2 %", "phase": phase})
        assert (stale.status, "calibrate again" in stale.message) == ("misfit", True)
    sound = run_on(bench)
    assert error(sound) < 0.02
    assert "scale, checked to" in sound.rests_on[0]


def test_a_range_of_one_period_leaves_the_scale_unchecked(run_on):
    result = run_on("mock-chip", axis={"limits": ["0 mA", "9.39 mA"]}, tolerance=0.05)
    assert error(result) < 0.05
    assert "scale not checked" in result.rests_on[0]


def test_no_fringe_shows_no_estimate(run_on):
    result = run_on("mock-waveplate", {"purity": 0})
    assert (result.status, result.estimate, result.headline) == (
        "misfit",
        None,
        "Phase not measured",
    )


@pytest.mark.parametrize(
    "words",
    [
        "calibrate --bench mock-waveplate --fast --reference 90",
        "run phase --bench mock-waveplate --tolerance 0.02 --spec 89:91",
        "run purity --bench mock-waveplate --tolerance 0.02 --direction 45",
    ],
)
def test_a_bare_angle_that_was_meant_in_degrees_is_refused(words, labseq):
    done = labseq(words)
    assert (done.status, "deg" in done.err) == (2, True)
