"""Parts of earlier releases that labseq itself has no use for. `labseq.compat` leads to them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from labseq.drivers.bench import OpenBench
from labseq.drivers.nv.ramsey import Ramsey, attempt
from labseq.drivers.nv.sequence import Cycle
from labseq.procedures.calibration.outcome import Panel
from labseq.procedures.replaying import columns, fringes
from labseq.procedures.replaying.layout import Layout
from labseq.rounds import Rounds
from labseq.space import Array

_DETECTIONS_A_POINT = 4000
_FIRST_DWELL_S, _LONGEST_DWELL_S = 0.5, 5.0
_USUAL_POINTS = 80


@dataclass(frozen=True)
class Fringe:
    shape: Array
    peaks_rad: Array
    error_rad: float
    chi2_per_dof: float


@dataclass(frozen=True)
class Found:
    value: float
    error: float
    panel: Panel


class Sweeps:
    """Counts pairs of shots, for about as many photons at every point."""

    def __init__(
        self, bench: OpenBench, axis: Ramsey, on_progress: Callable[[float], object]
    ) -> None:
        self._bench, self._on_progress, self._points = bench, on_progress, 0
        detections = max(sum(self._count(axis.cycle(0), axis.source.frequency, _FIRST_DWELL_S)), 1)
        self._dwell_s = min(_DETECTIONS_A_POINT * _FIRST_DWELL_S / detections, _LONGEST_DWELL_S)

    def contrasts(
        self, points: Sequence[tuple[Cycle, float]], effort: float = 1
    ) -> tuple[Array, Array]:
        """(first − second) / (first + second), and its error, for each cycle and frequency."""
        counts = [self._count(*point, effort * self._dwell_s) for point in points]
        first, second = np.array(counts, dtype=float).T
        total = np.maximum(first + second, 1)
        return (first - second) / total, 1 / np.sqrt(total)

    def _count(self, cycle: Cycle, frequency_hz: float, dwell_s: float) -> tuple[int, int]:
        self._on_progress(math.tanh(self._points / _USUAL_POINTS))
        self._points += 1
        return attempt(self._bench, lambda it: it.compare(cycle, dwell_s, frequency_hz)).counts


def to_rounds(table: pd.DataFrame, layout: Layout, notes: list[str]) -> tuple[Rounds, Any]:
    found = columns.Columns(table, layout, notes)
    return fringes.Fringe(found, {"tolerance": 1}).rounds, found.rows.table.index
