import io
import math
import struct
import time

import pytest
import thorlabs_apt_protocol as apt
from plain import exact_text
from pymeasure.test import expected_protocol

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.rotators.apt import APTStage
from labseq.mock_instruments.ports import HAS_PTY
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.setup import Setup, serve

pytestmark = pytest.mark.usefixtures("exact_benches")

PORT = "ASRL3::INSTR"
TO = {"dest": 0x50, "source": 0x01}
ONE = TO | {"chan_ident": 1}
ALIVE, ASK_STATUS = apt.mot_ack_dcstatusupdate(**TO), bytes.fromhex("8004 0100 5001")
HOMED = 0x80000400

needs_pty = pytest.mark.skipif(not HAS_PTY, reason="the client needs a serial port")


def status(counts=0, bits=HOMED, message=0x0481):
    return struct.pack("<HHBBHi4xI", message, 14, 0x81, 0x50, 1, counts, bits)


def stage(*exchanges, **options):
    return expected_protocol(APTStage, exchanges, clock=Timeline(simulated=True), **options)


def bench_text(model="K10CR1"):
    return exact_text("mock-heralded").replace('driver = "K10CR1"', f'driver = "{model}"')


class Wire:
    """The emulator, spoken to with thorlabs-apt-protocol alone."""

    def __init__(self, model="K10CR1"):
        self.mock = Setup("apt", text=bench_text(model), fast=True).new_mock()
        self.unit = self.mock.emulators[PORT]

    def ask(self, request, wait_s=0.1):
        heard = io.BytesIO()
        self.unit.transmit = heard.write
        self.unit.receive(request)
        self.mock.timeline.sleep(wait_s)
        heard.seek(0)
        return list(apt.Unpacker(heard, on_error="raise"))

    def set_speeds(self, speed=73291090, acceleration=15020):
        self.ask(
            apt.mot_set_velparams(
                **ONE, min_velocity=0, acceleration=acceleration, max_velocity=speed
            )
        )
        self.ask(
            apt.mot_set_homeparams(
                **ONE, home_dir=2, limit_switch=1, home_velocity=speed, offset_distance=0
            )
        )


@pytest.mark.parametrize(
    ("model", "speed", "acceleration", "offset"),
    [("K10CR1", 73291090, 15020, 546133), ("KDC101", 429417, 147, 7679)],
)
def test_set_up_writes_speed_and_homing_in_the_models_units(model, speed, acceleration, offset):
    requests = [
        apt.hw_no_flash_programming(**TO),
        apt.mod_set_chanenablestate(**ONE, enable_state=1),
        apt.mot_set_velparams(**ONE, min_velocity=0, acceleration=acceleration, max_velocity=speed),
        apt.mot_set_homeparams(
            **ONE, home_dir=2, limit_switch=1, home_velocity=speed, offset_distance=offset
        ),
    ]
    with stage(*[(request, None) for request in requests], model=model) as unit:
        unit.set_up()


def test_a_move_keeps_the_unit_alive_and_returns_the_angle_reached():
    with stage(
        (bytes.fromhex("5304 0600 D001 0100 00C05D00"), None),
        *[(ALIVE, None)] * 8,  # in 5.5 s
        (ASK_STATUS, status(0x5DC100, message=0x0464) + status(0x5DC100)),
        (ASK_STATUS, status(0x5DC100)),
    ) as unit:
        assert math.degrees(unit.turn_to(math.pi / 4)) == pytest.approx(45.001875)


def test_a_kdc101_has_its_own_status_message_and_scale():
    exchange = apt.mot_req_dcstatusupdate(**ONE), status(-86384, message=0x0491)
    with stage(exchange, model="KDC101") as unit:
        assert math.degrees(unit.angle_rad()) == pytest.approx(-45, abs=0.001)


@pytest.mark.parametrize("bit", [0x10, 0x20, 0x40, 0x80, 0x200])
def test_a_stop_is_read_back_whichever_way_the_stage_moves(bit):
    with stage(
        (apt.mot_move_stop(**ONE, stop_mode=2), None),
        (ALIVE, None),
        (ASK_STATUS, status(bits=HOMED | bit)),
        (ALIVE, None),
        (ASK_STATUS, status(message=0x0466) + status()),
    ) as unit:
        unit.stop()


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (status(bits=0x80000000), "not homed"),
        (status(bits=HOMED | 0x40), "moving unasked"),
        (bytes.fromhex("8000 0000 0150"), "reports a fault"),
        (struct.pack("<HHBBHH64s", 0x81, 68, 0x81, 0x50, 0, 7, b"Too hot"), "Too hot"),
        (b"ERROR\n", "garbled"),
        (struct.pack("<HHBB84x", 0x0006, 84, 0x81, 0x50), "out of step"),
    ],
)
def test_a_doubtful_reply_gives_no_angle(reply, message):
    with stage((ASK_STATUS, reply)) as unit, pytest.raises(InstrumentError, match=message):
        unit.angle_rad()


def test_another_model_is_refused_because_its_scale_differs():
    info = struct.pack("<HHBBI8s72x", 6, 84, 0x81, 0x50, 27000001, b"KDC101")
    with stage((apt.hw_req_info(**TO), info)) as unit, pytest.raises(InstrumentError, match="KDC"):
        unit.identify()


@pytest.mark.parametrize(
    ("habit", "value"),
    [
        ("overshoots", True),
        ("swaps_directions", True),
        ("status_padding", 14),
        ("host", 0),
        ("landing_deg", 0.1),
    ],
)
def test_sixty_moves_suit_every_reported_habit(habit, value):
    with Setup("mock-heralded", fast=True).connect() as connection:
        unit = connection.mock.emulators[PORT]
        setattr(unit, habit, value)
        for step in range(60):
            reading = connection.bench.measure(Direction(step % 2 + step / 50), 0.01)
            true_rad = connection.mock.log[-1].azimuth_rad
            assert math.cos(reading.direction.azimuth_rad - true_rad) > math.cos(1e-5)
        assert connection.bench.faults == []
        assert unit.requests.count(ALIVE) > 60


def test_status_updates_left_running_by_other_software_are_ended():
    setup = Setup("mock-heralded", fast=True)
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    mock.emulators[PORT].receive(apt.hw_start_updatemsgs(**TO))
    with setup.connect() as connection:
        connection.bench.measure(Direction(1), 0.1)
        sent = mock.ports[PORT].bytes_sent
        connection.bench.clock.sleep(1)
        assert (mock.ports[PORT].bytes_sent, connection.bench.faults) == (sent, [])


def test_the_position_never_overflows():
    with Setup("mock-heralded", fast=True).connect() as connection:
        mount = connection.bench.attempt(lambda apparatus: apparatus.axis.mount)
        for _ in range(460):
            mount.turn_to(mount.angle_rad + 0.7, math.pi / 2)
        assert 39 < mount.reading_rad / math.tau <= 40


@pytest.mark.parametrize(
    ("model", "speeds", "counts"), [("K10CR1", (), 6144000), ("KDC101", (429417, 147), 86384)]
)
def test_thorlabs_apt_protocol_homes_and_moves_the_emulator(model, speeds, counts):
    wire = Wire(model)
    (info,) = wire.ask(apt.hw_req_info(**TO))
    assert info.model_number.startswith(model.encode())
    wire.set_speeds(*speeds)
    assert [each.msg for each in wire.ask(apt.mot_move_home(**ONE), 40)] == ["mot_move_homed"]
    assert wire.ask(apt.mot_move_absolute(**ONE, position=counts), 5.4) == []
    (done,) = wire.ask(b"", 0.2)
    assert (done.msg, done.homed) == ("mot_move_completed", True)
    assert done.position == pytest.approx(counts, rel=1e-4)
    assert wire.mock.physics.actuators["axis"].at(math.inf) == pytest.approx(math.pi / 4, rel=1e-4)


def test_without_speeds_the_emulator_reports_moving_and_stands_still():
    wire = Wire()
    assert wire.ask(apt.mot_move_absolute(**ONE, position=1000), 60) == []
    (state,) = wire.ask(ASK_STATUS)
    assert (state.position, state.moving_forward or state.moving_reverse) == (0, True)


def test_the_emulator_falls_silent_without_keep_alives():
    wire = Wire()
    assert len(wire.ask(apt.hw_start_updatemsgs(**TO), 10)) == 50
    assert len(wire.ask(ALIVE, 1)) >= 9


@needs_pty
def test_thorlabs_apt_device_drives_the_kdc101(tmp_path):
    from thorlabs_apt_device import KDC101

    (tmp_path / "kdc.toml").write_text(bench_text("KDC101"), encoding="utf-8")
    with serve(tmp_path / "kdc.toml") as (_, mock):
        client = KDC101(serial_port=mock.ports[PORT].path, home=False)
        try:
            client.set_velocity_params(acceleration=14660, max_velocity=4294166)
            client.move_absolute(19196)
            deadline = time.monotonic() + 60
            while abs(client.status["position"] - 19196) > 5 and time.monotonic() < deadline:
                time.sleep(0.02)
        finally:
            client.close()
            client._thread.join()
    assert client.status["position"] == pytest.approx(19196, abs=5)
    assert client.velparams["max_velocity"] == 4294166


@needs_pty
def test_the_driver_works_on_a_serial_port_that_has_no_rts_line():
    with serve("mock-heralded") as (text, mock):
        mock.emulators[PORT].stage.homed = True
        with Setup("served.toml", text=text).connect() as connection:
            mount = connection.bench.attempt(lambda apparatus: apparatus.axis.mount)
            mount.turn_to_reading(0.002)
    assert mount.reading_rad == pytest.approx(0.002, abs=1e-4)
