"""What holds for every counter, beyond the contract of all drivers."""

import math
from pkgutil import resolve_name

import pytest
from counter_bench import ACROSS, bench

from labseq.drivers.clock import StoppableClock
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.registry import DRIVERS
from labseq.procedures.setup import Interrupted

NAMES = [name for name, path in DRIVERS.items() if issubclass(resolve_name(path), CounterDriver)]
COUNTERS = [{"driver": name, "resource": "Dev1"} for name in NAMES]
HERALDED = [
    {"driver": name, "resource": "Dev1", "herald": 1, "channels": [3, 4]}
    | {"coincidence_window": "4 ns"}
    for name in ("TDC1", "TimeTagger")
]


def each_of(counters):
    return pytest.mark.parametrize("counter", counters, ids=lambda counter: counter["driver"])


@each_of(COUNTERS)
@pytest.mark.parametrize("detectors", [1, 2])
def test_any_dwell_is_met_and_reported_as_really_counted(counter, detectors):
    setup = bench(counter | {"detectors": detectors}, rate=100)
    with setup.connect() as connection:
        for dwell_s in (1e-9, 0.01234, 2.5, 70.001):
            connection.mock.log.clear()
            reading = connection.bench.measure(ACROSS, dwell_s)
            counted_s = math.fsum(exposure.dwell_s for exposure in connection.mock.log)
            assert reading.dwell_s * setup.traits.dwell_factor == pytest.approx(counted_s)
            assert sum(reading.counts) == sum(sum(each.counts) for each in connection.mock.log)
            assert reading.dwell_s > 0
            assert reading.dwell_s == pytest.approx(dwell_s, rel=0.1, abs=0.003)


@each_of(COUNTERS)
def test_a_long_dwell_is_given_up_within_a_fifth_of_a_second(counter, monkeypatch):
    def as_in_real_time(timeline, should_stop, glance_s):
        return StoppableClock(timeline, should_stop)

    monkeypatch.setattr("labseq.procedures.mock_station.StoppableClock", as_in_real_time)
    stop = []
    with bench(counter).connect(lambda: bool(stop)) as connection:
        timeline = connection.mock.timeline
        timeline.at(timeline.now_s() + 3, lambda: stop.append(timeline.now_s()))
        with pytest.raises(Interrupted):
            connection.bench.measure(ACROSS, 500)
        assert timeline.now_s() - stop[0] < 0.2
        stop.clear()  # and what the instrument still owes is not taken for the next count
        reading = connection.bench.measure(ACROSS, 0.1)
    assert sum(reading.counts) == pytest.approx(500, abs=5 * math.sqrt(500))


@each_of([counter for counter in COUNTERS if counter["driver"] != "NI-DAQmx"])  # it has no code
def test_an_overflow_is_never_a_count(counter):
    with (
        bench(counter, lasting="overflow").connect() as connection,
        pytest.raises(InstrumentError, match="overflowed"),
    ):
        connection.bench.measure(ACROSS, 0.1)


@each_of(COUNTERS)
@pytest.mark.parametrize("fault", ["no_reply", "reset", "disconnect"])
def test_a_lasting_fault_ends_in_bounded_time(counter, fault):
    setup = bench(counter, lasting=fault, lasting_time=1, faulty=counter["driver"])
    with setup.connect() as connection:
        connection.bench.clock.sleep(1)
        with pytest.raises(InstrumentError, match=f"The {counter['driver']} at Dev1 failed"):
            connection.bench.measure(ACROSS, 0.1)
        assert connection.bench.clock.now_s() < 30


@each_of(COUNTERS)
def test_a_reset_at_any_moment_yields_no_false_count(counter):
    with bench(counter).connect() as connection:
        timeline, instrument = connection.mock.timeline, connection.mock.emulators["Dev1"]
        for step in range(40):
            connection.bench.measure(ACROSS, 0.02)
            timeline.at(timeline.now_s() + step * 0.002, instrument.reset)
            reading = connection.bench.measure(ACROSS, 0.02)
            assert min(reading.counts) > 0  # of about 50
            assert sum(reading.counts) == pytest.approx(100, abs=50)
            timeline.sleep(0.1)
    assert connection.bench.faults


@each_of(HERALDED)
def test_accidentals_follow_from_the_singles_and_the_window(counter):
    """With the state on "+", all that "-" counts is accidental."""
    setup = bench(counter, phase=1.5, rate=1e5, dark_minus=1e5, coincidence_window="4 ns")
    with setup.connect() as connection:
        reading = connection.bench.measure(ACROSS, 5)
    assert reading.background[1] == pytest.approx(5 * 1e5 * 5e5 * 4e-9, rel=0.01)
    assert reading.counts[1] == pytest.approx(reading.background[1], abs=4 * math.sqrt(1000))
    assert reading.counts[0] == sum(exposure.counts[0] for exposure in connection.mock.log)


@each_of(HERALDED)
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coincidence_window": 0}, "without a coincidence_window"),
        ({"herald": 3}, "input 3 is used twice"),
        ({"channels": 3}, "input 3 is used twice"),
        ({"channels": [3, 99]}, "has no input 99"),
        ({"herald": True}, "herald is True"),
    ],
)
def test_impossible_wiring_is_refused(counter, keys, message):
    with pytest.raises(ValueError, match=message):
        bench(counter | keys)
