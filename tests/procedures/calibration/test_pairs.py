"""`labseq check` and `labseq calibrate` on benches for pairs."""

import math

import pytest
from pair_benches import variant

from labseq.drivers.bench_file import shipped_text
from labseq.drivers.quantities import parse_quantity
from labseq.procedures.calibration import calibrate
from labseq.procedures.calibration.saving import draw_calibration, write_changes
from labseq.procedures.check import check
from labseq.procedures.setup import Setup


def problems(setup):
    return {finding.subject: finding for finding in check(setup).findings if not finding.ok}


def values(found, key, unit):
    typed = found.changes[key]
    return (
        [parse_quantity(each, unit) for each in typed]
        if isinstance(typed, list)
        else parse_quantity(typed, unit)
    )


@pytest.mark.parametrize(
    ("name", "mock", "subject", "words"),
    [
        ("mock-pairs", {"cable_4": "40 ns"}, "delay of +-", "+31."),
        ("mock-pairs", {"cable_4": "40 ns"}, "channel --", "no pairs"),
        ("mock-pairs", {"dead_input": 2}, "channel alice-", "no light"),
        ("mock-pairs", {"bob_zero": "25 deg"}, "zeros", "deg of polarisation from H"),
        ("mock-pairs", {"visibility": 0}, "zeros", "no fringe"),
        ("mock-polarisers", {"cable_3": "9 ns"}, "channel ++", "no pairs"),
        ("mock-hom", {"centre": "12.49 mm"}, "dip", "about +"),
        ("mock-hom", {"centre": "12.9 mm"}, "dip", "none at 12.48"),
        ("mock-g2", {"cable_2": "17.7 ns"}, "delay of herald_1", "+12.5"),  # one pulse late
        ("mock-g2", {"cable_2": "1505.2 ns"}, "delay of herald_1", "no peak"),  # side peaks alone
    ],
)
def test_the_check_names_what_is_off(name, mock, subject, words):
    finding = problems(variant(name, **mock))[subject]
    assert words in finding.text
    assert finding.advice


@pytest.mark.parametrize("state", ["phi-", "psi+", "psi-", "hh"])
def test_the_check_passes_any_sound_source_even_if_dim(state):
    assert problems(variant("mock-pairs", state=state, rate=200)) == {}


def test_entangled_pairs_give_the_delays_and_bobs_zeros_and_the_check_then_passes(tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(shipped_text("mock-pairs"), encoding="utf-8")
    mock = {"cable_2": "-20 ns", "cable_3": "130 ns", "bob_zero": "27 deg", "state": "psi-"}
    mock["bob_quarter_zero"] = "2 deg"
    found = calibrate(Setup(path, fast=True, mock=mock))
    assert values(found, "counter.delay", "ns") == pytest.approx([0, 20], abs=0.05)
    assert values(found, "counter.bob_delay", "ns") == pytest.approx([-130, -8.3], abs=0.05)
    # 360,000 coincidences and the landings fix a zero to 0.06 or 0.08 deg.
    assert values(found, "bob.half.zero", "deg") == pytest.approx(27, abs=0.24)
    assert values(found, "bob.quarter.zero", "deg") == pytest.approx(2, abs=0.32)
    assert 0.06 < values(found, "bob.half.uncertainty", "deg") < 0.3
    assert not any(key.startswith("alice") for key in found.changes)
    write_changes(path, found.changes)
    draw_calibration(found, tmp_path / "figure.png")
    assert problems(Setup(path, fast=True, mock=mock)) == {}


@pytest.mark.parametrize(("name", "part"), [("mock-polarisers", ""), ("mock-pairs", ".half")])
def test_polarised_pairs_give_each_arms_zero(name, part):
    mock = {"state": "hh", "alice_zero": "-20 deg", "bob_zero": "50 deg", "bob_sign": -1}
    mounts = [".half", ".quarter"] if part else [""]
    found = calibrate(variant(name, {f"bob{mount}.sign": -1 for mount in mounts}, **mock))
    assert values(found, f"alice{part}.zero", "deg") == pytest.approx(-20, abs=0.6)
    assert values(found, f"bob{part}.zero", "deg") == pytest.approx(50, abs=0.6)


def test_a_zero_that_is_right_and_better_known_is_left_alone():
    found = calibrate(variant("mock-pairs"))
    assert {key.partition(".")[0] for key in found.changes} == {"counter"}
    assert str(found.findings).count("so it stays") == 2


def test_a_dip_far_from_the_guess_is_found():
    found = calibrate(variant("mock-hom", centre="13.1 mm", width="50 um", cable_2="60 ns"))
    assert values(found, "knobs.delay.hold", "um") == pytest.approx(13100, abs=1)
    assert values(found, "knobs.delay.dip_width", "um") == pytest.approx(50, abs=2)
    assert math.isclose(values(found, "counter.delay", "ns")[1], -60, abs_tol=0.05)


def test_the_delays_for_g2_are_from_the_herald():
    found = calibrate(variant("mock-g2", cable_1="30 ns"))
    assert values(found, "counter.delay", "ns") == pytest.approx([24.8, 24.1], abs=0.05)


@pytest.mark.parametrize(
    ("name", "changes", "mock", "words"),
    [
        ("mock-g2", {}, {"blocked": True}, "no coincidence peak"),
        ("mock-polarisers", {}, {"visibility": 0}, "no fringe"),
        ("mock-hom", {"knobs.delay.limits": ["12 mm", "13 mm"]}, {"visibility": 0}, "no dip"),
    ],
)
def test_nothing_is_proposed_from_noise(name, changes, mock, words):
    with pytest.raises(ValueError, match=words):
        calibrate(variant(name, changes, **mock))
