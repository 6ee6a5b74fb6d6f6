"""What the quantities of one qubit share: an analyser, and two outcomes along its direction."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import AZIMUTH, LAP, POLAR, PORTS, Direction, Setting
from labseq.policies import Costs
from labseq.procedures.columns import Table, columns, tallies
from labseq.procedures.options import number
from labseq.procedures.quantities.base import Earlier, Pace, Quantity
from labseq.procedures.quantities.touring import caveats, tour_for
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.studies import Forecast, Scenario, Timing, forecast, reachable_tolerance
from labseq.tours import Tour

COLUMNS = [
    "round", "time (s)", "setting (rad)", "polar (rad)", "dwell (s)", "plus", "minus", "moves",
    "plus_background", "minus_background", "plus_live", "minus_live", "estimate", "log_evidence",
]  # fmt: skip

IMBALANCE = number("Known imbalance", "", "The plus port's efficiency over the minus, if known")
PLAN_OPTIONS = {
    "rate": number("Rate", "", "Detections per second, both ports together", "RATE"),
    "visibility": number("Visibility", "", "Of the fringe; for a purity, of the analyser"),
    "imbalance": number("Imbalance", "", "Of the ports; 1 if not given"),
}


class FringeQuantity(Quantity):
    columns = COLUMNS  # users' scripts read these
    knobs = (AZIMUTH, POLAR, LAP)
    sensitivity: ClassVar[float] = 1.0  # its error for each radian by which a plate's phase errs
    min_settings: ClassVar[int] = 1

    @property
    def imbalance(self) -> float | None:
        given = self.optional("imbalance")
        return 1.0 if given is None and self.traits.balanced else given

    def check_bench(self) -> None:
        super().check_bench()
        for name in self.held:
            if self.traits.spin and self.traits.knob(name).hold is None:
                raise ValueError(f"This run takes {name} from the bench file; change it there.")

    @cached_property
    def tour(self) -> Tour | None:
        if self.parameters["policy"] != "auto":
            return None
        return self.tour_at(self.read("tolerance", self.parameters["tolerance"], width=True))

    def tour_at(self, tolerance: float) -> Tour | None:
        return tour_for(self.traits, tolerance, self.sensitivity)

    def test_options(self) -> dict[str, Any]:
        scatter = "check" if self.traits.simultaneous else "scale"
        return {"scatter": scatter, "min_settings": self.min_settings, "tour": self.tour}

    @property
    def picks_laps(self) -> bool:
        return self.tour is not None and self.tour.laps != 1

    def direction(self, setting: Any) -> Direction:
        angles = np.atleast_1d(setting).tolist()
        return Direction.unwrapping(*angles) if self.picks_laps else Direction(*angles)

    def settings(self, azimuths: Array, polars: Array) -> Array:
        """The inverse of `direction`, with one row a round."""
        return np.column_stack([azimuths, polars][: self.controller.model.setting_size])

    def setting(self, requested: Any) -> Setting:
        return self.direction(requested).setting

    def rounds(self, table: Table) -> Rounds:
        azimuths, polars = columns(table, "setting (rad)", "polar (rad)").T
        if LAP in table:
            azimuths = azimuths + math.tau * columns(table, LAP)[:, 0]
        return Rounds.of(self.settings(azimuths, polars), *tallies(table, *PORTS))

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        analysis = self.controller.analysis
        found = caveats(self.traits, analysis, self.sensitivity, result.look.display)
        return replace(result, rests_on=(*result.rests_on, *found))

    def costs(self, pace: Pace) -> Costs:
        traits = self.traits
        if pace.rate_hz is None:
            return Costs(
                free_setting=pace.resting.unwrapped_rad if pace.resting else None,
                forward=traits.forward,
            )
        per_second = pace.rate_hz / traits.dwell_factor
        return Costs(
            move_detections=traits.move_s * per_second,
            round_detections=traits.overhead_s * per_second,
            budget_detections=math.ceil(pace.budget_s * per_second),
            setting_step=traits.step_rad,
            forward=traits.forward,
        )

    @abstractmethod
    def expected(self, known: dict[str, float], earlier: Earlier | None) -> dict[str, Any]:
        """What a plan's scenario takes for the truth, given what is `known` of the bench."""

    def plan(self, seconds: float | None, earlier: Earlier | None) -> Forecast:
        typed = {name: self.optional(name, "Hz" * (name == "rate")) for name in PLAN_OPTIONS}
        known = _measured(earlier) | {name: v for name, v in typed.items() if v is not None}
        expected = self.expected(known, earlier)
        if missing := [f"--{name}" for name in ("rate", "visibility") if name not in expected]:
            raise ValueError(
                f"A plan needs {' and '.join(missing)}, or an earlier run as --record."
            )
        timing = Timing.of(self.traits, expected.pop("rate"), self.systematic())
        saved = earlier.quantity if earlier else None
        if earlier and isinstance(saved, FringeQuantity) and saved.traits is self.traits:
            pace = replace(timing, rate_hz=_measured(earlier)["rate"])
            is_toured = bool(saved.tour and saved.tour.laps > 1)
            taken_s = float(np.max(earlier.rows["time (s)"]))
            found = pace.as_measured(saved.controller.analysis.rounds, is_toured, taken_s)
            timing = replace(timing, slowness=found.slowness)
        rule, epsilon = self.parameters["rule"], self.optional("epsilon") or 0.0
        scenario = Scenario(self.name, 0.1, "auto", rule, epsilon, **expected)  # type: ignore[arg-type]
        if seconds is None:
            width = self.read("tolerance", self.parameters["tolerance"], width=True)
        else:
            width = reachable_tolerance(scenario, timing, seconds)
            if tour := self.tour_at(width):
                width = reachable_tolerance(replace(scenario, tour=tour), timing, seconds)
        plan = forecast(replace(scenario, tolerance=width, tour=self.tour_at(width)), timing)
        if isinstance(saved, FringeQuantity) and typed["visibility"] is None:
            return plan.widened(saved.need_error())
        return plan

    def need_error(self) -> float:
        """The relative error that this run's fit leaves in what another run will need."""
        return 0.0


def _measured(earlier: Earlier | None) -> dict[str, float]:
    if earlier is None:
        return {}
    result, rows = earlier.quantity.result(), earlier.rows
    # A plan knows no background, so it takes the fringe as the background leaves it.
    signal = 1 - tallies(rows, *PORTS)[1].sum() / result.detections
    return {
        "rate": result.detections / float(np.sum(rows["dwell (s)"])),
        "visibility": (result.visibility or 1) * float(signal),
        "imbalance": result.imbalance or 1,
    }
