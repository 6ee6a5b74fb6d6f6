"""Keeping a calibration: in the bench file, and as a figure."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomlkit

from labseq.drivers.bench_file import parse_bench, read_bench_text
from labseq.files import write_whole
from labseq.procedures.calibration.outcome import Calibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_changes(path: Path, changes: Mapping[str, Any]) -> None:
    """Set dotted keys in a bench file, keeping its comments. None removes a key."""
    document = tomlkit.parse(read_bench_text(path))
    for dotted, value in changes.items():
        *parents, key = dotted.split(".")
        table: Any = document
        for parent in parents:
            table = table.setdefault(parent, tomlkit.table())
        if value is None:
            table.pop(key, None)
        elif isinstance(value, list):
            table[key] = rows = tomlkit.array().multiline(True)
            rows.extend(value)
        else:
            table[key] = value
    text = tomlkit.dumps(document)
    parse_bench(text, str(path))  # never replace a file that loads with one that does not
    write_whole(path, text)


def draw_calibration(
    calibration: Calibration, path: Path | None, *, simulated: bool = False
) -> "Figure":
    from labseq.studies.figures import figure, legend_above  # matplotlib is slow to load

    title = f"Calibration{'  SIMULATED' * simulated}"
    with figure(path, columns=len(calibration.panels), title=title) as plots:
        for axes, panel in zip(plots, calibration.panels, strict=True):
            axes.errorbar(panel.x, panel.y, panel.errors, fmt="o", markersize=4, label="measured")
            axes.plot(panel.fit_x, panel.fit_y, label=panel.fit_label)
            axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
            legend_above(axes)
    return plots[0].figure
