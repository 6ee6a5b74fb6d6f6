"""Import paths and names of earlier releases, which lead to today's code.

Nothing else in labseq refers to them.
"""

import sys
from collections.abc import Callable, Sequence
from enum import StrEnum
from importlib.machinery import ModuleSpec, PathFinder
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_QUANTITIES = "labseq.procedures.quantities"
_KEPT = "labseq.procedures.compat"
_FIRST_QUANTITIES = ("phase", "purity")
_COLOURS = "background", "panel", "selected", "text", "muted", "blue", "orange", "green", "red"


def _by_quantity(path: str) -> Callable[[], dict[str, Any]]:
    return lambda: {name: resolve_name(path)(name) for name in _FIRST_QUANTITIES}


def _command(name: str) -> Callable[[], Callable[..., None]]:
    def command(quantity: str, *usual: Any, **options: Any) -> None:
        names = ("bench", "tolerance") if name == "run" else ("tolerance", "time")
        given = dict(zip(names, usual, strict=False)) | options
        carry_out = resolve_name(f"labseq.cli.{_CARRIED_OUT[name]}")
        carry_out(str(quantity), **{n: v for n, v in given.items() if v is not None})

    return lambda: command


_CARRIED_OUT = {"run": "measuring:run_quantity", "plan": "planning:plan_quantity"}

# By module and old name: where it is today, or a function that makes it.
_MOVED: dict[str, dict[str, str | Callable[[], Any]]] = {
    "labseq.misfit": {"FRINGE_EVIDENCE": "labseq.models:Model.least_signal"},
    "labseq.cli.options": {"Quantity": lambda: StrEnum("Quantity", _FIRST_QUANTITIES)},
    "labseq.cli.measuring": {"run": _command("run")},
    "labseq.cli.planning": {"plan": _command("plan")},
    "labseq.gui.theme": {name.upper(): f"labseq.gui.theme:DARK.{name}" for name in _COLOURS},
    "labseq.procedures.calibration.nv": {"Found": f"{_KEPT}:Found", "Sweeps": f"{_KEPT}:Sweeps"},
    "labseq.procedures.calibration.plate": {"Fringe": f"{_KEPT}:Fringe"},
    "labseq.procedures.certify": {
        "PROCEDURES": _by_quantity("labseq.procedures.certify:procedure_for")
    },
    "labseq.procedures.jobs": {
        "Job": f"{_QUANTITIES}.on_a_fringe:FringeQuantity",
        "PhaseJob": f"{_QUANTITIES}.phase:PhaseQuantity",
        "PurityJob": f"{_QUANTITIES}.purity:PurityQuantity",
        "JOBS": _by_quantity(f"{_QUANTITIES}:quantity_named"),
        "Table": "labseq.procedures.columns:Table",
        "read_limits": "labseq.procedures.options:read_limits",
    },
    "labseq.procedures.parameters": {"parse_keys": "labseq.procedures.options:parse_keys"},
    "labseq.procedures.pictures": {"Curve": "labseq.procedures.pictures:Trace"},
    "labseq.procedures.records": {"COLUMNS": f"{_QUANTITIES}.on_a_fringe:COLUMNS"},
    "labseq.procedures.replaying.columns": {"to_rounds": f"{_KEPT}:to_rounds"},
    "labseq.procedures.report": {"Quantity": "builtins:str"},
}


class _Finder:
    """Loads those modules as usual, or makes an empty one, and adds the old names on demand."""

    def __init__(self, loader: Any = None) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> Any:
        if name not in _MOVED:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Finder(spec.loader)  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._loader:
            self._loader.exec_module(module)
        moved, own = _MOVED[module.__name__], vars(module).get("__getattr__")

        def find(name: str) -> Any:
            if name in moved:
                target = moved[name]
                vars(module)[name] = resolve_name(target) if isinstance(target, str) else target()
                return vars(module)[name]
            if own:
                return own(name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.insert(0, _Finder())
