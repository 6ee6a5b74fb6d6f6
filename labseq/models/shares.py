"""Binomial blocks, counted in cycles. Only a whole cycle is evidence, as only that is balanced."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from labseq.models.base import Fit, Model, Moments
from labseq.priors import flat_prior
from labseq.rounds import Request, Rounds
from labseq.space import Array, Space

_BISECTIONS = 36
_CLEAR_FLIP = 9.0  # in ln L; a block that is truly even gets there once in 100,000 looks
_DARK = 100.0  # expected background counts, from which their like shows that there is no light


class Cycled(Model):
    """Its rounds come in cycles of `length`, each of which sums to one binomial for each block.

    The background is part of what is certified, unless `subtracts` is set.
    """

    length: int
    is_always_lit = False
    needs_exposure = True
    is_cycled = True
    companions: Sequence["Cycled"] = ()  # values of the same counts, which must be certified too

    def __init__(self, space: Space, subtracts: bool) -> None:
        self.space, self.prior, self.subtracts = space, flat_prior(space), subtracts

    def summed(self, cycle: Rounds) -> Rounds:
        raise NotImplementedError

    def blocks_of(self, sums: Rounds) -> Any:
        return np.zeros(len(sums), dtype=int)

    def time_shares(self, fit: Fit) -> Array:
        """The best dwell of each round of a cycle, in any unit."""
        return np.ones(self.length)

    def draw(self, value: float, request: Request, rate_hz: float, rng: Any) -> tuple[Any, Any]:
        """Simulate `request` at the true `value`: the setting and the counts to tell."""
        raise NotImplementedError

    def check(self, rounds: Rounds) -> None:
        """Background and dead time are welcome."""

    def signal_evidence(self, fit: Fit) -> float:
        seen, dark = float(fit.pool.totals.sum()), float(fit.pool.background.sum())
        if seen <= dark:
            return 0.0
        return seen * math.log(seen / dark) - seen + dark if dark else math.inf

    def broken(self, fit: Fit) -> str | None:
        seen, dark = fit.pool.totals.sum(), fit.pool.background.sum()
        if dark < _DARK or seen > 1.2 * dark + 3 * math.sqrt(dark):
            return None
        return (
            "The counts are no more than the accidentals and dark counts, so there are no pairs or "
            "the delay is wrong; `labseq check` tells which."
        )


class Shares(Cycled):
    """value = `offset` + Σ `slopes`[k]·p[k], with p[k] the share of block k's counts that agree.

    A setting is the number of a round in the cycle, `blocks` gives the block of each, and counts
    are (agree, disagree). `lookalikes` maps a message to the blocks that would mostly disagree if
    it were true. `usual` is a guess at every p, which only the first bets use.
    """

    def __init__(
        self,
        offset: float,
        slopes: Sequence[float],
        blocks: Sequence[int],
        bounds: tuple[float, float],
        *,
        subtracts: bool = False,
        lookalikes: Mapping[str, Sequence[bool]] | None = None,
        usual: float = 0.5,
    ) -> None:
        super().__init__(Space(*bounds), subtracts)
        self.offset, self.slopes, self.blocks = offset, np.array(slopes), np.array(blocks)
        self.length, self.lookalikes, self.usual = len(blocks), lookalikes or {}, usual

    def summed(self, cycle: Rounds) -> Rounds:
        blocks = self.blocks[cycle.settings.astype(int)]
        if not np.array_equal(blocks, self.blocks):
            raise ValueError("These rounds make no cycle; count at the settings asked, in order.")
        rows = []
        for block in range(len(self.slopes)):
            own = cycle.table[blocks == block]
            # Ports cancel only over equal dwells, so a longer one is cut down to the shortest.
            rows.append([block, *(own[:, -1].min() / own[:, -1]) @ own[:, 1:]])
        return cycle.like(np.array(rows))

    def blocks_of(self, sums: Rounds) -> Any:
        return sums.settings.astype(int)

    def tallies(self, sums: Rounds) -> Rounds:
        """One row for each block."""
        table = np.zeros((len(self.slopes), sums.table.shape[1]))
        np.add.at(table, self.blocks_of(sums), sums.table)
        return sums.like(table)

    def line(self, sums: Rounds) -> tuple[float, Array]:
        """The offset and slopes by which the value follows from the shares as counted."""
        if not self.subtracts:
            return self.offset, self.slopes
        tallies = self.tallies(sums)
        dark = tallies.background / np.maximum(tallies.totals, 1)[:, None]
        slopes = self.slopes / np.maximum(1 - dark.sum(axis=1), 0.01)
        return self.offset - float(slopes @ dark[:, 0]), slopes

    def profile(
        self, values: Array, rounds: Rounds, start: Array | None = None
    ) -> tuple[Array, Array]:
        """By bisection on the Lagrange multiplier of "the value is this"."""
        (offset, slopes), tallies = self.line(rounds), self.tallies(rounds)
        (agree, disagree), totals = tallies.counts.T, tallies.totals
        position, step = np.zeros(len(values)), 8.0
        for _ in range(_BISECTIONS):
            multiplier = np.sinh(position + 1e-12) * totals.sum()
            shares = _likeliest(agree, totals, multiplier[:, None] * slopes)
            excess = offset + shares @ slopes - values
            position, step = position + step * np.sign(excess), step / 2
        heights = (xlogy(agree, shares) + xlogy(disagree, 1 - shares)).sum(axis=1)
        return heights - multiplier * excess, np.empty((len(values), 0))

    def shares(self, sums: Rounds) -> Array:
        """Of each block, kept off 0 and 1."""
        tallies = self.tallies(sums)
        return (tallies.counts[:, 0] + 1) / (tallies.totals + 2)

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments:
        shares = self.shares(rounds)[self.blocks_of(rounds)]
        mean = rounds.totals * shares
        return Moments(rounds.counts[:, 0], mean, mean * (1 - shares))

    def time_shares(self, fit: Fit) -> Array:
        tallies, shares = self.tallies(fit.pool), self.shares(fit.pool)
        # Until a block has shown some of its rarer outcome, it is taken to be like the others.
        variances = shares * (1 - shares)
        variances = (variances * tallies.totals + 50 * variances.mean()) / (tallies.totals + 50)
        times = variances * (tallies.exposure + 1e-9) / (tallies.totals + 10)
        times = times if self.companions else np.sqrt(times)
        return np.maximum(times, 0.15 * times.max())[self.blocks]

    def broken(self, fit: Fit) -> str | None:
        tallies = self.tallies(fit.pool)
        halves = np.maximum(tallies.totals, 1)[:, None] / 2
        against = xlogy(tallies.counts, tallies.counts / halves).sum(axis=1) / fit.scale
        against *= np.sign(tallies.counts[:, 1] - tallies.counts[:, 0])
        scores = {words: against[np.array(flips)] for words, flips in self.lookalikes.items()}
        clear = {w: s.sum() for w, s in scores.items() if s.min() > 2 and s.sum() > _CLEAR_FLIP}
        return super().broken(fit) or max(clear, key=clear.__getitem__, default=None)

    def draw(self, value: float, request: Request, rate_hz: float, rng: Any) -> tuple[Any, Any]:
        share = (value - self.offset) / self.slopes.sum()
        mean = rate_hz * (request.exposure or 1.0) * np.array([share, 1 - share])
        return request.setting, rng.poisson(mean)


def _likeliest(agree: Array, totals: Array, pull: Array) -> Array:
    """The root in [0, 1] of pull·p² − (pull + totals)·p + agree, free of cancellation."""
    middle = pull + totals
    both = np.abs(middle) + np.sqrt(np.maximum(middle**2 - 4 * pull * agree, 0)) + 1e-300
    shares = np.where(middle >= 0, 2 * agree / both, both / (2 * np.abs(pull) + 1e-300))
    return shares.clip(1e-300, 1 - 1e-16)


class Odds(Cycled):
    """Two counts, of which the first is expected to be κ·r times the second, with r known.

    A summed row has r as its setting, and the value is κ itself.
    """

    length = 1

    def kappa(self, values: Any) -> Any:
        return values

    def summed(self, cycle: Rounds) -> Rounds:
        return cycle

    def profile(
        self, values: Array, rounds: Rounds, start: Array | None = None
    ) -> tuple[Array, Array]:
        first = self._first_shares(values, rounds)
        heights = np.log(first) @ rounds.counts[:, 0] + np.log1p(-first) @ rounds.counts[:, 1]
        return heights, np.empty((len(values), 0))

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments:
        first = self._first_shares(np.array([value]), rounds)[0]
        mean = rounds.totals * first
        return Moments(rounds.counts[:, 0], mean, mean * (1 - first))

    def _first_shares(self, values: Array, sums: Rounds) -> Array:
        odds = self.kappa(values)[:, None] * sums.settings
        first = odds / (1 + odds)
        if self.subtracts:
            dark = (sums.background / np.maximum(sums.totals, 1)[:, None]).clip(max=0.5)
            first = first * (1 - dark.sum(axis=1)) + dark[:, 0]
        return first.clip(1e-15, 1 - 1e-15)


class Triples(Odds):
    """A heralded g²(0). Counts are (triples, coincidences with the first detector), and the
    setting to tell is the share of the heralds that the second detector saw."""

    subject = "g2"

    def __init__(self, *, subtracts: bool = False, efficiency: float = 0.05) -> None:
        super().__init__(Space(0.0, 4.0), subtracts)
        self.efficiency = efficiency  # of each detector's arm, for simulations

    def draw(self, value: float, request: Request, rate_hz: float, rng: Any) -> tuple[Any, Any]:
        mean = rate_hz * (request.exposure or 1.0) * np.array([value * self.efficiency, 1])
        return self.efficiency, rng.poisson(mean)


class Dip(Odds):
    """The visibility 1 − κ of a dip. A cycle counts before it, twice in it and after it, so that
    a steady drift cancels. Counts are (n, 0) in the dip and (0, n) outside."""

    subject, length = "visibility", 4
    INSIDE = np.array([False, True, True, False])

    def __init__(self, *, subtracts: bool = False) -> None:
        super().__init__(Space(-1.0, 1.0), subtracts)

    def kappa(self, values: Any) -> Any:
        return 1 - values

    def summed(self, cycle: Rounds) -> Rounds:
        inside = self.INSIDE[cycle.settings.astype(int)]
        if not np.array_equal(inside, self.INSIDE):
            raise ValueError("These rounds make no cycle; count at the settings asked, in order.")
        times_s = cycle.exposure[inside].sum() / cycle.exposure[~inside].sum()
        return cycle.like(np.array([[times_s, *cycle.table[:, 1:].sum(axis=0)]]))

    def time_shares(self, fit: Fit) -> Array:
        return np.where(self.INSIDE, 1 / math.sqrt(max(self.kappa(fit.value), 0.02)), 1.0)

    def draw(self, value: float, request: Request, rate_hz: float, rng: Any) -> tuple[Any, Any]:
        shares = (self.kappa(value), 0) if self.INSIDE[request.setting] else (0, 1)
        return request.setting, rng.poisson(rate_hz * (request.exposure or 1.0) * np.array(shares))
