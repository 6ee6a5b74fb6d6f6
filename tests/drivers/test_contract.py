"""What every driver must do. One joins by standing on a shipped bench, or one in benches/."""

import json
import math
from pathlib import Path

import pytest
from pair_benches import ANALYSER_BENCHES

from labseq.drivers.driver import drivers_in
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.registry import AXIS_KINDS, DRIVERS
from labseq.mock_instruments.emulator import WireEmulator
from labseq.procedures.setup import Interrupted, Setup

pytestmark = pytest.mark.usefixtures("exact_benches")

BENCHES = [*ANALYSER_BENCHES, *sorted(Path(__file__).with_name("benches").glob("*.toml"))]
DIRECTIONS = [Direction(azimuth) for azimuth in (0.3, 0.3, 2.4, 4.5, 6.2, 0.1)]
DWELL_S = 0.25
AIM_RAD = 0.02  # finer than any fault, coarser than any instrument's steps

every_bench = pytest.mark.parametrize("bench", BENCHES, ids=lambda bench: Path(bench).stem)


def gap_rad(a, b):
    cosine = math.cos(a.polar_rad) * math.cos(b.polar_rad) + math.sin(a.polar_rad) * math.sin(
        b.polar_rad
    ) * math.cos(a.azimuth_rad - b.azimuth_rad)
    return math.acos(max(-1, min(1, cosine)))


def was_really_counted(reading, log):
    """Whether the latest exposures, all along or against its direction, add up to the reading."""
    plus = minus = 0
    for exposure in reversed(log):
        gap = gap_rad(exposure, reading.direction)
        if AIM_RAD < gap < math.pi - AIM_RAD:
            return False
        along, against = exposure.counts if gap <= AIM_RAD else exposure.counts[::-1]
        plus, minus = plus + along, minus + against
        if (plus, minus) == reading.counts:
            return True
    return False


def readings(bench, **options):
    with Setup(bench, fast=True, **options).connect() as connection:
        return [connection.bench.measure(direction, DWELL_S) for direction in DIRECTIONS]


def test_every_driver_and_axis_kind_stands_on_a_bench():
    files = [Setup(bench).file for bench in BENCHES]
    assert {driver.driver for file in files for driver in drivers_in(file)} == set(DRIVERS)
    assert {file.axis.kind for file in files} == set(AXIS_KINDS)


@every_bench
def test_every_instrument_gives_its_identity(bench):
    setup = Setup(bench, fast=True)
    with setup.connect() as connection:
        identities = connection.bench.identities
    assert set(identities) == {driver.label for driver in drivers_in(setup.file)}
    assert all(identities.values())


@every_bench
def test_the_calibration_is_json_without_addresses(bench):
    setup = Setup(bench)
    text = json.dumps(setup.calibration, allow_nan=False)
    assert json.loads(text) == setup.calibration
    assert '"resource"' not in text


@every_bench
def test_a_reading_is_what_was_asked_and_what_was_counted(bench):
    with Setup(bench, fast=True).connect() as connection:
        for direction in DIRECTIONS:
            reading = connection.bench.measure(direction, DWELL_S)
            assert was_really_counted(reading, connection.mock.log)
            assert gap_rad(reading.direction, direction) < AIM_RAD
            assert reading.dwell_s == pytest.approx(DWELL_S, rel=0.1)
            assert [type(count) for count in reading.counts] == [int, int]
        assert connection.bench.faults == []


@every_bench
def test_the_fringe_peaks_at_the_true_phase(bench):
    with Setup(bench, fast=True, mock={"phase": "2"}).connect() as connection:
        fringe = 0
        for azimuth in (0, math.pi / 2, math.pi, 3 * math.pi / 2):
            plus, minus = connection.bench.measure(Direction(azimuth), 5).counts
            fringe += (plus - minus) * complex(math.cos(azimuth), math.sin(azimuth))
        detections = sum(sum(exposure.counts) for exposure in connection.mock.log)
    sigma_rad = math.sqrt(detections / 2) / abs(fringe)
    assert sigma_rad < 0.1
    assert math.atan2(fringe.imag, fringe.real) == pytest.approx(2, abs=4 * sigma_rad + AIM_RAD)


@every_bench
def test_a_repeated_direction_moves_nothing_and_takes_the_time_promised(bench):
    setup = Setup(bench, fast=True)
    with setup.connect() as connection:
        first = connection.bench.measure(Direction(1), 1)
        start_s = connection.bench.clock.now_s()
        second = connection.bench.measure(Direction(1), 1)
        spent_s = connection.bench.clock.now_s() - start_s
    assert first.moves >= 1
    if not setup.traits.balanced:  # one detector has to visit both sides
        assert (second.moves, second.direction) == (0, first.direction)
    promised_s = setup.traits.dwell_factor * second.dwell_s + setup.traits.overhead_s
    assert spent_s == pytest.approx(promised_s, rel=0.2)


@every_bench
def test_the_seed_decides_the_counts(bench):
    assert readings(bench, seed=1) == readings(bench, seed=1) != readings(bench, seed=2)


@pytest.mark.long
@every_bench
def test_passing_faults_never_yield_a_wrong_count(bench):
    struck = finished = 0
    for seed in range(12):
        try:
            with Setup(bench, fast=True, seed=seed, mock={"faults": "0.01"}).connect() as opened:
                for direction in DIRECTIONS:
                    reading = opened.bench.measure(direction, DWELL_S)
                    assert was_really_counted(reading, opened.mock.log), opened.mock.faults.log
        except InstrumentError:
            continue
        struck += len(opened.mock.faults.log)
        finished += 1
    assert struck > 0
    assert finished >= 11


@every_bench
@pytest.mark.parametrize("fault", ["no_reply", "garbage", "disconnect"])
def test_a_lasting_fault_names_its_instrument(bench, fault):
    setup = Setup(bench)
    emulators = setup.new_mock().emulators
    for driver in drivers_in(setup.file):
        if isinstance(emulators[driver.resource], WireEmulator):
            with pytest.raises(InstrumentError, match=f"{driver.driver} at "):
                readings(bench, mock={"lasting": fault, "faulty": driver.driver})


@every_bench
def test_a_stop_request_cuts_a_count_short(bench):
    stop = []
    with Setup(bench, fast=True).connect(lambda: bool(stop)) as connection:
        connection.mock.timeline.at(connection.bench.clock.now_s() + 1, lambda: stop.append(1))
        with pytest.raises(Interrupted):
            connection.bench.measure(Direction(1), 100)
