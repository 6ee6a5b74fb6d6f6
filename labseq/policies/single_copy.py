"""The paper's strategies, which measure one copy a round."""

import math
from dataclasses import dataclass

import numpy as np

from labseq.analysis import Analysis
from labseq.policies.base import Costs, Policy
from labseq.rounds import Request
from labseq.space import CIRCLE, Array


class OneAxisARun:
    """A phase strategy written for many runs at once, so that studies share its definition."""

    def axes(self, estimates: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        return Request(float(self.axes(np.zeros(1), rng)[0]))


class RandomAxis(OneAxisARun):
    """Uniform round the equator: the covariant POVM."""

    def axes(self, estimates: Array, rng: np.random.Generator) -> Array:
        return rng.uniform(0, math.tau, len(estimates))


@dataclass(frozen=True)
class RandomChoice(OneAxisARun):
    candidates: Array

    def axes(self, estimates: Array, rng: np.random.Generator) -> Array:
        return self.candidates[rng.integers(len(self.candidates), size=len(estimates))]


def povm(outcomes: int) -> RandomChoice:
    if outcomes < 4 or outcomes % 2:
        raise ValueError(
            f"The policy 'povm{outcomes}' cannot work: axes come in opposite pairs, and one pair "
            "cannot tell a phase from its mirror image; use an even number of 4 or more."
        )
    return RandomChoice(np.linspace(0, math.tau, outcomes, endpoint=False))


class Greedy(OneAxisARun):
    """In quadrature with the estimate."""

    def axes(self, estimates: Array, rng: np.random.Generator) -> Array:
        return (estimates + math.pi / 2) % math.tau

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        axis = float(self.axes(np.array([analysis.posterior.peak.value]), rng)[0])
        if analysis.goal.model.nuisances:
            # One side of the fringe can measure neither the visibility nor the imbalance.
            turn = len(analysis.rounds) % 3
            axis = CIRCLE.wrap(axis + (0.0, math.pi, rng.uniform(0, math.tau))[turn])
        return Request(axis)


@dataclass(frozen=True)
class OneAtATime:
    """The settings of another policy, decided afresh for every copy."""

    policy: Policy

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        return Request(self.policy.next_request(analysis, Costs(move_detections=0), rng).setting)
