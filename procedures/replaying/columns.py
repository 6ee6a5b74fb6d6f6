"""From a table's columns to rounds: phases in radians, dwells in seconds and raw counts."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from labseq.drivers.quantities import parse_quantity, read_quantity
from labseq.procedures.replaying.names import AXES, HERTZ, RADIANS, SECONDS, standard_unit
from labseq.procedures.replaying.roles import Header
from labseq.procedures.replaying.values import Rows
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.validation import unknown_name


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a count file. A column is a name, or a number from 1. None is to be
    recognised."""

    setting: str | int | None = None
    plus: str | int | None = None
    minus: str | int | None = None  # none for one detector
    axis: str | float | None = None  # a name in AXES, or radians of phase per unit of the setting
    unit: str | None = None  # a name in RADIANS
    dwell: str | float | None = None  # a column, or a time
    rates: bool = False
    where: Mapping[str, object] = field(default_factory=dict)
    transpose: bool = False
    decimal: str | None = None  # "." or ","


def to_rounds(table: pd.DataFrame, layout: Layout, notes: list[str]) -> tuple[Rounds, pd.Index]:
    """The rounds, and where each stands in the file. What was assumed goes into `notes`."""
    header = Header(table)
    rows = Rows(table, header, layout.decimal, notes)
    setting, ports = header.setting_and_ports(layout.setting, layout.plus, layout.minus)
    whose = "one detector" if len(ports) == 1 else "the plus and minus detectors"
    notes.append(
        f"The setting is column {header.names[setting].text!r}; the counts of {whose} are "
        f"{' and '.join(repr(header.names[port].text) for port in ports)}."
    )
    rows.keep_rounds([setting, *ports])
    for name, wanted in layout.where.items():
        rows.keep_where(name, str(wanted))

    columns = _Columns(header, rows, layout, notes)
    phases = columns.phases_rad(setting)
    dwell_s = columns.dwell_s(taken=[setting, *ports])
    counts = np.column_stack([columns.counts(port, dwell_s) for port in ports])
    _check_spread(phases[counts.any(axis=1) | (len(ports) == 1)])
    exposure = 1.0 if dwell_s is None else dwell_s
    return Rounds.of(phases[:, None], counts, exposure=exposure), rows.table.index


@dataclass(frozen=True)
class _Columns:
    header: Header
    rows: Rows
    layout: Layout
    notes: list[str]

    def phases_rad(self, column: int) -> Array:
        values, name = self.rows.numbers(column), self.header.names[column]
        axis = name.axis if self.layout.axis is None else self.layout.axis
        if axis is None:
            raise ValueError(
                f"Cannot tell what {name.text!r} turns; give --axis {', '.join(AXES)}, or the "
                "radians of phase for each unit of the setting."
            )
        axis = str(axis).casefold().replace("polarizer", "polariser")
        if axis not in AXES:
            return values * self._radians_per_unit(axis)
        unit = self._angle_unit(column) or _likely_unit(values, axis, name.text)
        self.notes.append(f"The axis is a {axis}, in {unit}.")
        return values * AXES[axis] * RADIANS[unit]

    def dwell_s(self, taken: list[int]) -> Array | None:
        spare = [column for column in self.header.numeric if column not in taken]
        given = self.layout.dwell
        column = self._suggested_dwell(spare) if given is None else self._given_dwell(spare)
        if column is not None:
            return self._dwell_column_s(column)
        if given is None:
            return None
        seconds = read_quantity("dwell", given, "s")
        if seconds <= 0:
            raise ValueError(f"The dwell is {given!r}; give a time above zero, or a column.")
        self.notes.append(f"The dwell is {seconds:g} s.")
        return np.full(len(self.rows.table), seconds)

    def counts(self, column: int, dwell_s: Array | None) -> Array:
        name, unit = self.header.names[column], self.rows.unit(column)
        if name.is_scaled:
            raise ValueError(
                f"{name.text!r} holds neither raw counts nor counts per second; convert it, or "
                "mend its header."
            )
        rates = self.layout.rates or name.is_rate or unit in HERTZ
        values = self.rows.numbers(column, whole=not rates)
        impossible = "cannot be a count; give raw counts, with nothing subtracted"
        self.rows.refuse((values < 0) | (values > 2**53), column, impossible)
        if not rates:
            fractional = "is not a whole count; if these are rates, add --rates and --dwell"
            self.rows.refuse(values % 1 != 0, column, fractional)
            return values
        if dwell_s is None:
            raise ValueError(
                f"{name.text!r} holds rates, whose errors depend on the counting time; "
                "give --dwell."
            )
        unit = unit if unit in HERTZ else "Hz"
        self.notes.append(f"{name.text!r} holds rates in {unit}.")
        return np.round(values * HERTZ[unit] * dwell_s)

    def _radians_per_unit(self, axis: str) -> float:
        try:
            factor = parse_quantity(axis, "rad")
        except ValueError:
            raise unknown_name("axis", axis, [*AXES, "a number of radians per unit"]) from None
        if self.layout.unit:
            raise ValueError(
                f"--axis {axis} is already in radians for each unit of the setting; leave out "
                f"--unit, or give --axis {', '.join(AXES)}."
            )
        self.notes.append(f"The phase is {factor:g} rad for each unit of the setting.")
        return factor

    def _angle_unit(self, column: int) -> str:
        """A key of RADIANS, or "" if nobody says."""
        if self.layout.unit:
            if (unit := standard_unit(self.layout.unit)) not in RADIANS:
                raise unknown_name("unit", self.layout.unit, RADIANS)
            return unit
        name, unit = self.header.names[column], self.rows.unit(column)
        if unit not in RADIANS and (unit or name.is_no_angle):
            raise ValueError(
                f"{name.text!r} does not look like an angle; give --unit if it is one, or else "
                "--axis with the radians of phase for each unit of the setting."
            )
        return unit

    def _suggested_dwell(self, spare: list[int]) -> int | None:
        found = [column for column in self.header.suggested("dwell") if column in spare]
        if not found:
            return None
        names = " or ".join(repr(self.header.names[column].text) for column in found)
        if len(found) > 1:
            raise ValueError(f"The dwell may be {names}; choose with --dwell.")
        values = self.rows.numbers(found[0])
        if len(values) > 3 and (np.diff(values) > 0).all():
            raise ValueError(
                f"{names} rises in every row, as a clock does; give the counting time, or its "
                "column, with --dwell."
            )
        return found[0]

    def _given_dwell(self, spare: list[int]) -> int | None:
        """The column that --dwell names, or None if it gives a time."""
        given = str(self.layout.dwell)
        if not re.match(r"[-+.\d]", given):
            return self.header.find(given, "dwell")
        if not (given.isdecimal() and int(given) - 1 in spare):
            return None
        name = self.header.names[int(given) - 1]
        if not (name.text.isdecimal() or name.suggests("dwell")):
            raise ValueError(
                f"--dwell {given} may be a time or a column; write {given}s or {name.text!r}."
            )
        return int(given) - 1

    def _dwell_column_s(self, column: int) -> Array:
        name, unit = self.header.names[column].text, self.rows.unit(column) or "s"
        if unit not in SECONDS:
            raise ValueError(f"The dwell {name!r} is in {unit}; give it in {', '.join(SECONDS)}.")
        values = self.rows.numbers(column)
        self.rows.refuse(values <= 0, column, "is no dwell; mend it or delete its row")
        self.notes.append(f"The dwell is column {name!r}, in {unit}.")
        return values * SECONDS[unit]


def _likely_unit(values: Array, axis: str, name: str) -> str:
    reach = np.ptp(values) if len(values) else 0
    if 40 <= reach <= 1080:
        return "deg"
    if axis == "phase" and 2 <= reach <= 2.01 * math.tau:
        return "rad"
    raise ValueError(
        f"{name!r} spans {reach:.4g}, which leaves its unit in doubt; give --unit deg or "
        "--unit rad."
    )


def _check_spread(phases: Array) -> None:
    distinct = len(np.unique(np.round(phases % math.tau, 3) % round(math.tau, 3)))
    if distinct < 3 or abs(np.exp(1j * phases).mean()) > 0.995:
        raise ValueError(
            f"These settings cannot fix a phase: it takes three or more, spread round the fringe, "
            f"and the rows hold {distinct}{' close together' * (distinct >= 3)}; check --setting, "
            "--axis, --unit and --where."
        )
