"""An NV bench's pulse sequence as it leaves the sequencer, to compare with an oscilloscope."""

import itertools
import math
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labseq.drivers.nv.ramsey import Ramsey
from labseq.procedures.setup import Setup
from labseq.studies.figures import check_figure_path

PHASE_DEG = 60
COLOURS = {
    "trigger": "0.35",
    "laser": "tab:green",
    "switch": "tab:red",
    "first_gate": "tab:blue",
    "second_gate": "tab:blue",
}


def draw_sequence(setup: Setup, path: str | Path) -> None:
    """Save the figure in the format that the suffix names. No instrument is touched."""
    check_figure_path(Path(path))
    sequence_figure(setup).savefig(path, dpi=110)


def sequence_figure(setup: Setup) -> Figure:
    axis = setup.file.axis
    if not isinstance(axis, Ramsey):
        raise ValueError(f'{setup.name} has no pulse sequence; name a bench of kind "ramsey".')
    phase_deg = PHASE_DEG if axis.has_iq else 0
    cycle = axis.cycle(math.radians(phase_deg))
    lengths_ns, highs, *analog_v = zip(*cycle.steps(axis.channels), strict=True)
    edges_us = [time_ns / 1e3 for time_ns in itertools.accumulate(lengths_ns, initial=0)]

    figure = Figure(figsize=(10, 6), layout="constrained")
    heights = [1.0] * len(COLOURS) + [1.6, 1.6] * axis.has_iq
    rows: Any = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for row, (line, colour) in zip(rows, COLOURS.items(), strict=False):
        channel = getattr(axis.channels, line)
        levels = [float(channel in high) for high in highs]
        row.stairs(levels, edges_us, color=colour, alpha=0.2, fill=True)
        row.stairs(levels, edges_us, color=colour, baseline=None, linewidth=1.2)
        row.set(ylim=(-0.15, 1.75), yticks=[])
        _name(row, f"{line.replace('_', ' ')}\ndigital {channel}")
        for rise_ns, fall_ns in cycle.highs[line]:
            if line != "switch":
                _note(row, rise_ns, f"{fall_ns - rise_ns} ns from {rise_ns} ns")
    pulses_ns = cycle.highs["switch"]
    for name, (rise, fall), (next_rise, next_fall) in zip(
        ("φ + π", "φ"), pulses_ns[::2], pulses_ns[1::2], strict=True
    ):
        timing = f"{fall - rise} and {next_fall - next_rise} ns, {next_rise - fall} ns apart"
        _note(rows[2], rise, f"at {name}: {timing}, from {rise} ns")
    analog = ("I", axis.channels.i), ("Q", 1 - axis.channels.i)
    for row, (name, channel) in zip(rows[len(COLOURS) :], analog, strict=False):
        row.stairs(analog_v[channel], edges_us, color="tab:purple", baseline=None, linewidth=1.2)
        reach_v = axis.iq_amplitude
        row.set(ylim=(-1.25 * reach_v, 1.25 * reach_v), yticks=[-reach_v, 0, reach_v])
        _name(row, f"{name} (V)\nanalog {channel}")
    rows[-1].set_xlabel("Time from the trigger (µs)")
    rows[-1].set_xlim(-0.01 * edges_us[-1], 1.01 * edges_us[-1])
    figure.align_ylabels()
    figure.suptitle(
        f"{Path(setup.name).name}: the sequencer's outputs for φ = {phase_deg}°, "
        f"repeating every {2 * cycle.shot_ns} ns",
        parse_math=False,
    )
    return figure


def _name(row: Axes, text: str) -> None:
    row.set_ylabel(text, rotation=0, horizontalalignment="right", verticalalignment="center")
    row.set_axisbelow(True)
    row.grid(axis="x", color="0.9")
    row.spines[["top", "right"]].set_visible(False)


def _note(row: Axes, time_ns: int, text: str) -> None:
    row.text(time_ns / 1e3, 1.2, text, fontsize=8)
