import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from labseq.drivers import locks, operating_system
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.locks import holding
from labseq.procedures import PhaseProcedure, run

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows deletes no open file")


def assert_held(resource):
    with pytest.raises(InstrumentError, match="Another labseq run"), holding([resource]):
        pass


def test_a_run_leaves_no_lock_file(lock_folder, tmp_path):
    run(PhaseProcedure(bench="mock-waveplate", tolerance=0.2, fast=True, seed=1), tmp_path)
    assert list(lock_folder.iterdir()) == []


def test_a_failed_run_leaves_no_lock_file(lock_folder):
    with pytest.raises(TimeoutError), holding(["COM3", "COM4"]):
        assert len(list(lock_folder.iterdir())) == 2
        raise TimeoutError
    assert list(lock_folder.iterdir()) == []


def test_a_refused_run_takes_away_its_own_files_and_no_others(lock_folder):
    with holding(["COM4"]):
        held = list(lock_folder.iterdir())
        with pytest.raises(InstrumentError, match="using COM4"), holding(["COM3", "COM4"]):
            pass
        assert list(lock_folder.iterdir()) == held
        assert_held("COM4")


def test_a_killed_run_lets_go_of_its_bench_and_the_next_tidies_up(lock_folder):
    script = (
        "import pathlib, sys, tempfile; from labseq.drivers import locks\n"
        "tempfile.tempdir = sys.argv[1]; locks.shared_folder = lambda: pathlib.Path(sys.argv[1])\n"
        "with locks.holding(['COM3']): print(flush=True); input()"
    )
    command, pipe = [sys.executable, "-c", script, str(lock_folder)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as other:
        assert other.stdout.readline()
        assert_held("ASRL3::INSTR")
        other.kill()
        other.wait()
    assert len(list(lock_folder.iterdir())) == 1
    with holding(["ASRL3::INSTR"]):
        pass
    assert list(lock_folder.iterdir()) == []


@posix_only
@pytest.mark.parametrize("third_comes_first", [True, False])
def test_a_lock_on_a_file_that_was_just_deleted_does_not_count(monkeypatch, third_comes_first):
    flock = locks.fcntl.flock
    with ExitStack() as first, ExitStack() as third:
        first.enter_context(holding(["COM3"]))

        def after_the_first_has_ended(*arguments):
            monkeypatch.setattr("fcntl.flock", flock)
            first.close()
            if third_comes_first:
                third.enter_context(holding(["COM3"]))
            flock(*arguments)

        monkeypatch.setattr("fcntl.flock", after_the_first_has_ended)
        if not third_comes_first:
            third.enter_context(holding(["COM3"]))
        assert_held("COM3")


@posix_only
def test_a_run_whose_file_was_swept_away_spares_that_of_the_next(lock_folder):
    with ExitStack() as first:
        first.enter_context(holding(["COM3"]))
        next(lock_folder.iterdir()).unlink()
        with holding(["COM3"]):
            first.close()
            assert_held("COM3")


def test_runs_that_come_and_go_never_overlap(lock_folder, tmp_path):
    def visit(_):
        with suppress(InstrumentError), holding(["COM3"]):
            (tmp_path / "in use").mkdir()
            (tmp_path / "in use").rmdir()
            return True

    with ThreadPoolExecutor(4) as pool:
        assert any(list(pool.map(visit, range(1000))))
    assert visit(None)
    assert list(lock_folder.iterdir()) == []


@posix_only
def test_every_account_can_open_the_file(lock_folder):
    usual = os.umask(0o077)
    try:
        with holding(["COM3"]):
            assert stat.S_IMODE(next(lock_folder.iterdir()).stat().st_mode) == 0o666
    finally:
        os.umask(usual)


def test_accounts_with_temporary_folders_of_their_own_exclude_each_other(tmp_path, monkeypatch):
    for name in ("public", "ann", "ben"):
        (tmp_path / name).mkdir()
    monkeypatch.setattr(operating_system, "WINDOWS", True)
    monkeypatch.setattr(locks, "shared_folder", operating_system.shared_folder)
    monkeypatch.setenv("PUBLIC", str(tmp_path / "public"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "ann"))
    with holding(["COM3"]):
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "ben"))
        assert_held("COM3")
