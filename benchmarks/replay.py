"""Replaying long count files in which every row has a setting of its own."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from common import table

from labseq import Phase


def replayed(directory, rows, tolerance):
    """Seconds and peak megabytes of the whole command."""
    rng, path = np.random.default_rng(0), directory / "counts.csv"
    settings = rng.uniform(0, 2 * np.pi, rows)
    plus = rng.binomial(10, Phase(0.9, 1.2).probabilities(np.array([2.0]), settings)[0, :, 0])
    np.savetxt(
        path,
        np.column_stack([settings, plus, 10 - plus]),
        "%.8f,%d,%d",
        header="phase (rad),plus,minus",
        comments="",
    )
    command = [sys.executable, "-m", "labseq.cli", "replay", path, "--tolerance", str(tolerance)]
    started, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - started, peak / 1e6


def main():
    def rows(directory):
        for name, share in (("early", 0.01), ("near the end", 0.8)):
            short, long = (
                replayed(directory, n, (1.05 / (share * n)) ** 0.5) for n in (20_000, 200_000)
            )
            yield name, f"{long[0]:.1f} s", f"{long[1]:.0f} MB", f"{long[0] / short[0]:.1f}"

    with tempfile.TemporaryDirectory() as directory:
        table(
            "Replay of 200,000 rows",
            ("first stop", "time", "memory", "÷ time for 20,000 rows"),
            rows(Path(directory)),
        )
