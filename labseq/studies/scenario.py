"""One combination to study, and its simulation through the live controller."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from labseq.controller import Controller
from labseq.models import Model, Phase, PhaseBlocks, Purity, PurityBlocks
from labseq.models.purity import unit_vector
from labseq.result import Result
from labseq.rounds import Request
from labseq.space import Array, Mask
from labseq.tours import Tour
from labseq.validation import unknown_name, whole, within


class Runs(NamedTuple):
    """One entry a run."""

    copies: Array
    errors: Array  # estimate less truth
    capped: Mask
    misfit: Mask


@dataclass(frozen=True)
class Scenario:
    """The paper's ideal model, unless a true `visibility` or `imbalance` is given. The controller
    then fits both, as on a bench; for a purity it knows the visibility.

    Each run draws its true value from the prior, unless `truth` fixes it.
    """

    quantity: Literal["phase", "purity"]
    tolerance: float
    policy: str = "greedy"
    rule: str = "twin-peaks"
    epsilon: float = 0.05
    truth: float | None = None
    prior: str = "flat"
    visibility: float | None = None
    imbalance: float | None = None
    direction: Literal["known", "plane", "sphere"] = "known"
    block: int = 1  # copies measured together
    max_detections: int | None = None  # by default, 100 times the floor
    tour: Tour | None = None

    def __post_init__(self) -> None:
        if self.quantity not in ("phase", "purity"):
            raise unknown_name("quantity", self.quantity, ("phase", "purity"))
        if whole("block size", self.block, 1) > 1 and (not self.ideal or self.direction != "known"):
            raise ValueError(
                "Blocks are ideal and need no direction; leave out visibility, "
                "imbalance and direction."
            )
        if self.truth is not None and self.quantity == "purity":
            within("purity", self.truth, 0, 1)
        self.true_model()
        Controller(
            self.model(), self.tolerance, epsilon=self.epsilon, rule=self.rule, policy=self.policy
        )
        whole("max_detections", self.cap, 1)

    @property
    def ideal(self) -> bool:
        return self.visibility is None and self.imbalance is None

    @property
    def cap(self) -> int:
        """In copies."""
        if self.max_detections is not None:
            return self.max_detections
        return math.ceil(
            200 * math.log(1 / self.epsilon) / ((self.visibility or 1) * self.tolerance) ** 2
        )

    def true_model(self) -> Model:
        visibility = 1.0 if self.visibility is None else self.visibility
        imbalance = 1.0 if self.imbalance is None else self.imbalance
        if self.block > 1:
            blocks = PhaseBlocks if self.quantity == "phase" else PurityBlocks
            return blocks(self.block, prior=self.prior)
        if self.quantity == "phase":
            return Phase(visibility, imbalance, prior=self.prior)
        return Purity(self.prior, imbalance, visibility=visibility)

    def model(self) -> Model:
        if self.quantity == "phase" or self.block > 1:
            return self.true_model() if self.ideal else Phase(prior=self.prior)
        imbalance, visibility = 1.0 if self.ideal else None, self.visibility or 1.0
        return Purity(self.prior, imbalance, direction=self.direction, visibility=visibility)

    def truths(self, rng: np.random.Generator, runs: int) -> Array:
        if self.truth is not None:
            return np.full(runs, float(self.truth))
        model = self.true_model()
        masses = model.prior.cells(model.space)[1]
        edges = np.linspace(model.space.low, model.space.high, len(masses) + 1)
        return np.interp(rng.random(runs), np.append(0, np.cumsum(masses)), edges)

    def controller(self, rng: np.random.Generator, **options: Any) -> Controller:
        defaults: dict[str, Any] = {"scatter": "ignore" if self.ideal else "check"}
        with warnings.catch_warnings(action="ignore"):  # given once, when the scenario was made
            return Controller(
                self.model(),
                self.tolerance,
                epsilon=self.epsilon,
                rule=self.rule,
                policy=self.policy,
                max_detections=math.ceil(self.cap / self.block),
                tour=self.tour,
                seed=int(rng.integers(2**63)),
                **defaults | options,
            )

    def play(self, controller: Controller, truth: float, rng: np.random.Generator) -> Result:
        """Run `controller` to its end against simulated counts."""
        source, model = self.true_model(), controller.model
        polar = math.acos(rng.uniform(-1, 1)) if self.direction == "sphere" else math.pi / 2
        bloch_axis = unit_vector(np.array(rng.uniform(0, math.tau)), np.array(polar))
        plate_rad = rng.uniform(0, math.tau) if self.tour else 0.0
        while not controller.done:
            request = controller.ask()
            if isinstance(model, Purity) and self.direction != "known":
                overlap = model.axes(np.array([request.setting]))[0] @ bloch_axis
                seen = Request(math.acos(min(max(overlap, -1), 1)), request.detections)
                controller.tell(request.setting, source.sample(truth, seen, rng)[1])
            elif self.tour and self.tour.laps > 1:  # the plate errs once a turn, as is expected
                swing = math.sqrt(2) * self.tour.irregularity
                error = swing * math.cos(plate_rad + request.setting / self.tour.laps)
                seen = Request(request.setting + error, request.detections)
                controller.tell(request.setting, source.sample(truth, seen, rng)[1])
            else:
                controller.tell(*source.sample(truth, request, rng))
        return controller.result()

    def looped(self, rng: np.random.Generator, runs: int) -> Runs:
        truths = self.truths(rng, runs)
        results = [self.play(self.controller(rng), truth, rng) for truth in truths]
        estimates = np.array([result.estimate for result in results], dtype=float)
        statuses = np.array([result.status for result in results])
        return Runs(
            np.array([result.copies for result in results], dtype=float),
            self.true_model().space.offset(estimates - truths, 0.0),
            statuses == "budget",
            statuses == "misfit",
        )
