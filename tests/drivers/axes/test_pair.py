import math

import numpy as np
import pytest
from plain import exact_text

from labseq.drivers.interfaces import Direction
from labseq.procedures import PhaseProcedure, PurityProcedure, run
from labseq.procedures.setup import Setup

pytestmark = pytest.mark.usefixtures("exact_benches")

BENCH = "mock-tomography"
POLARS = [0, 0.4, math.pi / 2, 2.2, math.pi]
SPHERE = [Direction(azimuth, polar) for polar in POLARS for azimuth in (0, 1.3, math.pi, 5.1)]


def gap_rad(a, b):
    def vector(d):
        outwards = math.sin(d.polar_rad)
        return (
            outwards * math.cos(d.azimuth_rad),
            outwards * math.sin(d.azimuth_rad),
            math.cos(d.polar_rad),
        )

    return math.dist(vector(a), vector(b))


def sharing(driver, key):
    text = exact_text(BENCH).replace('"ELL14"', f'"{driver}"')
    return text.replace('address = "1"', f"{key} = 2").replace('address = "0"', f"{key} = 1")


@pytest.mark.parametrize(
    ("driver", "key"), [("ELL14", "address"), ("ESP300", "axis"), ("SMC100", "address")]
)
def test_two_mounts_on_one_port_reach_the_whole_sphere_and_say_where_they_landed(driver, key):
    with Setup("pair.toml", text=sharing(driver, key), fast=True).connect() as connection:
        for direction in SPHERE:
            applied = connection.bench.measure(direction, 0.01).direction
            assert gap_rad(applied, direction) < 0.001
            assert gap_rad(applied, connection.mock.log[-1]) < 1e-5
        assert connection.bench.faults == []


def test_two_stages_that_cannot_share_a_port_are_refused():
    text = sharing("K10CR1", "# address")
    with pytest.raises(ValueError, match="appears twice"):
        Setup("pair.toml", text=text)


def test_the_analyser_agrees_with_jones_matrices_of_imperfect_plates():
    def plate(angle_rad, waves):
        cos, sin = math.cos(angle_rad), math.sin(angle_rad)
        turn = np.array([[cos, -sin], [sin, cos]])
        return turn @ np.diag([1, np.exp(1j * math.tau * waves)]) @ turn.T

    keys = {"quarter_retardance": "0.27", "half_retardance": "0.46"}
    physics = Setup(BENCH, mock=keys | {"quarter_zero": "0", "half_zero": "0"}).new_mock().physics
    physics.actuators["axis.quarter"].ramp(0, 0.4)
    physics.actuators["axis.half"].ramp(0, 1.1)
    h, v = (plate(1.1, 0.46) @ plate(0.4, 0.27))[0].conj()
    cross = 2 * h.conj() * v
    stokes = abs(h) ** 2 - abs(v) ** 2, cross.real, cross.imag
    assert physics.analyser(1) == pytest.approx(stokes)


def test_the_declared_uncertainty_covers_plates_that_are_off_by_as_much():
    text = exact_text(BENCH).replace('"0.01 deg"', '"0.3 deg"').replace("0.0001", "0.003")
    wrong = {"quarter_zero": "32 deg", "half_zero": "12.1 deg"}
    wrong |= {"quarter_retardance": "0.253", "half_retardance": "0.497"}
    setup = Setup("pair.toml", text=text, mock=wrong, fast=True)
    with setup.connect() as connection:
        misses = [
            gap_rad(connection.bench.measure(direction, 0.01).direction, connection.mock.log[-1])
            for direction in SPHERE
        ]
    assert 0.5 < max(misses) / setup.traits.axis_uncertainty_rad <= 1


@pytest.mark.parametrize(
    ("purity", "phase", "polar"),
    [(0.9, 0, 0), (0.6, 1, math.pi), (0.97, 2.5, 0.7), (0.3, 4, 2.3), (0.8, 5.5, math.pi / 2)],
)
def test_a_run_finds_the_purity_anywhere_on_the_sphere(purity, phase, polar, tmp_path):
    mock = {"purity": purity, "phase": phase, "polar": polar}
    result = run(
        PurityProcedure(bench=BENCH, tolerance=0.03, fast=True, seed=1, mock=mock), tmp_path
    )
    assert result.status == "certified"
    assert result.estimate == pytest.approx(purity, abs=0.03)


def test_a_run_finds_the_azimuth_as_the_phase(tmp_path):
    procedure = PhaseProcedure(bench=BENCH, tolerance=0.02, fast=True, seed=1, mock={"phase": 4})
    result = run(procedure, tmp_path)
    assert result.status == "certified"
    assert result.estimate == pytest.approx(4, abs=0.02)
