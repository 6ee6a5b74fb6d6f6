"""The columns of a record, and the way from a round to a row and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labseq.drivers.interfaces import Knob, Observation, Traits
from labseq.space import Array

Row = dict[str, float]
Table = Mapping[str, Any]  # columns by label: one row's numbers, or whole columns

BOOKKEEPING = ["round", "time (s)", "dwell (s)", "moves"]
PROGRESS = ["estimate", "log_evidence"]  # for plotting, and never read back
_SUFFIXES = ("", "_background", "_live")


def label_of(knob: Knob) -> str:
    return f"{knob.name} ({knob.unit})" if knob.unit else knob.name


def row_of(seen: Observation, traits: Traits) -> Row:
    """In built-in numbers, since PyMeasure writes any other kind as nan."""
    row: Row = {"dwell (s)": float(seen.dwell_s), "moves": int(seen.moves)}
    row |= {label_of(traits.knob(name)): float(value) for name, value in seen.applied.items()}
    for name, (counts, background, live_fraction) in seen.channels.items():
        if name in (*row, *BOOKKEEPING, *PROGRESS):
            raise ValueError(f"The channel {name} has the name of another column; rename it.")
        row[name] = int(counts)
        row |= {f"{name}_background": float(background), f"{name}_live": float(live_fraction)}
    return row | {label: float(value) for label, value in seen.positions.items()}


def channels_in(table: Table) -> list[str]:
    names = [label.removesuffix("_live") for label in table if label.endswith("_live")]
    return [name for name in names if f"{name}_background" in table]


def columns(table: Table, *labels: str) -> Array:
    """As [row, label]."""
    return np.column_stack([np.asarray(table[label], dtype=float) for label in labels])


def tallies(table: Table, *channels: str) -> tuple[Array, Array, Array]:
    """The counts, backgrounds and live fractions, each as [row, channel]."""
    for name in channels:
        if name not in (known := channels_in(table)):
            raise ValueError(f"The counter has no channel {name!r}; use {' or '.join(known)}.")
    counts, background, live = (
        columns(table, *(name + suffix for name in channels)) for suffix in _SUFFIXES
    )
    return counts, background, live
