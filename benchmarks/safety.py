"""Runs that are stopped at random moments while links are down. Is every output off at the end?"""

import math
import tempfile
from unittest.mock import patch

import numpy as np
from common import each_seed, phase_of, table

from labseq.procedures import InstrumentError, PhaseProcedure, run
from labseq.procedures.setup import Setup

RUNS = 1000  # shared among the benches
LATEST_STOP_S = 6.0
LONGEST_OUTAGE_S = 3.0
LONGEST_REOPENING_S = 1.0


def heater_is_on(mock):
    return mock.physics.amperes != 0


def microwaves_or_laser_are_on(mock):
    is_lit = mock.physics.is_high("laser", mock.timeline.now_s())
    return is_lit or mock.physics.carrier.power_dbm > -math.inf


def any_heater_is_on(mock):
    return any(power_w > 1e-6 for power_w in mock.physics.powers_w.values())


# Each bench, and how to tell from its emulators that an output is on.
BENCHES = [
    ("mock-chip", heater_is_on),
    ("mock-mesh", any_heater_is_on),
    ("mock-nv", microwaves_or_laser_are_on),
]


def stopped_run(bench, is_on, seed):
    """Whether an output was on at the stop, one is on at the end, and an alarm was raised."""
    rng = np.random.default_rng([7, seed])
    stop_s, outage_s = rng.uniform(0, LATEST_STOP_S), rng.uniform(0, LONGEST_OUTAGE_S)
    keys = {
        "phase": phase_of(seed),
        "outage": outage_s,
        "outage_time": max(0.0, stop_s - rng.uniform(0, outage_s)),  # so that it spans the stop
        "reopening": rng.uniform(0, LONGEST_REOPENING_S),
    }
    procedure = PhaseProcedure(bench=bench, tolerance=0.005, mock=keys, seed=seed, fast=True)
    mocks, at_the_stop, new_mock = [], [], Setup.new_mock

    def stopping_mock(setup):
        mocks.append(mock := new_mock(setup))
        worker = procedure.should_stop.__self__  # whose `stop` is what Abort and Ctrl-C call
        mock.timeline.at(stop_s, lambda: (at_the_stop.append(is_on(mock)), worker.stop()))
        return mock

    with tempfile.TemporaryDirectory() as folder, patch.object(Setup, "new_mock", stopping_mock):
        try:
            run(procedure, folder)
        except InstrumentError:
            assert procedure.result.status == "failed"
    return any(at_the_stop), is_on(mocks[-1]), "MAY BE ON" in procedure.result.message


def main():
    def rows():
        for bench, is_on in BENCHES:
            outcomes = each_seed(stopped_run, math.ceil(RUNS / len(BENCHES)), bench, is_on)
            yield bench, f"{len(outcomes):,}", *np.sum(outcomes, axis=0)

    header = "bench", "runs", "on at the stop", "on at the end", "alarms"
    table(f"Stopped during outages of up to {LONGEST_OUTAGE_S:g} s", header, rows())


if __name__ == "__main__":
    main()
