"""What the quantities counted in cycles share: raw or corrected counts, a pace, a plan, a plot."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.analysis import Analysis
from labseq.controller import Controller
from labseq.cycles import CycleLikelihood
from labseq.models.shares import Cycled
from labseq.policies import Costs
from labseq.procedures.columns import columns
from labseq.procedures.options import Option, number
from labseq.procedures.pictures import Fringe, Picture, Trace
from labseq.procedures.quantities.base import Earlier, Pace, Quantity
from labseq.procedures.report import RunResult
from labseq.rules import log_odds
from labseq.studies.cycle_forecast import forecast_cycles
from labseq.studies.forecast import Forecast
from labseq.validation import between, within

_MOST_POINTS = 150


class CycledQuantity(Quantity):
    options: ClassVar[dict[str, Option]] = {
        "corrected": Option("Corrected", False, "Certify the value with accidentals taken out")
    }
    plan_options: ClassVar[dict[str, Option]] = {
        "rate": number("Rate", "", "Detections per second, as the run counts them", "RATE"),
        "value": number("Value", "", "The value to expect"),
    }
    fixed_run = "fixed size, any source"
    share_label = "share that agrees"
    usual: float  # the value that a plan expects of a good source
    worst_variance: float  # of the estimate from one detection, for the source that is hardest
    caveats: tuple[str, ...] = ()

    @abstractmethod
    def cycled(self, subtracts: bool) -> Cycled: ...

    @property
    def move_s(self) -> float:
        """Between two rounds of a cycle, on average."""
        return 0.0

    @property
    def is_steady(self) -> bool:
        """Whether the counts that are compared are made together, so that flicker cancels."""
        return self.traits.simultaneous

    @property
    def bearable_dwell_s(self) -> float:
        return 30 * self.move_s

    def need_channels(self, *names: str, bench: str) -> None:
        if not set(names) <= set(self.traits.channels):
            raise ValueError(
                f"{self.name} needs a bench that counts {', '.join(names)}; give --bench with one "
                f"such as {bench}."
            )

    @cached_property
    def subtracts(self) -> bool:
        return bool(self.parameters["corrected"])

    def model(self) -> Cycled:
        return self.cycled(self.subtracts)

    def test_options(self) -> dict[str, Any]:
        return {"scatter": "check" if self.is_steady else "scale"}

    def costs(self, pace: Pace) -> Costs:
        round_s = (self.traits.overhead_s + self.move_s) / self.traits.dwell_factor
        return Costs(round_s=round_s, longest_round_s=pace.longest_dwell_s)

    @property
    def truth_key(self) -> str:
        return self.name

    def truth(self, held: Mapping[str, float]) -> float | None:
        return held.get(self.truth_key + " corrected" * self.subtracts)

    def estimate_by(self, model: Cycled) -> float:
        other = Controller(model, self.controller.tolerance, scatter="ignore")
        other.tell_all(self.controller.analysis.rounds)
        return other.analysis.value

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        pool, caveats = self.controller.analysis.pool, self.caveats
        derived = {"accidental_share": float(pool.background.sum() / pool.totals.sum())}
        if derived["accidental_share"]:
            other = self.estimate_by(self.cycled(not self.subtracts))
            derived["raw" if self.subtracts else "corrected"] = other
        if self.subtracts:
            caveats += (
                "Accidentals are taken out, so this rests on the declared window and supports no "
                "claim of a Bell violation or a key.",
            )
        if not self.is_steady:
            caveats += ("The source is taken to flicker no more than the cycles show.",)
        return replace(result, derived=derived, rests_on=(*result.rests_on, *caveats))

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        derived = result.derived or {}
        return {
            name.title(): f"{result.show(derived[name])}, not certified; accidentals and dark "
            f"counts are {100 * derived['accidental_share']:.2g} % of all"
            for name in derived.keys() & {"raw", "corrected"}
        }

    def picture(self, plain: Picture, analysis: Analysis) -> Picture:
        source = analysis.likelihood
        assert isinstance(source, CycleLikelihood)
        plain, sums = replace(plain, value_label=self.title), source.sums
        moments = source.model.moments(analysis.value, analysis.nuisance, sums)
        if moments is None or not len(sums):
            return plain
        blocks, totals = source.model.blocks_of(sums), np.maximum(sums.totals, 1)
        order = np.argsort(blocks, kind="stable")[:: math.ceil(len(sums) / _MOST_POINTS)]
        count = blocks.max() + 1
        x = blocks[order] + 1 + 0.8 * ((order // count + 0.5) * count / len(sums) - 0.5)
        shares, fit, errors = (
            (each / totals)[order] for each in (*moments[:2], np.sqrt(moments.variance + 0.25))
        )
        labels = "block, with its cycles in order", self.share_label
        if not blocks.any():
            x, labels = order + 1.0, ("cycle", self.share_label)
        return replace(plain, fringe=Fringe(Trace(x, shares), errors, Trace(x, fit), *labels))

    def plan(self, seconds: float | None, earlier: Earlier | None) -> Forecast:
        rate_hz, value = self.optional("rate", "Hz"), self.optional("value")
        error, round_s = 0.0, None
        if earlier and isinstance(saved := earlier.quantity, CycledQuantity):
            rate_hz = rate_hz or saved.rate_hz
            if value is None and saved.name == self.name:
                peak = saved.controller.analysis.posterior.peak
                value, error = peak.value, peak.width
            if saved.name == self.name and saved.traits is self.traits:
                times_s, dwells_s = columns(earlier.rows, "time (s)", "dwell (s)").T
                round_s = (times_s[-1] / self.traits.dwell_factor - dwells_s.sum()) / len(times_s)
        if rate_hz is None:
            raise ValueError("A plan needs --rate, or an earlier run as --record.")
        space = self.model().space
        truth = self.usual if value is None else within("value", value, space.low, space.high)
        pace_hz, epsilon = between("rate", rate_hz, 0, math.inf), self.controller.goal.epsilon
        costs = self.costs(Pace(None, math.inf, math.inf))

        def at(width: float) -> Forecast:
            fixed = 2 * log_odds(epsilon) * self.worst_variance / (width - self.systematic()) ** 2
            found = forecast_cycles(
                lambda: self.new_controller(width),
                truth,
                pace_hz,
                costs,
                math.ceil(fixed),
                error,
                round_s,
            )
            return found.slowed(self.traits.dwell_factor)

        plan = at(self.controller.tolerance)
        for _ in range(4 if seconds else 0):
            width = plan.tolerance * math.sqrt(plan.seconds.mean / (seconds or 1))
            plan = at(min(max(width, 1.1 * self.systematic()), space.span / 4))
        if seconds and plan.seconds.low > 1.2 * seconds:
            raise ValueError(
                f"Nothing can be certified in {seconds:g} s; the moves alone take about "
                f"{plan.seconds.mean:.2g} s."
            )
        assumed = f"This assumes the value {truth:g}; give --record or --value to do better."
        return replace(plan, assumed=assumed if value is None else "")

    @property
    def rate_hz(self) -> float:
        rounds = self.controller.analysis.rounds
        return float(rounds.totals.sum() / rounds.exposure.sum())
