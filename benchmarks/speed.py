"""Computing time: a step beside QInfer's update, a long run, and the vectorised studies."""

import math
import multiprocessing
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
from common import table

from labseq import Controller, Phase
from labseq.studies import Scenario, study


def qinfer_update_s(particles, updates=600):
    import scipy.integrate
    import scipy.linalg

    # QInfer 1.0 was written for an older scipy.
    scipy.integrate.cumtrapz = scipy.integrate.cumulative_trapezoid
    sqrtm = scipy.linalg.sqrtm
    scipy.linalg.sqrtm = lambda matrix, disp=True: sqrtm(matrix) if disp else (sqrtm(matrix), 0)
    import qinfer

    model = qinfer.SimpleInversionModel()  # cos²((θ − φ)·t/2), which is our qubit at t = 1
    updater = qinfer.SMCUpdater(model, particles, qinfer.UniformDistribution([0, math.tau]))
    rng, spent_s = np.random.default_rng(0), 0.0
    for _ in range(updates):
        axis = updater.est_mean()[0] + math.pi / 2
        experiment = np.array([(1, axis)], dtype=model.expparams_dtype)
        outcome = int(rng.random() > math.cos((2 - axis) / 2) ** 2)
        started = time.perf_counter()
        updater.update(outcome, experiment)
        spent_s += time.perf_counter() - started
    return spent_s / updates


def step_times_s(controller, source, rng, most=math.inf):
    """Of ask, tell and the stopping test together, without the simulation of the counts."""
    times, truth, done = [], rng.uniform(0, math.tau), False
    while not done and len(times) < most:
        started = time.perf_counter()
        request = controller.ask()
        asked = time.perf_counter()
        outcome = source.sample(truth, request, rng)
        sampled = time.perf_counter()
        controller.tell(*outcome)
        done = controller.done
        times.append(time.perf_counter() - sampled + asked - started)
    return times


def long_run():
    """The step times, and the bytes that the whole process holds at the end."""
    controller = Controller(Phase(1, 1), 0.001, policy="greedy")
    times = step_times_s(controller, Phase(1, 1), np.random.default_rng(0), 100_500)
    return times, psutil.Process().memory_info().rss


def timed(function, *arguments):
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def main():
    warnings.simplefilter("ignore")
    rng, ideal = np.random.default_rng(0), Phase(1, 1)

    def rows():
        for name, model, source, policy, delta, runs, particles in (
            ("V and g fitted, `auto`", Phase(), Phase(0.95, 1.15), "auto", 0.1, 100, 50_000),
            ("V and g fitted, `auto`", Phase(), Phase(0.95, 1.15), "auto", 0.0001, 100, 50_000),
            ("known model, `greedy`", ideal, ideal, "greedy", 0.1, 10, 10_000),
        ):
            controllers = (Controller(model, delta, policy=policy) for _ in range(runs))
            ours = np.mean([t for each in controllers for t in step_times_s(each, source, rng)])
            theirs = qinfer_update_s(particles)
            yield (
                name,
                delta,
                f"{ours * 1e3:.2f} ms",
                f"{theirs * 1e3:.2f} ms at {particles:,}",
                f"{ours / theirs:.2f}",
            )

    table(
        "A step beside one update of QInfer",
        ("model, policy", "δ", "step", "QInfer, particles", "ratio"),
        rows(),
    )

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
        times, peak = fresh_process.submit(long_run).result()
    print(
        "\nKnown model: the 1,000 steps round step 100,000 take "
        f"{np.mean(times[99_500:]) / np.mean(times[50:150]):.2f} "
        f"of the time, each, of the 100 round step 100. Memory of the process: {peak / 1e6:.0f} MB."
    )

    def studies():
        for scenario in (
            Scenario("phase", 0.1, "greedy"),
            Scenario("phase", 0.1, "random"),
            Scenario("phase", 0.5, "povm4"),
            Scenario("phase", 0.3, "greedy", "complement"),
            Scenario("phase", 0.3, block=4),
            Scenario("purity", 0.1),
        ):
            looped = timed(scenario.looped, rng, 20) / 20
            fast = timed(study, [scenario], 1000) / 1000
            strategy = f"blocks of {scenario.block}" if scenario.block > 1 else scenario.policy
            yield (
                f"{scenario.quantity}, {strategy}, {scenario.rule}",
                scenario.tolerance,
                f"{looped / fast:.0f}",
            )

    table(
        "Vectorised studies on one core",
        ("scenario", "δ", "times faster than the controller"),
        studies(),
    )

    def started_s(*arguments):
        quiet = {"stdout": subprocess.DEVNULL, "check": True}
        return min(
            timed(lambda: subprocess.run([sys.executable, *arguments], **quiet)) for _ in range(5)
        )

    print(
        f"\n`labseq --help` takes {started_s('-m', 'labseq.cli', '--help'):.2f} s; bare Python "
        f"takes {started_s('-c', ''):.2f} s."
    )
