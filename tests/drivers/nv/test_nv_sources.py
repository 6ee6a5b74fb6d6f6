"""What every microwave source must do, and the traps of each."""

import itertools
import math
import sys
import tomllib

import pytest
import windfreak
from nv_benches import is_all_off, nv_bench, nv_text, source_of
from pymeasure.test import expected_protocol

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.nv.ramsey import attempt
from labseq.drivers.nv.rohde_schwarz import RohdeSchwarz
from labseq.mock_instruments.nv import rohde_schwarz
from labseq.mock_instruments.nv.sg380 import SG380Emulator
from labseq.mock_instruments.nv.synth_hd import SynthHDEmulator
from labseq.procedures.safe import make_safe
from labseq.procedures.setup import Setup, serve

SYNTH = {"driver": "SynthHD", "resource": "ASRL5::INSTR"}
SOURCES = [*({"driver": name} for name in ("SG380", "SMIQ", "SMB", "SMBV")), SYNTH]

every_source = pytest.mark.parametrize("source", SOURCES, ids=lambda source: source["driver"])


@every_source
@pytest.mark.parametrize("outage_s", [0, 3])
def test_the_carrier_is_the_files_and_ends_with_an_interrupted_run(source, outage_s):
    with pytest.raises(KeyboardInterrupt), nv_bench(source=source).connect() as connection:
        mock = connection.mock
        carrier = mock.physics.carrier
        mock.faults.cut(mock.timeline.now_s(), outage_s)
        raise KeyboardInterrupt
    assert (carrier.frequency_hz, carrier.power_dbm) == (2.8e9, -10)
    assert carrier.modulated == (source["driver"] not in ("SMB", "SynthHD"))
    assert source_of(mock).highest_dbm == -10
    assert is_all_off(mock)


@every_source
def test_labseq_safe_switches_nothing_on(source, monkeypatch):
    setup = nv_bench(source=source)
    mock = setup.new_mock()
    monkeypatch.setattr(setup, "new_mock", lambda: mock)
    assert all(outcome.ok for outcome in make_safe(setup))
    assert source_of(mock).highest_dbm == -math.inf
    assert is_all_off(mock)


@every_source
def test_no_pulse_is_played_before_a_retuned_source_has_settled(source):
    setup = nv_bench(source=source)
    with setup.connect() as connection:
        cycle = setup.file.axis.cycle(0)
        attempt(connection.bench, lambda it: it.compare(cycle, 0.01, 2.81e9))
    played = [burst for burst in connection.mock.physics.bursts if len(burst.steps) > 1]
    assert {burst.carrier.frequency_hz for burst in played} == {2.81e9}
    assert all(burst.start_s >= burst.carrier.settled_s for burst in played)


@pytest.mark.parametrize(
    ("source", "request_"),
    [({"driver": "SMBV"}, b":POW 10\n"), ({"driver": "SMB"}, b":POW:OFFS -20\n"), (SYNTH, b"W10")],
)
def test_a_level_raised_between_rounds_never_reaches_the_spin(source, request_):
    with nv_bench(source=source).connect() as connection:
        source_of(connection.mock).handle(request_)
        assert connection.mock.physics.carrier.power_dbm == 10
        connection.bench.measure(Direction(0), 0.1)
    played = [burst for burst in connection.mock.physics.bursts if len(burst.steps) > 1]
    assert {burst.carrier.power_dbm for burst in played} == {-10}


def test_a_level_that_moves_with_the_frequency_never_reaches_the_spin(monkeypatch):
    real_set = SG380Emulator._set

    def jumping(self, name, text):
        real_set(self, name, text)
        if self.settings["FREQ"] > 3e9:
            real_set(self, "AMPR", "3")

    monkeypatch.setattr(SG380Emulator, "_set", jumping)
    setup = nv_bench()
    with setup.connect() as connection, pytest.raises(InstrumentError, match=r"AMPR is 3\.00"):
        attempt(connection.bench, lambda it: it.compare(setup.file.axis.cycle(0), 0.01, 3.1e9))
    assert all(len(burst.steps) == 1 for burst in connection.mock.physics.bursts)


@pytest.mark.parametrize(
    ("driver", "identity"),
    [
        ("SG380", "Stanford Research Systems,SG386,s/n001234,ver1.21.26"),
        ("SG380", "Stanford Research Systems,SG394,s/n001234,ver1.00.0B"),
        ("SMIQ", "Rohde&Schwarz,SMIQ06B,100205/0006,5.80 HX"),
        ("SMB", "Rohde&Schwarz,SMB100A,1406.6000k02/101623,3.1.19.15-3.20.390.24"),
        ("SMB", "Rohde&Schwarz,SMC100A,1411.4002k02/100000,3.1.18.2"),
        ("SMBV", "Rohde&Schwarz,SMBV100B,1423.1003k02/100000,5.00.042.00"),
    ],
)
def test_sister_models_are_accepted(driver, identity):
    with nv_bench(source={"driver": driver}).connect() as connection:
        source_of(connection.mock).identity = identity
        connection.bench.distrust()
        connection.bench.set_up()
        assert identity in connection.bench.identities.values()


@every_source
def test_another_instrument_is_refused_at_once_by_name(source):
    with nv_bench(source=source).connect() as connection:
        emulator = source_of(connection.mock)
        emulator.identity, emulator.model = "Keysight,N5181B,MY1,B.01", "WFT SynthNV 1"
        connection.bench.distrust()
        with pytest.raises(InstrumentError, match=r"wrong instrument.*(N5181B|SynthNV)"):
            connection.bench.set_up()
        assert connection.bench.faults == []


def test_an_smbv_reads_its_level_back_before_its_output_is_on():
    sent = [":FREQ:MODE CW", ":IQ:SOUR ANAL", ":POW:OFFS 0", ":FREQ 2870123456", ":POW -12.50"]
    exchanges = [
        ("*RST;*CLS;*OPC?", "1"),
        *((each, None) for each in [*sent, ":IQ:STAT 1"]),
        ("*OPC?;:SYST:ERR?", '1;0,"No error"'),
        (":POW?;:POW:OFFS?", "-1.250000E+01;0"),
        (":OUTP:STAT 1", None),
        (":POW:OFFS?;:FREQ?;:POW?;:IQ:STAT?;:OUTP:STAT?", "0;2870123456;-12.5;1;1"),
    ]
    with expected_protocol(RohdeSchwarz, exchanges, iq_switch=":IQ:STAT") as source:
        source.adapter._read = lambda read=source.adapter._read, **_: read()
        source.switch_on(2_870_123_456, -12.5)


def test_a_late_zero_does_not_pass_for_an_output_that_is_off(monkeypatch):
    monkeypatch.setattr(RohdeSchwarz, "_markers", itertools.count(77))
    exchanges = [(":OUTP:STAT 0", None), ("*ESE 77;*ESE?", "0"), (None, "77"), (":OUTP:STAT?", "1")]
    with (
        expected_protocol(RohdeSchwarz, exchanges) as source,
        pytest.raises(InstrumentError, match="STAT is 1"),
    ):
        source.switch_off()


def test_a_frequency_beyond_the_options_fitted_is_refused_at_once(monkeypatch):
    identity, _, *rest = rohde_schwarz.MODELS["SMB"]
    monkeypatch.setitem(rohde_schwarz.MODELS, "SMB", (identity, (9e3, 2.2e9), *rest))
    with (
        pytest.raises(InstrumentError, match=r"refused 2800 MHz at -10\.00 dBm; stay"),
        nv_bench(source={"driver": "SMB"}).connect(),
    ):
        pass


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"driver": "SMB", "iq": True}, "iq is True"),
        ({"cw_power": "1 dBm"}, "cw_power of 1 dBm is above the power_limit"),
        (SYNTH | {"power": "-80 dBm"}, "use -60 to 20 dBm"),
        ({"driver": "SMIQ", "frequency": "7 GHz"}, "cannot reach"),
        ({"frequency_limits": ["3 GHz", "2 GHz"]}, "do not rise"),
    ],
)
def test_what_a_source_cannot_or_must_not_do_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        nv_bench(source=keys)


def test_a_synth_hd_that_cannot_level_its_output_plays_nothing(monkeypatch):
    monkeypatch.setattr(SynthHDEmulator, "levelled_dbm", -15)
    with (
        nv_bench(source=SYNTH).connect() as connection,
        pytest.raises(InstrumentError, match="cannot level"),
    ):
        connection.bench.measure(Direction(0), 0.01)
    assert all(len(burst.steps) == 1 for burst in connection.mock.physics.bursts)


def test_a_synth_hd_of_version_1_leaves_its_other_output_and_its_eeprom_alone(monkeypatch):
    monkeypatch.setattr(SynthHDEmulator, "hardware", "Hardware Version 1.4")
    with nv_bench(source=SYNTH | {"channel": "B", "reference": "10 MHz"}).connect() as connection:
        emulator = source_of(connection.mock)
        emulator.channels[0]["h"] = emulator.unit["c"] = 1
        connection.bench.distrust()
        connection.bench.measure(Direction(0), 0.01)
        assert connection.mock.physics.carrier.frequency_hz == 2.8e9
    assert (emulator.channels[0]["h"], emulator.channels[1]["h"]) == (1, 0)
    assert (emulator.unit["x"], emulator.unit["*"]) == (0, 10)
    assert not {b"e", b"v2"} & set(emulator.requests)


@pytest.mark.skipif(sys.platform == "win32", reason="the client needs a serial port")
def test_the_windfreak_client_drives_the_emulator(tmp_path):
    path = tmp_path / "nv.toml"
    path.write_text(nv_text(source=SYNTH), encoding="utf-8")
    with serve(path) as (text, mock):
        resource = tomllib.loads(text)["axis"]["source"]["resource"]
        client = windfreak.SynthHD(resource.removeprefix("ASRL").removesuffix("::INSTR"))
        client.init()
        output = client[0]
        output.frequency, output.power, output.enable = 2.8701e9, -12.5, True
        assert (client.model, output.enable, output.calibrated) == ("SynthHD v2", True, True)
        assert (output.frequency, output.power) == pytest.approx((2.8701e9, -12.5))
        carrier = mock.physics.carrier
        assert (carrier.frequency_hz, carrier.power_dbm) == (2.8701e9, -12.5)
        client.close()
        with Setup("served", text=text).connect() as connection:
            assert min(connection.bench.measure(Direction(0), 0.05).counts) > 50
    assert is_all_off(mock)
