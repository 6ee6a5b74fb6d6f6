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
    from labseq.procedures.scanning import resume_series, scan, track
    from labseq.procedures.series import Series

__all__ = [
    "CurveProcedure",
    "InstrumentError",
    "PhaseProcedure",
    "Progress",
    "PurityProcedure",
    "Record",
    "Replay",
    "RunResult",
    "Series",
    "measure",
    "procedure_for",
    "replay",
    "resume",
    "resume_series",
    "run",
    "scan",
    "track",
]

__getattr__ = lazy_exports(
    __name__, __all__, ("report", "records", "replaying", "runner", "certify", "series", "scanning")
)


def __dir__() -> list[str]:
    return __all__
