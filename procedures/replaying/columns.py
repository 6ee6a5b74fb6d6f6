"""From a table to rounds: which column is what, and in which unit. It asks rather than guesses."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from labseq.drivers.quantities import parse_quantity
from labseq.procedures.replaying.numbers import (
    UNIT_SUFFIX,
    decimal_mark,
    is_blank,
    is_number,
    read_numbers,
)
from labseq.rounds import Rounds
from labseq.space import Array, Mask
from labseq.validation import unknown_name

AXES = {"half-wave-plate": 4.0, "polariser": 2.0, "phase": 1.0}  # radians of phase per radian
_AXIS_WORDS = {
    "half-wave-plate": r"hwp|half wave|halfwave",
    "polariser": r"pol|polari[sz]er",
    "phase": r"phase|phi|φ|setting",
}
_PORT = r"(counts?|n|rate|port|det(ector)?)"
_ROLES = {
    "setting": rf".*\b({'|'.join(_AXIS_WORDS.values())}|angle|position|plate|waveplate)\b.*",
    "plus": rf"({_PORT} ?)?(plus|\+|transmitted|t|h)( {_PORT})?",
    "minus": rf"({_PORT} ?)?(minus|-|reflected|r|v)( {_PORT})?",
    "counts": r"counts?|n|photons|coincidences?|pairs|(count )?rate",
    "dwell": r"(dwell|duration|integration|exposure|gate)( time)?|seconds",
}
_UNIT_WORDS = r"deg|degrees?|rad|radians?|ms|us|s|k?hz|k?cps|per s"
_RATE_UNITS = {
    "hz": 1.0,
    "cps": 1.0,
    "per s": 1.0,
    "1 per s": 1.0,
    "counts per s": 1.0,
    "khz": 1e3,
    "kcps": 1e3,
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How to read a count file. A column is a name, or a number from 1. None is to be
    recognised."""

    setting: str | int | None = None
    plus: str | int | None = None
    minus: str | int | None = None  # none for one detector
    axis: str | float | None = None  # a name in AXES, or radians of phase per unit of the setting
    unit: str | None = None  # "deg" or "rad"
    dwell: str | float | None = None  # a column, or a time
    rates: bool = False
    where: Mapping[str, object] = field(default_factory=dict)
    transpose: bool = False
    decimal: str | None = None  # "." or ","


def to_rounds(table: pd.DataFrame, layout: Layout, notes: list[str]) -> tuple[Rounds, pd.Index]:
    """The rounds, and where each stands in the file. What was assumed goes into `notes`."""
    return _Reader(table, layout, notes).read()


class _Reader:
    def __init__(self, table: pd.DataFrame, layout: Layout, notes: list[str]) -> None:
        if layout.decimal not in (None, ".", ","):
            raise unknown_name("decimal mark", layout.decimal, ".,")
        self.table, self.layout, self.notes = table, layout, notes
        self.names = [str(name) for name in table.columns]
        head = table.head(200)
        self.numeric = [
            i for i in range(table.shape[1]) if head.iloc[:, i].map(is_number).sum() > len(head) / 3
        ]
        marks = {decimal_mark(table.iloc[:, i]) for i in self.numeric} - {None}
        self.decimal = layout.decimal or (marks.pop() if len(marks) == 1 else None)
        if self.decimal == ",":
            notes.append("The decimal mark is a comma.")

    def read(self) -> tuple[Rounds, pd.Index]:
        setting, ports = self._roles()
        self._select_rows(setting, ports)
        phases = self._phases(setting)
        dwell_s = self._dwell_s(taken=[setting, *ports])
        counts = np.column_stack([self._counts(port, dwell_s) for port in ports])
        _check_spread(phases[counts.any(axis=1) | (len(ports) == 1)])
        exposure = 1.0 if dwell_s is None else dwell_s
        return Rounds.of(phases[:, None], counts, exposure=exposure), self.table.index

    def _roles(self) -> tuple[int, list[int]]:
        layout = self.layout
        setting, plus, minus = (
            None if given is None else self._column(given, role)
            for role, given in (
                ("setting", layout.setting),
                ("plus", layout.plus),
                ("minus", layout.minus),
            )
        )
        pair = self.numeric if len(self.numeric) == 2 else None
        if setting is None:
            setting = self._recognise("setting")
        if setting is None and pair:
            setting = next(column for column in pair if column != plus)
        if plus is None:
            plus = self._recognise("plus")
            minus = self._recognise("minus") if minus is None and plus is not None else minus
        if plus is None and minus is None:
            plus = next(c for c in pair if c != setting) if pair else self._recognise("counts")
        if setting is None or plus is None:
            wanted = (
                "the setting; name it with --setting"
                if setting is None
                else "the counts; name them with --plus, and --minus for a second detector"
            )
            raise ValueError(f"Cannot tell which column holds {wanted} ({self._listing()}).")
        ports = [plus] if minus is None else [plus, minus]
        if len({setting, *ports}) <= len(ports):
            raise ValueError(
                "One column is given two roles; --setting, --plus and --minus must differ."
            )
        detectors = " and ".join(repr(self.names[port]) for port in ports)
        how = "of one detector" if minus is None else "of the plus and minus detectors"
        self.notes.append(
            f"The setting is column {self.names[setting]!r}; the counts {how} are {detectors}."
        )
        return setting, ports

    def _column(self, given: str | int, option: str) -> int:
        text = " ".join(str(given).split())
        for same in (
            lambda name: name == text,
            lambda name: name.casefold().strip() == text.casefold(),
            lambda name: _split_unit(name)[0] == _split_unit(text)[0] and not text.isdecimal(),
        ):
            found = [index for index, name in enumerate(self.names) if same(name)]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(
                    f"Several columns are called {text!r}; give --{option} a number from 1."
                )
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        raise ValueError(f"There is no column {text!r} for --{option} ({self._listing()}).")

    def _recognise(self, role: str) -> int | None:
        found = [
            i for i in self.numeric if re.fullmatch(_ROLES[role], _split_unit(self.names[i])[0])
        ]
        # A lone "t" or "v" is a port only beside its partner, and never with a unit of time or
        # volts.
        if role == "plus" and self._recognise("minus") is None:
            found = [i for i in found if len(_split_unit(self.names[i])[0]) > 1]
        return found[0] if len(found) == 1 else None

    def _listing(self) -> str:
        shown = ", ".join(self.names[i] for i in self.numeric[:15])
        across = "; if each line is one whole scan, add --transpose" * (
            len(self.numeric) > len(self.table)
        )
        return f"the columns of numbers are {shown or 'none'}{across}"

    def _select_rows(self, setting: int, ports: list[int]) -> None:
        used = self.table.iloc[:, [setting, *ports]]
        # A row with no digit in any of these cells is a note or a repeated header, not a round.
        has_digit = used.astype(str).apply(lambda cells: cells.str.contains(r"^\W*\d", na=False))
        empty = ~has_digit.any(axis=1)
        blank = used[empty].map(is_blank).all(axis=1)
        if not blank.all():
            self.notes.append(f"Skipped as text: {self._places(blank.index[~blank])}.")
        self.table = self.table[~empty]
        for name, wanted in self.layout.where.items():
            cells = self.table.iloc[:, self._column(name, "where")]
            kept = cells.astype(str).str.strip().str.casefold() == str(wanted).strip().casefold()
            if is_number(str(wanted)):
                number = read_numbers(pd.Series([str(wanted)]), "," if "," in str(wanted) else ".")
                kept |= np.isclose(
                    read_numbers(cells, self._mark(cells)), number[0], atol=0, rtol=1e-9
                )
            if not kept.any():
                values = ", ".join(map(str, cells.unique()[:8]))
                raise ValueError(f"No row has {name}={wanted}; that column holds {values}.")
            self.table = self.table[kept.to_numpy()]

    def _places(self, index: pd.Index) -> str:
        more = f" and {len(index) - 5} more" if len(index) > 5 else ""
        return f"{index.name or 'row'} {', '.join(map(str, index[:5]))}{more}"

    def _mark(self, cells: pd.Series) -> str:
        return self.layout.decimal or decimal_mark(cells) or self.decimal or "."

    def _numbers(self, column: int, *, counts: bool = False) -> tuple[Array, str]:
        """A column's values, and the unit that its header or its cells give."""
        cells, unit = self.table.iloc[:, column], _split_unit(self.names[column])[1]
        first = cells.iloc[0] if len(cells) else None
        if isinstance(first, str) and (suffix := re.search(rf"\d{UNIT_SUFFIX}", first.strip())):
            unit = _split_unit(f"x ({suffix[1]})")[1]
            cells = cells.str.strip().str.removesuffix(suffix[1]).str.strip()
        values = read_numbers(cells, self._mark(cells))
        if not (self.layout.decimal or decimal_mark(cells) or self.decimal):
            values = self._settle_marks(column, cells, values, counts)
        self._refuse(~np.isfinite(values), column, "is not a number; mend it or delete its row")
        return values, unit

    def _settle_marks(self, column: int, cells: pd.Series, dotted: Array, counts: bool) -> Array:
        """Nothing in the file shows whether 1,234 and 1.234 hold a decimal or a thousands mark."""
        other = read_numbers(cells, ",")
        differ = np.isfinite(dotted) & np.isfinite(other) & (dotted != other)
        has_comma = (np.abs(dotted) > np.abs(other))[differ].any()
        if not differ.any() or not (has_comma or counts):
            return dotted
        if counts and (has_comma or not differ.all()):
            self.notes.append(
                f"In {self.names[column]!r}, {cells[differ].iloc[0]} has a thousands mark."
            )
            return dotted if has_comma else other
        if counts and (dotted % 1 == 0).all():
            return dotted
        self._refuse(
            differ,
            column,
            "may have a decimal or a thousands mark; give --decimal . or --decimal ,",
        )
        return dotted

    def _refuse(self, bad: Mask, column: int, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            cell = self.table.iloc[row, column]
            shown = "the empty cell" if is_blank(cell) else repr(str(cell)[:40])
            place = self._places(self.table.index[row : row + 1])
            raise ValueError(f"At {place}, {shown} in {self.names[column]!r} {problem}.")

    def _phases(self, column: int) -> Array:
        values, unit = self._numbers(column)
        name, axis = self.names[column], self.layout.axis
        if axis is None:
            words = _split_unit(name)[0]
            fits = [kind for kind, w in _AXIS_WORDS.items() if re.search(rf"\b({w})\b", words)]
            if not fits or unit not in ("", "deg", "rad"):
                raise ValueError(
                    f"Cannot tell what {name!r} turns; give --axis "
                    f"{', '.join(AXES)}, or the radians "
                    "of phase for each unit of the setting."
                )
            axis = fits[0]
        axis = str(axis).casefold().replace("polarizer", "polariser")
        if axis not in AXES:
            try:
                factor = parse_quantity(axis, "rad")
            except ValueError:
                raise unknown_name("axis", axis, [*AXES, "a number of radians per unit"]) from None
            self.notes.append(f"The phase is {factor:g} rad for each unit of the setting.")
            return values * factor
        unit = self.layout.unit or (
            unit if unit in ("deg", "rad") else _likely_unit(values, axis, name)
        )
        if unit not in ("deg", "rad"):
            raise unknown_name("unit", unit, ("deg", "rad"))
        self.notes.append(f"The axis is a {axis}, in {unit}.")
        return values * AXES[axis] * (math.pi / 180 if unit == "deg" else 1)

    def _dwell_s(self, taken: list[int]) -> Array | None:
        given = self.layout.dwell
        # A bare whole number is a column only if that column could be the dwell.
        numbered = any(
            str(given) == str(i + 1)
            and (self.names[i].isdecimal() or i == self._recognise("dwell"))
            for i in self.numeric
            if i not in taken
        )
        if given is not None and not numbered and re.match(r"[-+.\d]", str(given)):
            seconds = parse_quantity(given, "s")
            if seconds <= 0:
                raise ValueError(f"The dwell is {given!r}; give a time above zero, or a column.")
            self.notes.append(f"The dwell is {seconds:g} s.")
            return np.full(len(self.table), seconds)
        column = self._recognise("dwell") if given is None else self._column(str(given), "dwell")
        if column is None:
            return None
        values, unit = self._numbers(column)
        self._refuse(values <= 0, column, "is no dwell; mend it or delete its row")
        self.notes.append(f"The dwell is column {self.names[column]!r}, in {unit or 's'}.")
        return values * parse_quantity(f"1 {unit or 's'}", "s")

    def _counts(self, column: int, dwell_s: Array | None) -> Array:
        name = self.names[column]
        words, unit = _split_unit(name)
        rates = self.layout.rates or unit in _RATE_UNITS or "rate" in words.split()
        values, _ = self._numbers(column, counts=not rates)
        self._refuse(
            (values < 0) | (values > 2**53),
            column,
            "cannot be a count; give raw counts, with nothing subtracted",
        )
        if not rates:
            self._refuse(
                values % 1 != 0,
                column,
                "is not a whole count; if these are rates, add --rates and --dwell",
            )
            return values
        if dwell_s is None:
            raise ValueError(
                f"{name!r} holds rates, whose errors depend on the counting time; give --dwell."
            )
        self.notes.append(
            f"{name!r} holds rates in {unit if unit in _RATE_UNITS else 'counts per s'}."
        )
        return np.round(values * _RATE_UNITS.get(unit, 1.0) * dwell_s)


def _split_unit(name: str) -> tuple[str, str]:
    """`HWP angle (°)` and `hwp_angle_deg` are both ("hwp angle", "deg")."""
    text = (
        name.casefold()
        .replace("°", " deg")
        .replace("º", " deg")
        .replace("µ", "u")
        .replace("μ", "u")
    )
    text = re.sub(r"/\s*s(ec)?\b", " per s", text).replace("−", "-")
    text = " ".join(re.sub(r"[_./]|(?<=\w)-(?=\w)", " ", text).split())
    found = re.fullmatch(r"(.+?) ?[(\[] ?(.*?) ?[)\]]", text) or re.fullmatch(
        rf"(.+?) ({_UNIT_WORDS})", text
    )
    words, unit = found.groups() if found else (text, "")
    return words, re.sub(r"^(deg|rad|s)(rees?|ians?|ec|econds?)$", r"\1", unit)


def _likely_unit(values: Array, axis: str, name: str) -> str:
    reach = np.ptp(values) if len(values) else 0
    if reach >= 40:
        return "deg"
    if axis == "phase" and 2 <= reach <= 2.01 * math.tau:
        return "rad"
    raise ValueError(
        f"{name!r} spans {reach:.3g}, which may be degrees or radians; give "
        "--unit deg or --unit rad."
    )


def _check_spread(phases: Array) -> None:
    distinct = len(np.unique(np.round(phases % math.tau, 3) % round(math.tau, 3)))
    if distinct < 3 or abs(np.exp(1j * phases).mean()) > 0.995:
        raise ValueError(
            f"These settings cannot fix a phase: it takes three or more, spread round the fringe, "
            f"and the rows hold {distinct}{' close together' * (distinct >= 3)}; check --setting, "
            "--axis, --unit and --where."
        )
