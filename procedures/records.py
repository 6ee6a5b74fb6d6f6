"""The format of a record: PyMeasure's CSV, one row a round, and a JSON file beside it.

Both are read as plain data. Nothing that they name is ever imported.
"""

import io
import json
import platform
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from labseq.drivers.interfaces import Traits
from labseq.procedures.columns import BOOKKEEPING, PROGRESS, channels_in, label_of

FORMAT_VERSION = 2
_READABLE = (1, 2)  # format 1 is an analyser's format 2, without the traits that have defaults


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("labseq", "numpy", "scipy", "pymeasure", "pyvisa", "pyvisa-py"):
        try:
            versions[package] = version(package)
        except PackageNotFoundError:
            continue
    return versions


@dataclass
class Segment:
    """One sitting at the bench: the first, or one that resumed it."""

    first_round: int
    parameters: dict[str, Any]
    started: str = field(default_factory=lambda: datetime.now().astimezone().isoformat())
    versions: dict[str, str] = field(default_factory=_versions)
    instruments: dict[str, str] = field(default_factory=dict)
    torn_line: str = ""  # what a kill left of a row, set aside on resuming


@dataclass
class Sidecar:
    """The JSON file. Without an `outcome`, the run is under way or was cut short."""

    quantity: str
    parameters: dict[str, Any]
    simulated: bool
    bench_file: str
    calibration: dict[str, Any]
    traits: Traits
    segments: list[Segment]
    outcome: dict[str, Any] | None = None
    format_version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Record:
    """A saved run: its rows as a DataFrame, and the JSON file's contents."""

    path: Path
    sidecar: Sidecar
    rows: pd.DataFrame
    torn_line: bytes

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """From the path of either file. A last line without its line end is not a row."""
        sidecar = load_sidecar(Path(path))
        path = Path(path).with_suffix(".csv") if Path(path).suffix == ".json" else Path(path)
        whole, line_end, torn = path.read_bytes().rpartition(b"\n")
        return cls(path, sidecar, _load_rows(whole + line_end, path, sidecar.traits), torn)

    @property
    def seconds(self) -> float:
        """The bench time up to the last row."""
        return float(self.rows["time (s)"].max()) if len(self.rows) else 0.0


def is_record(path: Path) -> bool:
    """Whether a file is one of a record's two, as opposed to a count file of the user's own."""
    if not path.is_file():
        return False
    table = path.with_suffix(".csv") if path.suffix == ".json" else path
    if not table.is_file():
        return False
    with table.open("rb") as file:
        start = file.read(64)
    ours = b"#Procedure: <labseq." in start
    return ours or (b"#Procedure: <" in start and path.with_suffix(".json").is_file())


def latest_unfinished(folder: Path) -> Path:
    """The newest record there whose run was cut short."""
    for path in sorted(folder.glob("*.csv"), key=lambda each: each.stat().st_mtime, reverse=True):
        outcome = load_sidecar(path).outcome if is_record(path) else {}
        if outcome is None or outcome.get("status") in ("budget", "aborted", "failed"):
            return path
    raise ValueError(f"No run in {folder} was cut short; name a record, or a series' own folder.")


def load_sidecar(record: Path) -> Sidecar:
    path = record.with_suffix(".json") if record.name else record
    for needed in (record.with_suffix(".csv") if record.suffix == ".json" else record, path):
        if not needed.is_file():
            raise ValueError(
                f"There is no file {needed}; a record is a .csv file with the .json file of the "
                "same name beside it."
            )
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        found = content["format_version"]
        if found in _READABLE:
            return TypeAdapter(Sidecar).validate_python(content)
    except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged or is not a labseq record; restore it.") from None
    raise ValueError(
        f"{path} has format version {found!r}, and this labseq reads up to {FORMAT_VERSION}; "
        "upgrade labseq."
    )


def _load_rows(content: bytes, path: Path, traits: Traits) -> pd.DataFrame:
    try:
        rows = pd.read_csv(io.BytesIO(content), comment="#")
        rows = rows.apply(pd.to_numeric, errors="coerce").astype(float)
        channels = channels_in(rows)
        counts, background, live = (
            rows[[name + suffix for name in channels]] for suffix in ("", "_background", "_live")
        )
        knobs = [label for label in map(label_of, traits.knobs) if label in rows]
        finite = np.isfinite(rows[[*BOOKKEEPING, *knobs]]).all(axis=1)
        is_whole = set(PROGRESS) <= set(rows) and (channels or not len(rows))
    except (ValueError, KeyError):
        is_whole = False
    if not is_whole:
        raise ValueError(f"{path} lacks the columns of a record; restore it as labseq wrote it.")
    sound = (
        finite
        & (rows["dwell (s)"] > 0)
        & ((counts >= 0) & (counts % 1 == 0)).all(axis=1)
        & ((live > 0) & (live <= 1)).all(axis=1)
        & ((background >= 0) & np.isfinite(background)).all(axis=1)
    )
    if not sound.all():
        raise ValueError(
            f"Row {sound.argmin() + 1} of {path} is damaged; restore the file, or delete that row."
        )
    return rows
