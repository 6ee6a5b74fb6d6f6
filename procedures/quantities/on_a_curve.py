"""What the quantities on a curve share: knobs that are steered, and counts fitted against them."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.analysis import Analysis
from labseq.drivers.interfaces import Knob, Setting, check_limits
from labseq.drivers.quantities import in_si, read_quantity, typed_unit
from labseq.models import Curve
from labseq.policies import Costs
from labseq.procedures.columns import Table, channels_in, columns, label_of, tallies
from labseq.procedures.options import Option, parse_keys
from labseq.procedures.pictures import Fringe, Picture, Trace
from labseq.procedures.quantities.base import Earlier, Pace, Quantity, read_in
from labseq.procedures.report import Display
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.studies.curve_forecast import forecast_curve
from labseq.studies.forecast import Forecast
from labseq.validation import between, unknown_name

RANGE = Option("Range", "", "Where the value is sought", "LOW:HIGH", is_usual=True)
_FEWEST_POINTS, _MOST_POINTS = 6, 150


class CurveQuantity(Quantity):
    """A subclass names its `knob`, and gives the `curve` that the counts follow.

    A tolerance in per cent is one of the estimate, unless the value has no unit.
    """

    knob: str
    options: ClassVar[dict[str, Option]] = {"range": RANGE}
    plan_options: ClassVar[dict[str, Option]] = {
        "assume": Option(
            "Assume", "", "The value, or an unknown, to expect", "NAME=VALUE", repeats=True
        )
    }
    fixed_run = "even sweep"

    @abstractmethod
    def curve(self) -> Curve:
        """With its settings and its value in SI units."""

    @property
    def knobs(self) -> tuple[str, ...]:
        return (self.knob,)

    @property
    def range(self) -> tuple[float, float]:
        text = self.parameters["range"]
        ends = [self.in_si("range", end) for end in text.split(":") if end.strip()]
        if ends and self.in_si("range", f"1 {typed_unit(text.partition(':')[0])}") < 0:
            ends.reverse()  # it was typed in a unit that runs the other way
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(f"The range is {text!r}; write LOW:HIGH, with LOW below HIGH.")
        return ends[0], ends[1]

    @cached_property
    def counts_label(self) -> str:
        return "counts a second"

    def channels(self, table: Table) -> list[str]:
        """Those whose counts the curve describes."""
        return channels_in(table)[:1]

    @cached_property
    def is_relative(self) -> bool:
        return bool(self.unit) and typed_unit(self.parameters["tolerance"]) in ("%", "percent")

    def model(self) -> Curve:
        return self._model

    @cached_property
    def _model(self) -> Curve:
        return self.curve().on_log_scale() if self.is_relative else self.curve()

    def check_bench(self) -> None:
        super().check_bench()
        settings = self.model().settings.reshape(-1, self.model().setting_size)
        if settings.shape[1] != len(self.knobs):
            raise ValueError(f"A setting of the curve needs a number for each of {self.knobs}.")
        for name, values in zip(self.knobs, settings.T, strict=True):
            for end in (values.min(), values.max()):
                check_limits(self.traits.knob(name), float(end))

    def in_si(self, name: str, value: str | float, *, width: bool = False) -> float:
        return read_in(name, value, self.unit)

    def read(self, name: str, value: str | float, *, width: bool = False) -> float:
        if not self.is_relative:
            return self.in_si(name, value, width=width)
        if width:
            return math.log1p(between("relative tolerance", read_quantity(name, value, ""), 0, 1))
        return math.log(between(name, self.in_si(name, value), 0, math.inf))

    def si_value(self, value: Any) -> Any:
        return np.exp(value) if self.is_relative else value

    def display(self, estimate: float | None = None) -> Display:
        if self.is_relative:
            return Display.fitting(estimate or math.exp(self.model().space.high), self.unit)
        return super().display()

    def setting(self, requested: Any) -> Setting:
        return dict(zip(self.knobs, np.atleast_1d(requested).tolist(), strict=True))

    def rounds(self, table: Table) -> Rounds:
        settings = columns(table, *(label_of(self.traits.knob(name)) for name in self.knobs))
        dwells_s = columns(table, "dwell (s)")[:, 0]
        return Rounds.of(settings, *tallies(table, *self.channels(table)), dwells_s)

    def costs(self, pace: Pace) -> Costs:
        known = {knob.name: knob for knob in self.traits.knobs}
        knobs = [known.get(name, Knob(name, "")) for name in self.knobs]
        least_s, per_unit_s = np.array([(k.move_s, k.move_s_per_unit) for k in knobs]).T
        factor = self.traits.dwell_factor

        def moves_s(start: Array, ends: Array) -> Array:
            ways = np.abs(ends - start).reshape(len(ends), -1)
            # A knob lands a little off its setting, and asking for that again moves nothing.
            nearest = ways.min(axis=0) if len(ends) > 1 else 0.0
            return ((ways > nearest) * (least_s + ways * per_unit_s)).sum(axis=1) / factor

        return Costs(
            round_s=self.traits.overhead_s / factor,
            longest_round_s=pace.longest_dwell_s,
            moves_s=moves_s,
        )

    def picture(self, plain: Picture, analysis: Analysis) -> Picture:
        display = self.display(self.si_value(plain.estimate))
        shown = plain.on_scale(lambda values: self.si_value(values) / display.size)
        label = display.label(self.title)
        return replace(shown, value_label=label, fringe=self.counts_picture(analysis))

    def counts_picture(self, analysis: Analysis) -> Fringe:
        """Against the first knob. Of any others, only the values that the fit is drawn for."""
        model, pool = self.model(), analysis.pool
        pool = pool.like(pool.table[np.argsort(-pool.exposure)[:_MOST_POINTS]])
        candidates = model.settings.reshape(len(model.settings), -1)
        rest = pool.table[0, 1 : pool.setting_size]
        alike = np.isclose(pool.table[:, 1 : pool.setting_size], rest, atol=0.01).all(axis=1)
        pool = pool.like(pool.table[alike])
        point = np.append(analysis.value, analysis.nuisance)[None]

        def fitted(among: Array) -> tuple[Array, Array]:
            x = np.linspace(among.min(), among.max(), 801)
            settings = np.column_stack([x, *np.tile(rest[:, None], len(x))]) if len(rest) else x
            return x, model.predict(point, settings)[0]

        x, fit = fitted(candidates[:, 0])
        # A point whose error outgrows the whole curve shows nothing, and would flatten the rest.
        telling = pool.like(pool.table[np.sqrt(pool.totals) * np.ptp(fit) > 4 * fit.mean()])
        if len(telling) >= _FEWEST_POINTS:
            pool = telling
            x, fit = fitted(pool.table[:, 0])
        display = Display.fitting(np.abs(x).max(), self.traits.knob(self.knobs[0]).unit)
        observed, errors = model.observed(pool)
        points = Trace(pool.table[:, 0] / display.size, observed)
        label = display.label(self.knobs[0])
        return Fringe(points, errors, Trace(x / display.size, fit), label, self.counts_label)

    def expected(self) -> dict[str, float]:
        """What a plan takes for the "value" and the unknowns, where it has nothing better."""
        return {}

    def plan(self, seconds: float | None, earlier: Earlier | None) -> Forecast:
        truth, assumed = self._planned_truth(earlier)
        costs = self.costs(Pace(None, math.inf, math.inf))

        def at(tolerance: float, runs: int = 6) -> Forecast:
            return forecast_curve(lambda: self.new_controller(tolerance), truth, costs, runs)

        tolerance = self.read("tolerance", self.parameters["tolerance"], width=True)
        for _ in range(2 if seconds else 0):
            taken_s = at(tolerance, 2).seconds.mean * self.traits.dwell_factor
            tolerance *= math.sqrt(taken_s / (seconds or taken_s))
        plan = at(tolerance).slowed(self.traits.dwell_factor)
        width = math.exp(truth[0]) * math.expm1(tolerance) if self.is_relative else tolerance
        return replace(plan, tolerance=width, assumed=assumed)

    def _planned_truth(self, earlier: Earlier | None) -> tuple[Array, str]:
        model, known = self.model(), self.expected()
        names = ["value", *model.unknown]
        sure: set[str] = set()
        if earlier and (saved := earlier.quantity.result()).fitted is not None:
            found = saved.fitted | (
                {"value": saved.estimate} if saved.quantity == self.name else {}
            )
            known |= {name: v for name, v in found.items() if name in names and v is not None}
            sure |= found.keys()
        for name, typed in parse_keys(self.parameters["assume"], "assumption").items():
            if name not in names:
                raise unknown_name("assumption", name, names)
            unit = self.unit if name == "value" else in_si(typed_unit(typed))[0]
            known[name] = read_quantity(name, typed, unit)
            sure.add(name)
        value = model.space.low + model.space.span / 2
        if "value" in known:
            value = self.read("value", known.pop("value"))
        truth = model.point(value, **known)
        taken = {"value": self.si_value(value)}
        taken |= {name: float(each) for name, each in model.unknowns(truth[1:]).items()}
        guesses = ", ".join(f"{n}={v:.4g}" for n, v in taken.items() if n not in sure)
        return truth, guesses and f"This assumes {guesses}; give --record or --assume to do better."
