"""Package exports that load on first use, so that `labseq --help` waits for no heavy library."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any


def lazy_exports(package: str, names: Sequence[str], homes: Sequence[str]) -> Callable[[str], Any]:
    """A module's `__getattr__`. It looks in the package's modules `homes`, lightest first."""

    def find(name: str) -> Any:
        for home in homes if name in names else ():
            if hasattr(module := import_module(f"{package}.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
