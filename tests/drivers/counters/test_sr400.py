import numpy as np
import pytest
from pymeasure.test import expected_protocol

from labseq.drivers.counters.sr400 import SR400, Scan
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.setup import Setup, shipped_text

START = ("CR;CP2,1E6;NP1;CS;SS", "0")
FETCH = "QA1;QB1;SS;DT"


def answered(request, *replies):
    return [(request, replies[0]), *((None, reply) for reply in replies[1:])]


def counter(*exchanges, **options):
    return expected_protocol(SR400, exchanges, clock=Timeline(simulated=True), **options)


def test_set_up_on_rs232():
    with counter(
        ("SW0", None),
        ("SS", "129"),
        ("CM0;CI0,1;CI1,2;CI2,0;GM0,0;GM1,0;NE0;DT2E-3", None),
        ("DM0,0;DS0,1;DL0,-0.0500", None),
        ("DM1,0;DS1,1;DL1,-0.0602", None),
        *answered("SS;DT", "0", "2E-3"),
    ) as sr400:
        sr400.set_up((-0.05, -0.0602), falling=True, serial=True)


def test_late_replies_are_read_past_even_those_of_an_earlier_set_up():
    with counter(*answered("CP1,3E9;CP1", "376", "6", "2E-3", "2E9", "?", "3E9")) as sr400:
        sr400.synchronise(attempt=2)


def test_a_repeated_dwell_is_not_sent_again_but_the_scan_is_reset():
    with counter(
        START,
        *answered(FETCH, "5012", "\n4877", "6", "2E-3"),
        ("CR;CS;SS", "0"),
        *answered(FETCH, "0", "7", "2", "0.002"),
    ) as sr400:
        assert sr400.count(0.1).counts == (5012, 4877)
        assert sr400.count(0.1).counts == (0, 7)


def test_a_dwell_of_two_digits_is_summed_from_periods():
    with counter(
        ("CR;CP2,8E6;NP2;CS;SS", "0"),
        *answered("QA1;QA2;SS;DT", "10", "20", "6", "2E-3"),
        detectors=1,
    ) as sr400:
        tally = sr400.count(1.6)
    assert (tally.dwell_s, tally.counts) == (1.6, (30,))


def test_minus_one_is_no_count():
    with counter(
        START, *answered(FETCH, "-1", "-1", "0", "2E-3"), *answered(FETCH, "5", "4", "6", "2E-3")
    ) as sr400:
        assert sr400.count(0.1).counts == (5, 4)


@pytest.mark.parametrize(
    ("replies", "message"),
    [
        (["999999999", "4", "6", "2E-3"], "overflow"),
        (["5", "4", "14", "2E-3"], "overflow"),
        (["-1", "-1", "128", "2E-3"], "refused"),  # the next poll would no longer show it
        (["5", "4", "7", "2E-3"], "panel"),
        (["5", "4", "6", "1E0"], "reset"),
        (["456", "5", "4", "6"], "out of step"),
        (["5.5"], "unexpected"),
        (["OK>5"], "unexpected"),
    ],
)
def test_a_doubtful_count_raises(replies, message):
    with (
        counter(START, *answered(FETCH, *replies)) as sr400,
        pytest.raises(InstrumentError, match=message),
    ):
        sr400.count(0.1)


def test_every_dwell_is_met_closely_with_one_digit_presets():
    for dwell_s in np.geomspace(1e-6, 8e5, 2000):
        scan = Scan.nearest(dwell_s)
        assert 1 <= scan.digit <= 9
        assert 0 <= scan.exponent <= 11
        assert abs(scan.dwell_s - dwell_s) <= min(dwell_s / 3, 0.1 * dwell_s + 0.025)


def test_the_longest_exchange_fits_the_buffers():
    periods = max(Scan.nearest(dwell_s).periods for dwell_s in range(1, 100))
    assert periods == 9
    assert len("999999999\r\n") * 2 * periods + len("255\r\n2E-3\r\n") <= 256


def test_the_counter_really_counts_for_the_dwell_reported():
    with Setup("mock-waveplate", fast=True).connect() as connection:
        for dwell_s in (1e-9, 0.0123, 0.25, 0.97, 81, 2e5):
            connection.mock.log.clear()
            reading = connection.bench.measure(Direction(0), dwell_s)
            counted_s = sum(exposure.dwell_s for exposure in connection.mock.log)
            assert reading.dwell_s == pytest.approx(counted_s, rel=1e-12)


def test_a_threshold_above_the_pulses_counts_nothing():
    text = shipped_text("mock-waveplate").replace('"100 mV"', '["100 mV", "290 mV"]')
    with Setup("edited", text=text, fast=True).connect() as connection:
        plus, minus = connection.bench.measure(Direction(0), 0.1).counts
    assert plus > 0 == minus
