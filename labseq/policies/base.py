"""What a policy is, and what it may know of the bench."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from labseq.analysis import Analysis
from labseq.rounds import Request
from labseq.space import Array


@dataclass(frozen=True)
class Costs:
    """Bench time, in the detections that could have been counted meanwhile, or in seconds."""

    move_detections: float | None = None  # unknown: moves are kept few
    round_detections: float = 0.0
    budget_detections: float = math.inf
    free_setting: float | None = None  # where the axis stands before the first round
    setting_step: float = 0.0  # between the settings that can be reached, where that is coarse
    forward: int = 0  # the sign of a change of setting that needs no turning back, if any
    # For a curve, whose rate depends on its setting. Times are in seconds of exposure.
    round_s: float = 0.0
    longest_round_s: float = math.inf
    moves_s: Callable[[Array, Array], Array] | None = None  # from one setting to each of many


class Policy(Protocol):
    """The built-in ones keep no state, so a resumed run carries on just where it was."""

    def next_request(
        self, analysis: Analysis, costs: Costs, rng: np.random.Generator
    ) -> Request: ...


@runtime_checkable
class Opener(Protocol):
    """A policy whose search can be cut short by an earlier run on the same bench."""

    def opening(self, earlier: Analysis, costs: Costs, expected: float) -> list[Request]:
        """First rounds for a run whose value should be near `expected`. Being mere requests, they
        bring none of the earlier counts into its evidence."""


def next_piece(analysis: Analysis, costs: Costs, first: float) -> int:
    """A batch that grows with the data and shrinks toward the threshold, for any model."""
    spent, assessment = analysis.history.detections, analysis.assessment
    short = assessment.log_threshold - assessment.log_evidence
    piece = spent * (min(0.5 * short / analysis.goal.effort, 0.5) if short > 0 else 0.1)
    least = max(0.02 * spent, min(costs.round_detections, spent), 1)
    return math.ceil(max(piece, least, first - spent))
