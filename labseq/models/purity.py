"""The length r of a qubit's Bloch vector, along a known direction or one still to be found."""

import math
from typing import Any, Literal

import numpy as np

from labseq.models.base import Nuisance
from labseq.models.two_port import TwoPortModel
from labseq.priors import Density, make_prior
from labseq.rounds import Rounds
from labseq.space import CIRCLE, UNIT_INTERVAL, Array
from labseq.validation import between, unknown_name

_AZIMUTH = Nuisance("azimuth", 0.0, math.tau, wraps=True)
_POLAR = Nuisance("polar", 0.0, math.tau, wraps=True)
_ANGLES = {"known": (), "plane": (_AZIMUTH,), "sphere": (_AZIMUTH, _POLAR)}


class Purity(TwoPortModel):
    """A contrast c = visibility·r·cos(angle between analyser and Bloch vector).

    With `direction="known"` the setting is that angle: 0 along the vector and π against it. With
    "plane" it is the analyser's azimuth, with "sphere" its (azimuth, polar), and the vector's
    direction is fitted at every r, so that its error widens the test and does not bias it.
    `visibility` is the analyser's own contrast, which is divided out.
    """

    space = UNIT_INTERVAL

    def __init__(
        self,
        prior: str | Density = "flat",
        imbalance: float | None = None,
        *,
        direction: Literal["known", "plane", "sphere"] = "known",
        visibility: float = 1.0,
    ) -> None:
        if direction not in _ANGLES:
            raise unknown_name("direction", direction, _ANGLES)
        self.direction = direction
        self.setting_size = 2 if direction == "sphere" else 1
        self.visibility = between("visibility", visibility, 0, 1, or_high=True)
        self.prior = make_prior(prior, UNIT_INTERVAL)
        super().__init__(imbalance, _ANGLES[direction])

    def contrast(
        self, values: Array, nuisance: Array, settings: Array
    ) -> tuple[Array, list[Array]]:
        length = self.visibility * values[:, None]
        if self.direction == "known":
            return length * np.cos(settings), []
        if self.direction == "plane":
            turn = nuisance[:, :1] - settings
            return length * np.cos(turn), [-length * np.sin(turn)]
        turn, polar = nuisance[:, :1] - settings[:, 0], nuisance[:, 1:2]
        across, up = length * np.sin(settings[:, 1]), length * np.cos(settings[:, 1])
        toward = across * np.cos(turn)
        slopes = [
            -np.sin(polar) * across * np.sin(turn),
            np.cos(polar) * toward - np.sin(polar) * up,
        ]
        return np.clip(np.sin(polar) * toward + np.cos(polar) * up, -1, 1), slopes

    def axes(self, settings: Array) -> Array:
        """The analyser's unit vector for each setting, as [setting, xyz]."""
        if self.direction == "sphere":
            return unit_vector(settings[:, 0], settings[:, 1])
        return unit_vector(settings, np.full(len(settings), math.pi / 2))

    def first_guess(self, values: Array, rounds: Rounds) -> dict[str, Array | float]:
        if self.direction == "known":
            return {"log_imbalance": 0.0}
        design = np.column_stack([self.axes(rounds.settings), np.ones(len(rounds))])
        normal = design.T * rounds.totals @ design + np.eye(4)
        x, y, z, _ = np.linalg.solve(normal, design.T @ (rounds.counts @ [1, -1]))
        azimuth, polar = angles_of(np.array([x, y, z]))
        return {"azimuth": azimuth, "polar": polar, "log_imbalance": 0.0}

    def bloch_axis(self, nuisance: Array) -> Array:
        """The unit vector along the Bloch vector, in the frame of `axes`."""
        fitted = nuisance[None, : len(_ANGLES[self.direction])]
        settings = fitted if self.direction == "sphere" else fitted.sum(axis=1)
        return self.axes(settings)[0]

    def first_position(self, value: float, nuisance: Array) -> float:
        return angles_of(self.bloch_axis(nuisance))[0]

    def worth(self, value: float, nuisance: Array, settings: Array) -> Array:
        return (self.axes(settings) @ self.bloch_axis(nuisance)) ** 2

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        known = self.direction == "known"
        return {
            **super().describe(value, nuisance),
            "visibility": self.visibility,
            "trace_rho_squared": (1 + value**2) / 2,
            "direction": None if known else angles_of(self.bloch_axis(nuisance)),
        }


def unit_vector(azimuth: Array, polar: Array) -> Array:
    across = np.sin(polar)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(polar)], axis=-1)


def angles_of(vector: Array) -> tuple[float, float]:
    """(azimuth, polar) in radians."""
    x, y, z = vector.tolist()
    return CIRCLE.wrap(math.atan2(y, x)), math.atan2(math.hypot(x, y), z)
