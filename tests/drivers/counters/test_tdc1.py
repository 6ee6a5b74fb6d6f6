import pytest
from counter_bench import ACROSS, bench, bench_text, talk_to
from pymeasure.test import expected_protocol

from labseq.drivers.counters.base import Tally
from labseq.drivers.counters.tdc1 import TDC1
from labseq.drivers.interfaces import InstrumentError
from labseq.mock_instruments.ports import HAS_PTY
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.setup import serve

SINGLES = {"driver": "TDC1", "resource": "ASRL5::INSTR"}
HERALDED = SINGLES | {"herald": 1, "coincidence_window": "2 ns"}
GATE = ("time 100;time?", "100")


def counter(*exchanges, **options):
    return expected_protocol(TDC1, exchanges, clock=Timeline(simulated=True), **options)


@pytest.mark.parametrize("marker", ["-25534\r", "40002"])
def test_set_up_reads_past_late_replies_and_acknowledgements_to_a_signed_marker(marker):
    with counter(
        ("abort;pairs;NEG -0.400", None),
        ("time 40002;time?", "1 2 3 4 5 6 7 8"),
        *((None, line) for line in ("-25535", "", "OK", marker)),
        ("*IDN?", "TDC1 v1\r"),
    ) as tdc1:
        assert tdc1.set_up("NEG -0.400", attempt=2) == "TDC1 v1"


def test_another_instrument_is_refused():
    with (
        counter(("abort;pairs;TTL", None), ("time 40000;time?", "40000"), ("*IDN?", "X")) as tdc1,
        pytest.raises(InstrumentError, match="calls itself 'X'"),
    ):
        tdc1.set_up("TTL")


@pytest.mark.parametrize(
    ("inputs", "herald", "tally"),
    [
        ((3, 4), None, Tally(0.1, (300, 400))),
        ((2,), None, Tally(0.1, (200,))),
        ((3, 4), 1, Tally(0.1, (13, 14), (300, 400), 100)),
        ((4, 3), 2, Tally(0.1, (24, 23), (400, 300), 200)),
        ((1, 2), 4, Tally(0.1, (14, 24), (100, 200), 400)),
    ],
)
def test_the_fields_of_a_reply(inputs, herald, tally):
    reply = ("counts?", "  100 200\t300   400 13 14 23 24\r")
    with counter(GATE, reply, reply, inputs=inputs, herald=herald) as tdc1:
        assert tdc1.count(0.1) == tdc1.count(0.1004) == tally


def test_a_long_dwell_is_summed():
    reply = ("counts?", "9 0 5 4 2 1 0 0")
    with counter(("time 1500;time?", "1500"), reply, reply, herald=1) as tdc1:
        assert tdc1.count(3) == Tally(3, (4, 2), (10, 8), 18)


@pytest.mark.parametrize(
    "reply",
    ["1 2 3 4", "100", "", "1 2 3 4 5 6 7 8 9", "1 2 -3 4 5 6 7 8", "0 0 4294967295 0 " * 2],
)
def test_a_doubtful_count_raises(reply):
    with counter(GATE, ("counts?", reply)) as tdc1, pytest.raises(InstrumentError):
        tdc1.count(0.1)


def test_a_pair_that_it_cannot_count_is_refused():
    with pytest.raises(ValueError, match="no coincidences between inputs 1 and 2; put the herald"):
        bench(HERALDED | {"channels": [2, 3]})


@pytest.mark.parametrize(
    ("keys", "counts"),
    [({}, True), ({"pulses": "NIM"}, False), ({"threshold": 1}, True), ({"threshold": -1}, False)],
)
def test_the_level_must_suit_the_pulses(keys, counts):
    with bench(SINGLES | keys).connect() as connection:
        assert any(connection.bench.measure(ACROSS, 0.1).counts) == counts


def test_the_emulator_has_the_instruments_habits():
    ask = talk_to(HERALDED)
    assert ask(b"\r\nTIME 65535;time?\n") == b"-1\r\n"
    assert ask(b"time 65536;time 100;mode?;time?\r\n") == b"0\r\n100\r\n"
    assert ask(b"counts?\n") == b"0 0 0 0\r\n"  # it wakes up expecting NIM pulses
    assert ask(b"TTL;pairs;counts?\n", wait_s=0.09) == b""
    assert [int(field) > 0 for field in ask(b"").split()[:6]] == [1, 0, 1, 0, 1, 0]


@pytest.mark.skipif(not HAS_PTY, reason="the client needs a serial port")
@pytest.mark.filterwarnings("ignore")
def test_the_vendors_client_reads_the_emulator(tmp_path):
    client = pytest.importorskip("S15lib.instruments", reason="pip install --no-deps s15lib psutil")
    path = tmp_path / "bench.toml"
    path.write_text(bench_text(HERALDED, mock={"phase": 1.5}), encoding="utf-8")
    with serve(path) as (_, mock):
        tdc1 = client.TimestampTDC1(mock.ports[SINGLES["resource"]].path, level="TTL")
        tdc1._com.timeout = 30
        assert (tdc1.mode, tdc1.int_time) == ("singles", 1000)
        # It allows a reply only 0.1 s, which a busy computer can miss.
        tdc1._com.inWaiting = lambda: setattr(tdc1._com, "timeout", 30) or 1
        herald, _, plus, minus, *pairs = tdc1.get_counts_and_coincidences(0.05)
        tdc1._com.close()
    (exposure,) = mock.log
    assert (herald, (plus, minus)) == (exposure.heralds, exposure.singles)
    assert pairs == [*exposure.counts, 0, 0]
