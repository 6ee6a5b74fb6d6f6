"""Pairs and whole states: costs against their floors, verdicts, and traps through the drivers."""

import sys
import tempfile

import numpy as np
from common import each_seed, percent, table

from labseq.controller import Controller
from labseq.models.shares import Dip, Shares, Triples
from labseq.procedures import measure
from labseq.procedures.setup import Setup
from labseq.rules import log_odds
from labseq.studies.cycle_forecast import play_cycles

RUNS = 400
RATE_HZ = 100.0  # moves are free here, as they nearly are on a dim source
CUSTOMARY_DWELL_S = 5.0


def state():
    z, *others = (Shares(-1, row, [0, 1, 2], (-1, 1)) for row in 2 * np.eye(3))
    z.companions = others
    return z


# A model, its tolerance, and its value and floor at visibilities of 0.95 and 0.8. A floor is ln A
# over the relative entropy to the harder rival. HOM's is time × the rate outside the dip.
CASES = {
    "chsh": (lambda: Shares(-4, [2] * 4, range(4), (-4, 4), usual=0.825), 0.05, 2.687, 2.263),
    "fidelity": (
        lambda: Shares(-0.5, [0.5] * 3, range(3), (0, 1), usual=0.953),
        0.01,
        0.9625,
        0.85,
    ),
    "qber": (lambda: Shares(1, [-0.5] * 2, range(2), (0, 1), usual=0.96), 0.005, 0.025, 0.1),
    "one-qubit fidelity": (lambda: Shares(0, [1], [0], (0, 1), usual=0.8), 0.01, 0.975, 0.9),
    "state": (state, 0.05, 0.548, 0.462),
    "hom": (Dip, 0.01, 0.95, 0.8),
    "g2": (lambda: Triples(efficiency=0.1), 0.01, 0.05, 0.2),
}
FLOORS = {"hom": (5104, 25750), "g2": (33300, 121700)}


def floor(name, column):
    if name in FLOORS:
        return FLOORS[name][column]
    make, delta, *values = CASES[name]
    model = make()
    p = (values[column] - model.offset) / model.slopes.sum()
    rivals = p + np.array([-1, 1]) * delta / model.slopes.sum()
    entropy = p * np.log(p / rivals) + (1 - p) * np.log((1 - p) / (1 - rivals))
    return log_odds(0.05) / entropy.min() * (3 if name == "state" else 1)


def ideal_run(name, truth, options, seed):
    make, delta, *_ = CASES[name]
    controller = Controller(make(), delta, **options)
    seconds = play_cycles(controller, truth, RATE_HZ, np.random.default_rng([17, seed]))
    misses = [abs(each.estimate - truth) > delta for each in controller.analysis.assessments()]
    return seconds * RATE_HZ, np.mean(misses), controller.result().verdict == "pass"


def cost_rows(runs):
    for name, (_, delta, *values) in CASES.items():
        for column, truth in enumerate(values):
            cells = []
            for rule in ("twin-peaks", "guaranteed"):
                cost, misses, _ = np.transpose(
                    each_seed(ideal_run, runs, name, truth, {"rule": rule})
                )
                cells += [f"{cost.mean() / floor(name, column):.2f}", percent(misses)]
            yield f"{name} = {truth} ± {delta}", *cells


def verdict_rows(runs):
    for name, truth, limit in (("chsh", 2.687, 2), ("fidelity", 0.9625, 0.9)):
        cost, _, passed = np.transpose(
            each_seed(ideal_run, runs, name, truth, {"spec": (limit, None)})
        )
        yield f"{name} > {limit}", f"{cost.mean():.0f}", percent(passed)


def bench_run(quantity, options, seed):
    with tempfile.TemporaryDirectory() as directory:
        result = measure(quantity, seed=seed, fast=True, directory=directory, **options)
    missed = result.status == "certified" and abs(result.estimate - result.truth) > result.tolerance
    ended = result.status in ("certified", "decided")
    return ended, missed, result.verdict == "pass", result.detections, result.bench_seconds


DIM = {"visibility": 0.95, "rate": 5, "dark_rate": 0}
AT_THE_LIMIT = {"visibility": 2**-0.5, "imbalance": 1.5, "efficiency": 0.5}
BENCH_ROWS = [
    ("chsh at a true S = 2, ports unequal by 1.5", "chsh", {"spec": "2:", "mock": AT_THE_LIMIT}),
    (
        "chsh, one channel, 10 % flicker",
        "chsh",
        {"bench": "mock-polarisers", "mock": {"flicker": 0.1}},
    ),
    ("chsh > 2 at 5 pairs a second", "chsh", {"spec": "2:", "mock": DIM}),
    ("fidelity > 0.9 at 5 pairs a second", "fidelity", {"spec": "0.9:", "mock": DIM}),
    *(
        (f"{name}, as shipped", name, {})
        for name in ("chsh", "fidelity", "qber", "state", "hom", "g2")
    ),
]


def bench_rows(runs):
    for label, quantity, options in BENCH_ROWS:
        count = runs // 2 if "mock" in options and options["mock"] is not DIM else runs // 10
        *flags, pairs, seconds = np.transpose(each_seed(bench_run, count, quantity, options))
        yield label, count, *map(percent, flags), f"{pairs.mean():,.0f}", f"{seconds.mean():.1f} s"


def customary_rows():
    """One dwell at each pair of bases, with no port swapped, timed on the same mock bench."""
    z, x, y = (0, 90), (90, 90), (0, 0)
    chsh = [(a, b) for a in (z, x) for b in ((45, 90), (135, 90))]
    tomography = [(a, b) for a in (z, x, y) for b in (z, x, y)]
    for label, bases in (("chsh, 4 settings", chsh), ("tomography, 9 bases", tomography)):
        with Setup("mock-pairs", fast=True).connect() as connection:
            bench = connection.bench
            start_s = bench.clock.now_s()
            for a, b in bases:
                knobs = "alice", "alice_polar", "bob", "bob_polar"
                bench.observe(
                    dict(zip(knobs, np.radians([*a, *b]), strict=True)), CUSTOMARY_DWELL_S
                )
            yield label, f"{bench.clock.now_s() - start_s:.1f} s"


def main(runs=RUNS):
    table(f"A fixed dwell of {CUSTOMARY_DWELL_S:g} s", ("run", "bench time"), customary_rows())
    table(f"Verdicts at V = 0.95, {runs} runs", ("question", "pairs", "passed"), verdict_rows(runs))
    header = "value", "twin-peaks ÷ floor", "missed", "guaranteed ÷ floor", "missed"
    table(f"With free moves, {runs} runs", header, cost_rows(runs))
    header = "run", "runs", "ended", "wrong", "passed", "detections", "bench time"
    table("Through the drivers", header, bench_rows(runs))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
