"""Collective measurements on blocks of M copies. One detection is one block."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln, xlog1py

from labseq.models.base import Model
from labseq.priors import Density, make_prior
from labseq.rounds import Request, Rounds
from labseq.space import CIRCLE, UNIT_INTERVAL, Array
from labseq.validation import whole


class PhaseBlocks(Model):
    """The covariant measurement on `copies` copies of an ideal equatorial qubit.

    It has nothing to set, and its outcome is an angle: report that as `tell(angle, 1)`.
    """

    space = CIRCLE
    outcomes = 1

    def __init__(self, copies: int, *, prior: str | Density = "flat") -> None:
        self.copies = whole("number of copies", copies, 1)
        self.prior = make_prior(prior, CIRCLE)
        self.resolution = max(512, 16 * self.copies)
        self._amplitudes = product_probe(self.copies)
        self._orders = np.arange(self.copies + 1) - self.copies / 2

    def log_densities(self, angles: Array, values: Array) -> Array:
        """Of each outcome angle at each value, as [angle, value], up to a constant."""
        ours, theirs = np.outer(angles, self._orders), np.outer(self._orders, values)
        waves = np.hstack([np.cos(ours), np.sin(ours)]) * np.tile(self._amplitudes, 2)
        overlap = waves @ np.vstack([np.cos(theirs), np.sin(theirs)])
        overlap *= overlap
        overlap += 1e-30
        return np.log(overlap, out=overlap)

    def profile(
        self, values: Array, rounds: Rounds, start: Array | None = None
    ) -> tuple[Array, Array]:
        logs = self.log_densities(rounds.settings, values)
        return rounds.totals @ logs, np.empty((len(values), 0))

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> None:
        return None

    def sample(self, value: float, request: Request, rng: np.random.Generator) -> tuple[Any, Any]:
        return CIRCLE.wrap(value + float(self.errors(rng, 1)[0])), 1

    def errors(self, rng: np.random.Generator, size: int) -> Array:
        """Simulated outcomes, less the true phase."""
        return np.interp(rng.random(size), *self._quantiles)

    @cached_property
    def _quantiles(self) -> tuple[Array, Array]:
        errors = np.linspace(-math.pi, math.pi, 8193)
        middles = (errors[1:] + errors[:-1]) / 2
        mass = np.cumsum(np.exp(self.log_densities(np.zeros(1), middles)[0]))
        return np.append(0, mass / mass[-1]), errors


def product_probe(copies: int) -> Array:
    """The amplitudes √C(M, n), normalised, of M equal copies in the symmetric basis."""
    excited = np.arange(copies + 1)
    log_ways = gammaln(copies + 1) - gammaln(excited + 1) - gammaln(copies - excited + 1)
    return np.exp((log_ways - copies * math.log(2)) / 2)


class PurityBlocks(Model):
    """Weak Schur sampling: the total spin J of `copies` copies, whatever their direction.

    Outcomes are J = M/2, M/2 − 1, … in that order, and the setting is ignored. Two copies make
    the SWAP (Hong–Ou–Mandel) test, with counts (symmetric, antisymmetric).
    """

    space = UNIT_INTERVAL

    def __init__(self, copies: int, *, prior: str | Density = "flat") -> None:
        self.copies = whole("number of copies", copies, 2)
        self.outcomes = self.copies // 2 + 1
        self.prior = make_prior(prior, UNIT_INTERVAL)

    def probabilities(self, values: Array, settings: Array) -> Array:
        size, r = self.copies, values[:, None]
        singlets = np.arange(self.outcomes)
        levels = size - 2 * singlets + 1  # 2J + 1
        log_multiplicity = (
            gammaln(size + 1) - gammaln(singlets + 1) - gammaln(size - singlets + 2)
        ) + np.log(levels)
        log_top_level = xlog1py(size - singlets, r) + xlog1py(singlets, -r) - size * math.log(2)
        # The levels of one J fall by (1−r)/(1+r) each; the clip supplies the limits at 0 and 1.
        log_fall = -2 * np.arctanh(np.clip(r, 1e-100, 1 - 1e-16))
        ladder = np.expm1(levels * log_fall) / np.expm1(log_fall)
        by_spin = np.exp(log_multiplicity + log_top_level) * ladder
        by_spin /= by_spin.sum(axis=1, keepdims=True)
        return np.repeat(by_spin[:, None], len(settings), axis=1)

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        return {"trace_rho_squared": (1 + value**2) / 2}
