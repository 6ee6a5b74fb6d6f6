"""The counters that follow a pulse sequence's gate lines, in the place of mock-nv's own."""

import math
import tomllib

import pytest
import tomlkit

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.procedures import PhaseProcedure, run
from labseq.procedures.setup import Setup, shipped_text

TAGGER = {"driver": "TimeTagger", "resource": "1740000JG2", "gate_channels": [2, 3]}
CARD = {"driver": "NI-DAQmx", "resource": "Dev1", "gate_channels": [0, 1]}
SMALL_CARD = CARD | {"counters": [0, 1]}

every_counter = pytest.mark.parametrize(
    "counter", [TAGGER, CARD, SMALL_CARD], ids=["TimeTagger", "NI-DAQmx", "two-counters"]
)


def nv_text(counter):
    tables = tomllib.loads(shipped_text("mock-nv"))
    detector = ("detectors", "dark_rate", "background_rate", "dead_time")
    tables["counter"] = {key: tables["counter"][key] for key in detector} | counter
    return tomlkit.dumps(tables)


def nv_bench(counter, **mock):
    return Setup("nv.toml", text=nv_text(counter), fast=True, mock=mock)


@every_counter
def test_the_true_phase_is_certified(counter, tmp_path):
    path = tmp_path / "nv.toml"
    path.write_text(nv_text(counter), encoding="utf-8")
    procedure = PhaseProcedure(
        bench=str(path), tolerance=0.1, epsilon=1e-3, fast=True, seed=1, mock={"phase": 2}
    )
    result = run(procedure, tmp_path)
    assert result.status == "certified", result.message
    assert abs(math.remainder(result.estimate - 2, math.tau)) <= 0.1


@every_counter
def test_a_round_takes_the_time_promised(counter):
    setup = nv_bench(counter)
    with setup.connect() as connection:
        start_s = connection.bench.clock.now_s()
        reading = connection.bench.measure(Direction(1), 0.3)
        spent_s = connection.bench.clock.now_s() - start_s
    assert spent_s == pytest.approx(reading.dwell_s + setup.traits.overhead_s, rel=0.2)


@every_counter
def test_passing_faults_never_yield_a_wrong_count(counter):
    with nv_bench(counter, faults="0.1", faulty=counter["driver"]).connect() as connection:
        for step in range(15):
            reading = connection.bench.measure(Direction(step), 0.1)
            first, second = (exposure.counts for exposure in list(connection.mock.log)[-2:])
            # The shots change gates halfway through a round.
            assert reading.counts == (first[0] + second[1], first[1] + second[0])
    assert connection.bench.faults


@pytest.mark.parametrize("counter", [TAGGER, CARD], ids=["TimeTagger", "NI-DAQmx"])
def test_a_missed_gate_is_noticed(counter, monkeypatch):
    with nv_bench(counter).connect() as connection:
        physics, cycles = connection.mock.physics, connection.mock.physics.cycles
        monkeypatch.setattr(physics, "cycles", lambda *span_s: max(0, cycles(*span_s) - 1))
        with pytest.raises(InstrumentError, match=r"input . had \d+ gates in \d+ cycles"):
            connection.bench.measure(Direction(1), 0.1)


@every_counter
def test_plain_and_gated_counts_follow_each_other(counter):
    with nv_bench(counter).connect() as connection:
        for _ in range(2):
            rate_hz = connection.bench.attempt(lambda apparatus: apparatus.count_rate_hz(0.1))
            assert rate_hz == pytest.approx(connection.mock.log[-1].counts[0] / 0.1)
            assert rate_hz > 5e4
            assert min(connection.bench.measure(Direction(1), 0.1).counts) > 0


@pytest.mark.parametrize(
    ("counter", "message"),
    [
        (CARD | {"gate_channels": []}, r"gate_channels = \[first, second\]"),
        (CARD | {"gate_channels": [0, 8]}, "input 8 is used twice"),
        (TAGGER | {"gate_channels": [2, -2]}, "no input -2"),
        (TAGGER | {"herald": 4, "coincidence_window": "2 ns"}, "no herald"),
    ],
)
def test_impossible_wiring_is_refused(counter, message):
    with pytest.raises(ValueError, match=message):
        nv_bench(counter)
