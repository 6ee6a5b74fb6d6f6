import math

import numpy as np
import pytest

from labseq.mock_instruments.physics.plates import HalfWavePlateOptics, PlateKeys, retard

RATE_HZ = 1e6


def optics(plate_rad=0.0, elapsed_s=0.0, **keys):
    keys = PlateKeys(**{"rate": RATE_HZ} | keys)
    tables = {"counter": {"detectors": 2}}
    physics = HalfWavePlateOptics(keys, tables, np.random.default_rng(1), elapsed_s)
    physics.actuators["axis"].ramp(-1, plate_rad)
    return physics


def assert_poisson(counts, means):
    for count, mean in zip(counts, means, strict=True):
        assert count == pytest.approx(mean, abs=4 * math.sqrt(mean))


@pytest.mark.parametrize("waves", [0.5, 0.47, 0.25])
def test_counts_agree_with_jones_calculus(waves):
    phase, polar, plate = 0.7, 1.1, 0.4
    diagonal, circular = math.sin(polar) * math.sin(phase), math.cos(polar)
    horizontal = math.sin(polar) * math.cos(phase)
    state = np.array(
        [[1 + horizontal, diagonal - 1j * circular], [diagonal + 1j * circular, 1 - horizontal]]
    )
    turn = np.array([[math.cos(plate), -math.sin(plate)], [math.sin(plate), math.cos(plate)]])
    jones = turn @ np.diag([1, np.exp(2j * math.pi * waves)]) @ turn.T
    shares = np.diag(jones @ state @ jones.conj().T).real / 2
    counts = optics(plate, phase=phase, polar=polar, retardance=waves).count(0, 1).counts
    assert_poisson(counts, RATE_HZ * shares)


def test_a_quarter_wave_plate_at_45_degrees_makes_light_circular():
    assert np.abs(retard((1, 0, 0), math.pi / 4, 0.25)) == pytest.approx([0, 0, 1])


@pytest.mark.parametrize(
    ("keys", "shares"),
    [
        ({"visibility": 0.9, "purity": 0.5}, (0.725, 0.275)),
        ({"visibility": 0, "imbalance": 1.5}, (0.6, 0.4)),
        ({"zero": 0.1, "zero_offset": math.pi / 4 - 0.1}, (0, 1)),
        ({"blocked": True, "dark_plus": 8e4, "dark_minus": 2e4}, (0.08, 0.02)),
        ({"visibility": 0, "dead_detector": "plus", "dark_plus": 1e3}, (0, 0.5)),
        ({"dead_time": 2.5e-7}, (0.8, 0)),
        ({"brightness_drift": -0.2}, (0.9, 0)),
        ({"jump": math.pi, "jump_time": 0.25}, (0.25, 0.75)),
    ],
)
def test_each_imperfection_changes_the_rates(keys, shares):
    assert_poisson(optics(**keys).count(0, 1).counts, [RATE_HZ * share for share in shares])


def test_dead_time_narrows_the_scatter():
    physics = optics(dead_time=2.5e-7)
    counts = np.array([physics.count(0, 0.01).counts[0] for _ in range(2000)])
    assert counts.var() / counts.mean() == pytest.approx(0.8**2, rel=4 * math.sqrt(2 / 2000))


@pytest.mark.parametrize(("key", "spread"), [("flicker", 0.3), ("source_noise", 0.01)])
def test_source_noise_has_its_size_and_hits_both_ports_alike(key, spread):
    physics = optics(visibility=0, rate=1e10, **{key: spread})
    counts = np.array([physics.count(100 * step, 0.001).counts for step in range(400)]) / 5e6
    assert counts[:, 0].mean() == pytest.approx(1, abs=4 * spread / 20)
    assert counts[:, 0].std() == pytest.approx(spread, rel=0.2)  # 4 sigma of a skewed sample
    assert (counts[:, 0] / counts[:, 1]).std() < 0.001


def test_the_true_phase_is_weighted_by_counts_and_starts_late_on_resuming():
    physics = optics(phase=6, drift=0.1, elapsed_s=10)
    physics.count(0, 1)
    physics.count(4, 3)
    assert physics.truth()["phase"] == pytest.approx(6 + 1 + (0.05 + 3 * 0.55) / 4 - math.tau)


def test_heralded_counts_hold_accidentals():
    exposure = optics(rate=1e4, dark_minus=1e6).count_heralded(0, 10, window_s=1e-8)
    assert_poisson([*exposure.singles, exposure.heralds], [5e5, 1e7, 5e5])
    assert_poisson(exposure.counts, [1e5 + 250, 5000])
