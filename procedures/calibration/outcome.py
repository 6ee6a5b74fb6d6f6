"""What a calibration found, in one shape for every kind of axis."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from labseq.space import Array


@dataclass(frozen=True)
class Panel:
    """One plot: measured points, and the curve fitted to them."""

    x_label: str  # with its unit
    y_label: str
    x: Array
    y: Array
    errors: Array
    fit_x: Array
    fit_y: Array
    fit_label: str = "fit"


@dataclass(frozen=True)
class Calibration:
    findings: tuple[str, ...]  # one ASCII sentence each
    changes: Mapping[str, Any]  # bench-file values as typed, by dotted key: {"axis.zero": "3 deg"}
    panels: tuple[Panel, ...]
