"""PyMeasure procedures that certify a quantity on a bench, with their records."""

from typing import TYPE_CHECKING

from labseq.lazy import lazy_exports

if TYPE_CHECKING:
    from labseq.drivers.interfaces import InstrumentError
    from labseq.procedures.certify import (
        CurveProcedure,
        PhaseProcedure,
        Progress,
        PurityProcedure,
        procedure_for,
    )
    from labseq.procedures.records import Record
    from labseq.procedures.replaying import Replay, replay
    from labseq.procedures.report import RunResult
    from labseq.procedures.runner import measure, resume, run

__all__ = [
    "CurveProcedure",
    "InstrumentError",
    "PhaseProcedure",
    "Progress",
    "PurityProcedure",
    "Record",
    "Replay",
    "RunResult",
    "measure",
    "procedure_for",
    "replay",
    "resume",
    "run",
]

__getattr__ = lazy_exports(
    __name__, __all__, ("report", "records", "replaying", "runner", "certify")
)


def __dir__() -> list[str]:
    return __all__
