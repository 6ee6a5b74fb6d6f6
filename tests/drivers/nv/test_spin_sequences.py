"""Each sequence, played through the drivers on the shipped spin, against its textbook signal.

The mock is made bright, so that a ratio of counts is good to about 3e-4.
"""

import math
from contextlib import contextmanager

import numpy as np
import pytest
from nv_benches import BLASTER, NO_IQ, TAGGER, nv_bench, source_of
from scipy.optimize import curve_fit

from labseq.drivers.nv.apparatus import FEWEST_CYCLES

BRIGHT = {"rate": 3e8, "dead_time": 0, "background": 0, "dark": 0, "focus_time": 1e9}
BRIGHT["refocus_time"] = 0
SINGLE = {"isotope": "single", "detuning": 0}
BENCHES = {
    "shipped": {"counter": {"driver": "SR400", "resource": "GPIB0::23::INSTR"}},
    "gate-lines": {"counter": TAGGER},
    "no-iq": {"counter": TAGGER, "sequencer": BLASTER, **NO_IQ},
}
SETTINGS = [
    {"frequency": 2.81e9},
    {"pulse": 0.0},
    {"pulse": 1e-6, "drive": 0.064, "frequency": 2.801e9},
    {"tau": 2e-6, "phase": math.pi},
    {"echo": 300e-6},
    {"relax": 0.0},
    {"relax": 2e-3},
]

every_bench = pytest.mark.parametrize("name", BENCHES)


@contextmanager
def spin(name="shipped", **mock):
    """Yields plus over minus for equal gates, as a function of the knobs, and the truth."""
    edits = BENCHES[name] | {"counter": BENCHES[name]["counter"] | {"dead_time": 0}}
    setup = nv_bench(mock=BRIGHT | mock, **edits)
    axis = setup.file.axis

    def ratio(**setting):
        plus_s, minus_s = axis.plan(setting).gate_s
        dwell_s = 0.1 / plus_s * axis.plan(setting).shot_s
        plus, minus = connection.bench.observe(setting, dwell_s).channels.values()
        return plus.counts / plus_s / (minus.counts / minus_s)

    with setup.connect() as connection:
        yield ratio, connection.mock.truth()


def visibility(ratio):
    return (ratio - 1) / (ratio + 1)


def fitted(model, x, y, *guess):
    """The best parameters, and the largest residual."""
    best, _ = curve_fit(model, x, y, guess)
    return best, np.abs(model(np.asarray(x), *best) - y).max()


@every_bench
def test_cw_odmr_dips_at_the_resonance(name):
    offsets_mhz = np.linspace(-12, 12, 13)
    with spin(name, detuning=1e6) as (ratio, truth):
        ratios = [ratio(frequency=2.8e9 + 1e6 * each) for each in offsets_mhz]

    def lorentzian(mhz, centre, depth, width):
        return 1 - depth / (1 + (2 * (mhz - centre) / width) ** 2)

    (centre, depth, width), worst = fitted(lorentzian, offsets_mhz, ratios, 0, 0.1, 8)
    assert 2.8e9 + 1e6 * centre == pytest.approx(truth["resonance"], abs=50e3)
    assert 0.12 < depth < 0.18
    assert 6 < width < 12
    assert worst < 0.005


@every_bench
def test_a_weak_pulse_resolves_the_triplet(name):
    with spin(name) as (ratio, truth):
        weak = {"pulse": 1e-6, "drive": 0.5e6 / truth["rabi"]}
        dips = [1 - ratio(frequency=truth["resonance"] + n * 1.08e6, **weak) for n in range(-2, 3)]
    assert dips[::2] == pytest.approx([0.3 / 3] * 3, abs=0.008)
    assert max(dips[1::2]) < 0.03


@every_bench
def test_rabi_oscillations_have_the_true_frequency_and_fade(name):
    lengths_us = np.array([0, 0.03, 0.064, 0.1, 0.334, 0.35, 0.61, 1.0, 1.03, 2.0, 2.06])
    with spin(name, **SINGLE) as (ratio, truth):
        ratios = [ratio(pulse=1e-6 * each) for each in lengths_us]

    def rabi(us, mhz, decay_us, depth):
        return 1 - depth * (1 - np.exp(-us / decay_us) * np.cos(math.tau * mhz * us)) / 2

    (mhz, decay_us, depth), worst = fitted(rabi, lengths_us, ratios, 7.8, 2, 0.3)
    assert 1e6 * mhz == pytest.approx(truth["rabi"], rel=5e-4)
    assert (decay_us, depth) == pytest.approx((2.04, 0.3), rel=0.03)
    assert worst < 0.002


@every_bench
@pytest.mark.parametrize(
    ("isotope", "lines_mhz"), [("14N", [-2.16, 0, 2.16]), ("15N", [-1.515, 1.515]), ("single", [0])]
)
def test_ramsey_fringes_beat_and_fade_as_a_gaussian(name, isotope, lines_mhz):
    phase_rad = 0 if name == "no-iq" else 1
    with spin(name, isotope=isotope, detuning=0.4e6) as (ratio, truth):
        for tau_s in (0.1e-6, 0.19e-6, 0.9e-6, 1.8e-6, 2.74e-6, 4.6e-6, 30e-6):
            time_s = tau_s + 4 / math.pi * 32e-9
            turns = (truth["detuning"] + 1e6 * np.array(lines_mhz)) * time_s
            fringe = np.cos(math.tau * turns - phase_rad).mean()
            expected = 0.171 * math.exp(-((time_s / truth["t2-star"]) ** 2)) * fringe
            # The formula neglects the pulses' tilt, which is larger for three quarters of a turn.
            within = 0.015 if name == "no-iq" else 0.003
            found = visibility(ratio(tau=tau_s, phase=phase_rad))
            assert found == pytest.approx(expected, abs=within)


@every_bench
def test_the_echo_collapses_and_revives_under_the_envelope_of_t2(name):
    revival_s = 2 / (10.708e6 * 70e6 / 28.025e9)
    with spin(name, t1=1e3, drive_noise=0, **SINGLE) as (ratio, truth):
        full = visibility(ratio(echo=0.2e-6))
        revivals = [visibility(ratio(echo=n * revival_s)) / full for n in (1, 3, 6)]
        assert abs(visibility(ratio(echo=1.5 * revival_s))) < 0.001
    assert full > 0.15
    envelope = [math.exp(-((n * revival_s / truth["t2"]) ** 1.5)) for n in (1, 3, 6)]
    assert revivals == pytest.approx(envelope, abs=0.006)


def test_what_the_flip_misses_of_the_triplet_does_not_ripple_a_short_echo():
    with spin(collapse=0, t2=1, t1=1) as (ratio, _):
        found = [visibility(ratio(echo=each * 1e-6)) for each in (0.2, 0.38, 0.6, 0.84, 12)]
    assert found == pytest.approx([found[0]] * 5, abs=0.002)


@every_bench
def test_t1_has_three_levels(name):
    with spin(name, drive_noise=0, **SINGLE) as (ratio, truth):
        depth = 1 - 1 / ratio(relax=0)
        for relax_s in (1e-3, 3e-3):
            kept = math.exp(-relax_s / truth["t1"])
            expected = (1 - 2 * depth * (1 - kept) / 3) / (1 - depth * (2 + kept) / 3)
            assert ratio(relax=relax_s) == pytest.approx(expected, abs=0.0015)
    assert depth == pytest.approx(0.3, abs=0.005)


def test_the_antenna_weakens_the_drive_away_from_its_centre():
    with spin(isotope="single", resonance=3.03e9, drive_noise=0) as (ratio, truth):
        assert truth["rabi"] == pytest.approx(27.76e6 * 0.9 / math.sqrt(10 * 2), rel=1e-3)
        assert ratio(frequency=3.03e9, pulse=1 / truth["rabi"]) == pytest.approx(1, abs=0.003)


def test_a_slow_switch_shortens_every_pulse():
    with spin(switch_loss="6 ns", **SINGLE) as (ratio, _), spin(**SINGLE) as (ideal, _):
        assert ratio(pulse=38e-9) == pytest.approx(ideal(pulse=32e-9), abs=0.0015)


@pytest.mark.parametrize("setting", [{"relax": 0}, {"relax": 1e-3}, {"echo": 75e-6}])
def test_unequal_gates_cancel_in_a_pair(setting):
    with spin(imbalance=1.2) as (ratio, _), spin() as (ideal, _):
        assert ratio(**setting) == pytest.approx(ideal(**setting), abs=0.002)


def test_a_short_laser_pulse_takes_its_reference_from_a_shot_without_microwaves():
    setup = nv_bench(
        mock=SINGLE | {"pumping_time": "150 ns"}, timing={"laser": "1 us"}, counter=TAGGER
    )
    assert setup.file.axis.plan({"pulse": 64e-9}).gate_s == (300e-9, 300e-9)
    with setup.connect() as connection:
        plus, minus = connection.bench.observe({"pulse": 64e-9}, 10).channels.values()
    assert plus.counts / minus.counts == pytest.approx(1 - 0.4 * 0.432 * 0.97, abs=0.02)


@every_bench
@pytest.mark.parametrize("setting", SETTINGS, ids=lambda setting: "-".join(setting))
def test_a_round_is_what_the_table_promised(name, setting):
    setup = nv_bench(mock={"rate": 0, "background": 1e6, "dark": 0}, **BENCHES[name])
    axis = setup.file.axis
    round_s = sum(burst.pattern.length_s for burst in axis.plan(setting).bursts)
    dwell_s = max(1, FEWEST_CYCLES * round_s)
    with setup.connect() as connection:
        bench, overheads_s, retunes = connection.bench, [], "frequency" in setting
        for share in (1.7, 1.3, 1):
            bench.observe(setting | {"frequency": 2.7e9} if retunes else {"pulse": 5e-6}, 0)
            start_s = bench.clock.now_s()
            first = bench.observe(setting, share * dwell_s)
            overheads_s.append(bench.clock.now_s() - start_s - first.dwell_s)
        assert (first.moves, bench.observe(setting, 0).moves) == (1, 0)
        assert bench.faults == []
    assert first.applied == pytest.approx({"frequency": 2.8e9} | setting, rel=0.005, abs=51e-9)
    assert first.dwell_s == pytest.approx(dwell_s, rel=0.1)
    assert np.mean(overheads_s) == pytest.approx(axis.round_s(retunes, setting), rel=0.25)
    for channel, gate_s in zip(first.channels.values(), axis.plan(setting).gate_s, strict=True):
        expected = 1e6 * gate_s * first.dwell_s / axis.plan(setting).shot_s * channel.live_fraction
        assert channel.counts == pytest.approx(expected, abs=5 * math.sqrt(expected))


@every_bench
def test_no_setting_passes_the_power_limit_or_the_duty_cycle(name):
    setup = nv_bench(max_duty="10 %", **BENCHES[name])
    with setup.connect() as connection:
        for setting in [*SETTINGS, {"pulse": 3e-6}, {"pulse": 100e-6}]:
            connection.bench.observe(setting, 0)
    power_dbm, duties = setup.file.axis.source.power, []
    for burst in connection.mock.physics.bursts:
        energy_ns = sum(
            step.length_ns * (math.hypot(*step.analog_v) / 0.45 if name != "no-iq" else 1) ** 2
            for step in burst.steps
            if step.mask & 2
        )
        duties.append(
            energy_ns / burst.cycle_ns * 10 ** ((burst.carrier.power_dbm - power_dbm) / 10)
        )
    assert 0.099 < max(duties) <= 0.1
    assert source_of(connection.mock).highest_dbm == power_dbm


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"frequency": 4.2e9}, "4200 MHz; keep the range within 400 to 4050 MHz"),
        ({"frequency": math.nan}, "nan MHz"),
        ({"pulse": -1e-9}, "pulse = -1e-09 s"),
        ({"pulse": 1e-6, "drive": 1.1}, "use 0 to 1"),
        ({"tau": 50e-9, "phase": 0}, "use 1e-07 to"),
        ({"tau": 1e-6, "phase": math.inf}, "phase = inf"),
        ({"relax": 0.2}, r"to 0\.1 s"),
        ({"tau": 1e-6}, "tau with phase"),
        ({}, "No sequence"),
        ({"delay": 1}, "no knob 'delay'"),
    ],
)
def test_a_setting_that_cannot_be_played_is_refused_with_nothing_played(setting, message):
    setup = nv_bench()
    with pytest.raises(ValueError, match=message):
        setup.file.axis.check_setting(setting)
    with setup.connect() as connection, pytest.raises(ValueError, match=message):
        connection.bench.attempt(lambda apparatus: apparatus.observe(setting, 1))
    assert all(len(burst.steps) == 1 for burst in connection.mock.physics.bursts)


@every_bench
def test_passing_faults_never_yield_a_wrong_signal(name):
    with spin(name, faults=0.01, **SINGLE) as (ratio, _), spin(name, **SINGLE) as (ideal, _):
        for setting in SETTINGS[:4] * 5:
            assert ratio(**setting) == pytest.approx(ideal(**setting), abs=0.002)


def test_cw_microwaves_that_would_pass_the_duty_cycle_are_refused():
    with pytest.raises(ValueError, match="lower cw_power"):
        nv_bench(source={"cw_power": "-10 dBm"}).file.axis.check_setting({"frequency": 2.8e9})


def test_the_field_follows_from_the_carrier_unless_it_is_given():
    assert nv_bench().file.axis.field_tesla == pytest.approx(2.498e-3, rel=1e-3)
    assert nv_bench(field="51 mT").file.axis.field_tesla == pytest.approx(0.051)
