"""Priors: the named ones for a purity, and the user's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labseq.space import UNIT_INTERVAL, Array, Space
from labseq.validation import unknown_name

Density = Callable[[Array], ArrayLike]
_EXCLUDED = -1e30  # the log of a zero density: finite, yet beyond what any data can outweigh


@dataclass(frozen=True)
class Prior:
    """A normalised `density` against the element d`measure`(θ), which is dθ unless given."""

    density: Density
    measure: Callable[[Array], Array] = np.asarray
    flat: bool = False

    def log_density(self, values: Array) -> Array:
        density = np.broadcast_to(np.asarray(self.density(values), dtype=float), values.shape)
        return np.log(density, out=np.full(values.shape, _EXCLUDED), where=density > 0)

    def cells(self, space: Space, count: int = 2000) -> tuple[Array, Array]:
        """The middles of equal cells across the space, and the mass of each."""
        edges = np.linspace(space.low, space.high, count + 1)
        middles = (edges[1:] + edges[:-1]) / 2
        masses = np.exp(self.log_density(middles)) * np.diff(self.measure(edges))
        return middles, masses / masses.sum()


def flat_prior(space: Space) -> Prior:
    return Prior(lambda _: 1 / space.span, flat=True)


PURITY_PRIORS = {
    "flat": flat_prior(UNIT_INTERVAL),
    "hilbert-schmidt": Prior(lambda r: 3 * r**2),
    # Against dr the Bures density has a pole at r = 1, which would win any ratio of peaks on the
    # first lucky outcome. Against the Bures length dr/√(1−r²) it is finite, with the same masses.
    "bures": Prior(lambda r: 4 * r**2 / math.pi, measure=np.arcsin),
}


def make_prior(prior: str | Density | None, space: Space) -> Prior:
    """A prior from its name, or from a vectorised density that need not be normalised."""
    if prior is None or prior == "flat":
        return flat_prior(space)
    if not callable(prior):
        named = PURITY_PRIORS if space == UNIT_INTERVAL else {"flat": flat_prior(space)}
        if prior not in named:
            raise unknown_name("prior", prior, named)
        return named[prior]

    values = np.linspace(space.low, space.high, 2**14 + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        density = np.broadcast_to(np.asarray(prior(values), dtype=float), values.shape)
    valid = np.isfinite(density) & (density >= 0)
    if not valid.all():
        bad = valid.argmin()
        raise ValueError(
            f"The prior is {density[bad]:.6g} at {values[bad]:.6g}; give a density that is "
            "finite and nowhere negative."
        )
    mass = (density[1:] + density[:-1]).mean() / 2 * space.span
    if mass == 0:
        raise ValueError(
            f"The prior has no mass between {space.low:.6g} and {space.high:.6g}; give a density "
            "that is positive somewhere in that range."
        )

    def normalised(values: Array) -> Array:
        if space.circular:
            values = (values - space.low) % space.span + space.low
        return np.asarray(prior(values), dtype=float) / mass

    return Prior(normalised)
