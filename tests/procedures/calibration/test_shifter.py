import math

import pytest
from shifter_benches import CHIP, CRYSTAL, PIEZO, SUPPLY, varied, worst_error_rad

from labseq.procedures import PhaseProcedure, run
from labseq.procedures.calibration import calibrate

TOLERANCE_RAD = 0.08


def proposal(bench, mock, reference_rad=0.0, **keys):
    setup = varied(bench, mock | {"phase": str(reference_rad)}, **keys)
    changes = calibrate(setup, reference_rad=reference_rad).changes
    return keys | {
        key.removeprefix("axis."): value
        for key, value in changes.items()
        if key.startswith("axis.")
    }


@pytest.mark.parametrize(
    ("bench", "hidden"),
    [(CHIP, {"zero_offset": "0.6"}), (CRYSTAL, {"knee_voltage": "0.9"})],
)
def test_calibrate_then_run_gives_the_true_phase_where_run_alone_does_not(bench, hidden, tmp_path):
    def outcome(**keys):
        path = tmp_path / "bench.toml"
        path.write_text(varied(bench, **keys).text, encoding="utf-8")
        mock = hidden | {"phase": "2"}
        options = {"tolerance": TOLERANCE_RAD, "fast": True, "seed": 1, "max_seconds": 60}
        result = run(PhaseProcedure(bench=str(path), mock=mock, **options), tmp_path)
        return result.status, abs(math.remainder(result.estimate - 2, math.tau))

    assert outcome()[1] > 2 * TOLERANCE_RAD
    status, error_rad = outcome(**proposal(bench, hidden))
    assert status == "certified"
    assert error_rad < TOLERANCE_RAD


@pytest.mark.long
@pytest.mark.parametrize(
    ("bench", "hidden", "keys", "shape"),
    [
        (CHIP, {"pi_power": "17 mW", "faults": "0.005"}, {}, "power"),
        (SUPPLY, {"sign": "-1", "offset": "2"}, {"sign": -1}, "power"),
        (SUPPLY, {"heating": "4", "pi_power": "20 mW"}, {}, "table"),
        (PIEZO, {"hysteresis": "0", "pi_voltage": "8 V"}, {}, "linear"),
        (PIEZO, {"zero_offset": "1", "brightness_drift": "0.01 %/s"}, {}, "table"),
    ],
)
def test_an_unknown_curve_is_found_within_the_uncertainty_proposed(bench, hidden, keys, shape):
    found = proposal(bench, hidden, reference_rad=0.8, curve="unknown", **keys)
    setup = varied(bench, hidden, **found)
    assert found["curve"] == shape
    assert worst_error_rad(setup) < setup.traits.axis_uncertainty_rad < TOLERANCE_RAD


def test_a_liquid_crystals_flat_ends_cost_precision_and_the_proposal_says_so():
    found = proposal(CRYSTAL, {}, reference_rad=0.8, curve="unknown", limits=["0 V", "25 V"])
    setup = varied(CRYSTAL, **found)
    assert worst_error_rad(setup) < setup.traits.axis_uncertainty_rad


@pytest.mark.parametrize(
    ("bench", "hidden", "sentence"),
    [
        (CRYSTAL, {"blocked": "true"}, "no fringe"),
        (CRYSTAL, {"purity": "0"}, "no fringe"),
        (PIEZO, {"blocked": "true"}, "no fringe"),
        (PIEZO, {"purity": "0", "flicker": "0.3"}, "no fringe"),
        (SUPPLY, {"pi_power": "45 mW"}, "less than the full turn"),
        (SUPPLY, {"pi_power": "200 mW"}, "less than the full turn"),
    ],
)
def test_a_sweep_that_cannot_fix_a_curve_is_refused(bench, hidden, sentence):
    with pytest.raises(ValueError, match=sentence):
        proposal(bench, hidden)


def test_progress_is_reported_and_the_fit_can_be_drawn():
    fractions = []
    found = calibrate(varied(SUPPLY), on_progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert all(finding.isascii() for finding in found.findings)
    for panel in found.panels:
        assert len(panel.x) == len(panel.y) == len(panel.errors)
        assert len(panel.fit_x) == len(panel.fit_y)
