"""Least-squares fringes, for finding a period and for telling why a saved scan does not fit."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from labseq.rounds import Rounds
from labseq.space import Array, Mask

_MOST_POINTS = 2000
_MOST_EDGES = 60


class Points(NamedTuple):
    y: Array
    weights: Array  # one over the variance

    def of_rows(self, rows: Mask | slice) -> "Points":
        return Points(self.y[rows], self.weights[rows])


def points_of(rounds: Rounds) -> Points:
    if rounds.outcomes == 1:
        return Points(rounds.totals / rounds.exposure, rounds.exposure**2 / (rounds.totals + 1))
    share = (rounds.counts[:, 0] + 1) / (rounds.totals + 2)
    return Points(share, rounds.totals / (share * (1 - share)))


def chi2(phases: Array, points: Points) -> float:
    roots = np.sqrt(points.weights)
    design = np.column_stack([roots, roots * np.cos(phases), roots * np.sin(phases)])
    left = points.y * roots - design @ np.linalg.lstsq(design, points.y * roots, rcond=None)[0]
    return float(left @ left)


def best_factor(x: Array, points: Points) -> tuple[float, float]:
    """The radians for each unit of x that fit best, and their standard error."""
    if len(distinct := np.unique(x)) < 6:
        raise ValueError("A period cannot be fitted to fewer than six settings; give more.")
    every, x = math.ceil(len(x) / _MOST_POINTS), x - x.mean()
    step, sample = 0.5 / np.ptp(x), points.of_rows(slice(None, None, every))
    trials = step * np.arange(2, min(0.95 * math.pi / np.median(np.diff(distinct)) / step, 3000))
    first = min(trials, key=lambda factor: chi2(factor * x[::every], sample))
    found = scipy.optimize.minimize_scalar(
        lambda shift: chi2((first + shift * step) * x, points),
        bounds=(-1, 1),
        options={"xatol": 1e-7},
    )
    factor, nudge = first + found.x * step, step / 20
    bend = sum(chi2((factor + side * nudge) * x, points) for side in (1, -1)) - 2 * found.fun
    scatter = max(found.fun / (len(x) - 4), 1)
    return float(factor), float(nudge * math.sqrt(2 * scatter / max(bend, 1e-12)))


def spoilt_stretch(phases: Array, points: Points) -> tuple[int, int] | None:
    """The rows [start, stop) without which the rest, which is half at least, is a good fringe."""
    size = len(phases)
    terms = np.column_stack([np.ones(size), np.cos(phases), np.sin(phases), points.y])
    terms *= np.sqrt(points.weights)[:, None]
    edges = np.unique(np.linspace(0, size, _MOST_EDGES + 1).round().astype(int))
    pieces = np.array([part.T @ part for part in np.split(terms, edges[1:-1])])
    sums = np.concatenate([np.zeros((1, 4, 4)), np.cumsum(pieces, axis=0)])
    first, last = np.triu_indices(len(edges), 1)
    dropped = edges[last] - edges[first]
    kept = sums[-1] - sums[last] + sums[first]
    fits = np.linalg.pinv(kept[:, :3, :3], hermitian=True) @ kept[:, :3, 3:]
    left = kept[:, 3, 3] - (kept[:, 3:, :3] @ fits)[:, 0, 0]
    costs = np.where(size - dropped >= max(size / 2, 7), left + 9 * dropped, np.inf)
    best = costs.argmin()
    if costs[best] == np.inf or left[best] > 3 * (size - dropped[best] - 3):
        return None
    return int(edges[first[best]]), int(edges[last[best]])
