"""The window's event loop and memory over 100,000 rounds, and how soon Abort acts."""

import os
import tempfile
import time
from contextlib import contextmanager

import numpy as np
import psutil
from common import analyser_benches, table

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

from qtpy import QtCore, QtWidgets

from labseq.gui.window import Window, keep_responsive

ROUNDS = 100_000
MARKS = (1000, 10_000, 50_000, ROUNDS)


@contextmanager
def shown(**values):
    with tempfile.TemporaryDirectory() as directory:
        window = Window(
            QtCore.QSettings(f"{directory}/settings", QtCore.QSettings.Format.IniFormat)
        )
        window.resize(1366, 768)
        window.show()
        window.form.set_values({"directory": directory, "seed": 0, **values})
        keep_responsive()
        QtWidgets.QApplication.processEvents()
        yield window
        window.close()


def long_run():
    """The time, the rounds so far and the memory in MB, at every tick of a 5 ms timer."""
    samples = np.full((1_000_000, 3), np.nan)  # filled, so that it cannot grow
    process = psutil.Process()
    rows, loop = iter(samples), QtCore.QEventLoop()
    run = {"bench": "mock-liquid-crystal", "policy": "povm8", "tolerance": 0.003}
    with shown(**run, fast=True, max_seconds="9 h") as window:

        def tick():
            progress = window.plots.progress
            rounds = progress.result.rounds if progress else 0
            next(rows)[:] = time.perf_counter(), rounds, process.memory_info().rss / 1e6
            if rounds >= ROUNDS or not window.manager.is_running():
                loop.quit()

        window.queue_button.click()
        timer = QtCore.QTimer(interval=5, timeout=tick)
        timer.start()
        loop.exec()
        timer.stop()
    return samples[np.isfinite(samples[:, 0])].T


def abort_s(bench, after_s):
    """From the button to a closed bench, in real time, with a source so dim that dwells are
    long."""
    with shown(
        bench=bench, tolerance=0.05, mock="" if bench == "mock-nv" else "rate=200"
    ) as window:
        window.queue_button.click()
        wait(after_s)
        assert window.manager.is_running()
        pressed = time.perf_counter()
        window.abort_button.click()
        while window.manager.is_running():
            wait(0.002)
        return time.perf_counter() - pressed


def wait(seconds):
    loop = QtCore.QEventLoop()
    QtCore.QTimer.singleShot(round(1000 * seconds), loop.quit)
    loop.exec()


def main():
    _application = QtWidgets.QApplication([])
    times, rounds, megabytes = long_run()
    assert rounds[-1] >= ROUNDS
    memory = [f"{megabytes[np.searchsorted(rounds, mark)]:.0f} MB" for mark in MARKS]
    stalls_ms = np.diff(times) * 1e3
    header = "longest stall", "99.9 % are below", *(f"memory at round {mark:,}" for mark in MARKS)
    table(
        "The window",
        header,
        [(f"{stalls_ms.max():.0f} ms", f"{np.quantile(stalls_ms, 0.999):.0f} ms", *memory)],
    )
    table(
        "Abort, the slowest of three presses",
        ("bench", "bench closed after"),
        (
            (bench, f"{max(abort_s(bench, after_s) for after_s in (1.3, 2.6, 4.1)):.2f} s")
            for bench in analyser_benches()
        ),
    )
