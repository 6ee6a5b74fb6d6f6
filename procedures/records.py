"""Records on disk: PyMeasure's CSV, one row a round, and a JSON file beside it.

Both are read as plain data. Nothing that they name is ever imported.
"""

import io
import json
import os
import platform
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from labseq.drivers.interfaces import Traits
from labseq.procedures.report import Quantity

FORMAT_VERSION = 1
COLUMNS = [
    "round",
    "time (s)",
    "setting (rad)",
    "polar (rad)",
    "dwell (s)",
    "plus",
    "minus",
    "moves",
    "plus_background",
    "minus_background",
    "plus_live",
    "minus_live",
    "estimate",
    "log_evidence",
]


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

    quantity: Quantity
    parameters: dict[str, Any]
    simulated: bool
    bench_file: str
    calibration: dict[str, Any]
    traits: Traits
    segments: list[Segment]
    outcome: dict[str, Any] | None = None
    format_version: int = FORMAT_VERSION

    def save(self, record: Path) -> None:
        """Swapped in whole, so that a kill or a full disk leaves the previous one."""
        draft = record.with_suffix(".json.part")
        try:
            with draft.open("w", encoding="utf-8") as file:
                json.dump(asdict(self), file, indent=2, allow_nan=False)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(record.with_suffix(".json"))
        finally:
            draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class Record:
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
        return cls(path, sidecar, _load_rows(whole + line_end, path), torn)


def is_record(path: Path) -> bool:
    """Whether a file is one of a record's two, as opposed to a count file of the user's own."""
    sidecar = path.with_suffix(".json")
    if not sidecar.is_file():
        return False
    table = path.with_suffix(".csv") if path == sidecar else path
    if not table.is_file():
        return False
    with table.open("rb") as file:
        return b"#Procedure: <" in file.read(64)


def new_record_path(directory: Path, quantity: str, sample: str, simulated: bool) -> Path:
    """A name that no other run has or can take: it is claimed by creating the JSON file."""
    directory.mkdir(parents=True, exist_ok=True)
    label = re.sub(r"[^A-Za-z0-9]+", "-", sample).strip("-")[:40]
    parts = [f"{datetime.now():%Y-%m-%d_%H%M%S}", quantity, label, "simulated" * simulated]
    stem = "_".join(filter(None, parts))
    path, number = directory / f"{stem}.csv", 1
    while True:
        with suppress(FileExistsError):
            if not path.exists():
                path.with_suffix(".json").touch(exist_ok=False)
                return path
        number += 1
        path = directory / f"{stem}_{number}.csv"


def confirm_row(path: Path, size_before: int, *, sync: bool) -> int:
    """The file's size, once sure that a whole row was added. PyMeasure hides a failed write."""
    with path.open("rb+") as file:
        size = file.seek(-1, os.SEEK_END) + 1
        if size <= size_before or file.read(1) != b"\n":
            raise OSError(
                f"A round could not be written to {path}; free some disk "
                "space, then resume the run."
            )
        if sync:
            os.fsync(file.fileno())
    return size


def load_sidecar(record: Path) -> Sidecar:
    path = record.with_suffix(".json")
    for needed in (record.with_suffix(".csv") if record == path else record, path):
        if not needed.is_file():
            raise ValueError(
                f"There is no file {needed}; a record is a .csv file with the .json file of the "
                "same name beside it."
            )
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        found = content["format_version"]
        if found == FORMAT_VERSION:
            return TypeAdapter(Sidecar).validate_python(content)
    except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(
            f"{path} is damaged or is not a labseq record; restore it, or move it away and replay "
            "the .csv file as a count file."
        ) from None
    raise ValueError(
        f"{path} has format version {found!r}, and this labseq reads {FORMAT_VERSION}; "
        "upgrade labseq."
    )


def _load_rows(content: bytes, path: Path) -> pd.DataFrame:
    try:
        rows = pd.read_csv(io.BytesIO(content), comment="#", float_precision="round_trip")[COLUMNS]
    except (ValueError, KeyError):
        raise ValueError(
            f"{path} lacks the columns of a record; restore the file as labseq wrote it."
        ) from None
    rows = rows.apply(pd.to_numeric, errors="coerce").astype(float)
    counts, live = rows[["plus", "minus"]], rows[["plus_live", "minus_live"]]
    sound = (
        np.isfinite(rows[COLUMNS[:-2]]).all(axis=1)
        & ((counts >= 0) & (counts % 1 == 0)).all(axis=1)
        & ((live > 0) & (live <= 1)).all(axis=1)
        & (rows[["plus_background", "minus_background"]] >= 0).all(axis=1)
    )
    if not sound.all():
        raise ValueError(
            f"Row {sound.argmin() + 1} of {path} is damaged; restore the file, or delete that row."
        )
    return rows
