"""PyMeasure procedures that certify a phase or a purity on a bench, with their records."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from labseq.drivers.interfaces import InstrumentError
    from labseq.procedures.certify import PhaseProcedure, Progress, PurityProcedure
    from labseq.procedures.records import Record
    from labseq.procedures.replaying import Replay, replay
    from labseq.procedures.report import RunResult
    from labseq.procedures.runner import resume, run

__all__ = [
    "InstrumentError",
    "PhaseProcedure",
    "Progress",
    "PurityProcedure",
    "Record",
    "Replay",
    "RunResult",
    "replay",
    "resume",
    "run",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that reading a record does not wait for PyMeasure and the drivers.
    if name in __all__:
        for home in ("records", "replaying", "runner", "certify"):
            if hasattr(module := import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
