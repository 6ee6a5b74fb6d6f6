"""Writing a file so that nobody ever finds half of it."""

import os
import time
from pathlib import Path

# Windows will not replace a file that a virus scanner or a viewer has open for a moment.
_PAUSES_S = (0.05, 0.2, 0.75)


def write_whole(path: Path, text: str) -> None:
    """Swap in a finished draft. A kill or a full disk leaves the earlier file, or none."""
    path = path.resolve()
    draft = path.with_name(f"{path.name}.part")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        for pause_s in _PAUSES_S:
            try:
                draft.replace(path)
                return
            except PermissionError:
                time.sleep(pause_s)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
