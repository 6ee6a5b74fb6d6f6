"""A job joins a run's parameters to a bench's traits. It touches no instrument, so a record can
be analysed by the very code that made it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np

from labseq.controller import Controller
from labseq.drivers.interfaces import Direction, Traits
from labseq.drivers.quantities import read_angle, read_quantity
from labseq.models import Model, Phase, Purity
from labseq.models.purity import unit_vector
from labseq.procedures.report import Quantity, RunResult
from labseq.rounds import Rounds
from labseq.space import CIRCLE, Array
from labseq.validation import within

Table = Mapping[str, Any]  # a record's columns by name: one row's numbers, or whole columns


class Job(ABC):
    quantity: ClassVar[Quantity]
    min_settings: ClassVar[int] = 1

    def __init__(self, parameters: Mapping[str, Any], traits: Traits) -> None:
        self.parameters, self.traits = parameters, traits
        given = self.optional("imbalance")
        self.imbalance = 1.0 if given is None and traits.balanced else given
        self.controller = self.new_controller()

    def new_controller(self) -> Controller:
        parameters, traits = self.parameters, self.traits
        return Controller(
            self.model(),
            self.read("tolerance", parameters["tolerance"], width=True),
            epsilon=self.optional("epsilon") or 0.0,
            rule=parameters["rule"],
            policy=parameters["policy"],
            spec=self._limits(parameters["spec"]),
            max_detections=self.optional("max_detections"),  # type: ignore[arg-type]
            seed=parameters["seed"],
            systematic=self.systematic(),
            scatter="check" if traits.simultaneous else "scale",
            min_settings=self.min_settings,
        )

    @abstractmethod
    def model(self) -> Model: ...

    @abstractmethod
    def systematic(self) -> float:
        """The effect on the estimate of the uncertainties that the bench file declares."""

    @abstractmethod
    def read(self, name: str, value: str | float, *, width: bool = False) -> float:
        """A value of the quantity as typed, or with `width` a difference of two."""

    def direction(self, setting: Any) -> Direction:
        return Direction(*np.atleast_1d(setting).tolist())

    def settings(self, azimuths: Array, polars: Array) -> Array:
        """The inverse of `direction`, with one row a round."""
        return np.column_stack([azimuths, polars][: self.controller.model.setting_size])

    def rounds(self, table: Table) -> Rounds:
        def columns(*names: str) -> Array:
            return np.column_stack([np.asarray(table[name], dtype=float) for name in names])

        return Rounds.of(
            self.settings(*columns("setting (rad)", "polar (rad)").T),
            columns("plus", "minus"),
            columns("plus_background", "minus_background"),
            columns("plus_live", "minus_live"),
        )

    def result(self, **facts: Any) -> RunResult:
        labels = {name: self.parameters[name] for name in ("bench", "sample", "notes")}
        result = RunResult.of(self.controller.result(), quantity=self.quantity, **labels | facts)
        return result if result.estimate is None else self.complete(result, result.estimate)

    @abstractmethod
    def complete(self, result: RunResult, estimate: float) -> RunResult:
        """Add what follows from the estimate on this bench."""

    def optional(self, name: str) -> float | None:
        value = self.parameters[name]
        return None if value == "" else read_quantity(name, value, "")

    def _limits(self, text: str) -> tuple[float | None, float | None] | None:
        return read_limits(text, lambda limit: self.read("limit", limit))


class PhaseJob(Job):
    quantity = "phase"
    min_settings = 4  # a fringe fits any three, so only a fourth can show that it is none

    def model(self) -> Model:
        return Phase(self.optional("visibility"), self.imbalance)

    def systematic(self) -> float:
        return self.traits.axis_uncertainty_rad

    def read(self, name: str, value: str | float, *, width: bool = False) -> float:
        return read_angle(name, value, self.traits.ramsey, width=width)

    def _limits(self, text: str) -> tuple[float | None, float | None] | None:
        limits = super()._limits(text)
        ramsey = self.traits.ramsey
        if limits is None or ramsey is None:
            return limits
        # On the lower spin line a rising field is a falling phase.
        backwards = self.read("limit", "1 T") < 0 and text.rstrip(": ").endswith("T")
        low, high = limits[::-1] if backwards else limits
        return -math.pi if low is None else low, math.pi if high is None else high

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        ramsey = self.traits.ramsey
        if ramsey is None:
            return result
        detuning_hz = CIRCLE.offset(estimate, 0.0) / ramsey.rad_per_hz
        tolerance_hz = self.controller.tolerance / abs(ramsey.rad_per_hz)
        range_hz = math.pi / abs(ramsey.rad_per_hz)
        return replace(
            result,
            detuning_hz=detuning_hz,
            detuning_tolerance_hz=tolerance_hz,
            detuning_range_hz=range_hz,
            field_tesla=detuning_hz / ramsey.hz_per_tesla,
            field_tolerance_tesla=tolerance_hz / abs(ramsey.hz_per_tesla),
            field_range_tesla=range_hz / abs(ramsey.hz_per_tesla),
        )


class PurityJob(Job):
    quantity = "purity"

    def __init__(self, parameters: Mapping[str, Any], traits: Traits) -> None:
        if traits.ramsey is not None:
            raise ValueError(
                "A spin's read-out contrast hides its purity; on this bench run a phase."
            )
        self.given = _given_direction(parameters["direction"], traits)
        super().__init__(parameters, traits)

    def model(self, *, raw: bool = False) -> Purity:
        reach: Literal["sphere", "plane"] = "sphere" if self.traits.reaches_sphere else "plane"
        return Purity(
            self.parameters["prior"],
            self.imbalance,
            direction="known" if self.given else reach,
            visibility=1.0 if raw else self.traits.analyser_visibility,
        )

    def systematic(self) -> float:
        return self.traits.purity_uncertainty

    def read(self, name: str, value: str | float, *, width: bool = False) -> float:
        return read_quantity(name, value, "")

    def direction(self, setting: Any) -> Direction:
        if self.given is None:
            return super().direction(setting)
        if math.cos(setting) > 0:
            return self.given
        return Direction(self.given.azimuth_rad + math.pi, math.pi - self.given.polar_rad)

    def settings(self, azimuths: Array, polars: Array) -> Array:
        if self.given is None:
            return super().settings(azimuths, polars)
        along = unit_vector(np.array(self.given.azimuth_rad), np.array(self.given.polar_rad))
        overlaps = (unit_vector(azimuths, polars) * along).sum(axis=1)
        return np.arccos(overlaps.clip(-1, 1))[:, None]

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        pool = self.controller.analysis.likelihood.pool
        raw = Controller(self.model(raw=True), self.controller.tolerance, scatter="ignore")
        raw.tell_all(Rounds.of(pool.table[:, : pool.setting_size], pool.counts))
        message = result.message
        if self.given or not self.traits.reaches_sphere:
            where = "along the direction given" if self.given else "in this bench's plane"
            message += f" This takes the Bloch vector to lie {where}; if it does not, r is larger."
        return replace(result, raw_purity=raw.analysis.posterior.peak.value, message=message)


JOBS: dict[str, type[PhaseJob | PurityJob]] = {"phase": PhaseJob, "purity": PurityJob}


def read_limits(
    text: str, read: Callable[[str], float]
) -> tuple[float | None, float | None] | None:
    if not text:
        return None
    if text.count(":") != 1:
        raise ValueError(f"The specification is {text!r}; write LOW:HIGH, LOW: or :HIGH.")
    low, high = (read(limit) if limit.strip() else None for limit in text.split(":"))
    return low, high


def _given_direction(text: str, traits: Traits) -> Direction | None:
    if not text:
        return None
    angles = [read_quantity("direction", part, "rad") for part in text.replace(",", ":").split(":")]
    if len(angles) > 2:
        raise ValueError(f"The direction is {text!r}; write AZIMUTH or AZIMUTH:POLAR.")
    direction = Direction(*angles)
    within("polar angle", direction.polar_rad, 0, math.pi)
    if abs(direction.polar_rad - math.pi / 2) > 1e-3 and not traits.reaches_sphere:
        raise ValueError(
            f"The direction {text!r} is off the equator, which this bench cannot reach; leave "
            "out the polar angle, or use a bench with two plates."
        )
    return direction
