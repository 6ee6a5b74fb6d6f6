"""What every geared stage must do."""

import math

import pytest

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.procedures.check import check
from labseq.procedures.setup import Interrupted, Setup

PORT = "ASRL3::INSTR"

every_stage = pytest.mark.parametrize("driver", ["K10CR1", "KDC101", "ESP300", "SMC100", "CONEX"])


def bench(driver, keys="", **mock_keys):
    text = f"""
        [axis]
        kind = "half-wave-plate"
        driver = "{driver}"
        resource = "{PORT}"
        {keys}
        [counter]
        driver = "SR400"
        resource = "GPIB0::23::INSTR"
        [mock]
    """
    setup = Setup("stage.toml", text=text, fast=True, mock=mock_keys)
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    return setup, mock


@every_stage
@pytest.mark.parametrize("stop_s", [1, 101], ids=["homing", "turning"])
def test_an_abort_stops_the_stage(driver, stop_s):
    setup, mock = bench(driver)
    stop, plate = [], mock.physics.actuators["axis"]
    mock.timeline.at(stop_s, lambda: stop.append(plate.is_still(stop_s, stop_s + 0.1)))
    with pytest.raises(Interrupted), setup.connect(lambda: bool(stop)) as connection:
        connection.bench.clock.sleep(100 - mock.timeline.now_s())
        connection.bench.measure(Direction(3), 1)
    assert stop == [False]
    assert plate.is_still(mock.timeline.now_s(), 1000)
    assert min(abs(plate.at(1000) - goal) for goal in (0, 0.75)) > 0.01


@every_stage
def test_a_stage_that_cannot_be_stopped_is_reported(driver):
    setup, _ = bench(driver, lasting="no_reply", lasting_time="1 s")
    assert any("could not stop turning" in finding.text for finding in check(setup).findings)


@every_stage
def test_an_unhomed_stage_is_refused_unmoved_if_it_may_not_be_homed(driver):
    setup, mock = bench(driver, "home = false")
    stage, counter = check(setup).findings
    assert (stage.ok, counter.ok) == (False, True)
    assert "not homed" in stage.text
    assert "home = true" in stage.advice
    assert mock.physics.actuators["axis"].is_still(0, 1000)


@every_stage
def test_a_homed_stage_is_used_as_it_stands(driver):
    setup, mock = bench(driver)
    with setup.connect() as connection:
        connection.bench.measure(Direction(1), 0.1)
    start_s = mock.timeline.now_s()
    setup, _ = bench(driver, "home = false")
    setup.new_mock = lambda: mock
    with setup.connect():
        assert mock.physics.actuators["axis"].is_still(start_s, 1000)


@every_stage
def test_a_power_cut_during_a_count_leads_to_homing_and_a_new_count(driver):
    setup, mock = bench(driver)
    with setup.connect() as connection:
        connection.bench.measure(Direction(1), 0.1)
        mock.timeline.at(mock.timeline.now_s() + 0.5, mock.emulators[PORT].reset)
        for azimuth in (1, 2):
            connection.bench.measure(Direction(azimuth), 1)
    assert len(connection.bench.faults) == 1
    assert mock.log[-1].azimuth_rad == pytest.approx(2, abs=0.001)


@every_stage
@pytest.mark.parametrize("fault", ["stall", "misposition"])
def test_a_stage_that_never_arrives_ends_the_run(driver, fault):
    setup, mock = bench(driver, lasting=fault)
    with setup.connect() as connection, pytest.raises(InstrumentError, match="turns freely"):
        connection.bench.measure(Direction(3), 1)
    assert not mock.log


@every_stage
def test_a_move_takes_the_time_promised(driver):
    setup, mock = bench(driver)
    with setup.connect() as connection:
        axis, start_s = connection.bench.attempt(lambda each: each.axis), mock.timeline.now_s()
        axis.point(Direction(math.pi / 2))
        assert mock.timeline.now_s() - start_s == pytest.approx(setup.traits.move_s, rel=0.05)


@every_stage
def test_the_travel_is_kept_to(driver):
    setup, mock = bench(driver, 'travel = ["0 deg", "180 deg"]')
    with setup.connect() as connection:
        for step in [*range(16), *range(16, -4, -1)]:
            connection.bench.measure(Direction(step + 0.5), 0.01)
            assert 0 <= mock.physics.actuators["axis"].at(math.inf) <= math.pi
    assert check(setup).ok


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("speed = 10", "speed"),
        ('speed = "90 deg/s"', "speed"),
        ('acceleration = "0 deg/s^2"', "acceleration"),
        ("travel = [0, 340]", "half a turn and ten turns"),
        ('travel = ["90 deg", "0 deg"]', "half a turn and ten turns"),
    ],
)
def test_impossible_mechanics_are_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        bench("K10CR1", keys)
