"""Writing a record, so that no ending loses a round or leaves a file half written."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

from labseq.files import patiently, write_whole
from labseq.procedures.records import Sidecar
from labseq.procedures.report import RunResult


class Recording:
    """Keeps the JSON file beside the CSV file that a PyMeasure worker writes, and checks that."""

    def __init__(self, path: Path, sidecar: Sidecar) -> None:
        if len(sidecar.segments) == 1 and _holds_rows(path):
            raise ValueError(f"{path} already holds a run; give a new file name, or resume it.")
        self.path = path
        self._sidecar = sidecar
        self._size = 0
        self._save()

    def note_instruments(self, identities: Mapping[str, str]) -> None:
        self._sidecar.segments[-1].instruments = dict(identities)
        self._save()

    def name_columns(self, columns: list[str]) -> None:
        """Replace the line of names, before any row. Only a round shows what a counter gives."""
        with patiently(lambda: self.path.open("rb+")) as file:
            *header, names = file.read().splitlines(keepends=True)
            file.seek(sum(map(len, header)))
            file.write(",".join(columns).encode("ascii") + names[len(names.rstrip()) :])
            file.truncate()

    def expect_rows(self) -> None:
        """From here on the CSV file grows by rows alone."""
        self._size = self.path.stat().st_size

    def confirm_row(self, *, sync: bool) -> None:
        """Make sure that a whole row was added. PyMeasure hides a failed write."""
        with patiently(lambda: self.path.open("rb+")) as file:
            size = file.seek(-1, os.SEEK_END) + 1
            if size <= self._size or file.read(1) != b"\n":
                raise OSError(
                    f"A round could not be written to {self.path}; free some disk space, then "
                    "resume the run."
                )
            if sync:
                os.fsync(file.fileno())
        self._size = size

    def note_outcome(self, result: RunResult) -> None:
        self._sidecar.outcome = result.to_dict() | {"record": self.path.name}
        self._save()

    def _save(self) -> None:
        text = json.dumps(asdict(self._sidecar), indent=2, allow_nan=False)
        write_whole(self.path.with_suffix(".json"), text)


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


def _holds_rows(path: Path) -> bool:
    with path.open("rb") as file:
        return sum(not line.startswith(b"#") for line in file) > 1
