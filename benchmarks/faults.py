"""Certificates on imperfect benches, and runs under wire faults, all through the drivers."""

import tempfile
from pathlib import Path

import numpy as np
from common import (
    analyser_benches,
    each_seed,
    error_of,
    finished,
    mock_run,
    percent,
    phase_of,
    table,
    wrong,
)

from labseq.procedures import PhaseProcedure
from labseq.procedures.setup import shipped_text

RUNS = 1000
UNDECLARED = {
    "none": {},
    "ports 40 % apart": {"imbalance": 1.4},
    "dark counts of 8 % and 2 %": {"dark_plus": 425, "dark_minus": 125},
    "dead time losing 15 % at the top": {"dead_time": "34 us"},
    "30 % source flicker": {"flicker": 0.3},
    "a plate of 0.47 waves": {"retardance": 0.47},
    "a drift of 2δ over the run": {"drift": "9 mrad/s"},
    "beam blocked": {"blocked": "true"},
}


def jumped(seed):
    when = np.random.default_rng(seed).uniform(0.2, 4.0)
    result = mock_run("mock-waveplate", 0.02, {"jump": 0.5, "jump_time": when}, seed)
    right = min(error_of(result, phase_of(seed) + side) for side in (0, 0.5)) <= 0.02
    return result.status == "misfit", result.status == "certified" and right


def under_wire_faults(seed):
    """How the run ended, its rounds, and how many of them the emulator did not really count."""
    bench = analyser_benches()[seed % len(analyser_benches())]
    keys = {"phase": phase_of(seed), "faults": 0.02}
    procedure = PhaseProcedure(bench=bench, tolerance=0.05, mock=keys, seed=seed, fast=True)
    verified = []

    def verify(row):
        totals = np.zeros(2)
        for exposure in reversed(procedure.connection.mock.log):
            overlap = np.cos(exposure.azimuth_rad - row["setting (rad)"]) * np.sin(
                exposure.polar_rad
            )
            if abs(overlap) < np.cos(0.02):
                break
            totals += exposure.counts if overlap > 0 else exposure.counts[::-1]
            if tuple(totals) == (row["plus"], row["minus"]):
                return True
        return False

    def execute(run_rounds=procedure.execute):
        emit = procedure.emit

        def checked(topic, record):
            if topic == "results":
                verified.append(verify(record))
            emit(topic, record)

        procedure.emit = checked
        run_rounds()

    procedure.execute = execute
    result = finished(procedure)
    dropped = len(procedure.connection.bench.faults) if procedure.connection else 0
    return result.status == "certified", len(verified), verified.count(False), dropped


def main():
    def rows(one_detector):
        cases = [(name, "mock-waveplate", keys) for name, keys in UNDECLARED.items()]
        cases.insert(
            5, ("1 % slow source noise, one detector", one_detector, {"source_noise": 0.01})
        )
        for name, bench, keys in cases:
            results = each_seed(mock_run, RUNS, bench, 0.02, keys)
            yield (
                name,
                percent([result.status == "certified" for result in results]),
                percent([wrong(result) for result in results]),
                f"{np.mean([result.bench_seconds for result in results]):.1f} s",
            )

    with tempfile.TemporaryDirectory() as directory:
        bench = Path(directory) / "one-detector.toml"
        text = shipped_text("mock-waveplate").replace("detectors = 2", "detectors = 1")
        bench.write_text(text.replace('["25 /s", "25 /s"]', '"25 /s"'), encoding="utf-8")
        header = "fault, not declared", "certified", "wrong", "bench time"
        table(f"mock-waveplate at δ = 0.02, {RUNS:,} runs a row", header, rows(str(bench)))

    misfit, right = np.array(each_seed(jumped, RUNS)).T
    print(f"\nA 0.5 rad jump: {percent(misfit)} misfit, {percent(right)} right for one side.")

    certified, rounds, false, dropped = np.array(each_seed(under_wire_faults, 300)).sum(axis=0)
    print(
        f"\nWire faults, 300 runs over all shipped benches: {certified} certified, {dropped:,} "
        f"attempts dropped, {false} of {rounds:,} recorded rounds differ from the emulator's log."
    )
