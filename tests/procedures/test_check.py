import math
import re
import socket

import pytest

from labseq.drivers.driver import drivers_in
from labseq.procedures.check import check
from labseq.procedures.setup import Setup, shipped_benches, shipped_text

ELL14, SR400 = "ELL14 at ASRL3::INSTR", "SR400 at GPIB0::23::INSTR"


def troubles(bench="mock-waveplate", text=None, **mock):
    report = check(Setup(bench, fast=True, mock=mock, text=text))
    found = {each.subject: f"{each.text} {each.advice}" for each in report.findings if not each.ok}
    assert report.ok == (not found)
    assert all(bool(each.advice) != each.ok for each in report.findings)
    return found


def with_mock(bench="mock-waveplate", text=None):
    setup = Setup(bench, fast=True, text=text)
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    return setup, mock


@pytest.mark.parametrize("bench", shipped_benches())
def test_a_sound_bench_passes_and_names_every_instrument(bench):
    setup = Setup(bench, fast=True)
    report = check(setup)
    assert report.ok, report
    assert report.simulated
    assert {each.label for each in drivers_in(setup.file)} < {f.subject for f in report.findings}
    assert any("and back to" in each.text for each in report.findings) == bool(setup.traits.knobs)


def test_the_rates_are_those_of_the_source():
    findings = check(Setup("mock-waveplate", fast=True)).findings
    rates = [float(f.text.split()[0].replace(",", "")) for f in findings if "port" in f.subject]
    assert rates == pytest.approx([5000 * 1.15 / 2.15 + 25, 5000 / 2.15 + 25], abs=4 * 52)


def test_the_plate_ends_where_it_stood():
    setup, mock = with_mock()
    plate = mock.physics.actuators["axis"]
    plate.ramp(0, 1.0)
    stops = re.findall(r"([0-9.]+) deg", check(setup).findings[2].text)
    assert [float(stop) for stop in stops] == pytest.approx([57.3, 62.3, 57.3], abs=0.02)
    assert plate.at(math.inf) == pytest.approx(1.0, abs=0.001)


def test_a_port_that_a_pure_state_leaves_dark_is_not_dead():
    assert troubles(phase="0", visibility="1") == {}


@pytest.mark.parametrize(
    ("mock", "subjects", "words"),
    [
        ({"blocked": "true"}, {'"+" port', '"-" port'}, "Unblock"),
        ({"dead_detector": "minus"}, {'"-" port'}, "dead"),
        ({"imbalance": "0.1"}, {'"+" port'}, "times weaker"),
        ({"rate": "3e7"}, {'"+" port', '"-" port'}, "saturated"),
        ({"lasting": "overflow"}, {SR400}, "Attenuate"),
        ({"lasting": "stall"}, {ELL14}, "turns freely"),
        ({"lasting": "no_reply"}, {ELL14, SR400}, "No reply. Check"),
        ({"lasting": "garbage", "faulty": "ELL14"}, {ELL14}, "baud rate"),
        ({"misposition": "0.4"}, {"bench"}, "repeated"),
    ],
)
def test_trouble_is_traced_to_its_source(mock, subjects, words):
    found = troubles(**mock)
    assert set(found) == subjects
    assert all(words in text for text in found.values())


def test_saturation_is_suspected_without_a_declared_dead_time():
    text = shipped_text("mock-waveplate").replace('dead_time = "22 ns"', "", 1)
    assert "declare dead_time" in troubles(text=text, rate="3e7")['"+" port']


def test_a_wrong_terminator_is_named_and_hides_no_other_instrument():
    setup, mock = with_mock()
    bus = mock.emulators["ASRL3::INSTR"]
    reply = bus.reply
    bus.reply = lambda data: reply(data.replace(b"\r\n", b"\n"))
    rotator, counter = check(setup).findings
    assert (rotator.ok, counter.ok) == (False, True)
    assert "terminator" in rotator.advice


def test_the_microwaves_stay_off_while_the_sequencer_does_not_answer():
    setup = Setup("mock-nv", fast=True, mock={"lasting": "disconnect", "faulty": "PulseStreamer"})
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    source, sequencer, counter = check(setup).findings[:3]
    assert (source.ok, sequencer.ok, counter.ok) == (True, False, True)
    assert mock.emulators[setup.file.axis.source.resource].highest_dbm == -math.inf


def test_a_real_bench_that_is_silent_or_lacks_its_back_end_gets_advice():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        text = f"""
            [axis]
            kind = "half-wave-plate"
            driver = "ELL14"
            resource = "{address}"
            visa_library = "@py"
            timeout = "10 ms"
            [counter]
            driver = "SR400"
            resource = "{address.replace("TCPIP", "TCPIP0")}"
            visa_library = "@absent"
        """
        report = check(Setup("my.toml", text=text))
    assert not report.simulated
    assert [each.text for each in report.findings] == [
        "No reply.",
        "The VISA library '@absent' cannot be loaded.",
    ]


def test_a_stopped_check_keeps_its_findings_and_does_not_pass():
    setup, mock = with_mock()
    report = check(setup, lambda: bool(mock.log))
    assert [each.ok for each in report.findings] == [True, True, True, False]
    assert "stopped" in report.findings[-1].text


def test_a_mistake_in_the_mock_table_names_its_line():
    text = shipped_text("mock-mesh").replace("imbalance = 1.15", "imbalance = -1")
    line = text.splitlines().index("imbalance = -1") + 1
    with pytest.raises(ValueError, match=f"my.toml at line {line}"):
        Setup("my.toml", text=text)
