"""Going round an analyser's equivalent positions, with equal counts at each."""

import math
from collections.abc import Callable

import numpy as np

from labseq.analysis import Analysis
from labseq.misfit import SCATTER_DOF
from labseq.policies.base import Costs
from labseq.space import Mask
from labseq.tours import Positions

_MOVING_SHARE = 0.15  # of the counting time, that further tours may spend on moves
_MOST_TOURS = 4
_LEAST_STEP = 0.2  # of what each position has had, for one more tour
_SAME_RAD = 0.15


def next_visit(
    analysis: Analysis,
    costs: Costs,
    left: float,
    worth_at: Callable[[float], float],
    shift_rad: float = 0.0,
) -> tuple[float, int, float]:
    """The unwrapped phase, the position and the detections of the next round.

    `left` is what is still to be counted at best. The rounds alone say how far a tour has got.
    """
    positions = analysis.positions
    assert positions is not None
    levels, shares = positions.levels, positions.shares
    last_rad, last = float(positions.phases_rad[-1]), int(positions.unfolded[-1])
    place = {int(position): number for number, position in enumerate(positions.route)}
    here = place.get(int(positions.index[-1]))
    if abs(positions.phase_rad(last, shift_rad) - last_rad) > _SAME_RAD:
        here = None

    final = max((levels @ shares + left) / shares.sum(), levels.max(), 1)
    slack = positions.slack(analysis.goal.tolerance) / 2
    base = levels.min()
    others = levels if here is None else np.delete(levels, here)
    step = _step(analysis, costs, positions, base, final)
    target, is_last = base + step, base < (1 - slack) * others.min()
    is_uneven = base < (1 - slack) * others.max()
    if is_uneven and (is_last or others.max() > base + step / 2 or analysis.assessment.met):
        target = others.max()  # an earlier visit has set the level of this tour
    behind = levels <= max(target - min(slack * target, step / 2), base)

    if here is not None and behind[here]:
        position, phase_rad = last, last_rad
    else:
        position = _onward(positions, behind, here is not None, shift_rad)
        phase_rad = positions.phase_rad(position, shift_rad)
    number = place[int(positions.fold(np.array(position)))]
    owed = (target - levels[number]) * shares[number]
    # Several rounds a visit cost no move, and give the fit check something to compare.
    most = final * shares.sum() * (1 / SCATTER_DOF if analysis.goal.scatter == "scale" else 0.3)
    owed = max(owed, 1)
    piece = owed / math.ceil(max(owed / most - 0.1, 1))
    return phase_rad, position, max(piece / max(worth_at(phase_rad), 0.1), 1)


def first_visits(
    earlier: Analysis, costs: Costs, value: float, need: float, shift_rad: float
) -> tuple[float, float, float]:
    """The phases of the first two positions of a new tour, and the detections for each."""
    tour, model = earlier.goal.tour, earlier.goal.model
    assert tour is not None
    positions = Positions(tour, model, earlier.rounds, value, earlier.nuisance)
    first = int(
        positions.unfolded[-1] if positions.is_cyclic else positions.route[:: tour.forward][0]
    )
    detections = _step(earlier, costs, positions, 0, need / positions.shares.sum())
    here, there = (positions.phase_rad(at, shift_rad) for at in (first, first + tour.forward))
    return here, there, detections


def _step(
    analysis: Analysis, costs: Costs, positions: Positions, base: float, final: float
) -> float:
    """What the tour under way adds to each position."""
    move = costs.move_detections
    visit = (0.1 * final if move is None else move) + costs.round_detections
    tours = min(max(int(_MOVING_SHARE * final / (visit + 1)), 1), _MOST_TOURS)
    if len(positions.route) == 2:
        tours += tours % 2  # one in each order
    step = (final - base) / max(round((final - base) / final * tours), 1)
    step = min(step, final / analysis.scale / tours)  # scatter calls for more landings, not longer
    if analysis.goal.specification:  # the verdict may come far sooner
        step = min(step, max(2 * base, visit, analysis.history.detections / 50, 20))
    # A brief second tour could not tell whether a large scatter is the mount's.
    return max(
        step, (3 if positions.needs_another and positions.is_rough else 1) * _LEAST_STEP * base, 4
    )


def _onward(positions: Positions, behind: Mask, is_on_route: bool, shift_rad: float) -> int:
    forward, last = positions.tour.forward, int(positions.unfolded[-1])
    if not positions.is_cyclic:
        rear, front = positions.route[behind][[0, -1]][::forward].tolist()
        return int(front if is_on_route and abs(front - last) < abs(rear - last) else rear)
    onward = last + forward * np.arange(len(behind) + 1)
    if forward * (positions.phase_rad(last, shift_rad) - positions.phases_rad[-1]) < _SAME_RAD:
        onward = onward[1:]
    return int(onward[behind[positions.fold(onward)]][0])
