"""PyMeasure procedures that certify a phase or a purity on a bench, with their records."""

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
