"""Expanding `~` and wildcards in the arguments that are paths, and in no others."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from labseq.drivers.operating_system import expand_path


def expanding_paths(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def expanded(**options: Any) -> None:
        command(**{name: _expanded(name, value) for name, value in options.items()})

    return expanded


def _expanded(name: str, value: Any) -> Any:
    if isinstance(value, Path):
        return Path(expand_path(str(value)))
    return expand_path(value) if name == "bench" and isinstance(value, str) else value
