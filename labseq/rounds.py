"""What is asked of a bench, and the table of what it answered."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from labseq.space import Array


@dataclass(frozen=True)
class Request:
    """The next round: count about `detections` outcomes at `setting`."""

    setting: Any  # a number; (azimuth, polar) for a direction on the sphere
    detections: int = 1
    exposure: float | None = None  # for a curve: the seconds to count for


@dataclass(frozen=True, eq=False)
class Rounds:
    """Rounds in the order told, one a row. All columns but the setting add up when pooled."""

    table: Array
    outcomes: int
    setting_size: int = 1

    @classmethod
    def of(
        cls,
        settings: Array,
        counts: Array,
        background: ArrayLike = 0.0,
        live_fraction: ArrayLike = 1.0,
        exposure: ArrayLike = 1.0,
    ) -> Self:
        """From `settings` and `counts`, each with one row a round."""
        size, outcomes = settings.shape[1], counts.shape[1]
        table = np.empty((len(counts), size + 3 * outcomes + 1))
        table[:, :size] = settings
        table[:, size : size + outcomes] = counts
        table[:, size + outcomes : size + 2 * outcomes] = background
        table[:, size + 2 * outcomes : -1] = counts / np.asarray(live_fraction) - counts
        table[:, -1] = exposure
        return cls(table, outcomes, size)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice) -> "Rounds":
        return self.like(self.table[rows])

    def like(self, table: Array) -> "Rounds":
        return Rounds(table, self.outcomes, self.setting_size)

    @property
    def settings(self) -> Array:
        """One number a round, or one row a round where a setting has several."""
        return self.table[:, 0] if self.setting_size == 1 else self.table[:, : self.setting_size]

    @property
    def counts(self) -> Array:
        return self._per_outcome(0)

    @property
    def background(self) -> Array:
        """Expected dark and accidental counts."""
        return self._per_outcome(1)

    @property
    def missed(self) -> Array:
        """Expected counts lost to dead time."""
        return self._per_outcome(2)

    @cached_property
    def live_fractions(self) -> Array:
        return (self.counts + 1e-12) / (self.counts + self.missed + 1e-12)

    @property
    def exposure(self) -> Array:
        return self.table[:, -1]

    @cached_property
    def totals(self) -> Array:
        return self.counts.sum(axis=1)

    @cached_property
    def corrected(self) -> bool:
        """Whether any background or dead time was declared."""
        return bool(self.table[:, self.setting_size + self.outcomes : -1].any())

    @cached_property
    def pooled(self) -> "Rounds":
        """One row for each distinct setting."""
        if len(self) < 2:
            return self
        size = self.setting_size
        table = self.table[np.lexsort(self.table[:, :size].T)]
        changes = (table[1:, :size] != table[:-1, :size]).any(axis=1)
        firsts = np.flatnonzero(np.concatenate([[True], changes]))
        sums = np.add.reduceat(table, firsts)
        sums[:, :size] = table[firsts, :size]
        return self.like(sums)

    def _per_outcome(self, block: int) -> Array:
        first = self.setting_size + block * self.outcomes
        return self.table[:, first : first + self.outcomes]


class History:
    """A growing table of rounds with running totals, where a new round costs the same at any
    length."""

    def __init__(self, outcomes: int, setting_size: int) -> None:
        self.rounds = Rounds.of(np.empty((0, setting_size)), np.empty((0, outcomes)))
        self.detections = 0
        self.empty_streak = 0
        self.corrected = False
        self._buffer = self.rounds.table

    def extend(self, new: Rounds) -> None:
        start, stop = len(self.rounds), len(self.rounds) + len(new)
        if stop > len(self._buffer):
            spare = np.empty((stop + 16, self._buffer.shape[1]))
            self._buffer = np.concatenate([self.rounds.table, spare])
        self._buffer[start:stop] = new.table
        self.rounds = new.like(self._buffer[:stop])
        self.corrected |= new.corrected
        counted = new.totals.nonzero()[0]
        self.detections += int(new.totals.sum())
        self.empty_streak = (
            len(new) - 1 - counted[-1] if len(counted) else self.empty_streak + len(new)
        )

    @property
    def moves(self) -> int:
        """The first setting counts as one."""
        settings = self.rounds.table[:, : self.rounds.setting_size]
        return int((settings[1:] != settings[:-1]).any(axis=1).sum()) + bool(len(settings))
