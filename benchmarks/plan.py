"""`labseq plan`, from single runs' records, beside many runs on every shipped bench."""

import json
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import analyser_benches, each_seed, finished, phase_of, table

from labseq.procedures import measure, procedure_for

RUNS, RECORDS = 60, 5
CASES = (
    *((bench, "phase", "0.02") for bench in analyser_benches() if bench != "mock-nv"),
    ("mock-waveplate", "purity", "0.02"),
    ("mock-tomography", "purity", "0.02"),
    ("mock-nv", "phase", "0.1"),
    ("mock-nv", "detuning", "10 kHz"),
    ("mock-pairs", "chsh", "0.05"),
    ("mock-polarisers", "chsh", "0.05"),
    ("mock-hom", "hom", "0.01"),
    ("mock-g2", "g2", "0.01"),
)


def options(bench, quantity, tolerance, seed):
    keys = {"phase": phase_of(seed)} if quantity in ("phase", "purity") else {}
    keys |= {"purity": 0.8} if quantity == "purity" else {}
    return {"bench": bench, "tolerance": tolerance, "mock": keys, "seed": seed, "fast": True}


def real_seconds(bench, quantity, tolerance, seed):
    procedure = procedure_for(quantity)(**options(bench, quantity, tolerance, seed))
    return finished(procedure).bench_seconds


def planned(bench, quantity, tolerance, seed):
    """A plan from one record, with the wait for it."""
    with tempfile.TemporaryDirectory() as directory:
        earlier = options(bench, quantity, tolerance, seed=1000 + seed)
        record = measure(quantity, directory=directory, **earlier).record
        words = ["plan", quantity, "--record", record, "--tolerance", tolerance, "--json"]
        started_s = time.perf_counter()
        plan = json.loads(subprocess.check_output([sys.executable, "-m", "labseq.cli", *words]))
    return plan["seconds"], *plan["seconds_range"], time.perf_counter() - started_s


def row(case, runs):
    means, lows, highs, waits_s = np.array([planned(*case, seed) for seed in range(RECORDS)]).T
    seconds = np.array(each_seed(real_seconds, runs, *case))[:, None]
    return (
        ", ".join(case),
        f"{seconds.mean():.1f} s",
        f"{means.mean() / seconds.mean():.2f}",
        f"{100 * np.mean((lows <= seconds) & (seconds <= highs)):.0f} %",
        f"{np.median(waits_s):.1f} s",
    )


def main(runs=RUNS):
    header = "run", "mean time", "planned ÷ real", "in the 90 % range", "answer in"
    table(f"labseq plan against {runs} runs", header, (row(case, runs) for case in CASES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
