"""The benches that have a phase shifter, and ways to vary and to probe them."""

import math
from pathlib import Path

import numpy as np
import tomlkit
from plain import exact_text

from labseq.drivers.bench_file import read_bench_text
from labseq.drivers.interfaces import Direction
from labseq.procedures.setup import Setup

CHIP, CRYSTAL = "mock-chip", "mock-liquid-crystal"
PIEZO = Path(__file__).parent / "drivers" / "benches" / "piezo.toml"
SUPPLY = PIEZO.with_name("pymeasure-supply.toml")
EVERY_BENCH = {"chip": CHIP, "crystal": CRYSTAL, "piezo": PIEZO, "supply": SUPPLY}


def varied(bench, mock=None, seed=0, **axis):
    """A bench in simulated time, with keys of [axis] changed, or deleted by None."""
    document = tomlkit.parse(
        exact_text(bench) if isinstance(bench, str) else read_bench_text(bench)
    )
    for key, value in axis.items():
        if value is None:
            del document["axis"][key]
        else:
            document["axis"][key] = value
    return Setup("bench.toml", text=tomlkit.dumps(document), mock=mock, seed=seed, fast=True)


def source_emulator(connection):
    return next(each for each in connection.mock.emulators.values() if each.site.name == "axis")


def worst_error_rad(setup, points=40):
    """Between the phase reported and the true one, over a turn taken in no order."""
    errors = []
    with setup.connect() as connection:
        true = connection.mock.physics.actuators["axis"]
        for azimuth in np.random.default_rng(1).permutation(np.linspace(0, math.tau, points)):
            applied = connection.bench.attempt(lambda it, a=azimuth: it.axis.point(Direction(a)))
            errors.append(true.at(connection.bench.clock.now_s()) - applied.azimuth_rad)
    return max(abs(math.remainder(error, math.tau)) for error in errors)
