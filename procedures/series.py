"""A series of certificates, and its table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from labseq.procedures.report import Display, RunResult
from labseq.space import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURE_STEP = 1 / 3  # of a period; a longer step may as well have gone the other way
_TABLE = ("estimate", "tolerance", "unit", "status", "verdict", "detections", "bench_seconds")


class Point(NamedTuple):
    at: float  # the knob's value, or the time in the middle of the run
    result: RunResult


@dataclass(frozen=True)
class Series:
    """`over` is a knob or "time", in the SI `unit`. `period` is that of a value that wraps."""

    over: str
    unit: str
    points: Sequence[Point]
    folder: Path
    period: float | None = None
    is_complete: bool = False

    def unwrapped(self) -> list[dict[str, Any]]:
        """Each certified value with its turns restored, and whether its own turn is in doubt."""
        found: list[dict[str, Any]] = []
        last: float | None = None
        for _, result in self.points if self.period else ():
            value = result.estimate if result.status in ("certified", "decided") else None
            in_doubt = False
            if value is not None and last is not None and self.period:
                step = math.remainder(value - last, self.period)
                after_gap = found[-1]["unwrapped"] is None
                value, in_doubt = last + step, after_gap or abs(step) > _SURE_STEP * self.period
            found.append({"unwrapped": value, "unwrap_in_doubt": in_doubt})
            last = last if value is None else value
        return found or [{}] * len(self.points)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        points = [
            {self.over: at, **result.to_dict(), "at": at, **turns}
            for (at, result), turns in zip(self.points, self.unwrapped(), strict=True)
        ]
        return {"over": self.over, "unit": self.unit, "folder": str(self.folder), "points": points}

    def to_frame(self) -> pd.DataFrame:
        """A row for each point."""
        label = Display(self.unit).label(self.over)
        return pd.DataFrame(
            {label: at, **{name: getattr(result, name) for name in _TABLE}, **turns}
            | {"simulated": result.simulated, "record": Path(result.record or "").name}
            for (at, result), turns in zip(self.points, self.unwrapped(), strict=True)
        )

    @property
    def display(self) -> Display:
        return Display.fitting(max((abs(at) for at, _ in self.points), default=0), self.unit)

    def summary(self) -> str:
        """A line of text for each point."""
        lines = [
            f"{self.display.value(float(f'{at:.5g}')):>10}  {result.headline}  [{result.state}]"
            + "  its turn is in doubt" * bool(turns.get("unwrap_in_doubt"))
            for (at, result), turns in zip(self.points, self.unwrapped(), strict=True)
        ]
        simulated = "  SIMULATED" * any(result.simulated for _, result in self.points)
        return "\n".join([f"{self.over:>10}{simulated}", *lines, f"Saved in {self.folder}"])

    def plot(self, path: str | Path | None = None) -> "Figure":
        """The values with their tolerances, and what a straight line leaves of them."""
        from labseq.studies.figures import figure, legend_above

        found = [point for point in self.points if point.result.estimate is not None]
        if not found:
            raise ValueError(
                "No point has an estimate, so there is nothing to draw; see the table."
            )
        first, along = found[0].result, self.display
        shown = first.look.display
        x = np.array([at for at, _ in found]) / along.size
        y = np.array([result.estimate for _, result in found], dtype=float)
        y = (self._near_unwrapped(y) if self.period else y) / shown.size
        bars = np.array([result.tolerance for _, result in found], dtype=float) / abs(shown.size)
        is_sure = np.array([result.status == "certified" for _, result in found])
        fitted = is_sure if is_sure.any() else ~is_sure
        degree = int(len(set(x[fitted])) > 1)
        line = np.polyval(np.polyfit(x[fitted], y[fitted], degree), x)
        title = f"{is_sure.sum()} of {len(self.points)} points certified"
        title += "  SIMULATED" * first.simulated
        with figure((path and Path(path)) or None, columns=2, title=title) as (values, residuals):
            for axes, heights in ((values, y), (residuals, y - line)):
                sure = (each[is_sure] for each in (x, heights, bars))
                axes.errorbar(*sure, fmt="o", markersize=4, label="value ± tolerance")
                if not is_sure.all():
                    axes.plot(x[~is_sure], heights[~is_sure], "kx", label="not certified")
            values.plot(x, line, label="straight line")
            for limit in filter(lambda each: each is not None, first.limits or ()):
                values.axhline((limit or 0) / shown.size, color="black", linestyle="--")
            values.set(xlabel=along.label(self.over), ylabel=shown.label(first.look.title))
            legend_above(values)
            residuals.axhline(0, color="0.6")
            residuals.set(xlabel=along.label(self.over), ylabel=shown.label("less the line"))
        return values.figure

    def _near_unwrapped(self, estimates: Array) -> Array:
        """Each on the turn of the last value that was unwrapped, which may be its own."""
        turns = pd.Series([each["unwrapped"] for each in self.unwrapped()], dtype=float)
        has_estimate = [result.estimate is not None for _, result in self.points]
        near = turns.ffill().bfill().fillna(estimates[0])[has_estimate].to_numpy()
        return estimates + np.round((near - estimates) / self.period) * self.period

    def _repr_html_(self) -> str:
        return str(self.to_frame().to_html())
