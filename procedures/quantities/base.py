"""What every quantity is."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from labseq.analysis import Analysis
from labseq.controller import Controller
from labseq.drivers.interfaces import Direction, Setting, Traits, check_limits
from labseq.drivers.quantities import read_angle, read_quantity
from labseq.models import Model
from labseq.policies import Costs
from labseq.procedures.columns import BOOKKEEPING, PROGRESS, Table
from labseq.procedures.options import COMMON, Option, parse_keys, read_limits
from labseq.procedures.pictures import Picture
from labseq.procedures.report import Display, Look, RunResult
from labseq.rounds import Rounds
from labseq.studies.forecast import Forecast

Limits = tuple[float | None, float | None]


class Pace(NamedTuple):
    """What the loop knows of the bench's speed."""

    rate_hz: float | None  # detections per second of dwell, once something was counted
    budget_s: float
    longest_dwell_s: float
    resting: Direction | None = None  # before the first round


class Earlier(NamedTuple):
    """A saved run, for a plan to go by."""

    quantity: "Quantity"  # whose controller has been told every row
    rows: Table


class Quantity(ABC):
    """Something to certify. The first line of a subclass's docstring describes it to users.

    An instance joins a run's parameters to a bench's traits. It touches no instrument, so a
    record is analysed by the very code that made it.
    """

    name: ClassVar[str]  # as typed after `labseq run`
    title: ClassVar[str]  # heads the summary
    unit = ""  # an SI unit
    options: ClassVar[Mapping[str, Option]] = {}  # beside the common ones
    defaults: ClassVar[Mapping[str, str | float]] = {}  # in place of the options' own
    plan_options: ClassVar[Mapping[str, Option]] = {}
    fixed_run: ClassVar[str] = "fixed run"  # what a plan compares it with
    fitted_units: ClassVar[Mapping[str, str]] = {}  # the SI unit of each unknown that has one
    columns: ClassVar[list[str]] = [*BOOKKEEPING, *PROGRESS]  # that its records begin with

    def __init__(self, parameters: Mapping[str, Any], traits: Traits) -> None:
        self.parameters, self.traits = parameters, traits

    @classmethod
    def all_options(cls) -> dict[str, Option]:
        options = {**COMMON, **cls.options}
        return options | {n: replace(options[n], default=v) for n, v in cls.defaults.items()}

    @classmethod
    def default_parameters(cls) -> dict[str, Any]:
        return {name: option.default for name, option in cls.all_options().items()}

    @classmethod
    def description(cls) -> str:
        return (inspect.getdoc(cls) or "").partition("\n")[0]

    @classmethod
    def restored(cls, saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """A record's parameters, with those `given` in their place."""
        for name, option in cls.options.items():
            if option.is_code and name not in given:
                raise ValueError(
                    f"labseq runs no code because a record names it, and this one's {name} was "
                    f"{saved.get(name)}; give it again, as --{name} or {name}=."
                )
        return {**saved, **given}

    @property
    @abstractmethod
    def knobs(self) -> tuple[str, ...]:
        """Those that it steers."""

    @abstractmethod
    def model(self) -> Model: ...

    @abstractmethod
    def setting(self, requested: Any) -> Setting:
        """The knobs' values for a setting that the controller asks for."""

    @abstractmethod
    def rounds(self, table: Table) -> Rounds:
        """The inverse, with the counts."""

    @abstractmethod
    def costs(self, pace: Pace) -> Costs: ...

    @abstractmethod
    def plan(self, seconds: float | None, earlier: Earlier | None) -> Forecast:
        """The cost of the tolerance or, given `seconds`, of the one that they reach."""

    @property
    def bearable_dwell_s(self) -> float:
        """Up to this, a count is not cut into rounds, as each would cost another move."""
        return 0.0

    def check_bench(self) -> None:
        """Raise ValueError unless the bench has what it needs."""
        for name in self.knobs:
            if self.traits.knob(name).name in self.held:
                raise ValueError(f"This run steers {name}, so it cannot be held; leave that out.")

    def read(self, name: str, value: str | float, *, width: bool = False) -> float:
        """A value as typed, or with `width` a difference of two, as the model takes it."""
        return read_in(name, value, self.unit)

    def systematic(self) -> float:
        """The effect on the estimate of the uncertainties that the bench file declares."""
        return 0.0

    def test_options(self) -> dict[str, Any]:
        """Further keywords for the controller."""
        return {}

    def truth(self, held: Mapping[str, float]) -> float | None:
        """Its own among the values that a mock bench holds."""
        return held.get(self.name)

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        """Add what follows from the estimate on this bench."""
        return result

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        """Its own lines of the summary, by their labels."""
        return {}

    def display(self, estimate: float | None = None) -> Display:
        return Display.as_typed(self.parameters["tolerance"], self.unit)

    def picture(self, plain: Picture, analysis: Analysis) -> Picture:
        """The plots' arrays with its own labels and units, and its counts."""
        return replace(plain, value_label=Display(self.unit).label(self.title.lower()))

    @cached_property
    def controller(self) -> Controller:
        return self.new_controller()

    def new_controller(self, tolerance: float | None = None) -> Controller:
        parameters = self.parameters
        return Controller(
            self.model(),
            tolerance or self.read("tolerance", parameters["tolerance"], width=True),
            epsilon=self.optional("epsilon") or 0.0,
            rule=parameters["rule"],
            policy=parameters["policy"],
            spec=self.limits(),
            max_detections=self.optional("max_detections"),  # type: ignore[arg-type]
            seed=parameters["seed"],
            systematic=self.systematic(),
            **self.test_options(),
        )

    @cached_property
    def held(self) -> Setting:
        """The knobs that this run holds elsewhere than the bench file does."""
        held = {}
        for name, typed in parse_keys(self.parameters.get("set", ""), "held knob").items():
            knob = self.traits.knob(name)
            held[name] = read_in(name, typed, knob.unit)
            check_limits(knob, held[name])
        return held

    def told(self, table: Table) -> Self:
        if len(table["round"]):
            self.controller.tell_all(self.rounds(table))
        return self

    def limits(self) -> Limits | None:
        return read_limits(self.parameters["spec"], lambda limit: self.read("limit", limit))

    def optional(self, name: str, unit: str = "") -> float | None:
        value = self.parameters[name]
        return None if value == "" else read_quantity(name, value, unit)

    def result(self, **facts: Any) -> RunResult:
        labels = {name: self.parameters[name] for name in ("bench", "sample", "notes")}
        labels |= {"quantity": self.name, "unit": self.unit, "limits": self.limits()}
        result = self._in_si(RunResult.of(self.controller.result(), **labels | facts))
        look = Look(self.title, self.display(result.estimate), self.readings, self.fitted_units)
        result = replace(result, look=look)
        return result if result.estimate is None else self.complete(result, result.estimate)

    def si_value(self, value: Any) -> Any:
        """For a model that works on a scale of its own, which must rise with the value."""
        return value

    def _in_si(self, result: RunResult) -> RunResult:
        def si(value: float | None) -> float | None:
            return None if value is None else float(self.si_value(value))

        estimate, width = result.estimate, self.controller.tolerance
        if self.si_value(width) == width:
            return result
        tolerance = None if estimate is None else self.si_value(estimate + width) - si(estimate)
        return replace(
            result,
            estimate=si(estimate),
            rival=si(result.rival),
            tolerance=tolerance and float(tolerance),
            systematic=float(tolerance or 0) * result.systematic / width,
            limits=result.limits and (si(result.limits[0]), si(result.limits[1])),
        )


def read_in(name: str, value: str | float, unit: str) -> float:
    return read_angle(name, value) if unit == "rad" else read_quantity(name, value, unit)
