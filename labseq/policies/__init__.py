"""Policies: each chooses the next setting, and how long to count there."""

import re

from labseq.models import Curve, CustomModel, Model, Phase, PhaseBlocks, PhaseScan, Purity
from labseq.models.shares import Cycled
from labseq.policies.base import Costs, Policy
from labseq.policies.curve import Telling
from labseq.policies.cycling import Cycling
from labseq.policies.phase import AutoPhase
from labseq.policies.purity import AutoPurity
from labseq.policies.scan import AutoScan
from labseq.policies.separating import Fixed, Separating
from labseq.policies.single_copy import Greedy, OneAtATime, RandomAxis, RandomChoice, povm
from labseq.validation import unknown_name

__all__ = ["POLICY_NAMES", "Costs", "Policy", "make_policy"]

POLICY_NAMES = ("auto", "greedy", "random", "povm4", "povm8")


def make_policy(policy: str | Policy, model: Model) -> Policy:
    if hasattr(policy, "next_request") and not isinstance(policy, str):
        return policy
    axes = re.fullmatch(r"povm(\d{1,6})", str(policy))
    if policy not in POLICY_NAMES and not axes:
        raise unknown_name("policy", policy, [*POLICY_NAMES, "povmN for any even N"])
    if policy == "auto":
        return _auto(model)
    if isinstance(model, Curve | Cycled):
        raise ValueError(f"The policy {policy!r} counts single copies, not seconds; use auto.")
    if policy == "greedy":
        if isinstance(model, PhaseScan):
            return RandomAxis()
        return Greedy() if isinstance(model, Phase) else OneAtATime(_auto(model))
    if isinstance(model, Phase | PhaseScan):
        return povm(int(axes[1])) if axes else RandomAxis()
    if isinstance(model, CustomModel) and not axes:
        return RandomChoice(model.settings)
    raise ValueError(
        f"The policy {policy!r} draws axes round the equator to find a phase, which does not "
        f"suit {type(model).__name__}; use auto or greedy."
    )


def _auto(model: Model) -> Policy:
    if isinstance(model, Phase):
        return AutoPhase()
    if isinstance(model, PhaseScan):
        return AutoScan()
    if isinstance(model, Purity):
        return AutoPurity(model)
    if isinstance(model, Curve):
        return Telling(model)
    if isinstance(model, Cycled):
        return Cycling(model)
    if isinstance(model, CustomModel):
        return Separating(model)
    return OneAtATime(Fixed()) if isinstance(model, PhaseBlocks) else Fixed()
