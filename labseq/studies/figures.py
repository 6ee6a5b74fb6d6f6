"""One look for every saved figure. No window is opened, and no global style is changed."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from labseq.studies.monte_carlo import Summary

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9")
MARKERS = "osD^vP"
_STYLE: Any = {
    "font.size": 12,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 12,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "savefig.dpi": 150,
    "text.parse_math": True,
}


class _Drawing(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=90)
        return image.getvalue()


def check_figure_path(path: Path) -> None:
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"Cannot draw a figure named {path}; end the name in .png, .svg or .pdf.")


@contextmanager
def figure(path: Path | None, rows: int = 1, columns: int = 1, title: str = "") -> Iterator[Any]:
    """Yields a flat array of axes, and saves the figure afterwards if there is a path."""
    if path:
        check_figure_path(path)
    with rc_context(_STYLE):
        drawing = _Drawing((1.6 + 4.8 * columns, 1.2 + 3.4 * rows), layout="constrained")
        drawing.suptitle(title, parse_math=False)
        yield drawing.subplots(rows, columns, squeeze=False).ravel()
        if path:
            drawing.savefig(path)


def legend_above(axes: Any) -> None:
    """Where it hides no point, however the data lie."""
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderaxespad=0)


def plain_log_axis(axis: Any) -> None:
    """Ticks at 1, 2 and 5, written as plain numbers."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def draw_against_tolerance(
    axes: Any, summaries: Sequence[Summary], name: str, *, band: bool = False
) -> None:
    """One line for each strategy: the figure `name`, with its error, or a band of one sd."""

    def strategy(summary: Summary) -> str:
        rules = {each.scenario.rule for each in summaries}
        return summary.scenario.policy + f", {summary.scenario.rule}" * (len(rules) > 1)

    ordered = sorted(summaries, key=lambda each: (strategy(each), each.scenario.tolerance))
    for index, (label, group) in enumerate(groupby(ordered, strategy)):
        rows = [summary.to_dict() for summary in group]
        spread = "sd_detections" if band else f"{name}_error"
        x, y, error = np.array([[r["tolerance"], r[name], r[spread]] for r in rows], dtype=float).T
        if capped := sum(row["capped"] for row in rows):
            label += f" ({capped} capped runs left out)"
        style = {"marker": MARKERS[index % 6], "color": COLOURS[index % 6], "label": label}
        axes.errorbar(x, y, None if band and len(x) > 1 else error, markersize=5, **style)
        if band:
            axes.fill_between(x, y - error, y + error, color=style["color"], alpha=0.15, lw=0)
    unit = " (rad)" if summaries[0].scenario.quantity == "phase" else ""
    axes.set_xlabel(f"tolerance δ{unit}")


def draw_study(summaries: Sequence[Summary], path: Path) -> None:
    first = summaries[0]
    title = f"Simulated {first.scenario.quantity} runs, {first.runs:,} a point"
    with figure(path, columns=2, title=title) as (cost, misses):
        draw_against_tolerance(cost, summaries, "mean_detections", band=True)
        cost.set(ylabel="detections, mean ± sd", xscale="log", yscale="log")
        plain_log_axis(cost.xaxis)
        plain_log_axis(cost.yaxis)
        cost.legend()
        draw_against_tolerance(misses, summaries, "miss_rate")
        misses.axhline(first.scenario.epsilon, color="black", linestyle=":", label="ε")
        misses.set(ylabel="miss rate", ylim=(0, None))
        misses.legend()
