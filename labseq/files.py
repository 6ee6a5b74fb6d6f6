"""Writing a file so that nobody ever finds half of it."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_PAUSES_S = (0.05, 0.2, 0.75, *[1.0] * 9)

T = TypeVar("T")


def patiently(access: Callable[[], T]) -> T:
    """Windows refuses a file that a virus scanner or a sync client has open for a while."""
    for pause_s in _PAUSES_S:
        try:
            return access()
        except PermissionError:
            time.sleep(pause_s)
    try:
        return access()
    except PermissionError as error:
        error.add_note(
            "Close any program that has the file open, or use a folder that is not synced."
        )
        raise


def write_whole(path: Path, text: str) -> None:
    """Swap in a finished draft. A kill or a full disk leaves the earlier file, or none."""
    path = path.resolve()
    draft = path.with_name(f"{path.name}.part")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        patiently(lambda: draft.replace(path))
    finally:
        draft.unlink(missing_ok=True)
