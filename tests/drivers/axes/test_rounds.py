"""What a round reports beside its counts."""

import math

import pytest
from plain import exact_text

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.sr400 import SR400Driver
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.procedures.setup import Setup

pytestmark = pytest.mark.usefixtures("exact_benches")

WAVEPLATE = exact_text("mock-waveplate")


def declared(**keys):
    return SR400Driver(driver="SR400", resource="GPIB0::23::INSTR", **keys)


def test_one_detector_counts_in_abba_order():
    setup = Setup("edited", text=WAVEPLATE.replace("detectors = 2", "detectors = 1"), fast=True)
    with setup.connect() as connection:
        reading = connection.bench.measure(Direction(1), 0.2)
    a, b, c, d = connection.mock.log
    azimuths = [exposure.azimuth_rad for exposure in (a, b, c, d)]
    assert azimuths == pytest.approx([1, 1 + math.pi, 1 + math.pi, 1], abs=0.001)
    assert reading.counts == (a.counts[0] + d.counts[0], b.counts[0] + c.counts[0])
    assert (reading.dwell_s, reading.moves) == (0.2, 3)
    assert (setup.traits.balanced, setup.traits.simultaneous) == (True, False)


def test_declared_dark_counts_are_those_of_a_blocked_beam():
    with Setup("mock-waveplate", fast=True, mock={"blocked": "true"}).connect() as connection:
        reading = connection.bench.measure(Direction(0), 400)
    assert reading.background == pytest.approx((10_000, 10_000), rel=1e-3)
    assert reading.counts == pytest.approx(reading.background, abs=4 * 100)


def test_the_live_fraction_undoes_the_dead_time():
    mock = {"imbalance": "1", "visibility": "0", "dark_plus": "0"}
    text = WAVEPLATE.replace("22 ns", "100 us")
    with Setup("edited", text=text, fast=True, mock=mock).connect() as connection:
        reading = connection.bench.measure(Direction(0), 100)
    assert reading.live_fraction[0] == pytest.approx(0.8, abs=0.002)
    assert reading.counts[0] / reading.live_fraction[0] == pytest.approx(250_000, abs=4 * 560)


def test_accidentals_come_from_the_singles():
    tally = Tally(2.0, (50, 60), singles=(40_000, 20_000), heralds=100_000)
    driver = declared(coincidence_window="2 ns", dark_rate=100)
    assert [driver.background(tally, port) for port in (0, 1)] == pytest.approx([4, 2])


def test_an_impossible_dead_time_is_reported():
    with pytest.raises(InstrumentError, match="dead_time"):
        declared(dead_time="1 ms").live_fraction(Tally(1.0, (5000, 0)), 0)


def test_a_dwell_that_is_no_number_is_refused():
    with (
        Setup("mock-waveplate", fast=True).connect() as connection,
        pytest.raises(ValueError, match="finite"),
    ):
        connection.bench.measure(Direction(0), math.nan)
