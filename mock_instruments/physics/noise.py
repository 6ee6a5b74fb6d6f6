"""The randomness of sources and detectors."""

import math

import numpy as np

_NEARLY_POISSON = 1e-4


class Wander:
    """A brightness factor of mean 1 that forgets its past within `memory_s`."""

    def __init__(self, spread: float, memory_s: float, rng: np.random.Generator) -> None:
        self._sigma = math.sqrt(math.log1p(spread**2))
        self._memory_s = memory_s
        self._rng = rng
        self._time_s = -math.inf
        self._deviate = 0.0

    def at(self, time_s: float) -> float:
        if not self._sigma:
            return 1.0
        kept = math.exp(-abs(time_s - self._time_s) / self._memory_s)
        self._deviate = kept * self._deviate + math.sqrt(1 - kept**2) * self._rng.standard_normal()
        self._time_s = time_s
        return math.exp(self._sigma * self._deviate - self._sigma**2 / 2)


def clicks(mean: float, live_fraction: float, rng: np.random.Generator) -> int:
    """Draw a count. Dead time evens clicks out: variance / mean is the live fraction squared."""
    regularity = 1 - live_fraction**2
    if mean == 0 or regularity < _NEARLY_POISSON:
        return int(rng.poisson(mean))
    trials = math.ceil(mean / regularity)
    return int(rng.binomial(trials, mean / trials))
