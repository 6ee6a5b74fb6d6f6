"""Bench time on the simulated clock, beside a fixed scan and the paper's loop."""

import math

import numpy as np
from common import (
    each_seed,
    error_of,
    mean,
    mock_run,
    percent,
    phase_of,
    table,
    wrong,
)

from labseq import Controller, Phase
from labseq.drivers.interfaces import Direction
from labseq.procedures import PhaseProcedure
from labseq.procedures.loop import Loop
from labseq.procedures.quantities.phase import PhaseQuantity
from labseq.procedures.setup import Setup
from labseq.theory import fisher_stopping_time

# The fringes that a scan covers, and its points. Only a whole turn cancels a plate's errors.
SCANS = {"16 points over one fringe": (1, 16), "32 points over a whole turn": (4, 32)}


def scan(bench, delta, laps, points, total_dwell_s, seed):
    """A fixed scan through the drivers, and its fit: seconds, log-evidence, and whether it
    missed."""
    setup = Setup(bench, mock={"phase": str(phase_of(seed))}, seed=seed, fast=True)
    own = job(setup, delta)
    controller = Controller(own.model(), delta, systematic=own.systematic())
    with setup.connect() as connection:
        started_s, counted_s = connection.bench.clock.now_s(), 0.0
        first_rad = (connection.bench.resting or Direction(0)).unwrapped_rad  # as labseq starts
        for point in range(points):
            # What the counter's rounding adds to one point comes off the next.
            dwell_s = total_dwell_s * (point + 1) / points - counted_s
            phase_rad = first_rad + point * laps * math.tau / points
            towards = Direction.unwrapping(phase_rad) if laps > 1 else Direction(phase_rad)
            reading = connection.bench.measure(towards, dwell_s)
            counted_s += reading.dwell_s
            controller.tell(
                reading.direction.azimuth_rad, reading.counts, background=reading.background
            )
        seconds = connection.bench.clock.now_s() - started_s
    result = controller.result()
    return seconds, result.log_evidence * result.scale, error_of(result, phase_of(seed)) > delta


def sized_scan(bench, delta, shape, runs):
    """Pilot scans tell it exactly how long to count for a mean evidence of ln 19."""
    dwell_s = 10.0
    for _ in range(2):
        pilots = each_seed(scan, runs // 4, bench, delta, *shape, dwell_s)
        dwell_s *= math.log(19) / np.mean(pilots, axis=0)[1]
    return np.array(each_seed(scan, runs, bench, delta, *shape, dwell_s)).T


def job(setup, delta):
    return PhaseQuantity(PhaseProcedure(tolerance=delta, seed=0).parameter_values(), setup.traits)


def papers_controller():
    return Controller(Phase(1, 1), 0.02, policy="greedy", scatter="ignore")


def greedy_seconds(seed):
    setup = Setup("mock-waveplate", mock={"phase": str(phase_of(seed))}, seed=seed, fast=True)
    paper = job(setup, 0.02)
    paper.controller = papers_controller()
    paper.rounds = lambda row, full=paper.rounds: full(
        row | {"plus_background": 0, "minus_background": 0, "plus_live": 1, "minus_live": 1}
    )
    with setup.connect() as connection:
        loop = Loop(paper, connection.bench, max_seconds=1e6)
        for _ in loop:
            pass
        return loop.elapsed_s


def greedy_missed(seed):
    controller, bench, rng = papers_controller(), Phase(0.95, 1.15), np.random.default_rng(seed)
    while not controller.done:
        controller.tell(*bench.sample(phase_of(seed), controller.ask(), rng))
    return error_of(controller.result(), phase_of(seed)) > 0.02


def compared(runs):
    for bench, delta, count in (("mock-waveplate", 0.02, runs), ("mock-nv", 0.05, runs // 5)):
        results = each_seed(mock_run, count, bench, delta, {})
        ours = [result.bench_seconds for result in results]
        yield bench, "labseq", count, mean(ours, 2), "1", percent([wrong(r) for r in results])
        for name, shape in SCANS.items():
            if bench == "mock-waveplate" or shape[0] == 1:
                seconds, _, missed = sized_scan(bench, delta, shape, count)
                ratio = f"{np.mean(ours) / seconds.mean():.2f}"
                yield bench, name, count, mean(seconds, 2), ratio, percent(missed)


def beside_scans(runs=1000):
    header = "bench", "method", "runs", "seconds", "labseq ÷ this", "wrong"
    table("Bench time", header, compared(runs))


def main():
    beside_scans()
    slow, missed = each_seed(greedy_seconds, 2), each_seed(greedy_missed, 40)
    print(f"\nThe paper's greedy loop takes {mean(slow, 0)} s, and misses in {percent(missed)}.")

    with Setup("mock-nv", fast=True).connect() as connection:
        floor = fisher_stopping_time(0.05, information=connection.mock.truth()["visibility"] ** 2)

    def nv_rows():
        for name, keys in (
            ("steady", {}),
            ("falling by 20 % or more over a run", {"brightness_drift": "-0.8 %/s"}),
        ):
            results = each_seed(mock_run, 200, "mock-nv", 0.05, keys)
            certified = percent([result.status == "certified" for result in results])
            yield (
                name,
                mean([r.detections / floor for r in results], 2),
                percent([wrong(r) for r in results]),
                certified,
            )

    table(
        "mock-nv at δ = 0.05, 200 runs a row",
        ("brightness", "detections ÷ floor", "wrong", "certified"),
        nv_rows(),
    )
