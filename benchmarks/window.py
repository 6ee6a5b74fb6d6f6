"""How long the window's event loop ever waits during a run of 50,000 rounds."""

import os
import tempfile
import time

import numpy as np
import psutil
from common import table

ROUNDS = 50_000


def main():
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    from qtpy import QtCore, QtWidgets

    from labseq.gui.window import Window, keep_responsive

    application = QtWidgets.QApplication([])
    with tempfile.TemporaryDirectory() as directory:
        window = Window(
            QtCore.QSettings(f"{directory}/settings", QtCore.QSettings.Format.IniFormat)
        )
        window.resize(1366, 768)
        window.show()
        window.form.set_values(
            {
                "directory": directory,
                "bench": "mock-liquid-crystal",
                "policy": "povm8",
                "tolerance": 0.005,
                "fast": True,
                "seed": 0,
                "max_seconds": "9 h",
            }
        )
        keep_responsive()
        application.processEvents()
        samples = []

        def tick():
            progress = window.plots.progress
            rounds = progress.result.rounds if progress else 0
            samples.append((time.perf_counter(), rounds, psutil.Process().memory_info().rss / 1e6))
            if rounds >= ROUNDS or not window.manager.is_running():
                application.exit()

        window.queue_button.click()
        timer = QtCore.QTimer(interval=5, timeout=tick)
        timer.start()
        application.exec()
        timer.stop()
        window.close()
    times, rounds, megabytes = np.array(samples).T
    assert rounds[-1] >= ROUNDS
    marks = (1000, 10_000, 30_000, ROUNDS)
    memory = [f"{megabytes[np.searchsorted(rounds, mark)]:.0f} MB" for mark in marks]
    stalls_ms = np.diff(times) * 1e3
    header = "longest stall", "99.9 % are below", *(f"memory at round {mark:,}" for mark in marks)
    table(
        "The window",
        header,
        [(f"{stalls_ms.max():.0f} ms", f"{np.quantile(stalls_ms, 0.999):.0f} ms", *memory)],
    )
