import socket
from unittest.mock import MagicMock

import pytest
from plain import exact_text

from labseq.drivers.clock import StoppableClock
from labseq.drivers.counters.sr400 import SR400Driver
from labseq.drivers.driver import Fault
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.link import Link
from labseq.drivers.station import Station
from labseq.mock_instruments.faults import FAULTS
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.setup import Interrupted, Setup, serve

pytestmark = pytest.mark.usefixtures("exact_benches")

DRIVER = SR400Driver(driver="SR400", resource="GPIB0::23::INSTR")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_costs_a_round_and_no_more(fault, caplog):
    chance = "0.1" if fault in ("stall", "misposition", "overflow") else "0.01"
    with Setup("mock-waveplate", fast=True, mock={fault: chance}).connect() as connection:
        for step in range(100):
            reading = connection.bench.measure(Direction(step // 2), 0.1)
            exposure = connection.mock.log[-1]
            assert reading.counts == exposure.counts
            assert min(reading.counts) > 0
            assert reading.direction.azimuth_rad == pytest.approx(exposure.azimuth_rad, abs=0.004)
    assert connection.bench.faults
    assert caplog.text.count("Dropped a doubtful") == len(connection.bench.faults)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_fault_ends_in_bounded_time(fault):
    driver = "ELL14" if fault in ("stall", "misposition") else "SR400"
    mock = {"lasting": fault, "lasting_time": "2 s", "faulty": driver}
    with Setup("mock-waveplate", fast=True, mock=mock).connect() as connection:
        connection.bench.measure(Direction(0), 1)
        connection.bench.clock.sleep(1)
        with pytest.raises(InstrumentError, match=f"The {driver} at .*; check"):
            connection.bench.measure(Direction(2), 1)
        assert connection.bench.clock.now_s() < 30


def test_each_instrument_has_its_own_attempts_and_the_worst_is_named():
    setup = Setup("mock-waveplate", fast=True)
    mount, counter = setup.file.axis.instrument, setup.file.counter

    def spoilt_by(*culprits):
        waiting = list(culprits)

        def action(apparatus):
            if waiting:
                raise Fault(waiting.pop(0), OSError("no reply"))
            return "done"

        return action

    with setup.connect() as connection:
        assert connection.bench.attempt(spoilt_by(*[mount, counter] * 7)) == "done"
        with pytest.raises(InstrumentError, match=r"The ELL14 at .* 8 attempts"):
            connection.bench.attempt(spoilt_by(*[mount] * 7, counter, mount))


def test_a_plate_knocked_during_a_count_is_noticed():
    with Setup("mock-waveplate", fast=True).connect() as connection:
        connection.bench.measure(Direction(1), 0.1)
        plate = connection.mock.physics.actuators["axis"]
        plate.ramp(connection.bench.clock.now_s() + 0.9, 0.0)
        reading = connection.bench.measure(Direction(1), 1)
    _, spoilt, retaken = connection.mock.log
    assert reading.counts == retaken.counts != spoilt.counts


def failing(error):
    def step():
        raise error

    return step


@pytest.mark.parametrize(
    ("error", "message"), [(OSError("cable out"), "cable out"), (KeyboardInterrupt(), "interrupt")]
)
def test_closing_tries_every_step_in_full_even_when_asked_to_stop(error, message):
    station, done = Station(StoppableClock(Timeline(simulated=True), lambda: True)), []
    station.on_release(DRIVER, lambda: done.append("released"))
    station.on_close(DRIVER, "ramp down", lambda: (station.clock.sleep(5), done.append("ramped")))
    station.on_close(DRIVER, "switch off", failing(error))
    with pytest.raises(InstrumentError, match=f"SR400 at .* could not switch off .{message}"):
        station.close()
    assert done == ["ramped", "released"]
    assert 5 <= station.clock.now_s() < 10


def test_an_error_carries_every_step_that_left_something_unsafe():
    station = Station(StoppableClock(Timeline(simulated=True), lambda: False))
    station.on_close(DRIVER, "ramp down", failing(OSError("cable out")))
    station.on_close(DRIVER, "switch off", failing(OSError("cable out")))
    with pytest.raises(KeyError) as raised, station:
        raise KeyError
    (note,) = raised.value.__notes__
    assert "could not ramp down" in note
    assert "could not switch off" in note


def test_the_counter_is_stopped_after_an_error():
    with pytest.raises(KeyError), Setup("mock-waveplate", fast=True).connect() as connection:
        raise KeyError
    assert connection.mock.emulators[DRIVER.resource].requests[-1] == b"CR\r"


def test_a_long_wait_looks_up_at_least_ten_times_a_second():
    time = Timeline(simulated=True)
    with pytest.raises(Interrupted):
        StoppableClock(time, lambda: time.now_s() > 3).sleep(1000)
    assert time.now_s() < 3.1


@pytest.fixture
def silent_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"


def test_waiting_for_a_silent_instrument_can_be_interrupted(silent_address):
    answers = iter([False, False, True])
    clock = StoppableClock(Timeline(simulated=False), lambda: next(answers))
    link = Link(silent_address, clock, visa_library="@py", timeout_s=100)
    with pytest.raises(Interrupted):
        link.read()
    link.close()


@pytest.mark.parametrize(("library", "opened"), [("py", "ASRL3::INSTR"), ("visa64.dll", "COM3")])
def test_com3_is_spelt_out_only_for_the_back_end_that_has_no_aliases(library, opened, monkeypatch):
    manager = MagicMock()
    manager.visalib.library_path = library
    monkeypatch.setattr("labseq.drivers.link._resource_manager", lambda name: manager)
    Link("COM3", Timeline(simulated=True)).write("0gp")
    assert manager.open_resource.call_args.args == (opened,)


def real_bench(resource, extra):
    text = exact_text("mock-waveplate").partition("\n[mock]")[0]
    text = text.replace('"ASRL3::INSTR"', f'"{resource}"\n{extra}')
    return Setup("my.toml", text=text.replace("GPIB0::23::INSTR", resource))


def test_a_silent_address_gets_the_remedy(silent_address, monkeypatch):
    monkeypatch.setattr("labseq.drivers.bench.PAUSE_S", 0)
    setup = real_bench(silent_address, 'timeout = "10 ms"\nvisa_library = "@py"')
    with pytest.raises(InstrumentError, match=r"ELL14 at .*no reply.*its port"), setup.connect():
        pass


def test_a_missing_back_end_gets_the_remedy(silent_address):
    setup = real_bench(silent_address, 'visa_library = "@absent"')
    with pytest.raises(InstrumentError, match="'@absent' cannot be loaded"), setup.connect():
        pass


def test_a_missing_vendor_library_gets_the_remedy():
    station = Station(StoppableClock(Timeline(simulated=True), lambda: False))
    with pytest.raises(InstrumentError, match="needs the module absent_vendor; install it"):
        station.library(DRIVER, "absent_vendor", "install it")


@pytest.mark.parametrize("pty", [False, True])
def test_a_served_bench_is_driven_as_a_real_one_by_one_run_at_a_time(pty):
    with serve("mock-waveplate", pty=pty) as (text, mock):
        setup = Setup("served.toml", text=text)
        assert (setup.simulated, setup.file.mock) == (True, None)
        assert "since a run cancels them" in text
        assert setup.calibration == Setup("mock-waveplate").calibration
        with setup.connect() as connection:
            reading = connection.bench.measure(Direction(1), 0.05)
            assert reading.counts == mock.log[-1].counts
            with pytest.raises(InstrumentError, match="Another labseq run"), setup.connect():
                pass
