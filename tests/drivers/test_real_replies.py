"""What real units are reported to say and do, played by the emulators or word for word."""

import math
import struct

import pytest
from counter_bench import ACROSS, bench_text
from shifter_benches import CHIP, CRYSTAL, PIEZO, varied

from labseq.drivers.bench_file import shipped_text
from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.link import Unavailable
from labseq.mock_instruments.counters.keysight import Keysight53200Emulator
from labseq.mock_instruments.shifters.lcc25 import LCC25Emulator
from labseq.mock_instruments.shifters.mdt693b import MDT693BEmulator
from labseq.procedures.check import check
from labseq.procedures.setup import Setup

SR400 = {"driver": "SR400", "resource": "GPIB0::23::INSTR"}
KEYSIGHT = {"driver": "53220A", "resource": "TCPIP::192.0.2.7::5025::SOCKET"}
TAGGER = {"driver": "TimeTagger", "resource": "1740000JG2"}


def with_unit(setup, table="axis", **habits):
    """The bench, and the emulator of one of its tables, which outlives a connection."""
    mock = setup.new_mock()
    setup.new_mock = lambda: mock
    unit = next(each for each in mock.emulators.values() if each.site.name == table)
    for name, value in habits.items():
        assert hasattr(unit, name)
        setattr(unit, name, value)
    return setup, unit


def plate(driver, keys=None, **habits):
    axis = {"kind": "half-wave-plate", "driver": driver, "resource": "ASRL3::INSTR"} | (keys or {})
    text = bench_text(SR400, axis=axis, mock={})
    return with_unit(Setup("bench.toml", text=text, fast=True), **habits)


def counter(table, **habits):
    setup = Setup("bench.toml", text=bench_text(table, mock={}), fast=True)
    return with_unit(setup, "counter", **habits)


def identities_after_sound_rounds(setup):
    with setup.connect() as connection:
        for azimuth in (1, 3, 0.5):
            connection.bench.measure(Direction(azimuth), 0.1)
            assert math.cos(connection.mock.log[-1].azimuth_rad - azimuth) > math.cos(0.02)
        assert connection.bench.faults == []
        return " ".join(connection.bench.identities.values())


def refusal(setup, caplog):
    with pytest.raises(Unavailable) as raised, setup.connect() as connection:
        connection.bench.measure(ACROSS, 0.1)
    assert "Dropped" not in caplog.text
    assert "power" not in str(raised.value)
    return str(raised.value)


class Recorded(MDT693BEmulator):
    """Answers the requests that it has a record of with exactly that."""

    def __init__(self, site, replies):
        super().__init__(site)
        self.replies = replies

    def handle(self, request):
        if request.strip() in self.replies:
            self.reply(request * self.echo + self.replies[request.strip()])
        else:
            super().handle(request)


class TestMDT693B:
    STARRED = (b"*0", b"*100.5", b"*[ 100]\r*", b"*[  24.8]\r", b"*")
    PROMPTED = (b"0\r>", b"150.50\r>", b"[ 150]\r>", b"[ 24.71]\r>", b">")

    @pytest.mark.parametrize(
        ("firmware", "replies", "highest_v"),
        [
            ("1.06", STARRED, 100),
            ("1.06", (*STARRED[:2], b"*[ 100]\r", *STARRED[3:]), 100),
            ("1.09", PROMPTED, 150),
        ],
    )
    @pytest.mark.parametrize("echo_reply", [b"", b"*", b">"])
    def test_reported_replies_are_understood(self, firmware, replies, highest_v, echo_reply):
        setup, unit = with_unit(varied(PIEZO, {"firmware": firmware}, channel="x"))
        requests = b"xmin?", b"xmax?", b"vlimit?", b"xvoltage?", b"xvoltage=24.680"
        recorded = Recorded(unit.site, dict(zip(requests, replies, strict=True)))
        if echo_reply:  # no record shows how this is answered
            recorded.echo_replies = (echo_reply.decode(),) * 2
        driver = setup.file.axis.instrument
        setup.new_mock().emulators[driver.resource] = recorded
        with setup.station() as station:
            controller = driver.open(station)
            assert controller.allowed_v() == (0, highest_v)
            assert controller.apply(24.68, lambda: None) == 24.68
            controller.check()
            recorded.replies = {}

    @pytest.mark.parametrize("firmware", ["1.06", "1.09"])
    def test_a_limit_that_is_cut_short_is_no_reason_to_refuse(self, firmware):
        setup, unit = with_unit(varied(PIEZO, {"firmware": firmware}))
        cuts, reply = [3 if firmware == "1.06" else 2], unit.reply
        unit.reply = lambda data: reply(data[: cuts.pop()] if b"150.5" in data and cuts else data)
        with setup.connect() as connection:
            assert len(connection.bench.faults) == 1

    def test_an_mdt694b_has_only_x(self, caplog):
        setup, _ = with_unit(varied(PIEZO, channel="x"), model="MDT694B")
        assert "MDT694B" in identities_after_sound_rounds(setup)
        setup, _ = with_unit(varied(PIEZO), model="MDT694B")
        assert 'channel = "x"' in refusal(setup, caplog)


class TestKeithley:
    def test_a_sound_unit_on_the_1_a_range_passes_near_zero(self):
        keys = {"limits": ["0 mA", "150 mA"], "resistance": "50 ohm", "half_wave": "0.4 W"}
        chip = {"resistance": "50", "pi_power": "0.4", "heating": "0.01"}
        with varied(CHIP, chip, compliance="10 V", **keys).connect() as connection:
            for azimuth in (0.7, 0.701, 3):
                connection.bench.measure(Direction(azimuth), 0.1)
        assert connection.bench.faults == []

    def test_the_same_offset_is_a_fault_on_a_fine_range(self):
        setup, _ = with_unit(varied(CHIP), offsets_a={1e-5: 570e-6})
        with pytest.raises(InstrumentError, match=r"it drives .* A instead of"):
            identities_after_sound_rounds(setup)

    def test_a_2450_is_asked_who_it_is_before_all_else_and_told_the_remedy(self, caplog):
        setup, unit = with_unit(varied(CHIP), model="2450", language="SCPI")
        assert "*LANG SCPI2400" in refusal(setup, caplog)
        assert list(unit.requests) == [b"*IDN?\n", b"*LANG?\n"]

    @pytest.mark.parametrize("model", ["2401", "2410", "2450"])
    def test_its_sisters_are_accepted(self, model):
        assert model in identities_after_sound_rounds(with_unit(varied(CHIP), model=model)[0])

    def test_another_keithley_is_refused_before_it_is_reset(self, caplog):
        setup, unit = with_unit(varied(CHIP), model="2000")
        assert "MODEL 2000" in refusal(setup, caplog)
        assert set(unit.requests) == {b"*IDN?\n"}

    def test_the_late_tail_of_its_own_name_is_not_taken_for_another_model(self):
        setup, unit = with_unit(varied(CHIP))
        unit.reply(b"EL 2400,0000000,C30 (emulated)\n")
        with setup.connect() as connection:
            assert len(connection.bench.faults) == 1

    @pytest.mark.parametrize("lost", [b":SYSTEM:RSENSE 1\n", b":ROUTE:TERMINALS REAR\n"])
    def test_a_setting_that_is_lost_on_the_way_is_noticed(self, lost):
        setup, unit = with_unit(varied(CHIP, wires=4, terminals="rear"))
        handle = unit.handle
        unit.handle = lambda request: request == lost or handle(request)
        with pytest.raises(InstrumentError, match="did not take"), setup.connect():
            pass
        assert b"OUTPUT 1\n" not in unit.requests


def test_an_lcc25_that_was_left_on_external_modulation_holds_still():
    setup, unit = with_unit(varied(CRYSTAL))
    unit.settings["extern"] = 1
    assert "LCC25" in identities_after_sound_rounds(setup)


@pytest.mark.parametrize(
    ("bench", "other", "name"),
    [(CRYSTAL, MDT693BEmulator, "no LCC25"), (PIEZO, LCC25Emulator, "no MDT693B")],
)
def test_thorlabs_controllers_on_each_others_ports_are_refused(bench, other, name, caplog):
    setup, unit = with_unit(varied(bench))
    unit.site.table["channel"] = "x"
    setup.new_mock().emulators[unit.site.table["resource"]] = other(unit.site)
    assert name in refusal(setup, caplog)


class TestNewport:
    @pytest.mark.parametrize("state", [0x35, 0x36, 0x37, 0x38, 0x3E, 0x3F])
    def test_a_stage_that_was_last_jogged_or_tracking_is_used(self, state):
        setup, chain = plate("CONEX")
        chain.units[1].stage.home(1e3, 1e6, lambda: setattr(chain.units[1], "state", state))
        chain.site.timeline.sleep(1)
        assert "CONEX" in identities_after_sound_rounds(setup)
        assert b"1OR\r\n" not in chain.requests

    @pytest.mark.parametrize("state", [0x1F, 0x46, 0x47])
    def test_a_stage_that_is_homing_by_keypad_jogging_or_tracking_is_stopped_first(self, state):
        setup, chain = plate("SMC100")
        chain.units[1].stage.home(1e3, 1e6, lambda: setattr(chain.units[1], "state", state))
        chain.site.timeline.sleep(1)
        with setup.station() as station:
            assert setup.file.axis.instrument.connect(station).is_moving()
        assert "SMC100" in identities_after_sound_rounds(setup)

    def test_an_esp100_is_accepted_on_its_one_axis(self, caplog):
        assert "ESP100" in identities_after_sound_rounds(plate("ESP300", model="ESP100")[0])
        assert "axis = 1" in refusal(plate("ESP300", {"axis": 2}, model="ESP100")[0], caplog)

    def test_another_controller_is_refused(self, caplog):
        assert "MM4005" in refusal(plate("ESP300", model="MM4005")[0], caplog)

    def test_a_stage_without_an_index_is_homed_on_its_switch(self):
        with pytest.raises(InstrumentError, match='home_mode = "switch"'):
            identities_after_sound_rounds(plate("ESP300", has_index=False)[0])
        setup, _ = plate("ESP300", {"home_mode": "switch"}, has_index=False)
        assert "ESP300" in identities_after_sound_rounds(setup)

    def test_the_homing_mode_enters_a_calibration_only_if_it_is_changed(self):
        assert "home_mode" not in plate("ESP300")[0].calibration["axis"]
        assert "home_mode" in plate("ESP300", {"home_mode": "switch"})[0].calibration["axis"]

    def test_the_silence_after_hitting_a_limit_is_waited_out(self):
        setup, controller = plate("ESP300")
        controller.axes[1].switches_deg = (-1, 10)
        with setup.station() as station:
            stage = setup.file.axis.instrument.open(station)
            with pytest.raises(InstrumentError, match=r"error 104.*set travel"):
                stage.turn_to(math.radians(11))


class TestAPT:
    @pytest.mark.parametrize(("driver", "model"), [("K10CR1", "K10CR2"), ("KDC101", "TDC001")])
    def test_a_sister_model_is_accepted(self, driver, model):
        assert model in identities_after_sound_rounds(plate(driver, model=model)[0])

    @pytest.mark.parametrize("model", ["KDC101", "KST101"])
    def test_a_model_with_another_scale_is_refused(self, model, caplog):
        message = refusal(plate("K10CR1", model=model)[0], caplog)
        assert "K10CR1 at ASRL3::INSTR" in message
        assert model in message

    @pytest.mark.parametrize(("code", "name"), [(5, "CR1-Z7"), (2, "Z706"), (8, "MTS50-Z8")])
    def test_a_kdc101_with_another_stage_is_refused_unmoved(self, code, name, caplog):
        setup, unit = plate("KDC101", stage_type=code)
        assert name in refusal(setup, caplog)
        assert unit.site.actuator.is_still(0.001, 1000)

    @pytest.mark.parametrize(("model", "most"), [("K10CR1", 10), ("K10CR2", 20)])
    def test_a_file_that_asks_for_more_than_a_stepper_can_do_loads_and_is_held(self, model, most):
        with pytest.warns(UserWarning, match="may lose steps"):
            keys = {"speed": "25 deg/s", "acceleration": "25 deg/s^2"}
            setup, unit = plate("K10CR1", keys, model=model)
        identities_after_sound_rounds(setup)
        (request,) = (each for each in unit.requests if each.startswith(b"\x13\x04"))
        assert struct.unpack("<12xii", request) == (20 * 1502, most * 7329109)

    @pytest.mark.parametrize(("model", "degree"), [("K10CR1", 136533), ("KDC101", 1920)])
    def test_a_unit_that_kinesis_has_not_set_up_homes(self, model, degree):
        import thorlabs_apt_protocol as apt

        setup, unit = plate(model, needs_limit_switches=True)
        identities_after_sound_rounds(setup)
        assert apt.mot_set_limswitchparams(0x50, 1, 1, 4, 1, degree, degree, 1) in unit.requests
        assert apt.mot_set_genmoveparams(0x50, 1, 1, degree) in unit.requests

    def test_an_absent_unit_gets_the_hint_about_its_port(self):
        setup = Setup("mock-heralded", fast=True, mock={"outage": "99", "faulty": "K10CR1"})
        assert "Load VCP" in check(setup).findings[0].advice


class TestElliptec:
    @pytest.mark.parametrize(("model", "pulses"), [(16, 65536), (18, 143360), (21, 65536)])
    def test_a_sister_model_turns_by_its_own_scale(self, model, pulses):
        setup, _ = plate("ELL14", model=model, pulses_per_turn=pulses)
        assert f"ELL{model}," in identities_after_sound_rounds(setup)

    def test_a_linear_stage_is_refused(self, caplog):
        assert "ELL17" in refusal(plate("ELL14", model=17, pulses_per_turn=1024)[0], caplog)


class TestCounters:
    @pytest.mark.parametrize("baud_rate", [300, 600])
    def test_a_slow_sr400_passes_the_check(self, baud_rate):
        setup, _ = counter(SR400 | {"resource": "ASRL4::INSTR", "baud_rate": baud_rate})
        assert check(setup).ok

    def test_a_slow_keithley_passes_too(self):
        assert check(varied(CHIP, resource="ASRL5::INSTR", baud_rate=300)).ok

    def test_the_sr400s_gates_open_with_the_light_despite_their_latency(self):
        setup, _ = with_unit(Setup("mock-nv", fast=True), "counter")
        physics, windows = setup.new_mock().physics, []
        count_gated = physics.count_gated
        physics.count_gated = lambda *span: windows.append(span[2]) or count_gated(*span)
        with setup.connect() as connection:
            connection.bench.measure(Direction(0), 0.1)
        wanted_s = setup.file.axis.cycle(0).gates.delays_s
        assert [delay_s for delay_s, _ in windows[0]] == pytest.approx(wanted_s, abs=4e-9)

    def test_a_keysight_may_take_seconds_to_reset(self):
        assert "53220A" in identities_after_sound_rounds(counter(KEYSIGHT, reset_s=4)[0])

    def test_a_keysight_that_cannot_totalize_is_refused(self, caplog, monkeypatch):
        monkeypatch.setattr(Keysight53200Emulator, "_model", "53210A")
        assert "53210A" in refusal(counter(KEYSIGHT)[0], caplog)

    def test_another_s_fifteen_unit_is_refused(self, caplog):
        setup, _ = counter({"driver": "TDC1", "resource": "ASRL5::INSTR"}, model="TDC2")
        assert "TDC2" in refusal(setup, caplog)

    def test_a_card_never_drives_a_pin_that_a_detector_drives(self, caplog):
        card = {"driver": "NI-DAQmx", "resource": "Dev1", "channels": [8, 14]}
        setup, unit = counter(card)
        assert "PFI14" in refusal(setup, caplog)
        assert not unit.driven_pins
        setup, unit = counter(card | {"counters": [0, 1, 3]})
        identities_after_sound_rounds(setup)
        assert unit.driven_pins == {15}

    @pytest.mark.parametrize(
        ("model", "keys", "allowed"),
        [
            ("X", {"threshold": 1.5}, "-1 to 1 V"),
            ("X", {"herald": 3, "coincidence_window": "2 ns", "herald_threshold": 2}, "-1 to 1 V"),
            ("20", {"threshold": -0.4}, "0 to 2.5 V"),
            ("20", {"gate_channels": [5, 6], "gate_threshold": -1}, "0 to 2.5 V"),
        ],
    )
    def test_a_threshold_that_a_time_tagger_clips_is_refused(self, model, keys, allowed, caplog):
        assert allowed in refusal(counter(TAGGER | keys, model=model)[0], caplog)

    def test_an_ultra_takes_the_whole_range(self):
        setup, _ = counter(TAGGER | {"threshold": 2.0}, model="Ultra")
        assert "Ultra" in identities_after_sound_rounds(setup)

    def test_an_absent_time_tagger_gets_the_hint_about_its_usb_driver(self):
        setup = Setup("mock-tomography", fast=True, mock={"outage": "99", "faulty": "TimeTagger"})
        assert "Opal Kelly" in check(setup).findings[-1].advice


def test_choices_may_be_typed_in_any_letter_case():
    text = shipped_text("mock-chip")
    loud = text.replace('"Keithley2400"', '"keithley2400"\nterminals = "FRONT"')
    loud = loud.replace('"53220A"', '"53220a"\nedge = "RISING"').replace('= "power"', '= "Power"')
    assert Setup("loud.toml", text=loud).calibration == Setup("mock-chip").calibration
