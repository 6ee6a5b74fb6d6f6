"""Certificates on real plates, mounts and shifters, with nothing declared, through the drivers."""

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import each_seed, mock_run, percent, table, wrong

from labseq.procedures.setup import shipped_text
from labseq.theory import fisher_stopping_time

RUNS = 1000
PLATE = {
    "phase_errors": "0.0184 0.0076 0.0035 0.0077 -0.0024 -0.0042",
    "imbalance_errors": "-0.0066 0.0161 0.0142 0.0056 -0.0003 -0.0049",
}
NONE = {"phase_errors": "", "imbalance_errors": "", "repeatability": 0, "imbalance_drift": 0}
BACKLASH = {"backlash": 0.042 / 4}
LANDING = {"repeatability": 0.015 / 4}
DRIFT = {"imbalance_drift": 0.1 / 5}  # over a run of about 5 s
WEDGE = {"imbalance_errors": "0.1"}
ALL = PLATE | BACKLASH | LANDING | DRIFT
ALL["imbalance_errors"] = "0.0934 0.0161 0.0142 0.0056 -0.0003 -0.0049"


def with_keys(bench, delta, keys, seed):
    if keys == "random":  # up to the fifth harmonic, of which a tour cancels all but the fourth
        sizes = np.repeat([0.02, 0.01, 0.005, 0.002, 0.002], 2)
        drawn = np.random.default_rng([7, seed]).normal(0, sizes, (2, len(sizes)))
        keys = NONE | {key: " ".join(map(str, row)) for key, row in zip(PLATE, drawn, strict=True)}
    return mock_run(bench, delta, keys, seed)


def row(name, bench, delta, keys, runs):
    results = each_seed(with_keys, runs, bench, delta, keys)
    floor = fisher_stopping_time(delta, information=0.95**2)
    return (
        name,
        delta,
        percent([result.status == "certified" for result in results]),
        percent([wrong(result) for result in results]),
        f"{np.mean([result.detections for result in results]) / floor:.2f}",
        f"{np.mean([result.bench_seconds for result in results]):.2f} s",
    )


PLATE_ROWS = [
    *(("the measured plate", delta, NONE | PLATE) for delta in (0.02, 0.01, 0.005)),
    ("plates with random coefficients", 0.02, "random"),
    ("plates with random coefficients", 0.01, "random"),
    ("backlash of 0.042 rad", 0.02, NONE | BACKLASH),
    ("landings with an sd of 0.015 rad", 0.02, NONE | LANDING),
    ("imbalance drifting by 10 %", 0.02, NONE | DRIFT),
    ("imbalance ±10 % once a turn", 0.02, NONE | WEDGE),
    ("the measured plate and those four", 0.02, ALL),
]
SHIFTER_ROWS = [
    (f"{bench}, scale off by {100 * error:g} %", bench, 0.02, {"scale_error": error})
    for bench, errors in (("mock-mesh", (0.001, 0.005, 0.02)), ("mock-chip", (0.02,)))
    for error in errors
]
HEADER = "fault", "δ", "certified", "wrong", "detections ÷ floor", "bench time"


SHIPPED_ROWS = [
    (name, delta, keys)
    for name, keys in (("as shipped", {}), ("none", NONE))
    for delta in (0.02, 0.1)
]


def main(runs=RUNS):
    rows = (row(name, "mock-waveplate", delta, keys, runs) for name, delta, keys in SHIPPED_ROWS)
    table(f"mock-waveplate, {runs:,} runs a row", HEADER, rows)
    with tempfile.TemporaryDirectory() as directory:
        bench = Path(directory) / "undeclared.toml"
        bench.write_text(
            shipped_text("mock-waveplate").replace('"0.01 deg"', "0"), encoding="utf-8"
        )
        rows = (row(name, str(bench), delta, keys, runs) for name, delta, keys in PLATE_ROWS)
        table("The same, with no uncertainty declared", HEADER, rows)
    table("Stale shifters", HEADER, (row(*each, runs) for each in SHIFTER_ROWS))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
