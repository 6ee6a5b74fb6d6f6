"""The emulators, spoken to without labseq's drivers."""

import math

import pytest

from labseq.mock_instruments.ports import HAS_PTY
from labseq.procedures.setup import Setup, serve, shipped_text

ELL14, SR400 = "ASRL3::INSTR", "GPIB0::23::INSTR"


class Wire:
    def __init__(self, resource, **options):
        self.mock = Setup("mock-waveplate", fast=True, **options).new_mock()
        self.emulator = self.mock.emulators[resource]
        self.emulator.transmit = self.hear

    def hear(self, data):
        self.heard += data
        self.last_heard_s = self.mock.timeline.now_s()

    def ask(self, request, wait_s=0.5):
        self.heard = b""
        self.emulator.receive(request)
        self.mock.timeline.sleep(wait_s)
        return self.heard


@pytest.mark.skipif(not HAS_PTY, reason="the client needs a serial port")
def test_the_elliptec_package_moves_and_reads_the_ell14():
    import elliptec

    with (
        serve("mock-waveplate") as (_, mock),
        elliptec.Controller(mock.ports[ELL14].path, timeout=30) as controller,
    ):
        rotator = elliptec.Rotator(controller, address="0")
        assert rotator.set_angle(45) == pytest.approx(45, abs=0.01)
        assert rotator.get_angle() == pytest.approx(45, abs=0.01)
        true_rad = mock.physics.actuators["axis"].at(math.inf)
    assert math.degrees(true_rad) == pytest.approx(45, abs=0.01)


def test_a_45_degree_move_takes_130_ms():
    wire = Wire(ELL14)
    assert int(wire.ask(b"0ma00004600")[3:], 16) == pytest.approx(0x4600, abs=2)
    assert wire.last_heard_s == pytest.approx(0.13, abs=0.001)


def test_the_ell14_frames_requests_without_terminators():
    wire = Wire(ELL14)
    assert wire.ask(b"0g") == b""
    assert wire.ask(b"p\r\n1gp0ma00\r0gv") == b"0PO00000000\r\n0GV64\r\n"


def test_an_ell14_error_stays_until_it_is_read():
    wire = Wire(ELL14)
    assert wire.ask(b"0zz0gs0gs") == b"0GS03\r\n0GS03\r\n0GS00\r\n"


def test_the_ell14_answers_from_its_new_address():
    assert Wire(ELL14).ask(b"0caB0gsBgs") == b"BGS00\r\nBGS00\r\n"


def test_the_ell14_stalls_when_slow_and_overheats_without_rest():
    assert Wire(ELL14).ask(b"0sv140mr00004600") == b"0GS00\r\n0GS02\r\n"
    wire = Wire(ELL14)
    assert b"0GS08\r\n" in [wire.ask(b"0mr00011800", 0.45) for _ in range(20)]


def test_the_sr400_keeps_one_digit_of_a_preset():
    assert Wire(SR400).ask(b"CP2,12;cp 2\rCP2,2.9E6;CP2\n") == b"1E1\r\n2E6\r\n"


def test_the_sr400_self_test_counts_its_own_clock():
    wire = Wire(SR400)
    assert wire.ask(b"CI0,0;CP2,1E6;CR;CS;QA\r") == b"-1\r\n"
    assert wire.ask(b"QA;QA;SS;SS\r") == b"1000000\r\n1000000\r\n6\r\n0\r\n"


def test_the_sr400_drops_the_rest_of_a_bad_line():
    assert Wire(SR400).ask(b"*IDN?;CM\rNP 2001;CM\rSS7;SS7\r") == b"1\r\n0\r\n"


def test_a_new_preset_discards_the_count_under_way():
    wire = Wire(SR400)
    wire.ask(b"CS\r")
    wire.ask(b"CP2,1E6\r", 2)
    assert wire.ask(b"QA;NN\r") == b"-1\r\n0\r\n"


def test_on_rs232_the_sr400_ends_with_cr_and_dawdles_until_told():
    wire = Wire("COM4", text=shipped_text("mock-waveplate").replace(SR400, "COM4"))
    assert wire.ask(b"CP2\r") == b"1E7\r"
    assert wire.last_heard_s > 4 * 0.0198
    wire.ask(b"SW0;CP2\r")
    assert wire.last_heard_s - 0.5 < 0.02


def test_a_late_reply_becomes_the_answer_to_the_next_query():
    wire = Wire(SR400, mock={"late_reply": "1"})
    assert wire.ask(b"CP2\r", 1) == b""
    assert wire.ask(b"NP\r", 10) == b"1E7\r\n1\r\n"
