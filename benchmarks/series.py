"""A scan and a track, beside the same points as separate runs."""

import sys
import tempfile

import numpy as np
from common import each_seed, percent, phase_of, table, wrong

from labseq.procedures import measure, scan, track

RUNS = 20
POINTS = 20


def both(kind, seed):
    bench, tolerance = ("mock-mesh", 0.02) if kind == "scan" else ("mock-nv", 0.1)
    with tempfile.TemporaryDirectory() as directory:
        options = {"bench": bench, "tolerance": tolerance, "mock": {"phase": phase_of(seed)}}
        options |= {"fast": True, "directory": directory}
        if kind == "scan":
            series = scan("phase", f"heater2=0mW:60mW:{POINTS}", seed=seed, **options)
        else:
            series = track("phase", "150 s", seed=seed, **options)
        apart = [
            measure(
                "phase",
                seed=1000 * seed + n,
                set={"heater2": at} if kind == "scan" else {},
                **options,
            )
            for n, (at, _) in enumerate(series.points)
        ]
    pairs = zip((result for _, result in series.points), apart, strict=True)
    return [[a.bench_seconds, b.bench_seconds, wrong(a), wrong(b)] for a, b in pairs]


def main(runs=RUNS):
    def rows():
        for kind in ("scan", "track"):
            ours, apart, *misses = np.concatenate(each_seed(both, runs, kind)).T
            yield kind, len(ours), f"{ours.sum() / apart.sum():.2f}", *map(percent, misses)

    table("Series", ("series", "points", "time ÷ separate runs", "wrong", "wrong apart"), rows())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
