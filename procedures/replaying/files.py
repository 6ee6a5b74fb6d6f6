"""From a file's bytes to a grid of cells, each row labelled with its line in the file."""

import io
import json
import re
import zipfile
from pathlib import Path

import pandas as pd
from charset_normalizer import from_bytes

from labseq.procedures.replaying.numbers import is_number

MAX_MEGABYTES = 100
_MAX_CELLS = 20_000_000
_MAX_COLUMNS = 20_000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# A spreadsheet's #DIV/0! or #N/A is a bad cell, and no comment.
_COMMENT = re.compile(r'\s*"?(#(?!(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?|N/A)|%|//)')


def read_cells(path: Path, notes: list[str]) -> tuple[pd.DataFrame, bool]:
    """The cells, and whether the columns are already named. What was assumed goes into `notes`."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}; check the name and the folder.")
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _workbook(path, content, notes), False
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is in the old Excel format; save it as .xlsx or .csv.")
    lines = re.split(r"\r*\n|\r", _decode(path, content, notes).rstrip("\x1a"))
    first = next((line.strip() for line in lines if line.strip() and not is_comment(line)), "")
    if not first:
        raise ValueError(f"{path} holds no rows; give a table of settings and counts.")
    if re.fullmatch(r"\[\s*(\{.*)?", first):
        raise ValueError(f"{path} is one JSON array; save it with one object a line, or as CSV.")
    if first.startswith("{"):
        return _json_lines(path, lines), True
    return _delimited(path, lines, notes), False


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


def _workbook(path: Path, content: bytes, notes: list[str]) -> pd.DataFrame:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        sheets = {}
        if unpacked_bytes <= MAX_MEGABYTES * 10**6:
            sheets = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, engine="openpyxl"
            )
    except Exception as error:  # openpyxl raises whatever its XML parser does
        raise ValueError(
            f"{path} is no readable workbook ({error}); save it as .xlsx or .csv."
        ) from None
    _check_size(path, unpacked_bytes)
    for name, sheet in sheets.items():
        if sheet.head(200).map(is_number).sum(axis=1).ge(2).sum() >= 2:
            if len(sheets) > 1:
                notes.append(f"The sheet is {name!r}, the first of {len(sheets)} with a table.")
            return sheet.set_axis(sheet.index + 1)
    raise ValueError(f"{path} has no sheet with a table of numbers; give settings and counts.")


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
    lines = [line.replace('"', "") if is_comment(line) else line for line in lines]
    if separator == " ":
        separator, lines = "\t", [_tabbed(line) for line in lines]
    width = max(line.count(separator) for line in lines) + 1
    if width > _MAX_COLUMNS or width * len(lines) > _MAX_CELLS:
        raise ValueError(
            f"{path} has {len(lines):,} lines of up to {width:,} cells, too many; split it."
        )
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
