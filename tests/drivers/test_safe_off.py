"""Outputs go off through outages, and a failure to switch one off cannot be missed."""

import json
import math

import pytest
from counter_bench import bench_text

from labseq.drivers.clock import StoppableClock
from labseq.drivers.counters.sr400 import SR400Driver
from labseq.drivers.driver import Driver, VisaDriver
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.rotators.ell14 import ELL14Driver
from labseq.drivers.safe_off import Unsafe
from labseq.drivers.station import Station
from labseq.mock_instruments.timeline import Timeline
from labseq.procedures.safe import make_safe
from labseq.procedures.setup import Interrupted, Setup, serve

IS_ON = {
    "mock-chip": lambda physics: physics.amperes != 0,
    "mock-liquid-crystal": lambda physics: physics.volts != 0,
    "mock-nv": lambda physics: physics.carrier.power_dbm > -math.inf,
}
FIRST, SECOND = (SR400Driver(driver="SR400", resource=f"GPIB0::{n}::INSTR") for n in (1, 2))


def kept(bench, **options):
    """A bench whose emulators outlive a connection."""
    setup = Setup(bench, fast=True, **options)
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    return setup, mock


def stop_in_mid_round(setup, mock, outage_s):
    def stop_now():
        stop.append(IS_ON[setup.name](mock.physics))
        mock.faults.cut(mock.timeline.now_s(), outage_s)

    stop = []
    with setup.connect(lambda: bool(stop)) as connection:
        mock.timeline.at(mock.timeline.now_s() + 2, stop_now)
        try:
            connection.bench.measure(Direction(3), 10)
        finally:
            assert stop == [True]


@pytest.mark.parametrize("bench", IS_ON)
@pytest.mark.parametrize(("outage_s", "reopening_s"), [(0, 1), (3, 0), (7, 0)])
def test_a_stop_switches_off_though_the_port_is_refused_for_a_while(bench, outage_s, reopening_s):
    setup, mock = kept(bench, mock={"reopening": str(reopening_s)})
    with pytest.raises(Interrupted):
        stop_in_mid_round(setup, mock, outage_s)
    assert not IS_ON[bench](mock.physics)


def test_a_served_port_that_refuses_to_reopen_is_waited_for_in_real_time():
    with serve("mock-chip", mock={"reopening": "0.5 s"}, pty=False) as (text, mock):
        with Setup("served.toml", text=text).connect() as connection:
            connection.bench.measure(Direction(3), 0.01)
            assert mock.physics.amperes > 0
            connection.bench.distrust()
        assert mock.physics.amperes == 0


def test_a_stop_does_not_hide_an_output_that_stays_on():
    setup, mock = kept("mock-chip")
    with pytest.raises(Unsafe, match=r"OUTPUT MAY BE ON: The Keithley2400 at .* heater off"):
        stop_in_mid_round(setup, mock, 1000)
    assert mock.physics.amperes > 0
    assert mock.timeline.now_s() < 30


def test_the_terminal_and_the_record_name_an_output_that_may_be_on(labseq, tmp_path):
    run = "run phase --bench mock-chip --tolerance 0.005 --fast --seed 1"
    done = labseq(f"{run} --mock outage=1000 --mock outage_time=2 --mock faulty=Keithley2400")
    alarm = "OUTPUT MAY BE ON: The Keithley2400 at GPIB0::24::INSTR"
    assert done.status == 1
    assert f"!!!\n{alarm}" in done.err
    (record,) = tmp_path.glob("runs/*.json")
    assert alarm in json.loads(record.read_text(encoding="utf-8"))["outcome"]["message"]


def station_with(*steps):
    """Each step is a driver, a name, and how many attempts fail. Returns the attempts too."""
    station, tried = Station(StoppableClock(Timeline(simulated=True), lambda: False)), []
    for driver, name, failures in reversed(steps):

        def step(name=name, failures=failures):
            tried.append(name)
            if tried.count(name) <= failures:
                raise OSError("cable out")

        station.on_close(driver, name, step)
    return station, tried


def test_a_dead_instrument_holds_up_no_other():
    station, tried = station_with((FIRST, "dead", math.inf), (SECOND, "sound", 0))
    with pytest.raises(Unsafe, match=r"GPIB0::1::INSTR could not dead [^;]*; see to it by hand.$"):
        station.close()
    assert tried[:2] == ["dead", "sound"]


def test_one_instruments_steps_keep_their_order():
    station, tried = station_with((FIRST, "ramp down", 2), (FIRST, "disable", 0))
    station.close()
    assert tried == ["ramp down"] * 3 + ["disable"]


def test_a_counter_that_cannot_be_stopped_raises_no_alarm():
    setup, mock = kept("mock-waveplate")
    with (
        pytest.raises(InstrumentError, match=r"^The SR400 .* stop counting"),
        setup.connect() as it,
    ):
        it.bench.distrust()
        mock.faults.cut(0, 1000)


def crash(setup, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Station, "close", Station.abandon_links)
        with setup.connect() as connection:
            connection.bench.measure(Direction(3), 0.1)


class TestSafeCommand:
    @pytest.mark.parametrize("bench", IS_ON)
    def test_it_switches_off_what_a_crash_left_on_even_through_an_outage(self, bench, monkeypatch):
        setup, mock = kept(bench)
        crash(setup, monkeypatch)
        assert IS_ON[bench](mock.physics)
        mock.faults.cut(mock.timeline.now_s(), 3)
        assert all(outcome.ok for outcome in make_safe(setup))
        assert not IS_ON[bench](mock.physics)

    @pytest.mark.parametrize("bench", ["mock-chip", "mock-liquid-crystal"])
    def test_it_switches_nothing_on(self, bench):
        setup, mock = kept(bench)
        assert all(outcome.ok for outcome in make_safe(setup))
        requests = {r.strip() for each in mock.emulators.values() for r in each.requests}
        assert not requests & {b"OUTPUT 1", b"enable=1"}
        assert requests & {b"OUTPUT 0", b"enable=0"}

    @pytest.mark.parametrize("driver", ["ELL14", "K10CR1", "KDC101", "ESP300", "SMC100"])
    def test_it_homes_nothing(self, driver):
        axis = {"kind": "half-wave-plate", "driver": driver, "resource": "COM3", "home": True}
        counter = {"driver": "SR400", "resource": "GPIB0::23::INSTR"}
        setup, mock = kept("bench.toml", text=bench_text(counter, axis=axis, mock={}))
        plate = mock.physics.actuators["axis"]
        plate.ramp(0, 1.0)
        assert all(outcome.ok for outcome in make_safe(setup))
        assert plate.at(1000) == 1.0

    def test_it_stops_a_stage_that_is_turning(self):
        setup, mock = kept("mock-heralded")
        mock.emulators["ASRL3::INSTR"].stage.move_to(300, 10, 10, lambda: None)
        assert make_safe(setup)[0].text == "Done: stop turning."
        assert mock.physics.actuators["axis"].is_still(1, 1000)

    def test_it_reaches_a_served_bench_unless_a_run_is_using_it(self, labseq, tmp_path):
        with serve("mock-chip", pty=False) as (text, mock):
            (tmp_path / "served.toml").write_text(text, encoding="utf-8")
            with Setup("served.toml").station():
                assert "Another labseq run" in labseq("safe --bench served.toml").err
            with mock.timeline.present():
                mock.emulators["GPIB0::24::INSTR"].handle(b":SOUR:VOLT 2;OUTP 1\n")
            assert mock.physics.amperes > 0
            assert labseq("safe --bench served.toml").status == 0
            assert mock.physics.amperes == 0

    def test_an_absent_instrument_is_named_and_the_others_are_seen_to(self, labseq):
        done = labseq("safe --bench mock-nv --fast --json --mock outage=99 --mock faulty=SG380")
        verdicts = {each["subject"].split()[0]: each["ok"] for each in done.json["findings"]}
        assert verdicts == {"SG380": False, "PulseStreamer": True, "SR400": True}
        assert done.status == 1
        assert "OUTPUT MAY BE ON" in done.err

    @pytest.mark.parametrize("on_visa", [False, True])
    def test_another_packages_driver_needs_only_on_close(self, on_visa, monkeypatch):
        done = []

        class Laser(VisaDriver if on_visa else Driver):
            def open(self, station):
                link = station.link(self) if on_visa else None
                station.on_close(self, "shut", lambda: done.append("shut"))
                if link:
                    station.on_close(self, "dim", lambda: station.link(self) and done.append("dim"))
                    link.write("ON")
                done.append("on")

        laser = Laser(driver="Laser", resource="ASRL3::INSTR")
        monkeypatch.setattr("labseq.procedures.safe.drivers_in", lambda file: [laser])
        setup, mock = kept("mock-waveplate")
        assert make_safe(setup)[0].ok
        assert done == (["dim", "shut"] if on_visa else ["shut"])
        assert not mock.emulators["ASRL3::INSTR"].requests

    def test_another_packages_mount_is_opened_only_if_it_has_a_step(self):
        class Braked(ELL14Driver):
            def open(self, station):
                station.on_close(self, "brake", print)

        keys = {"driver": "ELL14", "resource": "COM3"}
        assert (ELL14Driver(**keys).has_safe_off, Braked(**keys).has_safe_off) == (False, True)
