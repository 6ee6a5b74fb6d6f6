"""From a file's bytes to a grid of cells, each row labelled with its line in the file."""

import io
import itertools
import json
import re
import zipfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from labseq.procedures.replaying.numbers import is_blank, is_number
from labseq.validation import unknown_name

MAX_MEGABYTES = 100
_MAX_CELLS = 20_000_000
_MAX_COLUMNS = 20_000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# A spreadsheet's #DIV/0! or #N/A is a bad cell, and no comment.
_COMMENT = re.compile(r'\s*"?(#(?!(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|N/A)|%|//)')
_ASSIGNMENT = re.compile(
    r"\b([A-Za-z]\w*) *= *([^\s,;=]+(?:,\d+)?)(?: *(deg|°|rad|m?s|[kM]?Hz)\b(?! *=))?"
)
_FACT = re.compile(r'[\s"#%/]*([A-Za-z][^:=]*)[:=][\s,;"]*(.+?)[\s,;"]*')


def read_cells(path: Path, notes: list[str], sheet: str | None = None) -> tuple[pd.DataFrame, bool]:
    """The cells, and whether the columns are already named. What was assumed goes into `notes`."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}; check the name and the folder.")
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, notes, sheet), False
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is in the old Excel format; save it as .xlsx or .csv.")
    if sheet is not None:
        raise ValueError(f"{path} is no workbook; leave out --sheet.")
    text = _decode(path, content, notes).rstrip("\x1a")
    lines = re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")
    first = next((line.strip() for line in lines if line.strip() and not is_comment(line)), "")
    if not first:
        raise ValueError(f"{path} holds no rows; give a table of settings and counts.")
    if re.fullmatch(r"\[\s*([{\[].*)?", first):
        return _json_array(path, text)
    if first.startswith("{"):
        return _json_lines(path, lines), True
    is_named = (
        sum(len(_ASSIGNMENT.findall(line[:2000])) > 1 for line in lines[:200])
        > min(len(lines), 200) / 2
    )
    cells = _assignments(lines, notes) if is_named else _delimited(path, lines, notes)
    cells.attrs["facts"] = _facts(lines)
    return cells, is_named


def _facts(lines: Iterable[str]) -> dict[str, str]:
    """The `name: value` and `name = value` lines near the top, as text."""
    found = (_FACT.fullmatch(line[:200]) for line in itertools.islice(lines, 200))
    return {each[1].strip(): each[2].strip() for each in found if each}


def _assignments(lines: list[str], notes: list[str]) -> pd.DataFrame:
    notes.append("Each line is a row of `name = value`.")
    rows = {
        number: {f"{name} ({unit})" if unit else name: value for name, value, unit in found}
        for number, line in enumerate(lines, 1)
        if not is_comment(line) and len(found := _ASSIGNMENT.findall(line[:2000])) > 1
    }
    _check_cells(len(rows), len({name for row in rows.values() for name in row}))
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)


def _check_cells(rows: int, columns: int) -> None:
    if columns > _MAX_COLUMNS or rows * columns > _MAX_CELLS:
        raise ValueError(
            f"The file has {rows:,} lines of up to {columns:,} cells, too many; split it."
        )


def _json_array(path: Path, text: str) -> tuple[pd.DataFrame, bool]:
    try:
        items = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not one whole JSON array ({error}); mend it.") from None
    places = range(1, len(items) + 1)
    if items and all(isinstance(item, dict) for item in items):
        _check_cells(len(items), len({name for item in items for name in item}))
        return pd.json_normalize(items, max_level=8).set_axis(places), True
    if not (items and all(isinstance(item, list) for item in items)):
        raise ValueError(f"{path} holds no rows; give an array of objects, or of arrays.")
    _check_cells(len(items), max(map(len, items)))
    return pd.DataFrame(items, index=places, dtype=object), False


def is_comment(text: object) -> bool:
    return isinstance(text, str) and _COMMENT.match(text) is not None


def _check_size(path: Path, size_bytes: int) -> None:
    if size_bytes > MAX_MEGABYTES * 10**6:
        raise ValueError(
            f"{path} holds {size_bytes / 1e6:.0f} MB, and the limit is {MAX_MEGABYTES} MB; "
            "split it, or drop the columns that are not needed."
        )


def _decode(path: Path, content: bytes, notes: list[str]) -> str:
    if b"\0" not in content:
        try:
            return content.decode("utf-8").replace("\ufeff", "")
        except UnicodeDecodeError:
            pass
    # A table has too few letters to tell code pages apart, so the usual one is tried first.
    usual = from_bytes(
        content,
        cp_isolation=["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
        if b"\0" in content
        else ["cp1252"],
        threshold=1,
    )
    found = usual.best() or from_bytes(content).best()
    if found is None or "\0" in str(found):
        raise ValueError(f"{path} is not text; save it as CSV, TSV, JSON Lines or xlsx.")
    notes.append(f"The encoding is {found.encoding}.")
    return str(found).replace("\ufeff", "")


def _workbook(path: Path, content: bytes, notes: list[str], wanted: str | None) -> pd.DataFrame:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        sheets = _sheets(content) if unpacked_bytes <= MAX_MEGABYTES * 10**6 else {}
    except Exception as error:  # openpyxl raises whatever its XML parser does
        raise ValueError(
            f"{path} is no readable workbook ({error or type(error).__name__}); save it as .xlsx "
            "or .csv."
        ) from None
    _check_size(path, unpacked_bytes)
    if wanted is not None and wanted not in sheets:
        raise unknown_name("sheet", wanted, sheets)
    for name in [wanted] if wanted is not None else sheets:
        rows = sheets[name]
        if sum(sum(map(is_number, row.values())) >= 2 for row in list(rows.values())[:200]) < 2:
            continue
        if len(sheets) > 1 and wanted is None:
            notes.append(
                f"The sheet is {name!r}, the first of {len(sheets)} with a table; "
                "--sheet picks another."
            )
        used = sorted({column for row in rows.values() for column in row})
        # Columns keep their numbers, unless a stray cell lies far to the right.
        columns = sorted({*range(min(used[-1], 100)), *used})
        _check_cells(len(rows), len(columns))
        cells = pd.DataFrame(list(rows.values()), list(rows), columns, dtype=object)
        lines = (
            ": ".join(str(cell).rstrip(":= ") for cell in row.values()) for row in rows.values()
        )
        cells.attrs["facts"] = _facts(lines)
        return cells.set_axis(range(len(columns)), axis=1)
    raise ValueError(f"{path} has no sheet with a table of numbers; give settings and counts.")


def _sheets(content: bytes) -> dict[str, dict[int, dict[int, object]]]:
    """Only the cells that hold something, whatever size a sheet claims."""
    import openpyxl

    sheets = {}
    with closing(
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    ) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            sheets[sheet.title] = {
                number: filled
                for number, row in enumerate(sheet.iter_rows(values_only=True), 1)
                if row
                and (
                    filled := {c: v for c, v in enumerate(row) if v is not None and not is_blank(v)}
                )
            }
    return sheets


def _json_lines(path: Path, lines: list[str]) -> pd.DataFrame:
    objects = {}
    for number, line in enumerate(lines, 1):
        if line.strip() and not is_comment(line):
            try:
                objects[number] = dict(**json.loads(line))
            except (ValueError, TypeError, RecursionError):
                raise ValueError(
                    f"Line {number} of {path} is not one whole JSON object; mend or delete it."
                ) from None
    return pd.json_normalize(list(objects.values())).set_axis(list(objects))


def _delimited(path: Path, lines: list[str], notes: list[str]) -> pd.DataFrame:
    separator = _separator([line for line in lines[:5000] if line.strip() and not is_comment(line)])
    notes.append(f"Cells are separated by {_SEPARATORS[separator]}.")
    # A comment may be the header, but its quotes must not open a cell that runs on.
    lines = [line.replace('"', "") if '"' in line and is_comment(line) else line for line in lines]
    if separator == " ":
        separator, lines = "\t", [_tabbed(line) for line in lines]
    widths = np.array([line.count(separator) for line in lines]) + 1
    width = int(widths.max())
    _check_cells(len(lines), width)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError:
        raise _open_quote(path, lines) from None
    # Where most lines are as long as the longest, no cell was split.
    cells.attrs["may_be_shifted"] = (
        bool(np.mean(widths[widths > 1] < width) > 0.5) if width > 1 else False
    )
    if len(cells) >= len(lines) - 1:
        return cells.set_axis(cells.index + 1)
    # Some quoted cell holds a line end. That is fine in a note, but not if it swallowed rows.
    texts = cells.fillna("").agg(separator.join, axis=1)
    if texts.str.contains(rf"\n\s*[-+0-9.]+\s*{re.escape(separator)}").any():
        raise _open_quote(path, lines)
    return cells.set_axis(cells.index + 1 + texts.str.count("\n").cumsum().shift(fill_value=0))


def _open_quote(path: Path, lines: list[str]) -> ValueError:
    number = next((n for n, line in enumerate(lines, 1) if line.count('"') % 2), 1)
    return ValueError(f'Line {number} of {path} opens a quote (") and never closes it; remove it.')


def _separator(lines: list[str]) -> str:
    sample = lines[:: max(len(lines) // 50, 1)]

    def numbers_in_a_row(separator: str) -> float:
        rows = [line.split(None if separator == " " else separator) for line in sample]
        found = sorted(sum(is_number(cell.strip().strip('"')) for cell in row) for row in rows)
        return found[len(found) * 3 // 4]

    # Tabs, semicolons and bars never stand inside a number, as commas and spaces may.
    for separator in "\t;|":
        if numbers_in_a_row(separator) >= 2:
            return separator
    if any(re.search(r'"\s*,\s*"|[0-9]",|,"[-0-9]', line) for line in sample):
        return ","
    return max(", ", key=numbers_in_a_row)


def _tabbed(line: str) -> str:
    """Runs of spaces as tabs, with a bracketed unit kept beside its name."""
    line = re.sub(r"^\s*(#|%|//)\s*", r"\1", line)
    return "\t".join(re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^\s)\]]*[)\]])?', line))
