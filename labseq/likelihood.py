"""The profile log-likelihood, sampled on nested uniform grids."""

from dataclasses import dataclass, field

import numpy as np

from labseq.models import Model
from labseq.rounds import History, Rounds
from labseq.space import Array

ZOOM = 16  # cells of a grid in each cell of its parent
MARGIN = 2  # parent cells that a grid covers on either side of its centre
_KEPT_GRIDS = 64
_FEW_SETTINGS = 1024
_MAX_ELEMENTS = 2**18  # of one [value, row] array


@dataclass
class Grid:
    """Nodes `first`, `first` + 1, … of the lattice at one level of zoom."""

    level: int
    first: int
    step: float
    values: Array
    log_likelihood: Array = field(init=False)
    nuisance: Array = field(init=False)
    rounds_seen: int = -1

    def nuisance_at(self, values: Array) -> Array:
        """Interpolated, as [value, parameter]."""
        found = np.empty((len(values), self.nuisance.shape[1]))
        for column, fitted in enumerate(self.nuisance.T):
            found[:, column] = np.interp(values, self.values, fitted)
        return found


class Likelihood:
    """Grids are kept between rounds. Without nuisance parameters a new round is simply added to
    them, so that a step costs the same however long the run."""

    def __init__(self, model: Model, history: History) -> None:
        self.model = model
        self._history = history
        self._grids: dict[tuple[int, int], Grid] = {}
        self._distinct = self._pool = history.rounds
        self._rounds_pooled = 0

    @property
    def sums(self) -> Rounds:
        """The rows that are evidence: the rounds, or one for each block of each cycle."""
        return self._history.rounds

    @property
    def pool(self) -> Rounds:
        rounds = self._history.rounds
        if self._rounds_pooled != len(rounds):
            # While settings repeat, the new rounds need only be added to the old sums.
            if len(self._distinct) <= _FEW_SETTINGS:
                table = np.vstack([self._distinct.table, rounds.table[self._rounds_pooled :]])
                # The first rows of a long file may show that there is no need to sort the rest.
                self._distinct = rounds.like(table[: 2 * _FEW_SETTINGS]).pooled
                if len(self._distinct) <= _FEW_SETTINGS < len(table) / 2:
                    self._distinct = rounds.like(table).pooled
            few = len(self._distinct) <= _FEW_SETTINGS
            self._pool = self._distinct if few else self.model.pool(rounds)
            self._rounds_pooled = len(rounds)
        return self._pool

    def admit(self, rounds: Rounds) -> None:
        """Hear of new rounds before the history does, or refuse them."""

    def exact(self, values: Array, start: Array | None = None) -> tuple[Array, Array]:
        """The log-likelihood and the nuisance parameters at any values, fitted from `start`."""
        return self._profile(values, self.pool, start)

    def averaging_penalty(self, values: Array) -> Array:
        """ln(the likelihood averaged over the nuisance parameters ÷ its maximum over them)."""
        return self.model.log_averaged(values, self.pool) - self.exact(values)[0]

    def root(self) -> Grid:
        """The whole space. On a circle it overlaps itself, so that every node has neighbours."""
        overlap = MARGIN if self.model.space.circular else 0
        return self._grid(0, -overlap, self.model.resolution + overlap, None)

    def zoom(self, parent: Grid, node: int) -> Grid:
        """A finer grid round one node of `parent`."""
        level, centre = parent.level + 1, (parent.first + node) * ZOOM
        first, last = centre - MARGIN * ZOOM, centre + MARGIN * ZOOM
        if not self.model.space.circular:
            first, last = max(first, 0), min(last, self.model.resolution * ZOOM**level)
        return self._grid(level, first, last, parent)

    def _grid(self, level: int, first: int, last: int, parent: Grid | None) -> Grid:
        key, space = (level, first + last), self.model.space
        grid = self._grids.pop(key, None)
        if grid is None:
            step = space.span / (self.model.resolution * ZOOM**level)
            values = space.low + np.arange(first, last + 1) * step
            grid = Grid(
                level, first, step, values if space.circular else values.clip(max=space.high)
            )
        rounds = self._history.rounds
        if grid.rounds_seen != len(rounds):
            additive = not (self.model.nuisances or self.model.is_cycled or self._history.corrected)
            if additive and grid.rounds_seen >= 0:
                added = self._profile(grid.values, rounds[grid.rounds_seen :].pooled, None)[0]
                grid.log_likelihood = grid.log_likelihood + added
            else:
                start = parent.nuisance_at(grid.values) if parent else None
                grid.log_likelihood, grid.nuisance = self.exact(grid.values, start)
            grid.rounds_seen = len(rounds)
        self._grids[key] = grid
        if len(self._grids) > _KEPT_GRIDS:
            del self._grids[next(iter(self._grids))]
        return grid

    def _profile(self, values: Array, rounds: Rounds, start: Array | None) -> tuple[Array, Array]:
        chunk = max(_MAX_ELEMENTS // (len(rounds) * rounds.outcomes + 1), 1)
        if len(values) <= chunk:
            return self.model.profile(values, rounds, start)
        parts = [
            self.model.profile(
                values[i : i + chunk], rounds, None if start is None else start[i : i + chunk]
            )
            for i in range(0, len(values), chunk)
        ]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])
