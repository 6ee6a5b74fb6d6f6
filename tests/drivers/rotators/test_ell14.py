import math

import pytest
from pymeasure.test import expected_protocol

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.rotators.ell14 import ELL14, ELL14Driver
from labseq.mock_instruments.emulator import Site
from labseq.procedures.mock_station import MockStation
from labseq.procedures.setup import Setup

pytestmark = pytest.mark.usefixtures("exact_benches")

IDENTIFY = ("2in", "2IN0E1140051720231701016800023000")
AT_ZERO = [IDENTIFY, ("2gp", "2PO00000000")]
PORT = "ASRL3::INSTR"


def mount(*exchanges):
    return expected_protocol(ELL14, exchanges, address="2")


def test_the_identity_holds_the_serial_number():
    with mount(IDENTIFY) as ell14:
        assert "serial 11400517" in ell14.identify()


def test_another_elliptec_model_is_refused():
    with (
        mount(("2in", "2IN141140051720231701003C00000400")) as ell14,
        pytest.raises(InstrumentError, match="ELL20"),
    ):
        ell14.identify()


def test_positions_are_twos_complement():
    with mount(IDENTIFY, ("2gp", "2POFFFFDA9C")) as ell14:
        assert math.degrees(ell14.angle_rad()) == pytest.approx(-24.04, abs=0.005)


def test_the_scale_comes_from_the_mount():
    with mount(("2in", "2IN0E1140051720231701016800040000"), ("2gp", "2PO00010000")) as ell14:
        assert ell14.angle_rad() == pytest.approx(math.pi / 2)


def test_a_move_returns_the_angle_reached():
    with mount(*AT_ZERO, ("2mr00004600", "2PO00004602")) as ell14:
        assert ell14.turn_to(math.pi / 4) == pytest.approx(math.tau * 0x4602 / 143360)


def test_315_degrees_is_reached_backwards():
    with mount(*AT_ZERO, ("2mrFFFFBA00", "2POFFFFBA00")) as ell14:
        assert ell14.turn_to(math.radians(315)) == pytest.approx(-math.pi / 4)


def test_busy_and_button_lines_are_read_past():
    lines = [("2mr00004600", "2GS09"), (None, "0BS00"), (None, "2BO00000010")]
    with mount(*AT_ZERO, *lines, (None, "2PO00004600")) as ell14:
        assert ell14.turn_to(math.pi / 4) == pytest.approx(math.pi / 4)


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ("2GS02", "mechanical time-out"),
        ("2GS0D", "over-current"),
        ("1PO00004600", "unexpected"),
        ("2PO000046", "unexpected"),
        (IDENTIFY[1], "unexpected"),
    ],
)
def test_a_move_that_ends_otherwise_raises(reply, message):
    with (
        mount(*AT_ZERO, ("2mr00004600", reply)) as ell14,
        pytest.raises(InstrumentError, match=message),
    ):
        ell14.turn_to(math.pi / 4)


def test_homing_and_speed():
    with mount(("2gs", "2GS02"), ("2sv64", "2GS00"), ("2ho0", "2PO00000000")) as ell14:
        assert ell14.pop_status() == 2
        ell14.set_full_speed()
        ell14.home()


@pytest.mark.parametrize(
    ("habit", "value"), [("announces_busy", True), ("wraps_position", True), ("hasty_move_s", 0.1)]
)
def test_quick_moves_round_and_round_suit_every_reported_habit(habit, value):
    with Setup("mock-waveplate", fast=True).connect() as connection:
        setattr(connection.mock.emulators[PORT], habit, value)
        for step in [*range(20), *range(20, -20, -1)]:
            reading = connection.bench.measure(Direction(2.5 * step), 0.001)
            assert math.cos(reading.direction.azimuth_rad - 2.5 * step) > math.cos(0.001)
        assert connection.bench.faults == []


def test_the_duty_cycle_stays_under_40_percent():
    with Setup("mock-waveplate", fast=True).connect() as connection:
        plate = connection.bench.attempt(lambda apparatus: apparatus.axis.mount)
        for step in range(1, 101):
            plate.turn_to_reading(step * 3.0)
        running_s = math.degrees(300) / 430
        assert running_s < 0.4 * connection.bench.clock.now_s() + 2


def test_the_plate_takes_the_nearest_equivalent_position():
    with Setup("mock-waveplate", fast=True).connect() as connection:
        angles = []
        for azimuth in (0.1, math.tau - 0.1):
            connection.bench.measure(Direction(azimuth), 0.01)
            angles.append(connection.mock.physics.actuators["axis"].at(math.inf))
    assert angles[1] - angles[0] == pytest.approx(-0.05, abs=0.001)


def test_a_mount_left_at_low_speed_does_not_stall():
    setup = Setup("mock-waveplate", fast=True)
    mock = setup.new_mock()
    mock.emulators[PORT].units[0].speed_percent = 20
    with mock.serving():
        ell14 = setup.file.axis.instrument.open(MockStation(mock))
        assert ell14.turn_to(1) == pytest.approx(1, abs=0.001)


def test_a_mount_that_homes_after_a_power_cut_is_waited_for():
    with Setup("mock-waveplate", fast=True).connect() as connection:
        mock = connection.mock
        mock.physics.actuators["axis"].ramp(mock.timeline.now_s(), 6 * math.tau)
        mock.emulators[PORT].reset()
        reading = connection.bench.measure(Direction(1), 0.1)
    assert reading.direction.azimuth_rad == pytest.approx(mock.log[-1].azimuth_rad, abs=0.004)
    assert len(connection.bench.faults) == 1


def test_two_mounts_share_one_port():
    mock = Setup("mock-waveplate", fast=True).new_mock()
    bus = mock.emulators[PORT]
    bus.attach(Site("second", {"address": "A"}, mock.physics, mock.timeline, mock.faults, None))
    with mock.serving():
        station = MockStation(mock)
        first, second = (
            ELL14Driver(driver="ELL14", resource=PORT, address=address).open(station)
            for address in "0a"
        )
        first.turn_to(1)
        second.turn_to(-0.5)
        assert [first.angle_rad(), second.angle_rad()] == pytest.approx([1, -0.5], abs=0.001)
        assert len(set(station.identities.values())) == 2
