"""What a run in cycles will cost, from a few simulated ones."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from labseq.controller import Controller
from labseq.models.shares import Cycled
from labseq.policies import Costs
from labseq.studies.forecast import MOVE_TIME_ERROR, Forecast, spread_of

_RUNS = 6
_MOST_ROUNDS = 20_000


def play_cycles(
    controller: Controller, truth: float, rate_hz: float, rng: np.random.Generator
) -> float:
    """Run against simulated counts, and return the seconds counted."""
    model = controller.model
    assert isinstance(model, Cycled)
    while not controller.done and len(controller.analysis.rounds) < _MOST_ROUNDS:
        for _ in range(model.length):
            request = controller.ask()
            controller.tell(*model.draw(truth, request, rate_hz, rng), exposure=request.exposure)
    return float(controller.analysis.rounds.exposure.sum())


def forecast_cycles(
    new_controller: Callable[[], Controller],
    truth: float,
    rate_hz: float,
    costs: Costs,
    fixed_detections: float,
    truth_error: float = 0.0,
    round_s: float | None = None,
) -> Forecast:
    """The fixed run is one cycle. It is seeded, so it gives one answer.

    `round_s` is what a round was seen to take beyond its dwell, where `costs` only estimates it.
    """
    round_s = costs.round_s if round_s is None else round_s
    rng, rows = np.random.default_rng(0), []
    for pull in ndtri((np.arange(_RUNS) + 0.5) / _RUNS):
        controller = new_controller()
        controller.costs = costs
        space = controller.model.space
        drawn = min(max(truth + pull * truth_error, space.low), space.high)
        seconds = play_cycles(controller, drawn, rate_hz, rng)
        if (result := controller.result()).status not in ("certified", "decided"):
            raise ValueError(f"Such runs may end without a certificate. {result.message}")
        rows.append((result.detections, result.moves, seconds + result.rounds * round_s))
    assert isinstance(controller.model, Cycled)
    length, pace_hz = controller.model.length, result.detections / seconds
    detections, moves, times_s = map(spread_of, np.array(rows, dtype=float).T)
    times_s = times_s.widened(MOVE_TIME_ERROR * moves.mean * round_s / times_s.mean)
    fixed_s = fixed_detections / pace_hz + length * round_s
    return Forecast(
        controller.tolerance,
        detections,
        moves,
        times_s,
        fixed_detections,
        length,
        fixed_s,
    )
