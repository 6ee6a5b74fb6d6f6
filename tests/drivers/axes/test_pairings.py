"""Every photonic axis with every counter. Both join by standing on a bench, as in the contract."""

import math
import tomllib
import zlib
from pathlib import Path
from pkgutil import resolve_name

import pytest
import tomlkit
from pair_benches import ANALYSER_BENCHES

from labseq.drivers.axes.steered import SteeredAxisTable
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.counters.inputs import HeraldedDriver
from labseq.drivers.registry import AXIS_KINDS, DRIVERS
from labseq.drivers.rotators.base import RotatorDriver
from labseq.drivers.shifters.base import ShifterDriver
from labseq.mock_instruments.bench import instrument_tables
from labseq.procedures import PhaseProcedure, run
from labseq.procedures.setup import shipped_text

TOLERANCE_RAD = 0.1
EPSILON = 1e-5  # so that a miss in any of a hundred pairings is no bad luck
HERALD = {"herald": 1, "channels": [3, 4], "coincidence_window": "2 ns"}


def named(registry, base):
    return {name for name, path in registry.items() if issubclass(resolve_name(path), base)}


def photonic_benches():
    paths = sorted((Path(__file__).parents[1] / "benches").glob("*.toml"))
    texts = [*map(shipped_text, ANALYSER_BENCHES), *(path.read_text("utf-8") for path in paths)]
    kinds = named(AXIS_KINDS, SteeredAxisTable)
    return [bench for bench in map(tomllib.loads, texts) if bench["axis"]["kind"] in kinds]


def axes():
    """Each kind of axis, each shifter, and each rotator under a half-wave plate."""
    found = {}
    for bench in photonic_benches():
        axis = bench["axis"]
        is_named_by_driver = axis["kind"] in ("half-wave-plate", "phase-shifter")
        found.setdefault(axis.get("driver", "knob") if is_named_by_driver else axis["kind"], bench)
    for bench in photonic_benches():
        for _, table in instrument_tables(bench):
            if table["driver"] in named(DRIVERS, RotatorDriver):
                keys = resolve_name(DRIVERS[table["driver"]]).model_fields
                axis = {key: table[key] for key in table if key in keys}
                plate = {"axis": axis | {"kind": "half-wave-plate"}, "counter": {}, "mock": {}}
                found.setdefault(table["driver"], plate)
    return found


def counters():
    """Each counter on singles, and with a herald if it takes one."""
    found = {}
    for bench in photonic_benches():
        name = bench["counter"]["driver"]
        table = {key: value for key, value in bench["counter"].items() if key not in HERALD}
        found.setdefault(name, table | {"resource": "Dev1"})  # the address of no axis
    return found | {f"{name}-heralded": found[name] | HERALD for name in sorted(HERALDED)}


HERALDED = named(DRIVERS, HeraldedDriver)
AXES, COUNTERS = axes(), counters()


def test_no_driver_and_no_kind_is_left_out():
    assert named(DRIVERS, RotatorDriver | ShifterDriver) <= AXES.keys()
    assert named(AXIS_KINDS, SteeredAxisTable) == {each["axis"]["kind"] for each in AXES.values()}
    assert named(DRIVERS, CounterDriver) <= COUNTERS.keys()


@pytest.mark.parametrize("counter", COUNTERS)
@pytest.mark.parametrize("axis", AXES)
def test_the_true_phase_is_certified(axis, counter, tmp_path):
    seed = zlib.crc32(f"{axis} {counter}".encode()) % 10_000  # unmoved by new drivers
    phase_rad = seed % math.tau
    bench = AXES[axis]
    detectors = bench["counter"].get("detectors", 2)
    path = tmp_path / "bench.toml"
    tables = bench | {"counter": COUNTERS[counter] | {"detectors": detectors}}
    path.write_text(tomlkit.dumps(tables), encoding="utf-8")
    procedure = PhaseProcedure(
        bench=str(path),
        tolerance=TOLERANCE_RAD,
        epsilon=EPSILON,
        max_detections=100_000,  # 30 times the need, so that a run that stalls fails soon
        fast=True,
        seed=seed,
        mock={"phase": phase_rad},
    )
    result = run(procedure, tmp_path)
    assert result.status == "certified", result.message
    assert abs(math.remainder(result.estimate - phase_rad, math.tau)) <= TOLERANCE_RAD
