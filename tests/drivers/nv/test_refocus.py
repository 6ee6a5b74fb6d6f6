"""Long runs on a centre that drifts out of the focus."""

import queue
import threading
import tomllib

import pytest
from nv_benches import is_all_off, nv_bench, nv_text

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.procedures.setup import Interrupted, Setup

RELAX = {"relax": 1e-3}
QUICK_DRIFT = {"focus_time": "100 s"}


def with_function(refocus, mock=QUICK_DRIFT, **keys):
    tables = tomllib.loads(nv_text(**keys))
    tables["axis"]["refocus"] = refocus
    return Setup(tables, mock=mock, fast=True)


def test_the_mocks_stage_keeps_a_long_round_bright_and_its_time_counts():
    def hour(**mock):
        with nv_bench(mock=mock).connect() as connection:
            seen = connection.bench.observe(RELAX, 3600)
        searches = len(connection.mock.physics.focus.centred_s) - 1
        return (
            seen.channels["minus"].counts,
            searches,
            connection.bench.clock.now_s() - seen.dwell_s,
        )

    still, _, still_s = hour(focus_time=1e9)
    kept, searches, kept_s = hour()
    assert 0.93 < kept / still < 0.99
    assert hour(refocus_time=0)[0] / still < 0.45
    assert searches in (6, 7)
    assert kept_s - still_s == pytest.approx(3.1 * searches, rel=0.1)


def test_a_fault_does_not_make_a_dimmed_centre_the_new_reference():
    with nv_bench().connect() as connection:
        for _ in range(12):
            connection.bench.measure(Direction(0), 60)
            connection.bench.distrust()
    assert len(connection.mock.physics.focus.centred_s) == 2


def test_the_files_function_is_called_with_the_laser_on_and_the_switch_shut(tmp_path):
    (tmp_path / "mylab.py").write_text(
        "from pathlib import Path\n"
        "def refocus(count_rate):\n"
        "    Path(__file__).with_name('rate.txt').write_text(str(count_rate(2.0)))\n",
        encoding="utf-8",
    )
    path = tmp_path / "nv.toml"
    path.write_text(nv_text(refocus="mylab.py:refocus"), encoding="utf-8")
    with Setup(path, mock=QUICK_DRIFT, fast=True).connect() as connection:
        connection.bench.measure(Direction(0), 60)
        connection.bench.clock.sleep(1)
        assert not (tmp_path / "rate.txt").exists()
        connection.bench.measure(Direction(0), 1)
    assert float((tmp_path / "rate.txt").read_text("utf-8")) == pytest.approx(70e3, rel=0.03)
    assert connection.bench.clock.now_s() > 63


def test_a_function_that_does_not_help_is_not_called_again_and_again(caplog):
    lines = []

    def refocus():
        now_s, physics = connection.mock.timeline.now_s(), connection.mock.physics
        lines.append([physics.is_high(line, now_s) for line in ("laser", "switch")])

    with with_function(refocus, {"focus_time": "25 min"}).connect() as connection:
        connection.bench.observe(RELAX, 600)
    assert lines == [[True, False]]
    assert "Refocusing did not bring back" in caplog.text


def test_a_function_that_fails_ends_the_run_with_its_own_line_and_all_off():
    def refocus():
        raise OSError("the stage is unplugged")

    with (
        pytest.raises(InstrumentError, match=r"Refocusing with .* unplugged, at line"),
        with_function(refocus).connect() as connection,
    ):
        connection.bench.observe(RELAX, 200)
    assert is_all_off(connection.mock)


def test_a_stop_request_during_a_refocus_stays_one():
    stop = []

    def refocus(count_rate):
        stop.append(True)
        count_rate(1)

    with pytest.raises(Interrupted), with_function(refocus).connect(lambda: any(stop)) as opened:
        opened.bench.observe(RELAX, 200)
    assert is_all_off(opened.mock)


def test_a_function_that_was_given_up_cannot_light_the_laser_again():
    released, counters = threading.Event(), queue.Queue()

    def refocus(count_rate):
        counters.put(count_rate)
        released.wait(100)

    with (
        pytest.raises(InstrumentError, match="has not returned"),
        with_function(refocus, refocus_timeout=0.2).connect() as connection,
    ):
        connection.bench.observe(RELAX, 200)
    released.set()
    with pytest.raises(InstrumentError, match="no longer waits"):
        counters.get(timeout=60)(0.1)
    assert is_all_off(connection.mock)
