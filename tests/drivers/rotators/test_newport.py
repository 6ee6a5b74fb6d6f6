import math
from contextlib import contextmanager

import pytest
from pymeasure.instruments.newport import ESP300
from pymeasure.test import expected_protocol

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.rotators.esp300 import ESP300Stage
from labseq.drivers.rotators.smc100 import SMC100
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.setup import Setup, serve, shipped_text

pytestmark = pytest.mark.filterwarnings("ignore:It is not known whether")

PORT = "ASRL3::INSTR"
UNMOVED = [("12TS", "12TS000033"), ("12TP", "12TP5")]


@contextmanager
def esp(*exchanges):
    with expected_protocol(ESP300, exchanges) as controller:
        yield ESP300Stage(controller, axis=2, clock=Timeline(simulated=True))


def smc(*exchanges):
    return expected_protocol(SMC100, exchanges, address=12, clock=Timeline(simulated=True))


def bench_text(driver):
    text = shipped_text("mock-waveplate").replace('"ELL14"', f'"{driver}"')
    return text.replace('address = "0"', "")


def bench(driver):
    setup = Setup("newport.toml", text=bench_text(driver), fast=True)
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    return setup, mock.emulators[PORT]


def test_an_esp300_move_keeps_its_digits_and_is_polled_to_its_end():
    with esp(
        ("2PA1234.5678", None),
        ("2MD?", "0"),
        ("2MD?", "1"),
        ("TE?", "0"),
        ("2TP", "1234.567"),
        ("2MO?", "1"),
    ) as stage:
        assert math.degrees(stage.turn_to(math.radians(1234.5678))) == pytest.approx(1234.567)


@pytest.mark.parametrize(
    ("code", "message"),
    [(213, "motor not enabled"), (206, "set travel"), (7, "range"), (100, "100"), (99, "unknown")],
)
def test_every_esp300_error_code_is_reported(code, message):
    with (
        esp(("2PA0.0000", None), ("2MD?", "1"), ("TE?", str(code))) as stage,
        pytest.raises(InstrumentError, match=message),
    ):
        stage.turn_to(0)


def test_the_esp300_identity_is_found_behind_late_replies():
    with esp(("VE?", "-12.5"), (None, "1"), (None, "ESP301 Version 3.0.1")) as stage:
        assert stage.identify() == "Newport ESP301 Version 3.0.1, axis 2"


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_text_from_an_esp300_is_not_taken_for_a_flag():
    with esp(("2MD?", "ESP300")) as stage, pytest.raises(InstrumentError, match="unexpected"):
        stage.is_moving()


def test_a_linear_axis_is_refused_before_it_moves():
    setup, controller = bench("ESP300")
    controller.axes[1].units = 2
    with pytest.raises(InstrumentError, match="counts in millimeters"), setup.connect():
        pass
    assert not controller.axes[1].motor_on


def test_the_esp300_gets_no_query_that_it_lacks_and_old_errors_are_cleared():
    setup, controller = bench("ESP300")
    controller.errors += [6, 100, 113]
    with setup.connect() as connection:
        connection.bench.measure(Direction(1), 0.1)
    assert (controller.errors, connection.bench.faults) == ([], [])
    assert not any(b"*" in request for request in controller.requests)


def test_an_esp300_move_that_never_ends_is_given_up():
    setup, controller = bench("ESP300")
    with setup.connect() as connection:
        mount = connection.bench.attempt(lambda apparatus: apparatus.axis.mount)
        stage = controller.axes[1].stage
        stage.move_to = lambda *arguments: setattr(stage, "heading", 1)
        with pytest.raises(InstrumentError, match="still reports moving"):
            mount.turn_to_reading(1)
    assert stage.heading == 0


def test_pymeasure_alone_drives_the_esp300_emulator(tmp_path):
    (tmp_path / "esp.toml").write_text(bench_text("ESP300"), encoding="utf-8")
    with serve(tmp_path / "esp.toml") as (_, mock):
        line = {"read_termination": "\r\n", "write_termination": "\r", "timeout": 30_000}
        controller = ESP300(mock.addresses[PORT], visa_library="@py", **line)
        controller.x.position = 0.25
        assert [error.error for error in controller.errors] == ["13"]
        controller.x.enable()
        controller.x.position = 0.25
        controller.x.wait_for_stop()
        assert (controller.x.position, controller.x.units, controller.error) == (0.25, "degree", 0)
        controller.adapter.close()


@pytest.mark.parametrize("ready", ["32", "33", "34"])
def test_an_smc100_move_may_end_in_any_ready_state(ready):
    with smc(
        ("12PA-0.0010", None),
        ("12TS", "12TS000028"),
        ("12TS", f"12TS0000{ready}"),
        ("12TP", "12TP-1e-03"),
    ) as stage:
        assert math.degrees(stage.turn_to(math.radians(-0.001))) == pytest.approx(-0.001)


@pytest.mark.parametrize(
    ("replies", "message"),
    [
        ([*UNMOVED, ("12TE", "12TEC")], "bad parameter"),
        ([*UNMOVED, ("12TE", "12TEG")], "set travel"),
        ([*UNMOVED, ("12TE", "1TE@")], "unexpected"),
        ([("12TS", "12TP000033")], "unexpected"),
        ([("12TS", "12TS00203D")], "state 3D, error bits 0020"),
        ([("12TS", "12TS00000A")], "not homed"),
    ],
)
def test_an_smc100_move_that_fails_in_silence_raises(replies, message):
    with (
        smc(("12PA0.0000", None), *replies) as stage,
        pytest.raises(InstrumentError, match=message),
    ):
        stage.turn_to(0)


@pytest.mark.parametrize("driver", ["SMC100", "CONEX"])
def test_the_smc100_is_homed_once_given_its_pauses_and_sent_no_speed(driver):
    setup, chain = bench(driver)
    chain.loses_hasty_requests = True
    with setup.connect() as connection:
        for azimuth in (1, 0.999, 3):
            connection.bench.measure(Direction(azimuth), 0.1)
        assert connection.bench.faults == []
        chain.units[1].state = 0x3C  # disabled, so that it has to be set up again
        connection.bench.measure(Direction(1), 0.1)
    commands = [request[1:3] for request in chain.requests]
    assert (commands.count(b"OR"), commands.count(b"MM")) == (1, 1)
    assert not {b"VA", b"AC", b"RS"} & set(commands)


def test_an_smc100_that_is_being_configured_is_left_alone():
    setup, chain = bench("SMC100")
    chain.units[1].state = 0x14
    with pytest.raises(InstrumentError, match="being configured; finish"), setup.connect():
        pass


def test_the_smc100_emulator_needs_homing_first_and_a_reset_to_home_again():
    _, chain = bench("SMC100")

    def ask(*requests):
        heard = []
        chain.transmit = heard.append
        for request in requests:
            chain.receive(request + b"\r\n")
            chain.site.timeline.sleep(30)
        return b"".join(heard).split()

    assert ask(b"1PA45", b"1TE", b"1TE", b"2TS", b"1TS") == [b"1TEH", b"1TE@", b"1TS00000A"]
    assert ask(b"1OR", b"1PA0", b"1TS", b"1OR", b"1TE") == [b"1TS000032", b"1TEK"]
    assert ask(b"1PA45", b"1PR-5", b"1TP", b"1TS") == [b"1TP40.0000", b"1TS000033"]
    assert ask(b"1RS", b"1OR", b"1TE", b"1TP") == [b"1TE@", b"1TP0.0000"]
