"""A quantity of your own: the power that turns a chip's fringe by half a period.

Install a package whose pyproject.toml has:

    [project.entry-points."labseq.quantities"]
    half-wave = "custom_quantity:HalfWave"

It then works in `labseq run`, `plan`, `resume`, `replay` and the window:

    labseq run half-wave --bench mock-mesh --tolerance 0.1mW --fast
"""

import numpy as np

from labseq import Curve
from labseq.procedures.quantities import CurveQuantity, Option


def fringe(power_w, half_wave_w, level, visibility, offset):
    """Counts a second. The second argument is certified, and those after it are unknown."""
    return level * (1 + visibility * np.cos(np.pi * power_w / half_wave_w + offset))


class HalfWave(CurveQuantity):
    """The heater power that shifts a fringe by half a period."""

    name, title, unit = "half-wave", "Half-wave power", "W"
    options = CurveQuantity.options | {
        "heater": Option("Heater", "heater1", "The knob to steer", "KNOB", is_usual=True)
    }
    defaults = CurveQuantity.defaults | {
        "bench": "mock-mesh",
        "tolerance": "0.1 mW",
        "range": "10 mW:60 mW",
    }

    @property
    def knob(self):
        return self.parameters["heater"]

    def curve(self):
        powers_w = np.linspace(*self.traits.knob(self.knob).limits, 121)
        unknown = {"level": (10, 1e7), "visibility": (0.1, 1), "offset": (-2 * np.pi, 2 * np.pi)}
        return Curve(fringe, self.range, powers_w, unknown)

    @staticmethod
    def readings(result):
        """Lines of its own for the summary."""
        return {"Full turn": result.show(2 * result.estimate)} if result.estimate else {}
