"""Two photons that meet on a splitter, one of them by way of a delay stage."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.keys import quantity
from labseq.mock_instruments.pairs.source import Inputs, PairSource, SourceKeys
from labseq.mock_instruments.physics.base import Actuator


@dataclass(frozen=True)
class DipKeys(SourceKeys):
    visibility: float = quantity(1, "", 0, 1)  # the overlap tr ρ₁ρ₂ with the paths equal
    reflectivity: float = quantity(0.5, "", 0, 1)
    centre: float = quantity(0, "m", -2, 2)  # the stage's reading, when it comes from below
    width: float = quantity(33e-6, "m", 1e-9, 1)  # FWHM, in travel of the stage
    backlash: float = quantity(0, "m", 0, 1e-3)


class Carriage(Actuator):
    """`at` is what the screw's encoder reads. The mirror follows it exactly while readings rise."""

    def __init__(self, backlash_m: float) -> None:
        super().__init__()
        self._backlash_m = backlash_m
        self._left_at_m = 0.0

    def ramp(self, start_s: float, value: float, duration_s: float = 0.0) -> None:
        self._left_at_m = self.true_m(start_s)
        super().ramp(start_s, value, duration_s)

    def true_m(self, time_s: float) -> float:
        reading_m = self.at(time_s)
        return min(max(self._left_at_m, reading_m), reading_m + self._backlash_m)


class HongOuMandel(PairSource):
    Keys = DipKeys
    keys: DipKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self.carriage = self.actuators["knobs.delay"] = Carriage(keys.backlash)
        self._inputs = tables["counter"]["channels"]

    @property
    def emitted_hz(self) -> float:
        """`rate` is that of the coincidences outside the dip."""
        return self.keys.rate / (math.prod(self.keys.port_efficiencies) * self._parting(0.0))

    def chances(self, time_s: float) -> dict[Inputs, float]:
        widths = (self.carriage.true_m(time_s) - self.keys.centre) / self.keys.width
        return self._detected(self.keys.visibility * 0.5 ** ((2 * widths) ** 2))

    def truth(self) -> dict[str, float]:
        inside_hz, outside_hz = (
            self.true_hz(rates, *self._inputs) + self.accidental_hz(rates, *self._inputs)
            for rates in (self.rates(self._detected(each)) for each in (self.keys.visibility, 0.0))
        )
        return {
            "hom": 1 - inside_hz / outside_hz if outside_hz else 0.0,
            "hom corrected": 1 - self._parting(self.keys.visibility) / self._parting(0.0),
        }

    def _parting(self, overlap: float) -> float:
        """The chance that the photons leave by different ports."""
        r = self.keys.reflectivity
        return r**2 + (1 - r) ** 2 - 2 * r * (1 - r) * overlap

    def _detected(self, overlap: float) -> dict[Inputs, float]:
        parting, efficiencies = self._parting(overlap), self.keys.port_efficiencies
        chances = {frozenset(self._inputs): parting * math.prod(efficiencies)}
        for number, share in zip(self._inputs, efficiencies, strict=True):
            bunched = (1 - parting) / 2 * (1 - (1 - share) ** 2)  # two photons make one click
            chances[frozenset([number])] = parting * share + bunched
        return chances
