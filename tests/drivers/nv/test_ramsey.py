"""The Ramsey sequence, and the spin that plays it. A bright mock makes the statistics sharp."""

import cmath
import math
from pathlib import Path

import numpy as np
import pytest

from labseq.drivers.interfaces import Direction
from labseq.drivers.nv.ramsey import Ramsey, attempt
from labseq.drivers.nv.sequence import Cycle
from labseq.procedures.setup import Setup

BRIGHT = {"rate": "1e8", "dead_time": "0"}
IDEAL_DETECTOR = {'dead_time = "22 ns"': "dead_time = 0"}


# Its spin has one line, and none of the effects that the shipped bench's keys add.
PLAIN_BENCH = Path(__file__).parents[2] / "released" / "0.1.0" / "benches" / "mock-nv.toml"


def edited(edits=(), **mock):
    text = PLAIN_BENCH.read_text(encoding="utf-8")
    for old, new in dict(edits).items():
        assert old in text
        text = text.replace(old, new)
    return Setup("edited", text=text, mock=mock, fast=True)


def fringe(edits=(), **mock):
    """The visibility and the phase, from 2e8 photons: to 2e-4, and to 1e-3 rad at V = 0.15."""
    with edited(IDEAL_DETECTOR | dict(edits), **BRIGHT | mock).connect() as connection:
        x, y = (connection.bench.measure(Direction(phi), 20).counts for phi in (0, math.pi / 2))
    return cmath.polar(complex((x[0] - x[1]) / sum(x), (y[0] - y[1]) / sum(y)))


def test_the_mock_has_the_figures_of_one_centre():
    with edited(phase="0").connect() as connection:
        reading = connection.bench.measure(Direction(0), 100)
        assert connection.mock.truth()["visibility"] == pytest.approx(0.15, abs=0.002)
    plus, minus = np.subtract(reading.counts, reading.background)
    assert plus / (reading.dwell_s / 9232e-9) == pytest.approx(0.03, rel=0.05)
    assert (plus - minus) / (plus + minus) == pytest.approx(0.15, abs=0.006)


@pytest.mark.parametrize("phase", [0, 1, 3.1, 3.2, 5, 6.2])
def test_the_spin_shows_the_phase_asked_for_round_the_whole_circle(phase):
    _, found = fringe(phase=str(phase))
    assert math.remainder(found - phase, math.tau) == pytest.approx(0, abs=0.004)


@pytest.mark.parametrize("detuning_hz", [-900e3, -200e3, 500e3, 900e3])
def test_the_scale_counts_the_phase_gathered_during_the_pulses(detuning_hz):
    _, found = fringe(detuning=str(detuning_hz))
    assert found == pytest.approx(edited().traits.ramsey.rad_per_hz * detuning_hz, abs=0.004)
    assert abs(found - math.tau * 500e-9 * detuning_hz) > 0.04


def test_what_the_linear_scale_misses_is_in_the_axis_uncertainty():
    slow = {'"32 ns"': '"320 ns"', '"500 ns"': '"100 ns"', '"-10 dBm"': '"-30 dBm"'}
    traits = edited(slow).traits
    _, found = fringe(slow, detuning=str(2.8 / traits.ramsey.rad_per_hz))
    assert 0.02 < abs(found - 2.8) < traits.axis_uncertainty_rad < 0.15


def test_unequal_gates_cancel():
    assert fringe(imbalance="1.2")[1] == pytest.approx(1.234, abs=0.004)


def test_the_channel_map_is_followed():
    edits = {"laser = 0": "laser = 7", "trigger = 2": "trigger = 0", "\ni = 0": "\ni = 1"}
    assert fringe(edits) == pytest.approx((0.147, 1.234), abs=0.004)


def test_the_fringe_decays_with_t2_star():
    ratio = fringe({'"500 ns"': '"3500 ns"'})[0] / fringe()[0]
    assert ratio == pytest.approx(math.exp(-1), abs=0.01)


def test_the_keys_for_visibility_and_purity_set_the_fringe():
    assert fringe(visibility="0.3", background="0")[0] == pytest.approx(0.3, abs=0.003)
    assert fringe(purity="0.5")[0] == pytest.approx(0.075, abs=0.005)
    with pytest.raises(ValueError, match=r"0\.51 or less"):
        fringe(visibility="0.9")


def test_hyperfine_lines_invert_the_fringe_unless_tau_is_chosen_for_them():
    assert fringe({'"500 ns"': '"190 ns"'}, hyperfine="2.16 MHz", phase="0")[1] ** 2 > 9
    found = fringe({'"500 ns"': '"422 ns"'}, hyperfine="2.16 MHz")
    assert found == pytest.approx((0.147, 1.234), abs=0.01)


def test_the_wrong_sign_mirrors_the_phase_and_the_right_one_mends_it():
    assert fringe(sign="-1")[1] == pytest.approx(-1.234, abs=0.004)
    assert fringe({"sign = 1": "sign = -1"}, sign="-1")[1] == pytest.approx(1.234, abs=0.004)


@pytest.mark.parametrize(
    ("edits", "mock"),
    [
        ({'"32 ns"': '"64 ns"'}, {"phase": "0"}),  # π pulses
        ({}, {"laser_delay": "0"}),  # the light comes between the pulses
        ({}, {"laser_delay": "800 ns"}),  # the gate is over before the light comes
        ({}, {"switch_delay": "400 ns"}),
        ({}, {"rabi_frequency": "0"}),
        ({}, {"detuning": "200 MHz"}),
    ],
)
def test_a_wrong_sequence_gives_no_fringe(edits, mock):
    assert fringe(edits, dark="1e8", **mock)[0] < 0.001  # a gate with no light still counts


def test_turning_both_pulses_as_the_carriers_phase_would_sets_no_axis():
    setup = edited(IDEAL_DETECTOR, **BRIGHT)
    axis = setup.file.axis
    cycle = Cycle(axis.timing, *([axis.pulse(32e-9, phase)] * 2 for phase in (1.234, 4.376)))
    with setup.connect() as connection:
        one, other = attempt(connection.bench, lambda it: it.compare(cycle, 20, 2.8e9)).counts
    assert abs(one - other) < 4 * math.sqrt(one + other)


def test_plus_and_minus_exchanged_give_a_phase_that_is_off_by_pi(monkeypatch):
    right = Ramsey.cycle
    monkeypatch.setattr(Ramsey, "cycle", lambda self, phase: right(self, phase).exchanged())
    assert fringe()[1] == pytest.approx(1.234 - math.pi, abs=0.004)


def test_brightness_drifts_and_the_phase_does_not():
    with edited(brightness_drift="-1 %/s").connect() as connection:
        early, late = (sum(connection.bench.measure(Direction(0), 20).counts) for _ in range(2))
    assert late / early == pytest.approx(0.71 / 0.9, abs=0.02)
    assert fringe(brightness_drift="-1 %/s")[1] == pytest.approx(1.234, abs=0.005)


def test_the_declared_background_is_what_the_gates_see():
    with edited(rate="0").connect() as connection:
        reading = connection.bench.measure(Direction(0), 500)
    assert reading.counts == pytest.approx(reading.background, abs=4 * math.sqrt(33_000))


@pytest.mark.parametrize("tau_ns", [100, 101, 333, 507])
def test_iq_stays_in_scale_changes_on_its_grid_and_settles_before_each_pulse(tau_ns):
    axis = edited({'"0.45 V"': '"0.5 V"', '"500 ns"': f'"{tau_ns} ns"'}).file.axis
    for phase in np.linspace(0, math.tau, 97):
        cycle = axis.cycle(phase)
        steps = cycle.steps(axis.channels)
        assert all(math.hypot(*(round(32767 * v) for v in s[2:])) <= 32767 / 2 for s in steps)
        assert sum(step[0] for step in steps) == 2 * cycle.shot_ns
        assert all(change_ns % 8 == 0 for change_ns in cycle.iq)
        for rise_ns, fall_ns in cycle.highs["switch"]:
            assert not any(rise_ns + 16 - 50 < each <= fall_ns + 16 for each in cycle.iq)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"32 ns"', '"32.4 ns"', "use 32 ns or 33 ns"),
        ('"32 ns"', '"2 ns"', "3 ns or more"),
        ('"32 ns"', "32", "give the unit"),
        ('"500 ns"', '"60 ns"', "tau is 60 ns.*100 ns or more"),
        ('wait = "1 us"', 'wait = "20 ns"', "wait is 20 ns"),
        ('laser = "3 us"', 'laser = "200 ns"', "cover the read-out"),
        ('laser = "3 us"', 'laser = "1 us"', "SR400 needs 1 us"),
        ("switch = 1", "switch = 0", "laser and switch share channel 0"),
        ("switch = 1", "switch = 8", "less than or equal to 7"),
        ('"-10 dBm"', '"2 mW"', "above the power_limit"),
        ('power_limit = "0 dBm"', "", "power_limit is missing"),
        ('"0.45 V"', '"0.51 V"', "overdrive"),
        ("detectors = 1", "detectors = 2", "detectors = 1"),
        ('"SG380"', '"ELL14"', "microwave source"),
    ],
)
def test_what_cannot_or_must_not_be_played_is_refused(old, new, message):
    with pytest.raises(ValueError, match=message):
        edited({old: new})
