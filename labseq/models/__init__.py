"""Models: the probability of what a bench counts, given the parameter and the setting."""

from labseq.models.base import Model
from labseq.models.blocks import PhaseBlocks, PurityBlocks
from labseq.models.curve import Curve
from labseq.models.custom import CustomModel
from labseq.models.phase import Phase, PhaseScan
from labseq.models.purity import Purity

__all__ = [
    "Curve",
    "CustomModel",
    "Model",
    "Phase",
    "PhaseBlocks",
    "PhaseScan",
    "Purity",
    "PurityBlocks",
]
