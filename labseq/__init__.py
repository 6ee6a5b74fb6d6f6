"""Certify a qubit's phase or purity with as few detections as the data allow."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from labseq.controller import Controller
    from labseq.hypotheses import HypothesisTest, QubitTest
    from labseq.models import CustomModel, Phase, PhaseBlocks, PhaseScan, Purity, PurityBlocks
    from labseq.result import Result
    from labseq.rounds import Request

__all__ = [
    "Controller",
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


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `labseq --help` does not wait for numpy and scipy.
    if name in __all__:
        for home in ("rounds", "result", "models", "controller", "hypotheses"):
            if hasattr(module := import_module(f"labseq.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'labseq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
