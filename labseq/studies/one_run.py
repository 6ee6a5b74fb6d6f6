"""One ideal run along random axes, watched by the paper's three tests at once."""

import math
import warnings
from typing import Any

import numpy as np

from labseq.result import Result
from labseq.space import CIRCLE, Array
from labseq.studies.scenario import Scenario

PHASE = 1.8
TOLERANCE = 0.5


class OneRun:
    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        rules = ("twin-peaks", "concentration", "complement")
        with warnings.catch_warnings(action="ignore"):  # the figure is the warning
            scenarios = [Scenario("phase", TOLERANCE, "random", rule) for rule in rules]
        controllers = [scenario.controller(rng) for scenario in scenarios]
        leader = controllers[0]
        self.values = np.linspace(0, math.tau, 721)
        self.likelihoods: list[Array] = []  # each round's, over its peak
        self.ratios: list[Array] = []  # each round's, over its rival
        stops: dict[str, Result] = {}
        while len(stops) < len(rules):
            outcome = leader.model.sample(PHASE, leader.ask(), rng)
            for rule, controller in zip(rules, controllers, strict=True):
                controller.tell(*outcome)
                if controller.done:
                    stops.setdefault(rule, controller.result())
            posterior = leader.analysis.posterior
            heights = posterior.heights(self.values)
            self.likelihoods.append(np.exp(heights - posterior.peak.height))
            self.ratios.append(np.exp(heights - posterior.rival(TOLERANCE).height))
        self.stops = {rule: stops[rule] for rule in rules}

    def draw_test(self, axes: Any, rule: str, colour: str) -> None:
        """The likelihood where `rule` stopped, and the two things that it compared."""
        stop = self.stops[rule]
        curve, estimate = self.likelihoods[stop.rounds - 1], stop.estimate or 0.0
        inside = np.abs(CIRCLE.offset(self.values, estimate)) < TOLERANCE
        axes.plot(self.values, curve, color=colour)
        axes.axvline(estimate, color=colour, linestyle="--", linewidth=1, label="estimate")
        edges = [CIRCLE.wrap(estimate + side * TOLERANCE) for side in (-1, 1)]
        axes.vlines(edges, 0, 1.05, color="0.5", linewidth=1, label="estimate ± δ")
        if rule == "complement":
            for where, shade, side in ((inside, colour, "inside"), (~inside, "black", "outside")):
                axes.fill_between(
                    self.values, curve, where=where, color=shade, alpha=0.4, label=f"mass {side}"
                )
        else:
            level = math.exp(-stop.log_evidence)
            name = "highest" if rule == "twin-peaks" else "mean"
            axes.plot(estimate, 1, "o", color=colour, label="peak")
            axes.plot(
                self.values, np.where(inside, np.nan, level), color="black", label=f"{name} outside"
            )
        axes.set_title(f"{rule}: ratio {math.exp(stop.log_evidence):.1f} at round {stop.rounds}")
        axes.legend(loc="upper right")
