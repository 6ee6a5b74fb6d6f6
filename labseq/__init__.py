"""Certify what a photon counter measures, with as few detections as the data allow."""

from pathlib import Path
from typing import TYPE_CHECKING

from labseq import compat
from labseq.lazy import lazy_exports

if TYPE_CHECKING:
    from labseq.controller import Controller
    from labseq.hypotheses import HypothesisTest, QubitTest
    from labseq.models import (
        Curve,
        CustomModel,
        Phase,
        PhaseBlocks,
        PhaseScan,
        Purity,
        PurityBlocks,
    )
    from labseq.result import Result
    from labseq.rounds import Request

__all__ = [
    "Controller",
    "Curve",
    "CustomModel",
    "HypothesisTest",
    "Phase",
    "PhaseBlocks",
    "PhaseScan",
    "Purity",
    "PurityBlocks",
    "QubitTest",
    "Request",
    "Result",
]

# In a checkout the sub-packages are this folder's siblings, and this folder shadows an install.
_checkout = Path(__file__).parent.parent
if (_checkout / "pyproject.toml").is_file() and (_checkout / "mock_instruments").is_dir():
    __path__.append(str(_checkout))


compat.install()
__getattr__ = lazy_exports(
    __name__, __all__, ("rounds", "result", "models", "controller", "hypotheses")
)


def __dir__() -> list[str]:
    return __all__
