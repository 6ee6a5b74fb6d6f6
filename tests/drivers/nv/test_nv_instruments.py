"""The SG380, the Pulse Streamer and the SR400's gates. Only mocks of our own are contacted."""

import itertools
import socket
import sys
from contextlib import ExitStack

import pulsestreamer
import pytest
from pymeasure.test import expected_protocol
from pyvisa.constants import ControlFlow

from labseq.drivers.counters.gated import GatedTally, Gates
from labseq.drivers.counters.sr400 import SR400
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.nv import streamer_client
from labseq.drivers.nv.sg380 import SG380
from labseq.drivers.station import Station
from labseq.mock_instruments.nv.loopback import own_address
from labseq.mock_instruments.nv.pulse_streamer import PulseStreamerEmulator
from labseq.mock_instruments.nv.sg380 import SG380Emulator
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.setup import Setup, serve, shipped_text

STREAMER, SOURCE = "192.0.2.8", "TCPIP::192.0.2.7::5025::SOCKET"
SETTINGS = ["FREQ 2870123456", "AMPR -12.50", "TYPE 6", "QFNC 5", "MODL 1"]
PREPARE = [("LERR?", "111"), ("LERR?", "0"), ("OPTN? 3", "1"), *((s, None) for s in SETTINGS)]


def connect(old="", new="", **mock):
    text = shipped_text("mock-nv").replace(old, new)
    return Setup("edited", text=text, mock=mock, fast=True).connect()


def test_the_frequency_goes_to_the_hertz_and_the_level_is_read_before_the_output_is_on():
    switch_on = [("LERR?", "0"), ("AMPR?", "-12.50"), ("ENBR 1", None)]
    read_back = [(f"{each[:4]}?", each[5:]) for each in [*SETTINGS, "ENBR 1"]]
    with expected_protocol(SG380, [*PREPARE, *switch_on, *read_back]) as source:
        source.switch_on(2_870_123_456, -12.5)


@pytest.mark.parametrize(
    ("ending", "message"),
    [([("LERR?", "10")], "error 10"), ([("LERR?", "0"), ("AMPR?", "5.00")], "AMPR is 5.00")],
)
def test_the_output_stays_off_if_a_setting_did_not_take(ending, message):
    with (
        expected_protocol(SG380, [*PREPARE, *ending]) as source,
        pytest.raises(InstrumentError, match=message),
    ):
        source.switch_on(2_870_123_456, -12.5)


def test_a_late_zero_does_not_pass_for_an_output_that_is_off(monkeypatch):
    monkeypatch.setattr(SG380, "_markers", itertools.count(123))
    exchanges = [("ENBR 0", None), ("PHAS 123", None), ("PHAS?", "0"), (None, "123.0")]
    with (
        expected_protocol(SG380, [*exchanges, ("ENBR?", "1")]) as source,
        pytest.raises(InstrumentError, match="ENBR is 1"),
    ):
        source.switch_off()


def test_a_source_without_iq_inputs_is_refused(monkeypatch):
    monkeypatch.setattr(SG380Emulator, "has_iq", False)
    with pytest.raises(InstrumentError, match=r"SG380 at .* lacks option 3"), connect():
        pass


def test_a_frequency_beyond_the_model_names_the_source():
    text = shipped_text("mock-nv").replace("2.8 GHz", "5 GHz")
    with pytest.raises(ValueError, match=r"SG380 at .* within 400 to 4050 MHz"):
        Setup("edited", text=text)
    unlimited = Setup("edited", text=text.replace("frequency_limits", "# "), fast=True)
    with pytest.raises(InstrumentError, match=r"SG380 at .*SG384.*refused"), unlimited.connect():
        pass


@pytest.mark.parametrize(("old", "new"), [('"-10 dBm"', '"12 dBm"'), ('"2.8 GHz"', '"100 MHz"')])
def test_a_carrier_that_the_modulator_may_not_take_loads_with_a_warning(old, new, caplog):
    text = shipped_text("mock-nv").replace('"0 dBm"', '"16 dBm"').replace("frequency_limits", "# ")
    assert Setup("edited", text=text).file.axis.playable("frequency")[0] == 400e6
    assert caplog.text == ""
    Setup("edited", text=text.replace(old, new))
    assert "may not modulate below 400 MHz or above 10 dBm" in caplog.text


def test_on_rs_232_the_sg380_gets_its_baud_rate_and_a_handshake(monkeypatch):
    lines, link = [], Station.link

    def noted(self, driver, **options):
        lines.append(options["asrl"])
        return link(self, driver, **options)

    monkeypatch.setattr(Station, "link", noted)
    with connect(f'"{SOURCE}"', '"ASRL4::INSTR"\nbaud_rate = 115200'):
        assert lines[-1] == {"baud_rate": 115200, "flow_control": ControlFlow.rts_cts}


def test_a_square_wave_left_on_the_laser_is_ended():
    with connect() as connection:
        connection.mock.emulators[STREAMER].square_waves = 1
        connection.bench.distrust()
        connection.bench.set_up()
    assert connection.mock.physics.bursts[-1].steps[0].mask == 0


def test_a_level_raised_between_rounds_never_reaches_the_spin():
    with connect() as connection:
        connection.mock.emulators[SOURCE].handle(b"AMPR 10\n")
        connection.bench.measure(Direction(0), 0.1)
        assert "AMPR is 10.00" in connection.bench.faults[0]
        played = [burst for burst in connection.mock.physics.bursts if len(burst.steps) > 1]
        assert {burst.carrier.power_dbm for burst in played} == {-10}


def test_the_sr400_gets_a_trigger_more_than_gates_and_returns_to_its_clock():
    def fetched(request, *counts):
        first, *rest = *counts, "6", "2E-3"
        return [(request, first), *((None, reply) for reply in rest)]

    exchanges = [
        ("CR;CI1,1;CI2,3;GM0,1;GM1,1;TS0;TL1.000", None),
        ("GD0,2014E-9;GW0,300E-9", None),
        ("GD1,6630E-9;GW1,300E-9", None),
        ("CR;CP2,2E4;NP1;CS;SS", "0"),
        *fetched("QA1;QB1;SS;DT", "600", "450"),
        ("CR;CI1,2;CI2,0;GM0,0;GM1,0", None),
        ("CR;CP2,1E6;NP1;CS;SS", "0"),
        *fetched("QA1;SS;DT", "9000"),
    ]
    played, gates = [], Gates(1e-5, (2014e-9, 6630e-9), 300e-9)
    with expected_protocol(SR400, exchanges, detectors=1, clock=Timeline(simulated=True)) as sr400:
        assert sr400.count_gated(gates, 20_100, played.append) == GatedTally(20_000, (600, 450))
        assert sr400.count(0.1).counts == (9000,)
    assert played == [20_001]


def test_the_sr400_counts_just_the_cycles_reported():
    with connect() as connection:
        for dwell_s in (0, 0.0123, 0.25, 4.6, 700):
            connection.mock.log.clear()
            reading = connection.bench.measure(Direction(0), dwell_s)
            cycles = sum(
                connection.mock.physics.cycles(each.start_s, each.start_s + each.dwell_s)
                for each in connection.mock.log
            )
            assert reading.dwell_s == pytest.approx(cycles * 9232e-9, rel=1e-9)
        assert connection.bench.faults == []


def test_an_sr400_that_sees_no_trigger_says_so():
    with connect('"1 V"', '"-1 V"') as connection, pytest.raises(InstrumentError, match="TRIG"):
        connection.bench.measure(Direction(0), 0.01)


@pytest.mark.parametrize(
    "address",
    ["pulsestreamer", "00:26:32:f0:3b:1b", "192.0.2", "255.255.255.255", "0.0.0.0", "239.1.1.1"],
)
def test_only_one_devices_ip_address_is_accepted(address):
    with pytest.raises(ValueError, match="not one device's IP address"):
        Setup("edited", text=shipped_text("mock-nv").replace(STREAMER, address))


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pulsestreamer", None)
    with pytest.raises(InstrumentError, match=r"\.\[nv\]"), connect():
        pass


def test_the_client_is_silent_and_reaches_only_its_address_each_time_with_a_time_out(
    monkeypatch, capsys
):
    reached, real_connect = [], socket.socket.connect

    def noted(self, address):
        reached.append((*address, self.gettimeout()))
        return real_connect(self, address)

    monkeypatch.setattr(socket.socket, "sendto", lambda *_: pytest.fail("a datagram was sent"))
    with socket.create_server(("127.0.0.1", 0)) as proxy, connect() as connection:
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setattr(socket.socket, "connect", noted)
        connection.bench.distrust()
        connection.bench.measure(Direction(0), 0.1)
    visa_ports = {int(port.resource.split("::")[2]) for port in connection.mock.ports.values()}
    own = connection.mock.addresses[STREAMER]
    assert {each for each in reached if each[1] not in visa_ports} == {
        (own, 8050, 5.0),
        (own, 21328, 10.0),
    }
    assert capsys.readouterr().out == ""


def test_a_streamer_that_never_answers_times_out():
    def listen_only(client):
        while client.recv(4096):
            pass

    with own_address({8050: listen_only}) as address, pytest.raises(TimeoutError):
        streamer_client.Client(address, timeout_s=0.05)


@pytest.mark.parametrize("fault", ["no_reply", "half_reply", "garbage", "disconnect", "reset"])
def test_a_lasting_fault_names_the_streamer(fault):
    with (
        pytest.raises(InstrumentError, match="PulseStreamer at 192"),
        connect(lasting=fault, faulty="PulseStreamer") as connection,
    ):
        connection.bench.measure(Direction(0), 0.01)


def test_a_streamer_left_waiting_for_a_trigger_is_set_up_again():
    with connect() as connection:
        connection.mock.emulators[STREAMER].trigger_start = 2
        assert min(connection.bench.measure(Direction(0), 0.1).counts) > 100
        assert "never ended" in connection.bench.faults[0]


def test_old_firmware_gets_the_same_sequence_by_json(monkeypatch):
    def reading():
        with connect() as connection:
            return connection.bench.measure(Direction(1), 0.1)

    binary = reading()
    monkeypatch.setattr(PulseStreamerEmulator, "firmware", "1.0.0")
    monkeypatch.setattr(PulseStreamerEmulator, "_upload", None)
    assert reading() == binary


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS has one loopback address")
def test_mocks_with_one_seed_stand_side_by_side():
    with ExitStack() as stack:
        connections = [stack.enter_context(connect()) for _ in range(3)]
        assert len({each.mock.addresses[STREAMER] for each in connections}) == 3
        assert len({each.bench.measure(Direction(1), 0.1) for each in connections}) == 1


def test_a_served_bench_is_driven_as_a_real_one_and_by_the_stock_client(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with serve("mock-nv", pty=False) as (text, mock):
        with Setup("served", text=text).connect() as connection:
            assert min(connection.bench.measure(Direction(0), 0.05).counts) > 50
        stock = pulsestreamer.PulseStreamer(mock.addresses[STREAMER])
        sequence = stock.createSequence()
        sequence.setDigital(0, [(100, 1), (21, 0)])
        sequence.setAnalog(1, [(121, 0.25)])
        stock.stream(sequence)
        assert stock.isStreaming()
        steps = mock.physics.bursts[-2].steps
    assert [(step.length_ns, step.mask) for step in steps] == [(100, 1), (28, 0)]
    assert steps[0].analog_v == pytest.approx((0, 0.25), abs=2e-4)
