from unittest.mock import Mock

import pytest
from pymeasure.adapters import ProtocolAdapter
from pymeasure.test import expected_protocol
from shifter_benches import CHIP, CRYSTAL, PIEZO, SUPPLY, source_emulator, varied, worst_error_rad

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.shifters.keithley2400 import Heater
from labseq.drivers.shifters.lcc25 import LCC25
from labseq.drivers.shifters.mdt693b import MDT693B
from labseq.procedures.mock_station import MockStation


def at_once():
    pass


def requests_of(setup):
    with setup.connect() as connection:
        connection.bench.measure(Direction(2), 0.1)
        assert connection.bench.faults == []
    return [request.decode().strip() for request in source_emulator(connection).requests]


class TestLCC25:
    def test_a_static_voltage_needs_mode_1_and_comes_before_the_output(self):
        sets = [(each, f" {each}\r") for each in ("volt1=1.500", "mode=1", "enable=1")]
        answers = {"volt1?": "1.500", "mode?": "1", "enable?": "1"}
        checks = [(query, f" {query}\r{answer}\r") for query, answer in answers.items()]
        with expected_protocol(LCC25, sets + checks, limits_v=(1.5, 9)) as controller:
            controller.switch_on()

    def test_the_voltage_has_three_decimals(self):
        with expected_protocol(LCC25, [("volt1=2.500", "volt1=2.500\r")]) as controller:
            assert controller.apply(2.50004, at_once) == 2.5

    @pytest.mark.parametrize(
        ("reply", "reason"),
        [
            ("volt1=2.000\rCMD_ARG_INVALID\r", "refused"),
            ("volt1=2.000\rCommand error CMD_NOT_DEFINED\r", "refused"),
            ("volt1=3.000\r", "unexpected reply"),
        ],
    )
    def test_an_error_or_another_requests_echo_is_no_success(self, reply, reason):
        with (
            expected_protocol(LCC25, [("volt1=2.000", reply)]) as controller,
            pytest.raises(InstrumentError, match=reason),
        ):
            controller.apply(2, at_once)

    def test_late_replies_are_read_past_even_an_earlier_marker(self):
        late = [("sync2?", "mode?\r1\r"), (None, " sync1?\rCMD_NOT_DEFINED\r")]
        with expected_protocol(LCC25, [*late, (None, " sync2?\rCMD_NOT_DEFINED\r")]) as controller:
            controller.synchronise(2)

    @pytest.mark.parametrize("prompt", ["spaced", "bare"])
    def test_either_prompt_will_do(self, prompt):
        assert requests_of(varied(CRYSTAL, {"prompt": prompt}))[-1] == "enable?"


class TestMDT693B:
    @pytest.mark.parametrize(("mark", "prompt"), [("", ">"), ("*", "")], ids=["1.09", "1.06"])
    def test_each_dialect_sets_and_reads(self, mark, prompt):
        prompted = [(None, prompt)] if prompt else []
        exchanges = [
            *[("vlimit?", f"{mark}[  75]"), *prompted],
            ("zvoltage=12.500", mark + prompt),
            *[("zvoltage?", f"{mark}[ 14.1]"), *prompted],
        ]
        with expected_protocol(MDT693B, exchanges, channel="z") as controller:
            assert controller.number("vlimit") == 75
            assert controller.apply(12.5, at_once) == 12.5  # not the coarse read-back

    @pytest.mark.parametrize("refusal", ["!", "CMD_NOT_DEFINED>"])
    def test_a_refusal_is_noticed(self, refusal):
        controller = MDT693B(ProtocolAdapter([("xvoltage=1.000", refusal)]))
        with pytest.raises(InstrumentError, match="did not accept"):
            controller.apply(1, at_once)

    @pytest.mark.parametrize("firmware", ["1.06", "1.09"])
    @pytest.mark.parametrize("echo", [True, False])
    def test_it_connects_in_either_dialect_whether_or_not_echo_is_on(self, firmware, echo):
        setup = varied(PIEZO, {"firmware": firmware})
        mock, driver = setup.new_mock(), setup.file.axis.instrument
        mock.emulators[driver.resource].echo = echo
        with mock.serving():
            station = MockStation(mock)
            driver.open(station).apply(30, at_once)
            assert mock.physics.volts == 30
            station.close()
        assert f"Firmware Version: {firmware} Serial" in station.identities[driver.label]

    def test_a_read_back_that_is_volts_off_does_not_move_the_phase(self):
        assert worst_error_rad(varied(PIEZO, {"read_back_error": "-3 V"})) < 0.001

    def test_an_output_that_is_far_off_is_a_fault(self):
        with pytest.raises(InstrumentError, match="its output is 55 V instead of 75 V"):
            requests_of(varied(PIEZO, {"read_back_error": "-20 V"}))

    def test_limits_beyond_the_rear_switch_are_refused(self):
        with pytest.raises(InstrumentError, match=r"allows only 0 to 75 V; .* rear switch"):
            requests_of(varied(PIEZO, limits=["0 V", "100 V"]))

    def test_it_rests_at_the_safe_voltage_and_is_never_put_in_the_older_dialect(self):
        requests = requests_of(varied(PIEZO, safe="10 V"))
        assert requests[-2:] == ["yvoltage=10.000", "yvoltage?"]
        assert not any(request.startswith("cm") for request in requests)


class TestKeithley2400:
    def test_the_current_is_corrected_for_the_hot_resistance(self):
        exchanges = [
            (":FORMAT:ELEMENTS VOLTAGE, CURRENT, RESISTANCE, TIME, STATUS", None),
            (":SOURCE:CURRENT 0.008", None),
            (":MEASURE:VOLTAGE?", "4.16,0.008,9.91e37,1,0"),
            (":SOURCE:CURRENT 0.007845", None),
            (":MEASURE:VOLTAGE?", "4.078,0.007845,9.91e37,1,0"),
            (":MEASURE:CURRENT?", "4.078,0.007844,9.91e37,1,0"),
        ]
        heater = Heater(ProtocolAdapter(exchanges), varied(CHIP).file.axis.instrument)
        assert heater.apply(0.032, at_once) == 4.078 * 0.007844

    def test_the_phase_follows_the_measured_power_whatever_resistance_is_declared(self):
        assert worst_error_rad(varied(CHIP, {"resistance": "460", "heating": "3"})) < 1e-4

    def test_compliance_and_current_are_set_before_anything_switches_the_output_on(self):
        requests = requests_of(varied(CHIP))
        before = requests[: requests.index("OUTPUT 1")]
        assert {":SENSE:VOLTAGE:PROTECTION 6", ":SOURCE:CURRENT 0"} <= set(before)
        assert not any("MEAS" in request for request in before + requests[-5:])
        assert requests[-5:-3] == [":SOURCE:CURRENT 0", "OUTPUT 0"]

    def test_a_check_does_not_switch_an_output_on_again(self):
        with varied(CHIP).connect() as connection:
            connection.bench.measure(Direction(2), 0.1)
            source_emulator(connection).handle(b"OUTPUT 0\n")
            connection.bench.measure(Direction(2), 0.1)
        assert connection.bench.faults == ["Keithley2400 at GPIB0::24::INSTR: its output is off"]

    @pytest.mark.parametrize(
        ("ohms", "reason"), [("1e9", "in compliance"), ("5", "the heater has 5.* ohm, not 500")]
    )
    def test_an_open_or_shorted_heater_ends_the_run(self, ohms, reason):
        with pytest.raises(InstrumentError, match=f"{reason}.*heater's wiring"):
            requests_of(varied(CHIP, {"resistance": ohms}))

    def test_too_low_a_compliance_is_refused(self):
        with pytest.raises(ValueError, match=r"needs 5 V, and compliance is 0\.1 V; raise it"):
            varied(CHIP, compliance="0.1 V")

    @pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
    def test_rs232_uses_the_terminator_given(self, end):
        with varied(CHIP, resource="ASRL5::INSTR", terminator=end).connect() as connection:
            connection.bench.measure(Direction(2), 0.1)
        assert connection.bench.faults == []
        assert f"*IDN?{end[0]}".encode() in source_emulator(connection).requests


class TestPyMeasureProperty:
    def test_the_level_is_safe_before_the_output_goes_on_and_again_at_the_end(self):
        commands = [each for each in requests_of(varied(SUPPLY)) if not each.endswith("?")]
        on, off = [":SOUR:VOLT 0", ":SOUR:CURR 0.02", "OUTPut 1"], [":SOUR:VOLT 0", "OUTPut 0"]
        assert commands == [*on, ":SOUR:VOLT 3.192", *off]

    def test_a_channel_is_named_with_a_dot(self):
        keys = {"model": "keysight.KeysightE36312A", "setting": "ch_2.voltage_setpoint"}
        switches = {"before": {"ch_2.output_enabled": True}, "after": {}}
        assert worst_error_rad(varied(SUPPLY, **keys, **switches)) < 0.001

    def test_a_current_may_drive_the_phase(self):
        keys = {"model": "keithley.Keithley2400", "setting": "source_current", "unit": "A"}
        levels = {"limits": ["0 mA", "12 mA"], "safe": 0, "half_wave": "8 mA"}
        switches = {"before": {"source_mode": "current", "source_enabled": True}, "after": {}}
        assert worst_error_rad(varied(SUPPLY, **keys, **levels, **switches)) < 0.001

    def test_a_value_that_pymeasure_clips_is_noticed(self):
        keys = {"model": "srs.SR830", "setting": "dac1", "before": {}, "after": {}}
        with pytest.raises(InstrumentError, match=r"dac1 is 10\.5 instead of 15\.96"):
            requests_of(varied(SUPPLY, **keys, limits=[0, 30], half_wave=20))

    def test_the_line_settings_are_those_of_the_class_unless_the_file_gives_its_own(self):
        def line(**keys):
            keys |= {
                "model": "kuhneelectronic.Kusg245_250A",
                "setting": "phase_shift",
                "before": {},
                "after": {},
            }
            setup = varied(SUPPLY, resource="ASRL9::INSTR", **keys)
            station = Mock(**{"link.side_effect": LookupError})
            with pytest.raises(LookupError):
                setup.file.axis.instrument.open(station)
            return station.link.call_args.kwargs

        assert line()["asrl"] == {"baud_rate": 115200}
        assert line(baud_rate=300)["asrl"] == {"baud_rate": 300}
        assert line()["read_termination"] == "\r"
        assert line(read_termination="\n")["read_termination"] == "\n"

    @pytest.mark.parametrize(
        ("keys", "sentence"),
        [
            ({"model": "keithly.Keithley2260B"}, "did you mean 'keithley'"),
            ({"model": "keithley.Keithley2260"}, "did you mean 'Keithley2260B'"),
            ({"model": "Keithley2260B"}, "names no maker"),
            ({"model": "pathlib.Path"}, "no maker in PyMeasure named 'pathlib'"),
            ({"model": "keithley.buffer"}, "no instrument in PyMeasure's keithley"),
            ({"setting": "voltage_setpiont"}, "did you mean 'voltage_setpoint'"),
            ({"setting": "voltage"}, "no settable property .* 'voltage'"),  # only a measurement
            ({"setting": "shutdown"}, "no settable property"),
            ({"after": {"output_enable": False}}, "did you mean 'output_enabled'"),
            ({"before": {"current_limit": "1;*RST"}}, "no plain value"),
            ({"before": {"voltage_setpoint": 30}}, "take it out of before and after"),
            ({"safe": None}, "safe is missing"),
        ],
    )
    def test_a_wrong_name_is_refused_with_the_nearest(self, keys, sentence):
        with pytest.raises(ValueError, match=sentence):
            varied(SUPPLY, **keys)

    @pytest.mark.parametrize(
        ("setting", "nearest"),
        [("ch2.voltage_setpoint", "ch_2"), ("ch_2.voltage_setpiont", "voltage_setpoint")],
    )
    def test_a_misspelt_channel_is_refused_on_opening(self, setting, nearest):
        keys = {"model": "keysight.KeysightE36312A", "before": {}, "after": {}}
        driver = varied(SUPPLY, setting=setting, **keys).file.axis.instrument
        mock = varied(SUPPLY, setting="ch_2.voltage_setpoint", **keys).new_mock()
        with mock.serving(), pytest.raises(InstrumentError, match=f"did you mean '{nearest}'"):
            driver.open(MockStation(mock))
        assert not mock.emulators[driver.resource].requests
