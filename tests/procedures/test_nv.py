"""Whole runs, calibration and the figure on the NV bench."""

import math

import pytest
import tomlkit
from matplotlib.patches import StepPatch

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.nv.ramsey import laser_on
from labseq.drivers.quantities import parse_quantity
from labseq.procedures import PhaseProcedure, run
from labseq.procedures.calibration import calibrate
from labseq.procedures.sequence_figure import draw_sequence, sequence_figure
from labseq.procedures.setup import Interrupted, Setup, shipped_text

SOURCE = "TCPIP::192.0.2.7::5025::SOCKET"


def procedure(tolerance=0.15, bench="mock-nv", between_rounds=None, **mock):
    options = {"fast": True, "seed": 1, "mock": mock, "between_rounds": between_rounds}
    return PhaseProcedure(bench=str(bench), tolerance=tolerance, **options)


def laser_is_on(mock):
    return mock.physics.is_high("laser", mock.timeline.now_s())


def assert_safe(mock):
    source, held = mock.emulators[SOURCE], mock.physics.bursts[-1]
    assert source.highest_dbm == -10
    assert source.settings["ENBR"] == 0
    assert held.start_s <= mock.timeline.now_s()
    assert [step[1:] for step in held.steps] == [(0, (0, 0))]


@pytest.mark.parametrize("detuning_hz", [-900e3, -40e3, 40e3, 900e3])
def test_the_certified_detuning_and_field_are_the_mocks(detuning_hz, tmp_path):
    job = procedure("2 kHz", detuning=detuning_hz, rate=3e6)
    result = run(job, tmp_path)
    assert result.status == "certified"
    assert result.detuning_tolerance_hz == pytest.approx(2000)
    assert result.detuning_range_hz == pytest.approx(924.65e3, rel=1e-4)
    # The tolerance is about 2.5 standard errors, so this is 4.
    assert result.detuning_hz == pytest.approx(detuning_hz, abs=3200)
    assert result.field_tesla == pytest.approx(-result.detuning_hz / 28.025e9)
    assert_safe(job.connection.mock)


def test_on_the_upper_line_a_higher_resonance_is_a_higher_field(tmp_path):
    bench = tmp_path / "upper.toml"
    bench.write_text(shipped_text("mock-nv").replace("line = -1", "line = 1"), encoding="utf-8")
    result = run(procedure("1 uT", bench, resonance="2800.28025 MHz"), tmp_path)
    assert result.field_tolerance_tesla == pytest.approx(1e-6)
    assert result.field_tesla == pytest.approx(10e-6, abs=1.6e-6)


@pytest.mark.parametrize("ending", [RuntimeError, KeyboardInterrupt, Interrupted])
def test_a_run_that_ends_with_the_laser_on_leaves_all_off(ending, tmp_path):
    lit = []

    def hook(running):
        with laser_on(running.connection.bench):
            lit.append(laser_is_on(running.connection.mock))
            raise ending

    job = procedure(between_rounds=hook)
    try:
        status = run(job, tmp_path).status
    except ending:
        status = job.result.status
    assert status == ("failed" if ending is RuntimeError else "aborted")
    assert lit == [True]
    assert_safe(job.connection.mock)


@pytest.mark.parametrize("ending", [KeyboardInterrupt, Interrupted])
def test_a_sequence_cut_short_leaves_all_off(ending):
    def interrupt():
        assert laser_is_on(connection.mock)
        raise ending

    with pytest.raises(ending), Setup("mock-nv", fast=True).connect() as connection:
        connection.mock.timeline.at(5, interrupt)
        connection.bench.measure(Direction(0), 100)
    assert_safe(connection.mock)


def test_a_dead_counter_leaves_all_off():
    mock = {"lasting": "no_reply", "lasting_time": "1", "faulty": "SR400"}
    with (
        pytest.raises(InstrumentError, match="SR400"),
        Setup("mock-nv", fast=True, mock=mock).connect() as connection,
    ):
        connection.bench.measure(Direction(0), 10)
    assert_safe(connection.mock)


def test_a_source_that_cannot_be_reached_is_reported_and_the_laser_still_goes_off():
    mock = {"lasting": "disconnect", "lasting_time": "1", "faulty": "SG380"}
    with (
        pytest.raises(InstrumentError, match="could not switch the microwaves off"),
        Setup("mock-nv", fast=True, mock=mock).connect() as connection,
    ):
        connection.bench.attempt(lambda apparatus: apparatus.shine())
        connection.bench.clock.sleep(2)
    assert not laser_is_on(connection.mock)


def test_a_hook_reads_the_count_rate_and_the_run_carries_on(tmp_path):
    rates_hz = []

    def refocus(running):
        mock = running.connection.mock
        with laser_on(running.connection.bench) as count_rate:
            rates_hz.append(count_rate(0.1))
            assert laser_is_on(mock)
            mock.emulators[SOURCE].handle(b"FREQ 2.9e9\n")  # as a lab's own code might
        assert not laser_is_on(mock)

    job = procedure(between_rounds=refocus)
    result = run(job, tmp_path)
    assert result.status == "certified"
    assert result.estimate == pytest.approx(1.234, abs=0.24)
    assert rates_hz == pytest.approx([101_800] * (result.rounds - 1), abs=4500)
    assert job.connection.bench.faults == []


def test_only_an_nv_bench_has_a_laser_and_a_sequence(tmp_path):
    setup = Setup("mock-waveplate", fast=True)
    with (
        setup.connect() as connection,
        pytest.raises(ValueError, match="no laser"),
        laser_on(connection.bench),
    ):
        pass
    with pytest.raises(ValueError, match="no pulse sequence"):
        draw_sequence(setup, tmp_path / "sequence.png")


@pytest.mark.long
@pytest.mark.parametrize(
    ("mock", "tau_ns", "half_pi_ns"),
    [
        ({"resonance": "2811 MHz", "sign": "-1", "rabi_frequency": "18 MHz"}, 500, 49),
        ({"resonance": "2780 MHz", "hyperfine": "2.16 MHz"}, 422, 32),
    ],
)
def test_calibration_mends_the_file(mock, tau_ns, half_pi_ns):
    text, progress = shipped_text("mock-nv").replace('"500 ns"', f'"{tau_ns} ns"'), []
    found = calibrate(Setup("off", text=text, mock=mock, fast=True), on_progress=progress.append)
    document = tomlkit.parse(text)
    axis = document["axis"]
    axis["sign"] = found.changes["axis.sign"]
    axis["source"]["frequency"] = found.changes["axis.source.frequency"]
    axis["timing"]["half_pi"] = found.changes["axis.timing.half_pi"]
    mended = Setup("mended", text=tomlkit.dumps(document), mock=mock)
    assert mended.file.axis.sign == int(mock.get("sign", 1))
    assert mended.file.axis.timing.half_pi * 1e9 == pytest.approx(half_pi_ns, abs=2.01)
    assert abs(mended.new_mock().truth()["detuning"]) < 4 * 6.2e3
    assert progress == sorted(progress)
    assert (progress[-1], len(found.panels)) == (1, 3)


@pytest.mark.long
def test_calibration_is_not_misled_by_the_files_own_tau():
    text = shipped_text("mock-nv").replace('"500 ns"', '"19866 ns"')
    found = calibrate(Setup("long", text=text, mock={"detuning": "10 kHz"}, fast=True))
    frequency_hz = parse_quantity(found.changes["axis.source.frequency"], "Hz")
    assert frequency_hz == pytest.approx(2800.01e6, abs=4 * 6.2e3)
    assert found.changes["axis.hyperfine"] == "14N"


@pytest.mark.parametrize(
    ("mock", "message"),
    [
        ({"blocked": "true"}, "no resonance"),
        pytest.param({"t2_star": "50 ns"}, "no Ramsey fringe", marks=pytest.mark.long),
    ],
)
def test_calibration_refuses_without_a_signal(mock, message):
    with pytest.raises(ValueError, match=message):
        calibrate(Setup("mock-nv", mock=mock, fast=True))


def test_the_figure_shows_what_the_sequencer_is_sent(tmp_path):
    setup = Setup("mock-nv", fast=True)
    with setup.connect() as connection:
        connection.bench.measure(Direction(math.radians(60)), 0.01)
    sent = next(burst for burst in connection.mock.physics.bursts if len(burst.steps) > 1)
    rows = sequence_figure(setup).axes
    drawn = [next(p for p in row.patches if isinstance(p, StepPatch)).get_data() for row in rows]
    assert list(drawn[1].edges[:-1]) == [time_ns / 1e3 for time_ns, _ in sent.timed()]
    assert list(drawn[1].values) == [step.mask & 1 for step in sent.steps]
    assert list(drawn[6].values) == pytest.approx([step.analog_v[1] for step in sent.steps])
    draw_sequence(setup, tmp_path / "sequence.PNG")
    assert (tmp_path / "sequence.PNG").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="Cannot draw a figure named"):
        draw_sequence(setup, tmp_path / "sequence")
