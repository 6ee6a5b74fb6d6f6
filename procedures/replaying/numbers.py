"""Numbers as people and spreadsheets write them: 1,234.5 or 1.234,5 or 1 234,5 or 22.5°."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from labseq.space import Array

UNIT_SUFFIX = r"\s*(°|deg|m?rad|m?s|[kM]?Hz|k?cps|V)$"
_GAPS = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str) -> str:
    marks = re.escape(_GAPS + ("," if decimal == "." else "."))
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}})+|[0-9]+)"
    point = re.escape(decimal)
    return rf"[+\-−]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+\-]?[0-9]+)?"


_UNUSUAL = re.compile(r"[^-+.0-9eE\n]")
_WITH = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}
_ANY = re.compile(f"(?:{_pattern('.')}|{_pattern(',')})(?:{UNIT_SUFFIX})?")


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return _ANY.fullmatch(cell.strip()) is not None
    return isinstance(cell, int | float | np.number) and not pd.isna(cell)


def is_blank(cell: object) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(np.all(pd.isna(cell)))


def decimal_mark(cells: pd.Series) -> str | None:
    """The mark that these cells prove, as 7,5 does and 1,234 does not."""
    texts = [cell.strip() for cell in cells.iloc[:20_000].tolist() if isinstance(cell, str)]
    texts = [text for text in texts if not text.isdecimal()]
    fits = {mark: sum(map(bool, map(_WITH[mark].fullmatch, texts))) for mark in ".,"}
    return None if fits["."] == fits[","] else max(fits, key=fits.__getitem__)


def read_numbers(cells: pd.Series, decimal: str) -> Array:
    """NaN where a cell is no number under this decimal mark."""
    if pd.api.types.is_numeric_dtype(cells):
        return np.asarray(cells.to_numpy(dtype=float, na_value=np.nan))
    texts = cells.tolist()
    with suppress(TypeError, ValueError):  # most columns are plain, and quick to read at once
        if decimal == "." and not _UNUSUAL.search("\n".join(texts)):
            return np.array(texts, dtype=float)
    valid = _WITH[decimal].fullmatch
    tidy = str.maketrans({"−": "-", **dict.fromkeys(_GAPS + ".,", ""), decimal: "."})

    def read(cell: object) -> float:
        if isinstance(cell, str):
            return float(cell.translate(tidy)) if valid(cell.strip()) else np.nan
        return (
            float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else np.nan
        )

    return np.array([read(cell) for cell in texts], dtype=float)
