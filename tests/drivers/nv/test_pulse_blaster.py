"""The PulseBlaster, and a bench that has no IQ control."""

import math
from types import SimpleNamespace

import pytest
import spinapi
from nv_benches import BLASTER, NO_IQ, TAGGER, is_all_off, nv_bench, nv_text

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.mock_instruments.nv.pulse_blaster import PulseBlasterEmulator
from labseq.procedures import PhaseProcedure, run
from labseq.procedures.check import check
from labseq.procedures.sequence_figure import sequence_figure


def bench(clock="500 MHz", **edits):
    return nv_bench(sequencer=BLASTER | {"clock": clock}, **NO_IQ | edits)


def test_the_spinapi_package_carries_the_drivers_calls_to_the_library(monkeypatch):
    stand_in = PulseBlasterEmulator.library

    def through_the_package(self, module):
        def in_c(function):
            return lambda *arguments: function(*(each.value for each in arguments))

        functions = {name: in_c(each) for name, each in vars(stand_in(self, module)).items()}
        library = SimpleNamespace(**functions)
        monkeypatch.setattr(spinapi.spinapi, "_spinapi", library, raising=False)
        return spinapi

    def reading():
        with bench().connect() as connection:
            found = connection.bench.measure(Direction(1), 0.1)
        assert is_all_off(connection.mock)
        return found

    direct = reading()
    monkeypatch.setattr(PulseBlasterEmulator, "library", through_the_package)
    assert reading() == direct
    unplugged = bench(mock={"lasting": "disconnect", "faulty": "PulseBlaster"})
    with pytest.raises(InstrumentError, match="USB write failed"), unplugged.connect():
        pass


def test_more_cycles_than_a_loop_holds_are_all_played():
    with bench(counter=TAGGER).connect() as connection:
        reading = connection.bench.measure(Direction(0), 50)
        assert connection.bench.faults == []  # the counter has seen every gate
    assert reading.dwell_s == pytest.approx(50, rel=1e-5)


def test_a_board_stopped_with_the_laser_on_is_left_dark():
    with pytest.raises(KeyboardInterrupt), bench().connect() as connection:
        connection.bench.attempt(lambda apparatus: apparatus.shine())
        connection.mock.emulators["0"].library("spinapi").pb_stop()
        assert connection.mock.physics.is_high("laser", connection.mock.timeline.now_s())
        connection.mock.faults.cut(connection.mock.timeline.now_s(), 3)
        raise KeyboardInterrupt
    assert is_all_off(connection.mock)


@pytest.mark.parametrize(
    ("clock", "step_ns", "shortest_ns"),
    [("500 MHz", 2, 14), ("400 MHz", 5, 20), ("300 MHz", 10, 30)],
)
def test_every_step_is_whole_ticks_and_long_enough(clock, step_ns, shortest_ns):
    axis = bench(clock, timing={"half_pi": "30 ns", "switch_delay": "20 ns"}).file.axis
    assert axis.playable("pulse")[::2] == (shortest_ns / 1e9, step_ns / 1e9)
    settings = [{"frequency": 2.8e9}]
    for time_ns in range(2 * shortest_ns, 1200, 3):
        settings += [{knob: time_ns / 1e9} for knob in ("pulse", "echo", "relax")]
        settings += [{"tau": time_ns / 1e9, "phase": 0}]
    for setting in settings:
        for burst in axis.plan(setting).bursts:
            lengths_ns = [step[0] for step in burst.pattern.steps(axis.channels)]
            assert min(lengths_ns) >= shortest_ns, setting
            assert not any(each % step_ns for each in lengths_ns), setting


@pytest.mark.parametrize(
    ("edits", "message"),
    [
        ({"timing": {"half_pi": "33 ns"}}, "steps of 2 ns; use 32 ns or 34 ns"),
        ({"timing": {"half_pi": "10 ns"}}, "no pulse under 14 ns"),
        ({"timing": {"laser_delay": "4 ns"}}, "two edges 4 ns apart"),
        ({"channels": {"laser": 21}}, "20"),
    ],
)
def test_what_the_board_cannot_play_is_refused(edits, message):
    with pytest.raises(ValueError, match=message):
        bench(**edits)


def test_a_bench_without_iq_says_what_it_cannot_play():
    axis = bench().file.axis
    assert not axis.has_iq
    assert not nv_bench(sequencer=BLASTER).file.axis.has_iq
    axis.check_setting({"tau": 1e-6, "phase": math.pi})
    with pytest.raises(ValueError, match="no IQ control"):
        axis.check_setting({"tau": 1e-6, "phase": 1})


@pytest.mark.parametrize("phase_rad", [0.2, 1.7, 3.0, 4.4])
def test_without_iq_the_carrier_steers_a_phase_run(phase_rad, tmp_path):
    path = tmp_path / "nv.toml"
    path.write_text(nv_text(sequencer=BLASTER, **NO_IQ), encoding="utf-8")
    mock = {"phase": phase_rad, "rate": 3e6}
    job = PhaseProcedure(bench=path, tolerance=0.05, epsilon=1e-4, fast=True, seed=1, mock=mock)
    result = run(job, tmp_path)
    assert result.status == "certified"
    assert result.estimate == pytest.approx(phase_rad, abs=0.05)


def test_a_bench_without_iq_passes_its_check():
    assert check(bench()).ok


def test_its_figure_has_the_long_pulse_and_no_analog_rows():
    rows = sequence_figure(bench()).axes
    assert len(rows) == 5
    assert "32 and 96 ns, 540 ns apart" in rows[2].texts[0].get_text()
