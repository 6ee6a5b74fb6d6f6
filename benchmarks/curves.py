"""A curve with unknowns: misses among aliases, and the time that a round takes to compute."""

import sys
import time

import numpy as np
from common import each_seed, percent, table

from labseq import Controller, Curve
from labseq.policies import Costs

RUNS = 1000


def dip(x, centre, level, depth, width):
    return level * (1 - depth / (1 + ((x - centre) / width) ** 2))


def beat(t, frequency, level, contrast):
    return level * (1 - contrast * np.sin(np.pi * frequency * t) ** 2)


DIP = Curve(
    dip,
    (2.84e9, 2.90e9),
    np.linspace(2.84e9, 2.90e9, 1000),
    {"level": (1e4, 1e6), "depth": (0, 0.5), "width": (1e6, 10e6)},
)
BEAT = Curve(
    beat, (1, 20), np.linspace(0.01, 4, 400), {"level": (1e3, 1e5), "contrast": (0.05, 0.5)}
)


def step(controller, truth, rng):
    request = controller.ask()
    mean = controller.model.function(request.setting, *truth) * request.exposure
    controller.tell(request.setting, rng.poisson(mean), exposure=request.exposure)
    return controller.done


def aliased(seed):
    """The error over the tolerance. A single long time has 76 aliases in the range."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform(1.5, 19.5), 2e4, rng.uniform(0.15, 0.3)
    controller = Controller(BEAT, 0.005)
    controller.costs = Costs(round_s=0.02)
    while not step(controller, truth, rng):
        pass
    result = controller.result()
    return abs(result.estimate - truth[0]) / 0.005 if result.status == "certified" else np.nan


def round_times_ms(rounds):
    """Rounds of a second at most, toward a tolerance that is never reached."""
    controller, rng = Controller(DIP, 100), np.random.default_rng(0)
    controller.costs = Costs(round_s=0.02, longest_round_s=1)
    for _ in range(rounds):
        started = time.process_time()
        step(controller, (2.871e9, 1e5, 0.2, 3e6), rng)
        yield 1e3 * (time.process_time() - started)


def main(runs=RUNS):
    errors = np.array(each_seed(aliased, runs))
    row = percent(np.isfinite(errors)), percent(errors > 1), percent(errors > 3)
    table(f"A frequency among aliases, {runs:,} runs", ("certified", "wrong", "by over 3δ"), [row])

    times_ms = np.array(list(round_times_ms(10_000)))
    parts = [(1, 100), (101, 1000), (1001, 3000), (9001, 10_000)]
    rows = [
        (f"{a:,} to {b:,}", *(f"{f(times_ms[a - 1 : b]):.1f} ms" for f in (np.mean, np.max)))
        for a, b in parts
    ]
    table("A dip with three unknowns and 1,000 settings", ("rounds", "mean", "longest"), rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
