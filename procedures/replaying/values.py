"""The rows of a table that are rounds, and their cells as numbers. A bad cell is named."""

import re
from typing import Any

import numpy as np
import pandas as pd

from labseq.procedures.replaying.layout import Doubt
from labseq.procedures.replaying.names import standard_unit
from labseq.procedures.replaying.numbers import (
    UNIT_SUFFIX,
    decimal_mark,
    is_blank,
    is_number,
    read_numbers,
)
from labseq.procedures.replaying.roles import Header
from labseq.space import Array, Mask
from labseq.validation import unknown_name

_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|mean|average):?\s*", re.I)
_EXCEL_ERROR = re.compile(r"\s*#(DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?|N/A)\s*")
_DIGIT = re.compile(r"\W*\d")
_SUMMARY_ROWS = 10  # at the table's end


class Rows:
    """What was assumed or skipped goes into `notes`."""

    def __init__(
        self, table: pd.DataFrame, header: Header, decimal: str | None, notes: list[str]
    ) -> None:
        if decimal not in (None, ".", ","):
            raise unknown_name("decimal mark", decimal, ".,")
        self.table, self._header, self._notes = table, header, notes
        marks = {decimal_mark(table.iloc[:, column]) for column in header.numeric} - {None}
        self._numbered: pd.Index | None = None  # the rows as they were before some were picked
        self._given_mark, self._usual_mark = decimal, marks.pop() if len(marks) == 1 else None
        if (decimal or self._usual_mark) == ",":
            notes.append("The decimal mark is a comma.")

    def keep_rounds(self, columns: list[int]) -> None:
        """Drop the totals, and the notes and repeated headers: no digit in any of `columns`."""
        used = self.table.iloc[:, columns]
        is_round = np.zeros(len(used), dtype=bool)
        for _, cells in used.items():
            todo = np.flatnonzero(~is_round)
            is_round[todo] = [bool(_DIGIT.match(str(cell))) for cell in cells.iloc[todo].tolist()]
        last = self.table.tail(_SUMMARY_ROWS).map(lambda cell: bool(_SUMMARY.fullmatch(str(cell))))
        is_round[-_SUMMARY_ROWS:] &= ~last.any(axis=1).to_numpy(dtype=bool)

        names = [name.text.casefold() for name in self._header.names]
        for column in columns:
            cells = self.table.iloc[~is_round, column].astype(str).str.strip().str.casefold()
            moved = np.zeros(len(used), dtype=bool)
            moved[~is_round] = cells.isin(names) & (cells != names[column])
            self.refuse(moved, column, "heads the columns in a new order; split the file there")
        has_text = ~used[~is_round].map(is_blank).all(axis=1)
        if has_text.any():
            self._notes.append(f"Skipped as text or totals: {_places(has_text.index[has_text])}.")
        self.table = self.table[is_round]

    def keep_where(self, name: str, wanted: str) -> None:
        cells = self.table.iloc[:, self._header.find(name, "where")]
        kept = cells.astype(str).str.strip().str.casefold() == wanted.strip().casefold()
        if is_number(wanted):
            number = read_numbers(pd.Series([wanted]), "," if "," in wanted else ".")[0]
            values = read_numbers(cells, self._mark(cells) or ".")
            kept |= np.isclose(values, number, atol=0, rtol=1e-9)
        if not kept.any():
            held = ", ".join(map(str, cells.astype(str).unique()[:8]))
            raise ValueError(f"No row has {name}={wanted}; that column holds {held}.")
        self.table = self.table[kept.to_numpy()]

    def keep_numbered(self, text: str) -> None:
        size, kept = len(self.table), np.zeros(len(self.table), dtype=bool)
        for part in text.split(","):
            found = re.fullmatch(r"\s*(\d{0,9})\s*(:?)\s*(\d{0,9})\s*", part)
            first = int(found[1] or 1) if found else 0
            last = int(found[3] or size) if found and found[2] else first
            if not (part.strip() and 1 <= first <= last <= size):
                raise ValueError(
                    f"Cannot take the rows {text!r}; write FROM:TO, or several with commas, "
                    f"from 1 to {size}."
                )
            kept[first - 1 : last] = True
        self._notes.append(f"Only rows {text} of the {size} are read.")
        self._numbered, self.table = self.table.index, self.table[kept]

    @property
    def numbers_of_rows(self) -> Any:
        """As --rows counts them."""
        if self._numbered is None:
            return np.arange(len(self.table)) + 1
        return np.flatnonzero(self._numbered.isin(self.table.index)) + 1

    def without(self, bad: Mask) -> str:
        """The --rows that leaves these out."""
        kept = self.numbers_of_rows[~bad]
        runs = np.split(kept, np.flatnonzero(np.diff(kept) > 1) + 1)
        return ",".join(f"{run[0]}:{run[-1]}" for run in runs if len(run))

    def offer_to_drop(self, bad: Mask, column: int, problem: str) -> None:
        if bad.any():
            choices = [{"rows": self.without(bad)}] * int(bad.sum() <= 10 and not bad.all())
            self.refuse(bad, column, f"{problem}; mend it or delete its row", choices)

    def unit(self, column: int) -> str:
        """As the header gives it, or the cells."""
        name, in_cells = self._header.names[column], standard_unit(self._suffix(column))
        if name.unit and in_cells and name.unit != in_cells:
            raise ValueError(f"The cells of {name.text!r} are in {in_cells}; mend its header.")
        return in_cells or name.unit

    def numbers(self, column: int, *, whole: bool = False) -> Array:
        """`whole` says to expect whole numbers, which can settle what 1.234 means."""
        cells = self.table.iloc[:, column]
        if suffix := self._suffix(column):
            cells = cells.astype(str).str.strip().str.removesuffix(suffix).str.strip()
        mark = self._mark(cells) or self._likely_mark(column, cells, whole)
        values = read_numbers(cells, mark)
        bad = ~np.isfinite(values)
        is_excel = bad.any() and _EXCEL_ERROR.fullmatch(str(cells.iloc[bad.argmax()]))
        self.offer_to_drop(bad, column, "is not a number" + " but an Excel error" * bool(is_excel))
        return values

    def refuse(
        self, bad: Mask, column: int, problem: str, choices: list[dict[str, Any]] | None = None
    ) -> None:
        """Raise for the first of the `bad` cells, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            cell, name = self.table.iloc[row, column], self._header.names[column].text
            shown = "the empty cell" if is_blank(cell) else repr(str(cell)[:40])
            place = _places(self.table.index[row : row + 1])
            message = f"At {place}, {shown} in {name!r} {problem}."
            raise Doubt(message, choices) if choices else ValueError(message)

    def _suffix(self, column: int) -> str:
        first = str(self.table.iloc[0, column]) if len(self.table) else ""
        found = re.search(rf"\d{UNIT_SUFFIX}", first.strip())
        return found[1] if found else ""

    def _mark(self, cells: pd.Series) -> str | None:
        return self._given_mark or decimal_mark(cells) or self._usual_mark

    def _likely_mark(self, column: int, cells: pd.Series, whole: bool) -> str:
        """Nothing in the file shows whether 1,234 and 1.234 hold a decimal or a thousands mark."""
        dotted, other = read_numbers(cells, "."), read_numbers(cells, ",")
        differ = np.isfinite(dotted) & np.isfinite(other) & (dotted != other)
        has_comma = (np.abs(dotted) > np.abs(other))[differ].any()
        if not differ.any() or not (has_comma or whole):
            return "."
        if whole and (has_comma or not differ.all()):
            name, example = self._header.names[column].text, cells[differ].iloc[0]
            self._notes.append(f"In {name!r}, {example} has a thousands mark.")
            return "." if has_comma else ","
        if not (whole and (dotted % 1 == 0).all()):
            doubt = "may have a decimal or a thousands mark; give --decimal . or --decimal ,"
            self.refuse(differ, column, doubt, [{"decimal": mark} for mark in ".,"])
        return "."


def _places(index: pd.Index) -> str:
    more = f" and {len(index) - 5} more" if len(index) > 5 else ""
    return f"{index.name or 'row'} {', '.join(map(str, index[:5]))}{more}"
