"""A model from the user's own function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labseq.models.base import Model
from labseq.priors import Density, make_prior
from labseq.rounds import Rounds
from labseq.space import Array, Space
from labseq.validation import checked_probabilities, finite, whole


class CustomModel(Model):
    """`probabilities(values, setting)` takes an array of parameter values and one setting. It
    returns one array an outcome, as a tuple, or one array with the outcomes on its last axis.

    `bounds` is the parameter's range, and `settings` are the candidates for a policy. Raise
    `resolution` if the probabilities swing more than a few hundred times across the range.
    """

    def __init__(
        self,
        probabilities: Callable[[Array, float], Any],
        bounds: tuple[float, float],
        settings: ArrayLike,
        prior: Density | None = None,
        *,
        circular: bool = False,
        resolution: int = 2048,
    ) -> None:
        low, high = finite("bounds", bounds, 2).tolist()
        if low >= high:
            raise ValueError(f"The bounds are {bounds!r}; give (low, high) with low below high.")
        if not np.size(settings):
            raise ValueError("There are no candidate settings; give at least one.")
        self.space = Space(low, high, circular)
        self.prior = make_prior(prior, self.space)
        self.resolution = whole("resolution", resolution, 16)
        self.settings = finite("settings", settings, np.size(settings))
        self._function = probabilities
        self._grid = np.linspace(low, high, self.resolution + 1)
        self.outcomes = self._checked(float(self.settings[0])).shape[1]
        for setting in self.settings.tolist():
            self._checked(setting)

    def probabilities(self, values: Array, settings: Array) -> Array:
        if self.space.circular:
            values = (values - self.space.low) % self.space.span + self.space.low
        table = np.empty((len(values), len(settings), self.outcomes))
        for column, setting in enumerate(settings.tolist()):
            table[:, column] = self._call(values, setting)
        return np.clip(table, 0, 1)

    def check(self, rounds: Rounds) -> None:
        super().check(rounds)
        allowed = self.prior.log_density(self._grid) > -1e3
        pooled = rounds.pooled
        for setting, counts in zip(pooled.settings.tolist(), pooled.counts, strict=True):
            impossible = (counts > 0) & ~self._checked(setting)[allowed].any(axis=0)
            if impossible.any():
                raise ValueError(
                    f"Outcome {impossible.argmax()} (from 0) is impossible at setting "
                    f"{setting:.6g} under every parameter value; check the order of the counts, "
                    "or give the model a background."
                )

    def _checked(self, setting: float) -> Array:
        return checked_probabilities(self._call(self._grid, setting), f"at setting {setting:.6g}")

    def _call(self, values: Array, setting: float) -> Array:
        returned = self._function(values, setting)
        if isinstance(returned, tuple | list):
            returned = np.stack(np.broadcast_arrays(values, *returned)[1:], axis=-1)
        table = np.asarray(returned, dtype=float)
        if table.ndim != 2 or len(table) != len(values):
            raise ValueError(
                f"The model gave probabilities of shape {table.shape} for {len(values)} values; "
                "return one array for each outcome, such as (p, 1 - p)."
            )
        return table
