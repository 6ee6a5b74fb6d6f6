"""The phase of an equatorial qubit, seen by two detectors or by one."""

import math
from typing import Any

import numpy as np

from labseq.models.base import Fit, Model, Moments, Nuisance
from labseq.models.fitted import FittedModel, Terms
from labseq.models.two_port import TwoPortModel
from labseq.priors import Density, make_prior
from labseq.rounds import Rounds
from labseq.space import CIRCLE, Array, safe_log
from labseq.validation import between

VISIBILITY = Nuisance("visibility", 0.0, 1.0)
_LATTICE_SIZE = 512
_FAINTEST_VISIBILITY = 0.02


class _Fringe(Model):
    space = CIRCLE
    subject, unit = "phase", "rad"

    def hopeless(self, fit: Fit, least_information: float) -> str | None:
        pool = fit.pool
        if np.count_nonzero(pool.totals) < 3 or fit.fringe_evidence >= self.least_signal:
            return None
        # A fringe V at the worst phase would give evidence V²·spread/2, where spread is the least
        # variance of cos(θ − φ) over the rounds. Bound V by three sigmas above the fit.
        axes = np.stack([np.cos(pool.settings), np.sin(pool.settings)])
        spread = (
            np.linalg.eigvalsh(np.cov(axes, aweights=pool.totals, ddof=0))[0] * pool.totals.sum()
        )
        sigmas = math.sqrt(2 * max(fit.fringe_evidence, 0)) + 3
        at_most = sigmas * math.sqrt(fit.scale / max(spread, 1e-9))
        if at_most > max(_FAINTEST_VISIBILITY, min(math.sqrt(least_information), 0.1)):
            return None
        return (
            f"No fringe: the visibility is below {at_most:.2g}, so the beam is blocked, the axis "
            "does not act on it, or the state has no coherence; check the light path and the "
            "alignment."
        )


class Phase(_Fringe, TwoPortModel):
    """A fringe c = V·cos(θ − φ) on two ports. The setting is φ, and θ lies in [0, 2π).

    `visibility` and `imbalance` are fitted when None. The ideal qubit is `Phase(1, 1)`.
    """

    def __init__(
        self,
        visibility: float | None = None,
        imbalance: float | None = None,
        *,
        prior: str | Density = "flat",
    ) -> None:
        if visibility is not None:
            visibility = between("visibility", visibility, 0, 1, or_high=True)
            self.drift_lookalike = "A wrong visibility, given as known, looks the same."
        self.visibility = visibility
        self.prior = make_prior(prior, CIRCLE)
        super().__init__(imbalance, (VISIBILITY,) if visibility is None else ())

    def contrast(
        self, values: Array, nuisance: Array, settings: Array
    ) -> tuple[Array, list[Array]]:
        cosine = np.cos(values[:, None] - settings)
        if self.visibility is None:
            return nuisance[:, :1] * cosine, [cosine]
        return self.visibility * cosine, []

    def first_guess(self, values: Array, rounds: Rounds) -> dict[str, Array | float]:
        excess = rounds.counts[:, 0] - rounds.counts[:, 1]
        visibility, offset = _straight_line(values, rounds, excess)
        return {"visibility": visibility, "log_imbalance": 2 * offset.clip(-0.6, 0.6)}

    def pool(self, rounds: Rounds) -> Rounds:
        return _on_lattice(rounds) if self.visibility is None else super().pool(rounds)

    def signal_evidence(self, fit: Fit) -> float:
        if self.visibility is not None:
            return math.inf
        totals = fit.pool.counts.sum(axis=0)
        return fit.log_likelihood - float(totals @ safe_log(totals / max(totals.sum(), 1)))

    def hopeless(self, fit: Fit, least_information: float) -> str | None:
        # A known fringe cannot be missing, and asking would pool every round at every step.
        return None if self.visibility else super().hopeless(fit, least_information)

    def first_position(self, value: float, nuisance: Array) -> float:
        return value + math.pi / 2

    def worth(self, value: float, nuisance: Array, settings: Array) -> Array:
        squares = np.cos(settings - value) ** 2
        return (1 - squares) / (1 - min(self.visibility or nuisance[0], 0.97) ** 2 * squares)

    def information(self, fit: Fit) -> float:
        # The evidence for a phase stays low until the second slope.
        return max(self.visibility or float(fit.nuisance[0]), _FAINTEST_VISIBILITY) ** 2

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        visibility = self.visibility or float(nuisance[0])
        return {**super().describe(value, nuisance), "visibility": visibility}


class PhaseScan(_Fringe, FittedModel):
    """One detector: Poisson counts of mean rate·exposure·(1 + V·cos(θ − φ)), V and rate fitted.

    Nothing cancels the source's noise here, so this suits saved scans and not live runs.
    """

    outcomes = 1
    resolution = 96
    nuisances = (VISIBILITY, Nuisance("log_rate", -20.0, 40.0))

    def __init__(self, *, prior: str | Density = "flat") -> None:
        self.prior = make_prior(prior, CIRCLE)

    def terms(self, values: Array, nuisance: Array, rounds: Rounds) -> Terms:
        cosine = np.cos(values[:, None] - rounds.settings)
        level = np.exp(nuisance[:, 1:]) * rounds.exposure
        mean = level * (1 + nuisance[:, :1] * cosine) + 1e-30
        counts = rounds.totals
        log_likelihood = np.log(mean) @ counts - mean.sum(axis=1)
        return Terms(log_likelihood, counts / mean - 1, 1 / mean, [level * cosine, mean])

    def first_guess(self, values: Array, rounds: Rounds) -> dict[str, Array | float]:
        rate = (rounds.totals.sum() + 0.5) / (rounds.exposure.sum() or 1)
        excess = rounds.totals - rate * rounds.exposure
        return {"visibility": _straight_line(values, rounds, excess)[0], "log_rate": math.log(rate)}

    def pool(self, rounds: Rounds) -> Rounds:
        return _on_lattice(rounds)

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments:
        fringe = 1 + nuisance[0] * np.cos(value - rounds.settings)
        mean = math.exp(nuisance[1]) * rounds.exposure * fringe
        return Moments(rounds.totals, mean, mean)

    def signal_evidence(self, fit: Fit) -> float:
        pool, total = fit.pool, fit.pool.totals.sum()
        mean = total * pool.exposure / (pool.exposure.sum() or 1)
        return fit.log_likelihood - float(pool.totals @ safe_log(mean) - total)

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        return {"visibility": float(nuisance[0])}


def _straight_line(values: Array, rounds: Rounds, excess: Array) -> tuple[Array, Array]:
    """Least squares for excess ÷ total = V·cos(θ − φ) + offset, kept clear of an empty port."""
    cosine, total = np.cos(values[:, None] - rounds.settings), rounds.totals.sum() + 1
    middle = cosine @ rounds.totals / total
    cosine -= middle[:, None]
    visibility = (cosine @ excess / (cosine**2 @ rounds.totals + 1)).clip(0, 0.95)
    return visibility, excess.sum() / total - visibility * middle


def _on_lattice(rounds: Rounds) -> Rounds:
    """Share very many settings out between the two nearest angles of a lattice.

    This bounds the cost of a fit. It blurs the fringe by a part in 10⁵, which the fitted
    visibility takes up, and keeps each row's mean angle.
    """
    below, upper_share = np.divmod(rounds.settings * (_LATTICE_SIZE / math.tau), 1)
    nodes, lower_share = below.astype(int) % _LATTICE_SIZE, 1 - upper_share
    sums = [
        np.bincount(nodes, lower_share * column, _LATTICE_SIZE)
        + np.roll(np.bincount(nodes, upper_share * column, _LATTICE_SIZE), 1)
        for column in np.ascontiguousarray(rounds.table.T[1:])
    ]
    angles = np.arange(_LATTICE_SIZE) * (math.tau / _LATTICE_SIZE)
    table = np.column_stack([angles, *sums])
    return rounds.like(table[table[:, -1] > 0])
