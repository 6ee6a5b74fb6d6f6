"""What a run will cost, from a few simulated ones with the policy that a bench would use."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from labseq.policies import Costs
from labseq.rounds import Rounds
from labseq.space import CIRCLE, Array
from labseq.studies.scenario import Scenario
from labseq.theory import fisher_stopping_time, scan_detections
from labseq.validation import between

SCAN_POINTS = 16
_RUNS = 24
_SIGMAS = 1.645  # either side of which a normal distribution holds nine in ten
_LEAST_MOVING_SHARE = 0.1  # of a run, for it to tell how long its moves took
MOVE_TIME_ERROR = 0.1  # a mount's real moves differ from its driver's estimate by about so much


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
    turns_s: tuple[float, ...] = ()  # at even steps up to half a turn; `move_s` for all, if empty
    rest_s: float = 0.0  # that the axis needs between two moves
    first_move_s: float = 0.0
    free_dwell_s: float = 0.0  # a shorter one saves no time
    lap_s: float = 0.0  # of a whole fringe, where a tour makes the axis go the long way
    forward: int = 0  # the sign of a move that needs no turning back, if any
    slowness: float = 1.0  # of real moves, against all those estimates

    def __post_init__(self) -> None:
        between("rate", self.rate_hz, 0, math.inf)

    @classmethod
    def of(cls, traits: Any, rate_hz: float, systematic: float = 0.0) -> Self:
        """From a bench's traits, which go by the same names."""
        shared = {f.name: getattr(traits, f.name) for f in fields(cls) if hasattr(traits, f.name)}
        return cls(rate_hz, systematic=systematic, **shared)

    @property
    def detections_per_s(self) -> float:
        return self.rate_hz / self.dwell_factor

    def turn_s(self, turns_rad: Array | float) -> Array:
        times_s = self.turns_s or (self.move_s,)
        return np.interp(np.asarray(turns_rad), np.linspace(0, math.pi, len(times_s)), times_s)

    def staying_s(self, detections: Array | float) -> Array:
        """The time of each round, once the axis is in place."""
        dwells_s = np.maximum(np.divide(detections, self.rate_hz), self.free_dwell_s)
        return dwells_s * self.dwell_factor + self.overhead_s

    def moving_s(self, rounds: Rounds, toured: bool = False) -> float:
        """The time that the moves before and between these rounds take, rests included."""
        steps = np.diff(rounds.table[:, : rounds.setting_size], axis=0)
        moved = steps.any(axis=1)
        turns_s = self.turn_s(np.abs(CIRCLE.offset(steps[moved, 0], 0.0)))
        if toured:
            ways_rad = np.abs(steps[moved, 0]) % (4 * math.tau)
            turns_s = np.maximum(
                turns_s, self.lap_s * np.minimum(ways_rad, 4 * math.tau - ways_rad) / math.tau
            )
        ends_s = np.cumsum(self.staying_s(rounds.totals))
        rests_s = self.rest_s - np.diff(ends_s[:-1][moved], prepend=0)
        moves_s = self.first_move_s + turns_s.sum() + rests_s.clip(min=0).sum()
        return self.slowness * float(moves_s)

    def as_measured(self, rounds: Rounds, toured: bool, seconds: float) -> Self:
        """With moves as slow as they were in a run that took `seconds` for these rounds."""
        moving_s = self.moving_s(rounds, toured)
        if moving_s < _LEAST_MOVING_SHARE * seconds:
            return self
        taken_s = seconds - float(self.staying_s(rounds.totals).sum())
        return replace(self, slowness=min(max(self.slowness * taken_s / moving_s, 0.5), 3.0))


class Spread(NamedTuple):
    """A mean, and the range that holds nine runs in ten."""

    mean: float
    low: float
    high: float

    def widened(self, error: float) -> "Spread":
        """By a relative standard error that is independent of the spread."""
        below, above = (
            math.hypot(math.log(end / self.mean), _SIGMAS * error) for end in (self.low, self.high)
        )
        return Spread(self.mean, self.mean * math.exp(-below), self.mean * math.exp(above))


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
    assumed: str = ""  # in words, where nobody said what to expect

    def slowed(self, factor: float) -> Self:
        seconds = Spread(*(factor * each for each in self.seconds))
        return replace(self, seconds=seconds, fixed_seconds=factor * self.fixed_seconds)

    def widened(self, error: float) -> Self:
        """For a need that is itself uncertain, by this relative standard error."""
        return replace(
            self, detections=self.detections.widened(error), seconds=self.seconds.widened(error)
        )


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
        runs = max(runs // 2, 4)  # each takes longer to simulate
    for truth in scenario.truths(rng, runs):
        controller = uncapped.controller(rng, **options)
        controller.costs = Costs(
            timing.move_s * pace, timing.overhead_s * pace, forward=timing.forward
        )
        result = scenario.play(controller, truth, rng)
        if result.status == "certified":
            told = controller.analysis.rounds
            times_s = (
                timing.moving_s(told, bool(scenario.tour and scenario.tour.laps > 1)),
                timing.staying_s(told.totals).sum(),
            )
            rows.append((result.detections, result.moves, result.rounds, *times_s))
    if len(rows) < runs / 2:
        raise ValueError(f"Most such runs would end without a certificate. {result.message}")
    detections, moves, rounds, moving_s, staying_s = np.array(rows, dtype=float).T

    left, visibility = scenario.tolerance - timing.systematic, scenario.visibility or 1.0
    if scenario.quantity == "phase":
        fixed, points = scan_detections(left, visibility, scenario.epsilon), SCAN_POINTS
    else:
        fixed, points = fisher_stopping_time(left, scenario.epsilon, visibility**2), 2
    laps = max(scenario.tour.laps, 1) if scenario.tour else 1
    if laps > 1:  # to be as true, it must go round the whole turn
        points = laps * min(points, SCAN_POINTS // 2)
    step_s = float(timing.turn_s(laps * math.tau / points))
    return Forecast(
        scenario.tolerance,
        spread_of(detections),
        spread_of(moves + rounds * timing.moves_in_a_round),
        spread_of(moving_s + staying_s, MOVE_TIME_ERROR * moving_s.mean()),
        fixed,
        points * (1 + timing.moves_in_a_round),
        points * (step_s + float(timing.staying_s(fixed / points))),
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


def spread_of(sample: Array, model_error: float = 0.0) -> Spread:
    """A further run falls between the ends of 19 in nine cases of ten. With fewer, the costs are
    taken to be log-normal, although a second tour makes them lumpy."""
    if len(sample) >= 19:
        low, high = np.quantile(sample, [0.05, 0.95], method="weibull")
    else:
        logs = np.log(sample)
        # Student's t, as both the mean and the spread come from those few.
        reach = stdtrit(len(logs) - 1, 0.95) * math.sqrt(1 + 1 / len(logs)) * logs.std(ddof=1)
        low, high = np.exp(logs.mean() + np.array([-reach, reach]))
    mean = float(sample.mean())
    return Spread(mean, float(low), float(high)).widened(model_error / mean)
