"""What a run will cost, from a few simulated ones with the policy that a bench would use."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from labseq.policies import Costs
from labseq.space import CIRCLE, Array
from labseq.studies.scenario import Scenario
from labseq.theory import fisher_stopping_time, scan_detections
from labseq.validation import between

SCAN_POINTS = 16
_RUNS = 24
_Z_90 = 1.645
_MOVE_TIME_ERROR = 0.15  # a mount's real moves differ from this simple model by about so much


@dataclass(frozen=True)
class Timing:
    """A bench's pace. `rate_hz` counts both outcomes, per second of dwell."""

    rate_hz: float
    move_s: float = 0.0
    overhead_s: float = 0.0
    dwell_factor: float = 1.0
    simultaneous: bool = True
    moves_in_a_round: int = 0  # where one detector takes φ and φ + π in turn
    systematic: float = 0.0

    def __post_init__(self) -> None:
        between("rate", self.rate_hz, 0, math.inf)

    @property
    def detections_per_s(self) -> float:
        return self.rate_hz / self.dwell_factor


class Spread(NamedTuple):
    """A mean, and the range that holds nine runs in ten."""

    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Forecast:
    """The cost of a sequential run, beside that of a fixed one."""

    tolerance: float
    detections: Spread
    moves: Spread
    seconds: Spread
    fixed_detections: float  # of a scan, or for a purity of one size that suits every purity
    fixed_moves: int
    fixed_seconds: float


def forecast(scenario: Scenario, timing: Timing, runs: int = _RUNS) -> Forecast:
    """The cost of `scenario` at a bench's pace. It is seeded, so asking twice gives one answer."""
    rng, pace = np.random.default_rng(0), timing.detections_per_s
    options = {
        "systematic": timing.systematic,
        "scatter": "check" if timing.simultaneous else "scale",
    }
    uncapped = replace(scenario, max_detections=2**53)
    rows = []
    if scenario.direction != "known":
        runs = max(runs // 4, 4)  # each takes several times as long to simulate
    for truth in scenario.truths(rng, runs):
        controller = uncapped.controller(rng, **options)
        controller.costs = Costs(timing.move_s * pace, timing.overhead_s * pace)
        result = scenario.play(controller, truth, rng)
        settings = controller.analysis.rounds.table[:, 0]
        # A move's time is that of a quarter turn, and about two thirds of it grows with the way.
        turns = np.abs(CIRCLE.offset(np.diff(settings, prepend=rng.uniform(0, math.tau)), 0.0))
        travel = (1 + 2 * turns[turns > 0] / (math.pi / 2)).sum() / 3
        if result.status == "certified":
            rows.append((result.detections, result.moves, travel, result.rounds))
    if len(rows) < runs / 2:
        raise ValueError(f"Most such runs would end without a certificate. {result.message}")
    detections, moves, travel, rounds = np.array(rows, dtype=float).T
    seconds = detections / pace + travel * timing.move_s + rounds * timing.overhead_s

    left, visibility = scenario.tolerance - timing.systematic, scenario.visibility or 1.0
    if scenario.quantity == "phase":
        fixed, points = scan_detections(left, visibility, scenario.epsilon), SCAN_POINTS
    else:
        fixed, points = fisher_stopping_time(left, scenario.epsilon, visibility**2), 2
    # A scan's step is a quarter of the usual move, but starting and settling take as long as ever.
    step_s = timing.move_s / 2 if points == SCAN_POINTS else timing.move_s
    return Forecast(
        scenario.tolerance,
        _spread(detections),
        _spread(moves + rounds * timing.moves_in_a_round),
        _spread(seconds, _MOVE_TIME_ERROR * travel.mean() * timing.move_s),
        fixed,
        points * (1 + timing.moves_in_a_round),
        fixed / pace + points * (step_s + timing.overhead_s),
    )


def reachable_tolerance(scenario: Scenario, timing: Timing, seconds: float) -> float:
    """The tolerance whose mean run takes `seconds`. The scenario's own is not used."""
    between("time", seconds, 0, math.inf)
    pace, widest = timing.detections_per_s, 0.9 * scenario.model().space.span / 2
    information = (scenario.visibility or 1.0) ** 2
    left = math.sqrt(fisher_stopping_time(1, scenario.epsilon, information) / (seconds * pace))
    for _ in range(2):
        tolerance = min(left + timing.systematic, widest)
        trial = forecast(replace(scenario, tolerance=tolerance), timing, _RUNS // 4)
        counting_s = trial.detections.mean / pace
        spare_s = seconds - (trial.seconds.mean - counting_s)
        left = (tolerance - timing.systematic) * math.sqrt(counting_s / max(spare_s, 1e-300))
        if left + timing.systematic > widest:
            raise ValueError(
                f"Nothing can be certified in {seconds:g} s; even a wide tolerance takes about "
                f"{trial.seconds.mean:.2g} s."
            )
    return left + timing.systematic


def _spread(sample: Array, model_error: float = 0.0) -> Spread:
    """Costs are skewed to the right, and a log-normal range is steadier than a few runs' ends."""
    logs = np.log(sample)
    reach = _Z_90 * math.hypot(logs.std(ddof=1), model_error / sample.mean())
    return Spread(
        float(sample.mean()), math.exp(logs.mean() - reach), math.exp(logs.mean() + reach)
    )
