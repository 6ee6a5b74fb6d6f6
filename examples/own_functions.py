"""The centre of a dip, found with a lab's own two functions and its own curve."""

import numpy as np

from labseq import Curve
from labseq.procedures import CurveProcedure, run

rng, stage = np.random.default_rng(1), {"mm": 0.0}


def set_delay(millimetres):
    """Move your stage here."""
    stage["mm"] = millimetres


def count(seconds):
    """Count for that long here. This stand-in has a dip at 0.312 mm."""
    return rng.poisson(seconds * 4000 * (1 - 0.8 * np.exp(-(((stage["mm"] - 0.312) / 0.06) ** 2))))


def dip(delay, centre, level, depth, width):
    """Counts a second, with lengths in metres. The second argument is certified."""
    return level * (1 - depth * np.exp(-(((delay - centre) / width) ** 2)))


bench = {  # or the path of a file with these tables, and call = "mylab.py:count"
    "counter": {"driver": "function", "call": count, "detectors": 1},
    "knobs": {
        "delay": {
            "driver": "function",
            "call": set_delay,
            "unit": "mm",
            "limits": ["-1 mm", "1 mm"],
            "move_time": "0.2 s",
        }
    },
}
model = Curve(
    dip,
    bounds=(-0.9e-3, 0.9e-3),
    settings=np.linspace(-1e-3, 1e-3, 401),
    unknown={"level": (100, 1e5), "depth": (0.1, 1), "width": (20e-6, 200e-6)},
)
result = run(CurveProcedure(bench=bench, model=model, knob="delay", tolerance="1 um"), "runs")
print(result.summary())
