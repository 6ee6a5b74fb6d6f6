"""What the benchmarks share."""

import logging
import math
import os
import tempfile
from functools import cache, partial

import numpy as np

from labseq.procedures import InstrumentError, PhaseProcedure, run
from labseq.procedures.setup import Setup, shipped_benches
from labseq.space import CIRCLE
from labseq.studies import local_processes

logging.getLogger("labseq").addHandler(logging.NullHandler())


@cache
def analyser_benches():
    """The shipped benches on which a phase can be measured."""
    return [name for name in shipped_benches() if not Setup(name).traits.channels]


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def each_seed(function, runs, *arguments):
    """`function(*arguments, seed)` for each seed, on all cores or on $WORKERS."""
    with local_processes(int(os.environ.get("WORKERS", 0)) or None) as executor:
        mapping = partial(executor.map, chunksize=max(runs // 40, 1)) if executor else map
        return list(mapping(partial(function, *arguments), range(runs)))


def mean(values, digits=3):
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / math.sqrt(len(values)):.{digits}f}"


def percent(flags):
    return f"{100 * np.mean(flags):.1f} %"


def phase_of(seed):
    return np.random.default_rng([99, seed]).uniform(0, math.tau)


def error_of(result, truth):
    return abs(CIRCLE.offset(result.estimate, truth))


def wrong(result):
    return result.status == "certified" and error_of(result, result.truth) > result.tolerance


def finished(procedure):
    """Run on the simulated clock, keeping no record. A failure is a result like any other."""
    with tempfile.TemporaryDirectory() as directory:
        try:
            return run(procedure, directory)
        except InstrumentError:
            return procedure.result


def mock_run(bench, tolerance, mock, seed):
    keys = {"phase": phase_of(seed), **mock}
    return finished(
        PhaseProcedure(bench=bench, tolerance=tolerance, mock=keys, seed=seed, fast=True)
    )
