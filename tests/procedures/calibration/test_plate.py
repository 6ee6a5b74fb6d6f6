import math
import re

import numpy as np
import pytest
import tomlkit

from labseq.procedures import PhaseProcedure, run
from labseq.procedures.calibration import calibrate
from labseq.procedures.setup import Setup, shipped_text

ONE_DETECTOR = {"counter.detectors": 1}
POLARISER = ONE_DETECTOR | {"axis.kind": "polariser"}


def edited(changes, bench="mock-waveplate"):
    document = tomlkit.parse(shipped_text(bench))
    for key, value in changes.items():
        table, name = key.split(".")
        document[table][name] = value
    return tomlkit.dumps(document)


def calibrated(changes=None, bench="mock-waveplate", reference=0.0, seed=0, **mock):
    """The zero, its fit error and the proposed uncertainty in degrees, and the whole outcome."""
    mock = {"phase": str(reference), "zero_offset": "3 deg"} | mock
    setup = Setup(bench, text=edited(changes or {}, bench), mock=mock, fast=True, seed=seed)
    found = calibrate(setup, reference_rad=reference)
    zero, uncertainty = (float(value.split()[0]) for value in list(found.changes.values())[:2])
    return zero, float(re.search(r"error of (\S+)", found.findings[0])[1]), uncertainty, found


@pytest.mark.parametrize("bench", ["mock-waveplate", "mock-heralded"])
def test_a_hidden_zero_offset_spoils_a_run_until_it_is_calibrated(bench, tmp_path):
    def miss_rad(changes):
        path = tmp_path / "bench.toml"
        path.write_text(edited(changes, bench), encoding="utf-8")
        mock = {"phase": 2, "zero_offset": "3 deg"}
        procedure = PhaseProcedure(bench=str(path), tolerance=0.03, fast=True, seed=1, mock=mock)
        result = run(procedure, tmp_path)
        assert result.status == "certified"
        return abs(result.estimate - 2)

    assert miss_rad({}) > 0.15
    assert miss_rad(calibrated(bench=bench)[3].changes) < 0.03


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, {}),
        ({}, {"reference": 1.0, "imbalance": "3", "visibility": "1"}),
        ({"axis.sign": -1, "mock.sign": -1}, {"reference": 1.0}),
        ({}, {"retardance": "0.25"}),
        ({}, {"faults": "0.02"}),
        (ONE_DETECTOR, {"brightness_drift": "-0.2 %/s"}),
        (POLARISER, {"reference": 4.0, "imbalance_errors": "0.02 0.01"}),
    ],
)
def test_the_zero_is_found_within_its_error(changes, options):
    zero, error, uncertainty, _ = calibrated(changes, **options)
    assert zero == pytest.approx(15.4, abs=4 * error)
    assert error <= uncertainty < 0.5


def test_the_fit_error_matches_the_scatter_between_calibrations():
    pulls = [(z - 15.4) / error for z, error, _, _ in (calibrated(seed=s) for s in range(12))]
    assert 0.4 < math.sqrt(np.mean(np.square(pulls))) < 1.7  # the 99.9 % range of χ² with 12


def degrees(found, key):
    return float(found.changes[key].split()[0])


def test_the_plates_errors_backlash_and_repeatability_are_measured():
    keys = {"rate": "50000", "backlash": "0.6 deg", "repeatability": "0.2 deg"}
    found = calibrated(phase_errors="0.06 0 0 -0.04", **keys)[3]
    errors = [
        4 * math.radians(float(e.split()[0])) for row in found.changes["axis.errors"] for e in row
    ]
    assert errors == pytest.approx([0.06, 0, 0, -0.04, 0, 0], abs=0.016)  # four standard errors
    backlash, error = map(
        float, re.search(r"backlash is (\S+) \+/- (\S+)", str(found.findings)).groups()
    )
    assert backlash == pytest.approx(0.6, abs=4 * error)
    assert 0.14 < degrees(found, "axis.repeatability") < 0.3
    assert degrees(calibrated(rate="50000", flawless="true")[3], "axis.repeatability") < 0.14


def test_noise_is_not_written_as_a_correction():
    found = calibrated(flawless="true")[3]
    assert found.changes["axis.errors"] is None
    assert degrees(found, "axis.irregularity") > 0.03


def test_a_calibrated_plate_is_corrected_and_needs_no_tour(tmp_path):
    flaws = {"phase_errors": "0.08 0.03", "imbalance_errors": ""}
    path = tmp_path / "bench.toml"
    path.write_text(edited(calibrated(zero_offset="0", **flaws)[3].changes), encoding="utf-8")
    for seed in range(6):
        mock = flaws | {"phase": seed}
        options = {"tolerance": 0.05, "epsilon": 1e-3, "fast": True, "seed": seed, "mock": mock}
        result = run(PhaseProcedure(bench=path, **options), tmp_path)
        assert abs(math.remainder(result.estimate - seed, math.tau)) < 0.05
        assert result.moves <= 7
        assert "as was calibrated" in result.rests_on[0]


@pytest.mark.parametrize("bench", ["mock-waveplate", "mock-chip"])
def test_the_visibility_comes_with_an_uncertainty_that_covers_it(bench):
    mock = {"phase": "0", "visibility": "0.83"}
    found = calibrate(Setup(bench, mock=mock, fast=True)).changes
    assert found["analyser.visibility"] == pytest.approx(
        0.83, abs=2 * found["analyser.uncertainty"]
    )
    assert found["analyser.uncertainty"] < 0.004


def test_a_quarter_wave_plate_gives_no_visibility():
    assert "analyser.visibility" not in calibrated(retardance="0.25")[3].changes


def test_the_panel_shows_a_full_turn_that_the_curve_fits():
    panel, _ = calibrated()[3].panels
    pulls = (panel.y - np.interp(panel.x, panel.fit_x, panel.fit_y)) / panel.errors
    assert np.ptp(panel.x) > 345
    assert np.mean(pulls**2) < 2


def test_a_stage_with_end_stops_is_scanned_within_them():
    travel = {"axis.travel": ["-165 deg", "165 deg"]}
    zero, error, _, found = calibrated(travel, "mock-heralded")
    assert zero == pytest.approx(15.4, abs=4 * error)
    assert np.abs(found.panels[0].x).max() < 165
    assert any("only 3" in finding for finding in found.findings)


@pytest.mark.parametrize(
    "mock",
    [{"purity": "0"}, {"blocked": "true"}, {"rate": "0", "dark_plus": "0", "dark_minus": "0"}],
)
@pytest.mark.parametrize("changes", [{}, ONE_DETECTOR])
def test_no_fringe_is_refused(changes, mock):
    with pytest.raises(ValueError, match="no fringe; check"):
        calibrated(changes, **mock)


def test_a_pair_is_refused_with_the_way_to_do_it():
    with pytest.raises(ValueError, match="take one plate out of the beam"):
        calibrate(Setup("mock-tomography", fast=True))
