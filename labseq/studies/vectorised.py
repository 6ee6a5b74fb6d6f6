"""The paper's strategies for many runs at once.

Likelihoods, policies, interpolation and thresholds are the live controller's own. Only the search
differs: one even grid for all runs, where the controller zooms.
"""

import math
from collections.abc import Callable

import numpy as np

from labseq.models import Phase, PhaseBlocks
from labseq.policies import make_policy
from labseq.policies.single_copy import OneAxisARun
from labseq.quartic import FIT, STENCIL, height_at, slope_and_curvature
from labseq.rules import half_z_squared, log_odds
from labseq.space import CIRCLE, Array, Mask
from labseq.studies.scenario import Runs, Scenario
from labseq.theory.purity import twin_peaks

_PURITY_STRETCH = 256  # rounds drawn at a time


def vectorised(scenario: Scenario) -> Callable[[Scenario, np.random.Generator, int], Runs] | None:
    """The fast simulation of a scenario, if it has one."""
    if not scenario.ideal or scenario.direction != "known":
        return None
    if scenario.quantity == "purity":
        plain = (scenario.policy, scenario.rule, scenario.block) == ("greedy", "twin-peaks", 1)
        return _purity_runs if plain else None
    single_copy = scenario.policy != "auto" or scenario.block > 1
    return _phase_runs if single_copy and scenario.rule != "guaranteed" else None


class PhaseBatch:
    """Many runs' log-likelihoods, as [run, node]."""

    def __init__(self, scenario: Scenario, runs: int) -> None:
        self.scenario = scenario
        # A single copy found along an axis is a block of one with that outcome.
        self.model = PhaseBlocks(scenario.block)
        # Integrals need nodes across the peak; interpolation does not.
        fine = (
            0
            if scenario.rule == "twin-peaks"
            else 2 ** math.ceil(math.log2(30 / scenario.tolerance))
        )
        self.values, self.step = np.linspace(
            0, math.tau, max(fine, 512), endpoint=False, retstep=True
        )
        self.heights = np.zeros((runs, len(self.values)))
        self.peaks = np.zeros(runs)

    def tell(self, angles: Array) -> tuple[Array, Mask]:
        """Add an outcome to each run. Gives the estimates, and which runs stop."""
        self.heights += self.model.log_densities(angles, self.values)
        self.peaks, tops = self._summit(self.heights)
        tolerance, threshold = self.scenario.tolerance, log_odds(self.scenario.epsilon)
        if self.scenario.rule == "twin-peaks":
            return self.peaks, self._beats_rivals(tops - threshold)

        # The likelihood is a trigonometric polynomial, so its integrals follow from its spectrum.
        spectrum = np.fft.rfft(np.exp(np.maximum(self.heights - tops[:, None], -100)))
        total = spectrum[:, 0].real
        if self.scenario.rule == "variance":
            variance = -2 * np.log(np.abs(spectrum[:, 1]) / total + 1e-300)
            met = tolerance**2 >= 2 * variance * half_z_squared(self.scenario.epsilon)
            return -np.angle(spectrum[:, 1]), met
        window = 2 * tolerance * np.sinc(np.arange(spectrum.shape[1]) * tolerance / math.pi)
        inside = np.fft.irfft(spectrum * window)
        if self.scenario.rule == "complement":
            centres, best = self._summit(inside)
            return centres, best >= (1 - self.scenario.epsilon) * total * self.step
        outside = total * self.step - self._at(inside, self.peaks)
        return self.peaks, outside / (math.tau - 2 * tolerance) <= math.exp(-threshold)

    def keep(self, runs: Mask) -> None:
        self.heights, self.peaks = self.heights[runs], self.peaks[runs]

    def _beats_rivals(self, limits: Array) -> Mask:
        tolerance = self.scenario.tolerance
        edges = np.maximum(*(self._at(self.heights, self.peaks + s * tolerance) for s in (-1, 1)))
        met = edges <= limits
        if met.any():  # other peaks matter only to the few runs that have beaten their edges
            heights = self.heights[met]
            far = np.abs(CIRCLE.offset(self.values - self.peaks[met, None], 0.0)) >= tolerance
            rivals = np.where(far, heights, -np.inf)
            places, tops = self._summit(heights, rivals.argmax(axis=1))
            is_peak = np.abs(CIRCLE.offset(places - self.peaks[met], 0.0)) >= tolerance
            met[met] = np.where(is_peak, tops, rivals.max(axis=1)) <= limits[met]
        return met

    def _stencils(self, table: Array, nodes: Array) -> Array:
        columns = (nodes.astype(int)[:, None] + STENCIL) % len(self.values)
        return np.take_along_axis(table, columns, axis=1)

    def _at(self, table: Array, values: Array) -> Array:
        nodes = (values / self.step).round()
        stencils = self._stencils(table, nodes)
        # Beside a zero of the likelihood the quartic swings wildly; the bound holds it.
        bound = stencils.max(axis=1) + (np.ptp(stencils, axis=1) / 8).clip(max=0.05)
        return np.minimum(height_at((stencils @ FIT).T, values / self.step - nodes), bound)

    def _summit(self, table: Array, nodes: Array | None = None) -> tuple[Array, Array]:
        """The place and height of each row's maximum, or of the one beside a given node."""
        start = table.argmax(axis=1) if nodes is None else nodes
        quartics = (self._stencils(table, start) @ FIT).T
        shift = np.zeros(len(table))
        for _ in range(3):
            slope, curvature = slope_and_curvature(quartics, shift)
            shift = (shift - slope / np.minimum(curvature, -1e-300)).clip(-1, 1)
        return (start + shift) * self.step, np.maximum(height_at(quartics, shift), quartics[0])


def _phase_runs(scenario: Scenario, rng: np.random.Generator, runs: int) -> Runs:
    truths, batch = scenario.truths(rng, runs), PhaseBatch(scenario, runs)
    qubit = Phase(visibility=1, imbalance=1)
    policy = make_policy(scenario.policy, qubit)
    copies, estimates, alive = np.zeros(runs), np.zeros(runs), np.arange(runs)
    for spent in range(scenario.block, scenario.cap + scenario.block, scenario.block):
        if scenario.block == 1 and isinstance(policy, OneAxisARun):
            axes = policy.axes(batch.peaks, rng)
            plus = qubit.probabilities(truths[alive] - axes, np.zeros(1))[:, 0, 0]
            angles = axes + math.pi * (rng.random(len(alive)) >= plus)
        else:
            angles = truths[alive] + batch.model.errors(rng, len(alive))
        estimates[alive], stopped = batch.tell(angles)
        copies[alive] = spent
        if stopped.any():
            batch.keep(~stopped)
            alive = alive[~stopped]
        if not len(alive):
            break
    capped = np.isin(np.arange(runs), alive)
    return Runs(copies, CIRCLE.offset(estimates - truths, 0.0), capped, np.zeros(runs, dtype=bool))


def _purity_runs(scenario: Scenario, rng: np.random.Generator, runs: int) -> Runs:
    truths = scenario.truths(rng, runs)
    chances = scenario.true_model().probabilities(truths, np.zeros(1))[:, 0, :1]
    copies, estimates, plus = np.zeros(runs), np.zeros(runs), np.zeros((runs, 1))
    alive = np.arange(runs)
    for start in range(0, scenario.cap, _PURITY_STRETCH):
        spent = np.arange(start, min(start + _PURITY_STRETCH, scenario.cap)) + 1
        plus = plus[:, -1:] + np.cumsum(
            rng.random((len(alive), len(spent))) < chances[alive], axis=1
        )
        found, evidence = twin_peaks(spent, plus, scenario.tolerance, scenario.prior)
        met = evidence >= log_odds(scenario.epsilon)
        stopped = met.any(axis=1)
        last = np.where(stopped, met.argmax(axis=1), -1)
        copies[alive], estimates[alive] = spent[last], found[np.arange(len(alive)), last]
        alive, plus = alive[~stopped], plus[~stopped]
        if not len(alive):
            break
    capped = np.isin(np.arange(runs), alive)
    return Runs(copies, estimates - truths, capped, np.zeros(runs, dtype=bool))
