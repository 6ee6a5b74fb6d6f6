import math

import pytest
from counter_bench import ACROSS, bench, emulator, talk_to
from pymeasure.test import expected_protocol

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.keysight import Keysight53200
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.mock_instruments.timeline import Timeline

COUNTER = {"driver": "53220A", "resource": "TCPIP::192.0.2.7::5025::SOCKET"}
FINE = '+0,"No error"'


def counter(*exchanges, **options):
    return expected_protocol(Keysight53200, exchanges, clock=Timeline(simulated=True), **options)


def gate(channel, seconds, reply, level="1.0000"):
    start = f"CONF:TOT:TIM {seconds},(@{channel});:INP{channel}:SLOP POS;:INP{channel}:LEV {level}"
    return (f"{start};:INIT;:SYST:ERR?", FINE), (f"FETC?;:INP{channel}:IMP?;:SYST:ERR?", reply)


def counted(count):
    return f"{count};+5.00000000000000E+001;{FINE}"


def test_late_replies_are_read_past_even_those_of_an_earlier_set_up():
    with counter(
        ("ABOR;*ESE 3;*ESE?;*IDN?", counted("+3.00000000000000E+000")),
        (None, "+2;Agilent Technologies,53230A,old,1"),
        (None, "+3;Keysight Technologies,53230A,1,1"),
    ) as keysight:
        assert keysight.synchronise(attempt=2) == "Keysight Technologies,53230A,1,1"


def test_set_up_replaces_the_default_input_and_the_time_out_that_survives_a_reset():
    request = "*RST;*CLS;:SYST:TIM 2000;:INP2:IMP 50;:INP2:COUP DC;:SYST:ERR?"
    with counter((request, FINE), levels_v={2: 1}) as keysight:
        keysight.set_up(falling=False)


def test_two_channels_are_counted_abba_with_the_threshold_sent_after_each_conf():
    with counter(
        *gate(2, "0.05000", counted("+1.21510000000000E+004"), "-0.5000"),
        *gate(1, "0.05000", counted(1)),
        *gate(1, "0.05000", counted(2)),
        *gate(2, "0.05000", counted(9), "-0.5000"),
        levels_v={2: -0.5, 1: 1},
    ) as keysight:
        assert keysight.count(0.100003) == Tally(0.1, (12160, 3))


def test_a_dwell_beyond_the_longest_gate_is_summed():
    with counter(*gate(1, "750.00000", counted(7)) * 2, levels_v={1: 1}) as keysight:
        assert keysight.count(1500) == Tally(1500, (14,))


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (counted("+9.91000000000000E+037"), "timed out"),
        (counted("+9.90000000000000E+037"), "overflowed"),
        (counted("+1.25E+000"), "no count"),
        (counted("-1"), "no count"),
        (counted("nan"), "no count"),
        (f"5;+1.0E+006;{FINE}", "reset"),
        ('+5.0E+001;-230,"Data corrupt or stale"', "stale"),
        ('5;50;-221,"Settings conflict; gate"', "Settings conflict"),
        (FINE, "reports"),
    ],
)
def test_a_doubtful_count_raises(reply, message):
    with (
        counter(*gate(1, "0.10000", reply), levels_v={1: 1}) as keysight,
        pytest.raises(InstrumentError, match=message),
    ):
        keysight.count(0.1)


def test_the_bench_says_that_it_counts_in_turn():
    traits = bench(COUNTER).traits
    assert (traits.simultaneous, traits.dwell_factor, traits.balanced) == (False, 2, False)


def test_a_steady_drift_of_the_source_cancels():
    with bench(COUNTER, rate=1e6, brightness_drift="-20 %/s").connect() as connection:
        plus, minus = connection.bench.measure(Direction(math.pi / 2), 1).counts
    assert abs(plus - minus) < 4 * math.sqrt(plus + minus)  # counted AB, 100,000 apart


def test_closing_ends_a_count_that_is_under_way():
    def fail():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), bench(COUNTER).connect() as connection:
        connection.mock.timeline.at(2, fail)
        connection.bench.measure(ACROSS, 100)
    assert emulator(connection, COUNTER).running is None


@pytest.mark.parametrize(("model", "errors"), [("53220A", b"-222"), ("53230A", b"+0")])
def test_the_emulator_has_the_instruments_habits(model, errors):
    ask = talk_to(COUNTER | {"driver": model})
    assert ask(b"CONF:TOT:TIM 1E-5, (@1);:SYST:ERR?\n").startswith(errors)
    assert ask(b"*IDN?\n").startswith(f"Agilent Technologies,{model},".encode())
    ask(b"*RST\n*CLS\nCONF:TOT:TIM 0.1,(@1)\nINP1:IMP 50\nINP1:COUP DC\nINP1:LEV 1.0\n")
    reading = ask(b"READ?\n")
    assert reading.endswith(b"E+002\n")
    assert ask(b"FETC?\n") == reading
    assert float(ask(b"MEAS:TOT:TIM? 0.1,(@1)\n")) == 0  # the threshold is lost
    assert ask(b"NONSENSE\nSYST:ERR?\n") == b'-113,"Undefined header"\n'
