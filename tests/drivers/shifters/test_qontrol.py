"""The Qontrol driver, and the chip of four heaters that it stands on."""

import math
import select
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import qontrol

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.procedures import PhaseProcedure, run
from labseq.procedures.check import check
from labseq.procedures.safe import make_safe
from labseq.procedures.setup import Interrupted, Setup, serve, shipped_text

PORT = "ASRL5::INSTR"
HEATERS = [f"knobs.heater{number}" for number in (1, 2, 3, 4)]


def mesh(old="", new="", **mock):
    assert old in shipped_text("mock-mesh")
    return Setup("edited", text=shipped_text("mock-mesh").replace(old, new), mock=mock, fast=True)


def powers_mw(mock):
    return [1000 * mock.physics.powers_w[name] for name in HEATERS]


def test_one_heater_is_steered_and_the_others_are_held_until_the_end():
    with mesh().connect() as connection:
        connection.bench.measure(Direction(0.7 + math.pi), 0.1)
        assert powers_mw(connection.mock) == pytest.approx([22, 10, 10, 10], abs=0.1)
    assert powers_mw(connection.mock) == [0] * 4


@pytest.mark.parametrize("resistance", ["380 ohm", "500 ohm", "620 ohm"])
def test_the_level_is_the_measured_power_and_stays_within_the_limits(resistance):
    levels_w = [0.06, 0, 0.06, *np.random.default_rng(0).uniform(0, 0.06, 20), 0.06]
    with mesh(resistance=resistance).connect() as connection:
        for level_w in levels_w:
            seen = connection.bench.observe({"setting": 1, "heater3": level_w}, 0.001)
            true_w = connection.mock.physics.powers_w["knobs.heater3"]
            assert seen.applied["heater3"] == pytest.approx(true_w, abs=5e-5)  # 4 sigma
            assert true_w == pytest.approx(level_w, abs=1.7e-4)
        assert connection.bench.faults == []
    assert 0.0598 < connection.mock.physics.highest_w["knobs.heater3"] <= 0.06


@pytest.mark.parametrize(
    ("resistance", "message"),
    [("250 ohm", "has 25.* ohm, not 500"), ("1e9 ohm", "ohm, not 500"), ("20 ohm", "over-current")],
)
def test_a_wrong_open_or_shorted_heater_is_found_at_low_power(resistance, message, monkeypatch):
    setup = mesh(resistance=resistance)
    mock = setup.new_mock()
    monkeypatch.setattr(setup, "new_mock", lambda: mock)
    with pytest.raises(InstrumentError, match=message), setup.connect() as connection:
        connection.bench.measure(Direction(0.6), 0.1)
    assert max(mock.physics.highest_w.values()) < 0.015


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("channel = 3", "channel = 8", "channel 8 does not exist"),
        ('"60 mW"', '"400 mW"', "at most 12 V and 24 mA, and 400 mW takes 14.1 V"),
    ],
)
def test_what_the_module_lacks_is_refused_at_once(old, new, message):
    with pytest.raises(InstrumentError, match=message), mesh(old, new).connect():
        pass


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("channel = 3", "channel = 2", "appears twice"), ('"60 mW"', "60", "counts in SI units")],
)
def test_a_dangerous_file_is_refused(old, new, message):
    with pytest.raises(ValueError, match=message):
        mesh(old, new)


def test_sister_modules_are_accepted_and_a_motor_module_is_refused():
    with mesh().connect() as connection:
        bench, module = connection.bench, connection.mock.emulators[PORT]
        module.identity = "\0Q8b-04F2"
        bench.distrust()
        bench.set_up()
        assert "Qontrol Q8b-04F2" in bench.identities.values()
        module.identity = "M2-00A1"
        bench.distrust()
        with pytest.raises(InstrumentError, match="wrong instrument: it calls itself 'M2-00A1'"):
            bench.set_up()
        assert bench.faults == []


@pytest.mark.parametrize(
    ("upset", "reason"),
    [
        (lambda module: module.reset(), "a restart (E90:00)"),
        (lambda module: module._drive(2, 12), "an over-voltage (E01:02)"),
        (lambda module: module._drive(3, 1), "the heater went from"),
    ],
)
def test_a_round_during_which_any_heater_changed_is_taken_again(upset, reason):
    with mesh().connect() as connection:
        bench, mock = connection.bench, connection.mock
        bench.measure(Direction(1), 0.1)
        mock.timeline.at(bench.clock.now_s() + 0.5, lambda: upset(mock.emulators[PORT]))
        bench.observe(Direction(1).setting, 1)
        assert reason in bench.faults[0]
        assert powers_mw(mock)[1:] == pytest.approx([10] * 3, abs=0.1)


@pytest.mark.parametrize("ending", [SystemExit, KeyboardInterrupt, Interrupted])
@pytest.mark.parametrize("outage_s", [0, 3])
def test_every_heater_is_zeroed_after_every_ending(ending, outage_s):
    def end():
        assert min(powers_mw(mock)) > 1
        mock.faults.cut(mock.timeline.now_s(), outage_s)
        raise ending

    with pytest.raises(ending), mesh().connect() as connection:
        mock = connection.mock
        mock.timeline.at(5, end)
        connection.bench.measure(Direction(2), 10)
    assert powers_mw(mock) == [0] * 4


def test_a_heater_that_stays_on_is_reported_and_the_others_still_go_off(monkeypatch):
    with (
        pytest.raises(InstrumentError, match=r"channel 2 could not .* still drives"),
        mesh().connect() as connection,
    ):
        connection.bench.measure(Direction(2), 0.1)
        module = connection.mock.emulators[PORT]
        drive = module._drive
        monkeypatch.setattr(module, "_drive", lambda n, volts: None if n == 2 else drive(n, volts))
    assert powers_mw(connection.mock) == pytest.approx([0, 0, 10, 0], abs=0.1)


def test_labseq_safe_zeroes_what_a_killed_run_left_on(monkeypatch):
    setup = mesh()
    mock = setup.new_mock()
    for channel in range(8):
        mock.emulators[PORT]._drive(channel, 3)
    monkeypatch.setattr(setup, "new_mock", lambda: mock)
    assert all(outcome.ok for outcome in make_safe(setup))
    assert [output.volts for output in mock.emulators[PORT].outputs] == [0] * 4 + [3] * 4


@pytest.mark.parametrize(
    ("hold_mw", "shift_rad"), [(10, 0), (54, -math.tau * 0.06 * (1 + 1 / 2 + 1 / 3))]
)
def test_a_run_finds_the_phase_that_the_held_heaters_leave(hold_mw, shift_rad, tmp_path):
    path = tmp_path / "mesh.toml"
    text = shipped_text("mock-mesh").replace('hold = "10 mW"', f'hold = "{hold_mw} mW"')
    path.write_text(text, encoding="utf-8")
    job = PhaseProcedure(bench=path, tolerance=0.02, epsilon=1e-4, fast=True, seed=1)
    result = run(job, tmp_path)
    assert result.status == "certified"
    assert result.truth == pytest.approx(1.234 + shift_rad, abs=0.002)
    assert result.estimate == pytest.approx(result.truth, abs=0.02)
    assert powers_mw(job.connection.mock) == [0] * 4


def test_the_mesh_passes_its_check():
    assert check(mesh()).ok


@pytest.mark.skipif(sys.platform == "win32", reason="the client needs a serial port")
def test_the_vendors_client_drives_the_emulator(capsys, monkeypatch):
    def transmit(client, *arguments, usual=qontrol.QXOutput.transmit, **options):
        """As it connects, the client sits out whole time-outs. They start with the reply."""
        usual(client, *arguments, **options)
        select.select([client.serial_port], [], [], 30)

    monkeypatch.setattr(qontrol.QXOutput, "transmit", transmit)
    with serve(Path(__file__).parents[1] / "benches" / "qontrol.toml") as (text, mock):
        port = tomllib.loads(text)["axis"]["resource"].removeprefix("ASRL").removesuffix("::INSTR")
        client = qontrol.QXOutput(serial_port_name=port, response_timeout=0.5)
        client.response_timeout = 30
        assert (client.device_id, client.n_chs) == ("Q8iv-0000", 8)
        assert (client.v_full, client.i_full) == (12, 24)
        client.v[5] = 2.5
        assert (client.v[5], client.i[5]) == pytest.approx((2.5, 4.94), abs=0.02)
        client.i[5] = 2
        assert client.get_all_values("V") == pytest.approx([0] * 5 + [1, 0, 0], abs=0.01)
        client.imax[5] = 3
        client.set_all_values("V", 2)
        assert (client.v[4], client.v[5]) == pytest.approx((2, 0), abs=0.01)
        assert [entry["desc"] for entry in client.log if entry["type"] == "err"] == [
            "Over-current error on channel 5."
        ]
        client.close()
        with Setup("served", text=text).connect() as connection:
            connection.bench.measure(Direction(math.pi), 0.01)
            assert mock.physics.powers_w["axis"] == pytest.approx(0.022, abs=1e-4)
    assert mock.physics.powers_w["axis"] == 0
    assert "Warning" not in capsys.readouterr().out
