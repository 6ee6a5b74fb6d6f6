"""The NV quantities on mock-nv through the drivers, beside even sweeps and the Cramér–Rao floor.

A sweep is told just how long to run, by the Cramér–Rao bound of the same fit at the fitted truth.
It has 101 points, or as many as its fringes need, and pays the same overhead for each.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import each_seed, percent, table

from labseq.procedures import Record, measure
from labseq.procedures.calibration import calibrate
from labseq.procedures.quantities import quantity_named
from labseq.procedures.quantities.base import Pace
from labseq.procedures.setup import Setup, shipped_text
from labseq.studies.curve_forecast import least_need, sweep_need

RUNS = 100
# The quantity, its options, the range of the true detuning, and the customary end of a sweep.
CASES = {
    "cw ODMR": ("resonance", {"tolerance": "100 kHz", "range": "2750MHz:2850MHz"}, 20e6, 50e6),
    "pulsed ODMR": ("resonance", {"tolerance": "20 kHz", "mode": "pulsed"}, 5e6, 10e6),
    "Rabi": ("rabi", {"tolerance": "0.2 %"}, 0, 0.5e-6),
    "detuning": ("detuning", {"tolerance": "10 kHz"}, 4.5e6, 5e-6),
    "T2*": ("t2-star", {"tolerance": "5 %"}, 0.5e6, 5e-6),
    "T2": ("t2", {"tolerance": "5 %"}, 0, 600e-6),
    "T1": ("t1", {"tolerance": "10 %"}, 0, 9e-3),
}


def sweep_s(job, point, end):
    model = job.model()
    if job.name == "resonance":  # the best range is one that is centred on the line
        centre = point[0] if end < 9e6 else job.carrier_hz
        settings = centre + np.linspace(-end, end, 101)
    elif job.name == "t2":
        settings = model.settings[model.settings <= end]
    elif model.setting_size == 2:
        times = np.linspace(1e-7, end, 101)
        settings = np.column_stack([times, np.arange(101) % 2 * np.pi / 2])
    else:
        settings = np.linspace(model.settings[0], end, 101)
    costs = job.costs(Pace(None, np.inf, np.inf))
    overhead_s = costs.round_s + costs.moves_s(settings[0], settings[1:2])[0]
    return (
        sweep_need(model, point, settings, job.controller.goal.tolerance)[0]
        + len(settings) * overhead_s
    )


def one(case, seed):
    quantity, options, reach_hz, usual_end = CASES[case]
    mock = {"detuning": np.random.default_rng([5, seed]).uniform(-reach_hz, reach_hz)}
    with tempfile.TemporaryDirectory() as directory:
        result = measure(quantity, **options, mock=mock, seed=seed, fast=True, directory=directory)
        record = Record.load(result.record)
    job = quantity_named(quantity)(record.sidecar.parameters, record.sidecar.traits)
    rounds, controller, computing_s = job.rounds(record.rows), job.controller, np.nan
    if seed < 5:  # the same rounds again, with no mock in the way
        started = time.process_time()
        for row in range(len(rounds)):
            controller.ask()
            controller.tell_all(rounds[row : row + 1])
            _ = controller.done
        computing_s = time.process_time() - started
    else:
        controller.tell_all(rounds)
    model, analysis = job.model(), controller.analysis
    model.usual_light = rounds.totals.sum() / np.sum(rounds.exposure / job.cycle_s(rounds.settings))
    point = np.append(analysis.value, analysis.nuisance)
    ends = usual_end * np.geomspace(0.05 if quantity == "resonance" else 0.3, 6, 14)
    ends = ends[ends > 160e-6] if quantity == "t2" else ends
    certified = result.status == "certified"
    return (
        certified,
        abs(result.estimate - result.truth) / result.tolerance if certified else 0,
        result.bench_seconds,
        rounds.exposure.sum(),
        least_need(model, point, controller.goal.tolerance),
        sweep_s(job, point, usual_end),
        min(sweep_s(job, point, end) for end in ends),
        computing_s / result.rounds,
        computing_s / result.bench_seconds,
    )


def is_flagged(bench, seed):
    mock = {"detuning": np.random.default_rng([5, seed]).uniform(-2.5e6, 2.5e6)}
    with tempfile.TemporaryDirectory() as directory:
        result = measure(
            "detuning", bench=bench, mock=mock, seed=seed, fast=True, directory=directory
        )
    return "was declared" in result.message


def calibrated(seed):
    setup, clocks = Setup("mock-nv", mock={"detuning": "6 MHz"}, seed=seed, fast=True), []
    make = setup.new_mock
    setup.new_mock = lambda: clocks.append(make()) or clocks[-1]
    found = calibrate(setup).changes
    error_khz = 1e3 * (float(found["axis.source.frequency"].split()[0]) - 2806)
    return clocks[0].timeline.now_s(), error_khz, int(found["axis.timing.half_pi"].split()[0])


def main(runs=RUNS):
    def rows():
        for case in CASES:
            count = runs // 4 if case in ("T2", "T1") else runs
            found = np.array(each_seed(one, count, case))
            certified, errors = found.T[:2]
            seconds, playing_s, floor, usual, best, round_s, share = np.nanmean(
                found[:, 2:], axis=0
            )
            yield (
                f"{case}, {CASES[case][1]['tolerance']}",
                count,
                *map(percent, (certified, errors > 1, errors > 3)),
                f"{seconds:,.0f} s",
                *(f"{ratio:.2f}" for ratio in (playing_s / floor, usual / seconds, best / seconds)),
                f"{1e3 * round_s:.0f} ms, {share:.1%}",
            )

    header = (
        "quantity, δ",
        "runs",
        "certified",
        "wrong",
        "by over 3δ",
        "bench time",
        "playing ÷ floor",
    )
    table("mock-nv", (*header, "customary sweep ÷ ours", "best sweep ÷ ours", "computing"), rows())
    with tempfile.TemporaryDirectory() as directory:
        bench = Path(directory) / "wrong.toml"
        text = shipped_text("mock-nv").replace('# hyperfine = "14N"', 'hyperfine = "single"')
        bench.write_text(text, encoding="utf-8")
        flagged = each_seed(is_flagged, runs // 2, str(bench))
    print(f"\nOne line declared for a triplet: flagged in {sum(flagged)} of {len(flagged)} runs.")
    seconds, errors_khz, lengths_ns = np.array(each_seed(calibrated, runs // 5)).T
    print(
        f"\ncalibrate, {len(seconds)} runs: {seconds.mean():.0f} s; the frequency errs by "
        f"{np.sqrt(np.mean(errors_khz**2)):.0f} kHz rms; half_pi is {lengths_ns.min():.0f} to "
        f"{lengths_ns.max():.0f} ns."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
