"""Scans and tracks, beside the same points as separate runs."""

import sys
import tempfile

import numpy as np
from common import each_seed, percent, phase_of, table, wrong

from labseq.procedures import measure, scan, track

RUNS = 20
# The quantity, the bench, the tolerance, and the knob or the time.
SERIES = (
    ("phase", "mock-mesh", "0.02 rad", "heater2=0mW:60mW:20"),
    ("phase", "mock-nv", "0.1 rad", "200 s"),
    ("phase", "mock-waveplate", "0.02 rad", "100 s"),
    ("detuning", "mock-nv", "10 kHz", "200 s"),
)


def missed(result):
    if result.unit == "rad":
        return wrong(result)
    return result.status == "certified" and abs(result.estimate - result.truth) > result.tolerance


def both(quantity, bench, tolerance, extent, seed):
    """The bench time, the misses and the certificates of a series and of separate runs."""
    knob = extent.rpartition("=")[0]
    with tempfile.TemporaryDirectory() as directory:
        options = {"bench": bench, "tolerance": tolerance, "fast": True, "directory": directory}
        options |= {"mock": {"phase": phase_of(seed)}} if quantity == "phase" else {}
        series = (scan if knob else track)(quantity, extent, seed=1000 * seed, **options)
        apart = [
            measure(quantity, seed=1000 * seed + 500 + n, set={knob: at} if knob else {}, **options)
            for n, (at, _) in enumerate(series.points)
        ]
    return [
        [(each.bench_seconds, missed(each), each.status == "certified") for each in pair]
        for pair in zip((result for _, result in series.points), apart, strict=True)
    ]


def row(case, runs):
    seconds, misses, certified = np.concatenate(each_seed(both, runs, *case)).T
    ratio = seconds[0].sum() / seconds[1].sum()
    error = np.std(seconds[0] - ratio * seconds[1]) / seconds[1].mean() / len(seconds[0]) ** 0.5
    shares = (", ".join(map(percent, each)) for each in (misses, certified))
    return ", ".join(case), len(seconds[0]), f"{ratio:.3f} ± {error:.3f}", *shares


def main(runs=RUNS):
    header = "series", "points", "time ÷ separate runs", "wrong, and apart", "certified, and apart"
    table("Series", header, (row(case, runs) for case in SERIES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
