"""The shifters' emulators and physics, without labseq's drivers."""

import math
import sys

import pytest
from pymeasure.instruments.keithley import Keithley2400
from shifter_benches import CHIP, CRYSTAL, PIEZO, varied

from labseq.mock_instruments.ports import HAS_PTY
from labseq.procedures.setup import serve

pytestmark = pytest.mark.usefixtures("exact_benches")


def answers(bench, requests, **keys):
    mock, heard = varied(bench, keys).new_mock(), []
    emulator = next(iter(mock.emulators.values()))
    emulator.transmit = heard.append
    emulator.receive(requests)
    mock.timeline.sleep(1)
    return heard


def settled_phases_rad(physics, voltages):
    phases = []
    for second, volts in enumerate(voltages):
        physics.apply_voltage(10 * second, volts)
        phases.append(physics.actuators["axis"].at(10 * second + 9))
    return phases


@pytest.mark.skipif(not HAS_PTY, reason="the client needs a serial port")
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the client needs xdrlib")
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_instrumentkit_sets_and_reads_the_lcc25():
    from instruments.thorlabs import LCC25

    with serve(CRYSTAL) as (_, mock):
        controller = LCC25.open_serial(mock.ports["ASRL3::INSTR"].path, 115200, timeout=30)
        assert "LCC25" in controller.name
        controller.voltage1 = 2.5
        controller.mode = LCC25.Mode.voltage1
        controller.enable = True
        assert controller.voltage1.magnitude == 2.5
        assert (controller.mode, controller.enable) == (LCC25.Mode.voltage1, True)
        assert mock.physics.volts == 2.5
        controller._file._conn.close()  # its own close fails on a serial port


def test_pymeasure_drives_the_2400_into_compliance_and_shuts_it_down():
    with serve(CHIP) as (_, mock):
        address = mock.addresses["GPIB0::24::INSTR"]
        meter = Keithley2400(address, visa_library="@py", read_termination="\n", timeout=30_000)
        meter.source_mode = "current"
        meter.compliance_voltage = 1
        meter.source_current = 0.005
        assert meter.voltage == 1  # which also switches the output on
        assert meter.current == pytest.approx(0.002, rel=0.01)
        assert meter.next_error[0] == 0
        meter.shutdown()
        assert not meter.source_enabled
        meter.adapter.close()


def test_the_lcc25_echoes_and_prompts():
    assert answers(CRYSTAL, b"volt1=2.500\rvolt1?\rvolt1=26\rvolt?\r") == [
        b"volt1=2.500\r> ",
        b"volt1?\r2.500\r> ",
        b"volt1=26\rCommand error CMD_ARG_INVALID\r> ",
        b"volt?\rCommand error CMD_NOT_DEFINED\r> ",
    ]


@pytest.mark.parametrize(
    ("firmware", "expected"),
    [
        ("1.09", [b"echo=0\r[Echo Off]\r>", b">", b"[ 12.50]\r>", b"CMD_NOT_DEFINED>"]),
        ("1.06", [b"echo=0\r*[Echo Off]\r", b"*", b"*[  12.5]\r", b"!"]),
    ],
)
def test_the_mdt693b_has_two_dialects(firmware, expected):
    requests = b"echo=0\rxvoltage=12.5\rxvoltage?\rwhat?\r"
    assert answers(PIEZO, requests, firmware=firmware, read_back_error="0") == expected


def test_a_liquid_crystal_is_flat_then_steep_then_slow():
    off, one, five, most = settled_phases_rad(varied(CRYSTAL).new_mock().physics, [0, 1, 5, 25])
    assert off == one == 7.67
    assert one - five > 3 * (five - most) > 0


def test_a_liquid_crystal_relaxes_more_slowly_than_it_is_driven():
    physics = varied(CRYSTAL).new_mock().physics
    driven, _ = settled_phases_rad(physics, [5, 0])
    phase, step = physics.actuators["axis"], 7.67 - driven
    assert phase.at(0.005) - driven == pytest.approx(step / math.e)
    assert 7.67 - phase.at(10.06) == pytest.approx(step / math.e)


def test_a_piezo_has_a_loop_as_wide_as_its_hysteresis():
    phases = settled_phases_rad(varied(PIEZO).new_mock().physics, [75, 0, 37.5, 75, 37.5])
    assert phases[4] - phases[2] == pytest.approx(0.12 * math.pi * 75 / 25, rel=0.01)


def test_a_heater_follows_its_power_and_resists_more_when_hot():
    physics = varied(CHIP).new_mock().physics
    physics.apply_current(0, 0.01, compliance_v=10)
    watts = physics.volts * physics.amperes
    assert physics.volts / 0.01 == pytest.approx(500 * (1 + watts))
    assert physics.actuators["axis"].at(1) == pytest.approx(0.7 + math.pi * watts / 0.022)
