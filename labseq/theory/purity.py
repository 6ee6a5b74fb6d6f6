"""Purity along a known direction, where a run is just (copies, "+" outcomes), and Schur blocks."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, gammaln, xlog1py, xlogy

from labseq.models import PurityBlocks
from labseq.priors import PURITY_PRIORS, Density, make_prior
from labseq.rules import log_odds
from labseq.space import UNIT_INTERVAL, Array
from labseq.validation import between, unknown_name, within

_PRIOR_POWERS = {"flat": 0, "hilbert-schmidt": 2, "bures": 2}  # each density is a power of r


def twin_peaks(
    copies: ArrayLike, plus: ArrayLike, tolerance: float, prior: str = "flat"
) -> tuple[Array, Array]:
    """The estimate and the log-evidence in closed form. There is one peak, so the rival is an
    edge."""
    if prior not in _PRIOR_POWERS:
        raise unknown_name("prior", prior, PURITY_PRIORS)
    power, up = _PRIOR_POWERS[prior], np.asarray(plus, dtype=float)
    down = np.asarray(copies) - up
    total = up + down + power
    estimate = np.minimum(
        (up - down + np.sqrt((up - down) ** 2 + 4 * power * total)) / (2 * total), 1
    )

    def height(r: Array) -> Array:
        inside = r.clip(0, 1)
        logs = xlog1py(up, inside) + xlog1py(down, -inside) + xlogy(power, inside)
        return np.where(UNIT_INTERVAL.holds(r, slack=1e-9), logs, -np.inf)

    rival = np.maximum(height(estimate - tolerance), height(estimate + tolerance))
    return estimate, height(estimate) - rival


def purity_stopping_distribution(purity: float, tolerance: float, epsilon: float = 0.05) -> Array:
    """The exact chance of stopping at each number of copies from 0, by recursion over runs."""
    between("tolerance", tolerance, 0, 0.5)
    threshold = log_odds(between("epsilon", epsilon, 0, 0.5))
    up = (1 + within("purity", purity, 0, 1)) / 2
    alive, stops = np.ones(1), [0.0]
    while alive.sum() > 1e-13:
        alive = np.convolve(alive, [1 - up, up])
        copies = len(alive) - 1
        done = twin_peaks(copies, np.arange(copies + 1), tolerance)[1] >= threshold
        stops.append(alive[done].sum())
        alive[done] = 0
    return np.array(stops)


def purity_spread(purity: float, tolerance: float, epsilon: float = 0.05) -> float:
    """The standard deviation of the stopping time for a small tolerance, (2r/δ)·√(2 ln A)."""
    return 2 * purity / tolerance * math.sqrt(2 * log_odds(epsilon))


def prior_factor(prior: str | Density) -> float:
    """The limit of the mean sequential cost over the worst-case fixed size: the mean of 1 − r²."""
    values, masses = make_prior(prior, UNIT_INTERVAL).cells(UNIT_INTERVAL, 100_000)
    return float(masses @ (1 - values**2))


def average_case_size(tolerance: float, epsilon: float = 0.05, prior: str = "flat") -> int:
    """N¹: the smallest fixed size whose ambiguity η, averaged over the prior, is at most ε."""
    values, masses = make_prior(prior, UNIT_INTERVAL).cells(UNIT_INTERVAL, 500)
    return _smallest(
        lambda n: float(masses @ _ambiguity(n, values, tolerance, prior)), tolerance, epsilon
    )


def worst_case_size(tolerance: float, epsilon: float = 0.05) -> int:
    """N^∞: the same at the worst purity, for the flat prior."""
    values = np.linspace(0, 1, 201)
    return _smallest(lambda n: _ambiguity(n, values, tolerance, "flat").max(), tolerance, epsilon)


def schur_information_ratio(purity: float, copies: int) -> float:
    """Fisher information per copy of weak Schur blocks, over the 1/(1 − r²) of a known
    direction."""
    between("purity", purity, 0, 1)
    step = 1e-5 * min(purity, 1 - purity)
    values = purity + np.array([-step, 0, step])
    below, here, above = PurityBlocks(copies).probabilities(values, np.zeros(1))[:, 0]
    information = (((above - below) / (2 * step)) ** 2 / np.maximum(here, 1e-300)).sum()
    return float(information / copies * (1 - purity**2))


def _ambiguity(copies: int, purities: Array, tolerance: float, prior: str) -> Array:
    """E[η] at each purity, with η = 1/(1 + the twin-peaks ratio)."""
    plus = np.arange(copies + 1)
    log_ways = gammaln(copies + 1) - gammaln(plus + 1) - gammaln(copies - plus + 1)
    log_shares = np.log(np.maximum(np.column_stack([1 + purities, 1 - purities]) / 2, 1e-300))
    chances = np.exp(np.maximum(log_shares @ np.array([plus, copies - plus]) + log_ways, -200))
    return chances @ expit(-twin_peaks(copies, plus, tolerance, prior)[1])


def _smallest(ambiguity: Callable[[int], float], tolerance: float, epsilon: float) -> int:
    between("tolerance", tolerance, 0, 0.5)
    enough = math.ceil(4 * (log_odds(between("epsilon", epsilon, 0, 0.5)) + 1) / tolerance**2)
    return 1 + bisect_left(range(1, enough), True, key=lambda n: ambiguity(n) <= epsilon)
