"""What a run on a curve will cost, from a few simulated ones, beside an even sweep."""

import math
from collections.abc import Callable

import numpy as np
import scipy

from labseq.controller import Controller
from labseq.models import Curve
from labseq.policies import Costs
from labseq.rules import log_odds
from labseq.space import Array
from labseq.studies.forecast import Forecast, spread_of

SWEEP_POINTS = 101
_RUNS = 6
_MOST_ROUNDS = 2000


def forecast_curve(
    new_controller: Callable[[], Controller],
    truth: Array,
    costs: Costs,
    runs: int = _RUNS,
) -> Forecast:
    """`truth` is a point of the controller's curve. It is seeded, so it gives one answer."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        controller = new_controller()
        seconds = play(controller, truth, costs, rng)
        if (result := controller.result()).status == "certified":
            rows.append((result.detections, result.moves, seconds))
    if len(rows) < max(runs / 2, 2):
        raise ValueError(f"Most such runs would end without a certificate. {result.message}")
    model, goal = controller.model, controller.goal
    assert isinstance(model, Curve)
    every = max(len(model.settings) // SWEEP_POINTS, 1)
    swept = model.settings[::every]
    exposure_s, detections = sweep_need(model, truth, swept, goal.tolerance, goal.epsilon)
    moving_s = float(costs.moves_s(swept[0], swept[1:2]).sum()) if costs.moves_s else 0.0
    detections_spread, moves_spread, seconds_spread = map(spread_of, np.array(rows, dtype=float).T)
    return Forecast(
        controller.tolerance,
        detections_spread,
        moves_spread,
        seconds_spread,
        detections,
        len(swept),
        exposure_s + len(swept) * (costs.round_s + moving_s),
    )


def play(controller: Controller, truth: Array, costs: Costs, rng: np.random.Generator) -> float:
    """Run against simulated counts, and return the seconds that a bench would have taken."""
    model, seconds, last = controller.model, 0.0, None
    assert isinstance(model, Curve)
    controller.costs = costs
    while not controller.done and len(controller.analysis.rounds) < _MOST_ROUNDS:
        request = controller.ask()
        controller.tell(request.setting, model.draw(truth, request, rng), exposure=request.exposure)
        seconds += (request.exposure or 0.0) + costs.round_s
        if costs.moves_s and last is not None:
            seconds += float(costs.moves_s(np.array(last), np.array([request.setting]))[0])
        last = request.setting
    return seconds


def sweep_need(
    model: Curve, truth: Array, settings: Array, tolerance: float, epsilon: float = 0.05
) -> tuple[float, float]:
    """The exposure and the detections that equal times at `settings` need, by Cramér and Rao."""
    information, pace_hz = model.information_rates(truth, settings)
    variance = np.linalg.pinv(information.mean(axis=0), hermitian=True)[0, 0] * model.space.span**2
    seconds = 2 * log_odds(epsilon) * variance / tolerance**2
    return float(seconds), math.ceil(seconds * pace_hz.mean())


def least_need(model: Curve, truth: Array, tolerance: float, epsilon: float = 0.05) -> float:
    """The exposure that the best mixture of settings needs, by Elfving's theorem."""
    values, vectors = np.linalg.eigh(model.information_rates(truth, model.settings)[0])
    rows = vectors[..., -1] * np.sqrt(values[:, -1:].clip(0))
    sizes = np.abs(rows).max(axis=0) + 1e-300
    design, wanted = np.hstack([rows.T, -rows.T]) / sizes[:, None], np.eye(rows.shape[1])[0]
    length = (
        scipy.optimize.linprog(np.ones(2 * len(rows)), A_eq=design, b_eq=wanted).fun or math.nan
    )
    return float(2 * log_odds(epsilon) * (length / sizes[0] * model.space.span / tolerance) ** 2)
