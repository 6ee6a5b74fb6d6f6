"""The length r of a qubit's Bloch vector."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from labseq.controller import Controller
from labseq.drivers.interfaces import Direction
from labseq.drivers.quantities import read_angle
from labseq.models import Purity
from labseq.models.purity import unit_vector
from labseq.priors import PURITY_PRIORS
from labseq.procedures.options import Option, number
from labseq.procedures.quantities.base import Earlier
from labseq.procedures.quantities.on_a_fringe import IMBALANCE, PLAN_OPTIONS, FringeQuantity
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.tours import Tour
from labseq.validation import within

_PLANNED = ("known", "plane", "sphere")  # what a plan may be told of the direction


class PurityQuantity(FringeQuantity):
    """The purity of a qubit, as the length r of its Bloch vector."""

    name, title = "purity", "Purity r"
    options: ClassVar[dict[str, Option]] = {
        "imbalance": IMBALANCE,
        "direction": Option("Direction", "", "The Bloch vector's, if known", "AZIMUTH[:POLAR]"),
        "prior": Option("Prior", "flat", "Over r", "NAME", tuple(PURITY_PRIORS)),
    }
    plan_options: ClassVar[dict[str, Option]] = PLAN_OPTIONS | {
        "purity": number("Purity", "", "The purity expected; 0.5 if not given"),
        "direction": Option("Direction", "", "Of the vector", "WHERE", _PLANNED),
    }
    sensitivity = 0.3  # the phase's own errors are of second order, and those of the ports remain
    fixed_run = "fixed size, any purity"

    def check_bench(self) -> None:
        if self.traits.ramsey is not None:
            raise ValueError(
                "A spin's read-out contrast hides its purity; on this bench run a phase."
            )
        super().check_bench()

    @property
    def reach(self) -> Literal["sphere", "plane"]:
        return "sphere" if self.traits.reaches_sphere else "plane"

    @cached_property
    def given(self) -> Direction | None:
        text = self.parameters["direction"]
        if not text:
            return None
        angles = [read_angle("direction", part) for part in text.replace(",", ":").split(":")]
        if len(angles) > 2:
            raise ValueError(f"The direction is {text!r}; write AZIMUTH or AZIMUTH:POLAR.")
        direction = Direction(angles[0], angles[1] if angles[1:] else math.pi / 2)
        within("polar angle", direction.polar_rad, 0, math.pi)
        if abs(direction.polar_rad - math.pi / 2) > 1e-3 and self.reach == "plane":
            raise ValueError(
                f"The direction {text!r} is off the equator, which this bench cannot reach; leave "
                "out the polar angle, or use a bench with two plates."
            )
        return direction

    def model(self, *, raw: bool = False) -> Purity:
        return Purity(
            self.parameters["prior"],
            self.imbalance,
            direction="known" if self.given else self.reach,
            visibility=1.0 if raw else self.traits.analyser_visibility,
        )

    def tour_at(self, tolerance: float) -> Tour | None:
        tour = super().tour_at(tolerance)
        if tour is None or tour.laps < 2:
            return None  # it alternates anyway, and a shifter's scale is of second order
        if tour.span_rad and self.parameters["direction"] not in _PLANNED and self.given:
            low_rad, high_rad = (end - self.given.azimuth_rad for end in tour.span_rad)
            tour = replace(tour, span_rad=(low_rad, high_rad))
        return tour

    def systematic(self) -> float:
        return self.traits.purity_uncertainty

    def direction(self, setting: Any) -> Direction:
        if self.given is None:
            return super().direction(setting)
        half_turns = round(setting / math.pi)
        polar_rad = math.pi - self.given.polar_rad if half_turns % 2 else self.given.polar_rad
        return super().direction((self.given.azimuth_rad + half_turns * math.pi, polar_rad))

    def settings(self, azimuths: Array, polars: Array) -> Array:
        if self.given is None:
            return super().settings(azimuths, polars)
        along = unit_vector(np.array(self.given.azimuth_rad), np.array(self.given.polar_rad))
        angles = np.arccos((unit_vector(azimuths, polars) * along).sum(axis=1).clip(-1, 1))
        if self.picks_laps:
            angles += math.tau * np.floor((azimuths - self.given.azimuth_rad) / math.tau + 0.25)
        return angles[:, None]

    def expected(self, known: dict[str, float], earlier: Earlier | None) -> dict[str, Any]:
        saved = earlier.quantity.result() if earlier else None
        truth = saved.estimate if saved and saved.quantity == self.name else None
        if truth is None and self.optional("visibility") is None:
            known = known | {"visibility": self.traits.analyser_visibility}
        truth = next(each for each in (self.optional("purity"), truth, 0.5) if each is not None)
        return known | {"truth": truth, "direction": self.parameters["direction"] or self.reach}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        pool = self.controller.analysis.pool
        raw = Controller(self.model(raw=True), self.controller.tolerance, scatter="ignore")
        raw.tell_all(Rounds.of(pool.table[:, : pool.setting_size], pool.counts))
        message = result.message
        if self.given or self.reach == "plane":
            where = "along the direction given" if self.given else "in this bench's plane"
            message += f" This takes the Bloch vector to lie {where}; if it does not, r is larger."
        return replace(
            super().complete(result, estimate), raw_purity=raw.analysis.value, message=message
        )

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        lines = {}
        if result.trace_rho_squared is not None:
            lines["tr rho^2"] = result.format(result.trace_rho_squared)
        if result.raw_purity is not None:
            lines["Raw r"] = (
                f"{result.show(result.raw_purity)}, uncorrected; the test is on r above, which "
                "has analyser contrast and background taken out"
            )
        if result.direction is not None:
            lines["Direction"] = "azimuth {:.3f} rad, polar {:.3f} rad".format(*result.direction)
        return lines
