"""Fitting a curve from many starting points at once, by damped Fisher scoring."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.models import Curve
from labseq.rounds import Rounds
from labseq.space import Array

_MOST_STEPS = 40
_MOST_ELEMENTS = 2**15  # of one array of predictions, which then stays in the processor's cache
_LOOSEST = 4.0  # the information about a share of a range that no count has touched


@dataclass(frozen=True)
class Summits:
    points: Array
    heights: Array  # log-likelihoods
    left: Array  # what a further step promised to add
    information: Array  # [point, column, column], of the columns that moved

    def __getitem__(self, rows: Any) -> "Summits":
        return Summits(
            self.points[rows], self.heights[rows], self.left[rows], self.information[rows]
        )


def heights_of(model: Curve, points: Array, rounds: Rounds) -> Array:
    chunk = max(_MOST_ELEMENTS // len(rounds), 1)
    parts = [points[i : i + chunk] for i in range(0, len(points), chunk)]
    found = [model.scores(model.predict(part, rounds.settings), rounds)[0] for part in parts]
    return np.concatenate(found) + _log_weights(model, points)


def climb(
    model: Curve,
    points: Array,
    rounds: Rounds,
    *,
    reach: float = 0.0,
    top: float = -np.inf,
    precision: float = 2e-3,
    steps: int = _MOST_STEPS,
) -> Summits:
    """Raise each point over its unknowns, and over its value by up to `reach` either way.

    A point far below `top` can never matter, and is given less care.
    """
    columns = range(0 if reach else 1, len(model.unknown) + 1)
    span, points = model.space.span, points.copy()
    sizes = np.array([span, *[1.0] * len(model.unknown)])[columns.start :]
    low, high = np.zeros((len(points), len(columns))), np.ones((len(points), len(columns)))
    if reach:
        low[:, 0] = np.maximum(points[:, 0] - reach, model.space.low)
        high[:, 0] = np.minimum(points[:, 0] + reach, model.space.high)
    free = slice(columns.start, columns.stop)

    heights, score, information = _look(model, points, rounds, columns)
    damping = np.full(len(points), 1e-6)
    step, left = _step(score, information, damping, points[:, free], low, high)
    for _ in range(steps):
        depth = np.maximum(top - heights - 2 * left - 4, 0) if top > -np.inf else 0.0
        todo = np.flatnonzero(left > precision + 0.25 * depth + 1e-14 * np.abs(heights))
        if not len(todo):
            break
        trial = points[todo]
        trial[:, free] = np.clip(trial[:, free] + step[todo] * sizes, low[todo], high[todo])
        found = _look(model, trial, rounds, columns)
        better = found[0] > heights[todo]
        moved = todo[better]
        points[moved] = trial[better]
        heights[moved], score[moved], information[moved] = (part[better] for part in found)
        damping[todo] = np.where(better, damping[todo] / 10, np.maximum(damping[todo] * 10, 0.03))
        step[todo], left[todo] = _step(
            score[todo], information[todo], damping[todo], points[todo, free], low[todo], high[todo]
        )
    return Summits(points, heights, left, information)


def _log_weights(model: Curve, points: Array) -> Array | float:
    return np.array(model.shapes)[points[:, -1].astype(int)] if len(model.shapes) > 1 else 0.0


def _look(
    model: Curve, points: Array, rounds: Rounds, columns: range
) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient and the information."""
    chunk = max(_MOST_ELEMENTS // (len(rounds) * (len(columns) + 1)), 1)
    if len(points) > chunk:
        firsts = range(0, len(points), chunk)
        parts = [_look(model, points[i : i + chunk], rounds, columns) for i in firsts]
        heights, score, information = map(np.concatenate, zip(*parts, strict=True))
        return heights, score, information
    predictions, slopes = model.slopes(points, rounds.settings, columns)
    scores = model.scores(predictions, rounds)
    information = (slopes * scores.information[:, None]) @ slopes.swapaxes(1, 2)
    information += _LOOSEST * np.eye(len(columns))
    score = (slopes @ scores.gradient[..., None])[..., 0]
    return scores.log_likelihood + _log_weights(model, points), score, information


def _step(
    score: Array, information: Array, damping: Array, at: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The next step, with what is pressed against a limit held there, and the rise it promises."""
    identity = np.eye(score.shape[1])
    damped = information * (1 + damping[:, None, None] * identity)
    free = np.where(score > 0, at < high, at > low)
    for _ in range(2):  # a step can press on a limit that the slope alone would leave
        held = np.where(free[:, None] & free[..., None], damped, identity)
        step = np.linalg.solve(held, (score * free)[..., None])[..., 0].astype(float)
        pressing = free & np.where(step > 0, at >= high, at <= low)
        if not pressing.any():
            break
        free &= ~pressing
    return step, (step * score).sum(axis=1) / 2
