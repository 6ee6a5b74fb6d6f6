"""From a grid of cells to a table: where the data begin, and what the columns are called."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from labseq.procedures.replaying.files import is_comment, read_cells
from labseq.procedures.replaying.names import Name
from labseq.procedures.replaying.numbers import is_blank, is_number

_HEAD_ROWS = 1000
_UNIT = re.compile(
    r"[(\[]?(deg(rees?)?|°|m?rad|radians?|[mµμun]?s|[km]?hz|k?cps|1?/s|v|counts?|-)?[)\]]?", re.I
)
_SPARE = re.compile(r"(notes?|comments?|remarks?)", re.I)


def read_table(
    path: Path, transpose: bool, notes: list[str], sheet: str | None = None
) -> pd.DataFrame:
    """The data rows. The index says where each is in the file, and is named for what it counts.

    Its `attrs["facts"]` are the settings that stand above it.
    """
    cells, named = read_cells(path, notes, sheet)
    known, cells.attrs = cells.attrs, {}
    table = (
        cells.rename_axis("line")
        if named
        else _table(path, cells, transpose, notes, known.get("may_be_shifted", False))
    )
    table.attrs = {"facts": known.get("facts", {})}
    return table


def _table(
    path: Path, cells: pd.DataFrame, transpose: bool, notes: list[str], may_be_shifted: bool
) -> pd.DataFrame:
    cells = cells[(cells.notna() & (cells != "")).any(axis=1)]
    if transpose:
        numeric = cells.map(is_number).sum(axis=1) >= 3
        cells = cells[numeric & ~cells.iloc[:, 0].map(is_comment)].T
        cells = cells.set_axis(np.arange(len(cells)) + 1).set_axis(range(cells.shape[1]), axis=1)
    head = cells.head(_HEAD_ROWS)
    comments = head.iloc[:, :1].map(is_comment).any(axis=1)
    numbers = head.map(is_number).where(~comments, False, axis=0).astype(bool)
    rich = numbers[numbers.sum(axis=1) >= 2]
    if rich.empty:
        raise ValueError(f"{path} has no rows with a setting and a count; give a table of numbers.")
    columns = rich.columns[rich.mean() > 0.5]
    filled = numbers[columns].mean(axis=1)
    first_full = int(filled.to_numpy().argmax())

    words = ~head[columns].map(is_blank) & ~numbers[columns]
    is_header = (words.mean(axis=1) > 0.5) & (filled < 0.5)
    headers = np.flatnonzero(is_header.iloc[:first_full])
    # A comment, or a row with a number in it, is the header only if no other row can be.
    for doubtful in (filled > 0, comments):
        headers = np.array([h for h in headers if not doubtful.iloc[h]] or headers, dtype=int)
    start = headers[-1] + 1 if len(headers) else int((filled > 0.5).to_numpy().argmax())
    data = cells.iloc[start:]
    data = data[~data.iloc[:, 0].map(is_comment).astype(bool)]
    names = _names(head, headers)
    if "Cells are separated by spaces." in notes and not transpose:
        names = _check_alignment(path, data, names, columns.max() + 1, notes)
    if not transpose:
        named_width = max((n for n, name in enumerate(names, 1) if name), default=0)
        _check_no_overflow(path, data, named_width or columns.max() + 1, may_be_shifted, notes)
    if not any(names):
        notes.append("There is no header, so columns go by their numbers.")
    labels = [name or str(number) for number, name in enumerate(names, 1)]
    return data.set_axis(labels, axis=1).rename_axis("column" if transpose else "line")


def _names(head: pd.DataFrame, headers: NDArray[np.int_]) -> list[str]:
    def texts(row: int) -> list[str]:
        cells = ["" if is_blank(cell) else " ".join(str(cell).split()) for cell in head.iloc[row]]
        return [cells[0].lstrip("#%/ "), *cells[1:]]

    if not len(headers):
        return [""] * head.shape[1]
    last = texts(headers[-1])
    if len(headers) > 1 and all(_UNIT.fullmatch(cell) for cell in last):
        pairs = zip(texts(headers[-2]), (unit.strip("()[]-") for unit in last), strict=True)
        return [f"{n} ({unit})" if unit and not Name.of(n).unit else n for n, unit in pairs]
    return last


def _check_no_overflow(
    path: Path, data: pd.DataFrame, width: int, may_be_shifted: bool, notes: list[str]
) -> None:
    """An unquoted 1,234 or 7,5 between commas pushes the rest of its row to the right."""
    beyond = data.iloc[:, width : width + 1].map(is_number).any(axis=1)
    if beyond.any() and not may_be_shifted:
        notes.append(f"The number in an unnamed column, in line {beyond.idxmax()}, is left aside.")
    elif beyond.any():
        raise ValueError(
            f"Line {beyond.idxmax()} of {path} has a number beyond the table's {width} columns, so "
            "its cells may be shifted; quote numbers that hold the separator, or name that column."
        )


def _check_alignment(
    path: Path, data: pd.DataFrame, names: list[str], width: int, notes: list[str]
) -> list[str]:
    """Spaces cannot mark an empty cell, nor tell two names from one name of two words."""
    short = data.iloc[:, width - 1].map(is_blank).astype(bool) & data.iloc[:, 0].map(is_number)
    if short.any():
        raise ValueError(
            f"Line {short.idxmax()} of {path} has too few cells to tell which is missing; "
            "mend or delete it."
        )
    used = sum(not column.head(_HEAD_ROWS).map(is_blank).all() for _, column in data.items())
    given = [name for name in names if name and not _SPARE.fullmatch(name)]
    if given and not width <= len(given) <= used:
        notes.append("The header's words do not line up with the columns, so it is set aside.")
        return [""] * len(names)
    return names
