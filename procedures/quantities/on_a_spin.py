"""What the quantities of an NV centre share: its hyperfine lines, its light and its sequences."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import PORTS, Setting, Spin
from labseq.models.ratio import RatioCurve
from labseq.peaks import PeakSearch
from labseq.policies import Costs
from labseq.procedures.columns import Table
from labseq.procedures.quantities.base import Earlier, Pace
from labseq.procedures.quantities.on_a_curve import CurveQuantity
from labseq.procedures.report import RunResult
from labseq.space import Array
from labseq.studies.forecast import Forecast

# Each pattern as three lines, of which some may weigh nothing.
PATTERNS = {
    "14N": ((-2.16e6, 0.0, 2.16e6), (1 / 3, 1 / 3, 1 / 3)),
    "15N": ((-1.515e6, 0.0, 1.515e6), (0.5, 0.0, 0.5)),
    "single": ((0.0, 0.0, 0.0), (0.0, 1.0, 0.0)),
}
_OFFSETS_HZ, _WEIGHTS = np.array(list(PATTERNS.values())).transpose(1, 2, 0)
_CLEAR_PATTERN = 5.0  # the lead in ln L from which one is named

CONTRAST = (0.05, 0.6)  # above 0, so that a flat stretch counts against a value
REFERENCE = (0.1, 1.5)  # the light in the signal's gate over that in the reference's
MOST_PERIODS = 35  # by which the two ends of a range may differ at the longest time


def lines(shape: Any) -> Iterator[tuple[Array, Array]]:
    """The offset in hertz and the weight of each line of the patterns numbered `shape`."""
    return zip(_OFFSETS_HZ[:, shape], _WEIGHTS[:, shape], strict=True)


def pair_ratio(signal: Array, contrast: Array) -> Array:
    """Of two shots whose last pulses are opposite. At a signal of 1 the first is fully bright."""
    return (2 - contrast * (1 - signal)) / (2 - contrast * (1 + signal))


class SpinQuantity(CurveQuantity):
    """A subclass gives its `settings`, the `unknown` of its `ratio`, and that ratio."""

    defaults: ClassVar[Mapping[str, str | float]] = {"bench": "mock-nv"}
    fitted_units: ClassVar[Mapping[str, str]] = {
        "width": "Hz", "detuning": "Hz", "t2_star": "s", "decay": "s", "lost": "s"
    }  # fmt: skip
    ratio: Any  # the function of its curve
    has_lines: ClassVar[bool] = True
    is_pair: ClassVar[bool] = True  # or else one shot with a reference

    @abstractmethod
    def settings(self) -> Array: ...

    @abstractmethod
    def unknown(self) -> dict[str, tuple[float, float]]: ...

    def default_range(self) -> tuple[float, float]:
        raise ValueError("Give a range, as --range LOW:HIGH.")

    @cached_property
    def spin(self) -> Spin:
        if self.traits.spin is None:
            raise ValueError(
                f'{self.name} needs an NV bench; give --bench with an axis of kind "ramsey", such '
                "as mock-nv."
            )
        return self.traits.spin

    @property
    def carrier_hz(self) -> float:
        return self.held.get("frequency", self.spin.carrier_hz)

    @property
    def range(self) -> tuple[float, float]:
        return super().range if self.parameters["range"] else self.default_range()

    def check_bench(self) -> None:
        self.model()  # which names a bench of the wrong kind
        super().check_bench()
        for name in self.held.keys() & {"pulse", "drive", "tau", "phase", "echo", "relax"}:
            raise ValueError(f"This run plays its own sequence, so {name} cannot be held.")

    def shortest_s(self, knob: str) -> float:
        return (self.traits.knob(knob).limits or (0.0, 0.0))[0]

    def cycle_s(self, settings: Array) -> Array:
        """The time for one read-out on each channel."""
        waits_s = settings if settings.ndim == 1 else settings[:, 0]
        return 2 * (self.spin.bare_shot_s + waits_s)

    def curve(self) -> RatioCurve:
        declared = self.spin.hyperfine
        return RatioCurve(
            self.ratio,
            self.range,
            self.settings(),
            self.unknown(),
            cycle_s=self.cycle_s,
            usual_light=0.05 if self.is_pair else 0.12,
            shape_names=tuple(PATTERNS) if self.has_lines else (),
            declared=declared if self.has_lines and declared in PATTERNS else None,
            left_out=self.twin_pattern(),
        )

    @cached_property
    def counts_label(self) -> str:
        return "shot ÷ opposite shot" if self.is_pair else "signal ÷ reference"

    def twin_pattern(self) -> str | None:
        """One that gives the same curve as another, so that no count could decide between them."""
        return None

    def channels(self, table: Table) -> list[str]:
        return list(PORTS)

    def setting(self, requested: Any) -> Setting:
        return {"frequency": self.carrier_hz, **super().setting(requested)}

    def costs(self, pace: Pace) -> Costs:
        costs = super().costs(pace)
        return costs if self.is_pair else replace(costs, round_s=self.spin.single_overhead_s)

    def plan(self, seconds: float | None, earlier: Earlier | None) -> Forecast:
        model, saved = self.model(), earlier and earlier.quantity
        assert isinstance(model, RatioCurve)
        if isinstance(saved, SpinQuantity) and saved.name == self.name:
            pool = saved.controller.analysis.pool
            model.usual_light = pool.totals.sum() / np.sum(
                pool.exposure / saved.cycle_s(pool.settings)
            )
            return super().plan(seconds, earlier)
        plan = super().plan(seconds, earlier)
        light = "It also assumes 0.03 photons a read-out."
        return replace(plan, assumed=f"{plan.assumed} {light}".lstrip())

    def expected(self) -> dict[str, float]:
        return {"contrast": 0.3, "reference": 0.3}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        search, model = self.controller.analysis.likelihood, self.model()
        if not (
            self.has_lines and isinstance(search, PeakSearch) and isinstance(model, RatioCurve)
        ):
            return result
        shape, best = round(search.summits.points[0, -1]), search.summits.heights[0]
        others = search.summits.heights[search.summits.points[:, -1] != shape]
        runner_up = max(np.delete(search.heights, shape, axis=0).max(), others.max(initial=-np.inf))
        if best - runner_up < _CLEAR_PATTERN:
            return result
        return replace(result, pattern=model.shape_names[shape])

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        return {"Lines": result.pattern} if result.pattern else {}
