"""What a run in cycles will cost, from a few simulated ones."""

from collections.abc import Callable

import numpy as np

from labseq.controller import Controller
from labseq.models.shares import Cycled
from labseq.policies import Costs
from labseq.studies.forecast import Forecast, spread_of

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
    runs: int = 6,
) -> Forecast:
    """The fixed run is one cycle. It is seeded, so it gives one answer."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        controller = new_controller()
        controller.costs = costs
        seconds = play_cycles(controller, truth, rate_hz, rng)
        if (result := controller.result()).status not in ("certified", "decided"):
            raise ValueError(f"Such runs may end without a certificate. {result.message}")
        rows.append((result.detections, result.moves, seconds + result.rounds * costs.round_s))
    assert isinstance(controller.model, Cycled)
    length, pace_hz = controller.model.length, result.detections / seconds
    detections, moves, times_s = map(spread_of, np.array(rows, dtype=float).T)
    fixed_s = fixed_detections / pace_hz + length * costs.round_s
    return Forecast(
        controller.tolerance, detections, moves, times_s, fixed_detections, length, fixed_s
    )
