"""What a user can say about a count file, and what a reader hands on or asks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from labseq.analysis import Analysis
from labseq.controller import Controller
from labseq.procedures.pictures import Picture
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds

Column = str | int | None  # a name, or a number from 1


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a count file. None is to be recognised."""

    setting: Column = None
    plus: Column = None
    minus: Column = None  # none for one detector
    axis: str | float | None = None  # a name in AXES, "fit", or radians for each unit of setting
    unit: str | None = None  # of the settings
    dwell: str | float | None = None  # a time, a column, or columns joined by *
    rates: bool = False
    where: Mapping[str, object] = field(default_factory=dict)
    transpose: bool = False
    decimal: str | None = None  # "." or ","
    rows: str | None = None  # "9:36" or "1:7,9:", counted from 1 among the data
    sheet: str | None = None
    quantity: str | None = None
    reference: Column = None  # counts that the others are divided by
    errors: Column = None  # standard errors of a normalised signal
    range: str | None = None
    exponent: str | float | None = None  # of a decay
    alice: Column = None
    bob: Column = None
    target: str | None = None
    corrected: bool = False


class Doubt(ValueError):
    """What only the user can settle. `choices` are options that would, the likeliest first."""

    def __init__(self, message: str, choices: list[dict[str, Any]]) -> None:
        super().__init__(message)
        self.choices = choices


def _as_it_is(picture: Picture, analysis: Analysis) -> Picture:
    return picture


@dataclass(frozen=True)
class Reading:
    """A table as rounds, with the test that they are for."""

    rounds: Rounds
    places: pd.Index | None  # of the rounds in the file, where each is one row
    new_controller: Callable[[], Controller]
    result: Callable[[Controller], RunResult]
    picture: Callable[[Picture, Analysis], Picture] = _as_it_is
