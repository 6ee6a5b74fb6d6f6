"""Analysers made of turning optics."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.keys import plus_or_minus, quantity
from labseq.mock_instruments.physics.mounts import FlawKeys, MountedOptic
from labseq.mock_instruments.physics.optics import Optics, OpticsKeys, Vector

HORIZONTAL: Vector = (1.0, 0.0, 0.0)


def retard(state: Vector, angle_rad: float, waves: float) -> Vector:
    """A retarder turns the sphere about its fast axis. Negative `waves` trace light backwards."""
    ax, ay = math.cos(2 * angle_rad), math.sin(2 * angle_rad)
    cos, sin = math.cos(math.tau * waves), math.sin(math.tau * waves)
    x, y, z = state
    along = (ax * x + ay * y) * (1 - cos)
    return (
        x * cos + ay * z * sin + ax * along,
        y * cos - ax * z * sin + ay * along,
        z * cos + (ax * y - ay * x) * sin,
    )


@dataclass(frozen=True)
class MountKeys(FlawKeys, OpticsKeys):
    zero: float = quantity(0, "rad")  # the mount's reading when the optic's axis is horizontal
    zero_offset: float = quantity(0, "rad")  # added to it, unknown to the bench file
    sign: int = plus_or_minus()
    angle_error: float = quantity(0, "rad", -0.1, 0.1)  # of an eccentric scale, once a turn

    def angle_rad(self, reading_rad: float) -> float:
        error_rad = self.angle_error * math.sin(reading_rad)
        return self.sign * (reading_rad + error_rad - self.zero - self.zero_offset)


@dataclass(frozen=True)
class PlateKeys(MountKeys):
    retardance: float = quantity(0.5, "waves", 0, 100)


class TurningOptics(Optics):
    mount_names: tuple[str, ...] = ("axis",)

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self.mounts = [MountedOptic(keys, rng, place) for place in range(len(self.mount_names))]
        self.actuators.update(zip(self.mount_names, self.mounts, strict=True))

    def plus_gain(self, time_s: float) -> float:
        return super().plus_gain(time_s) * math.prod(mount.gain(time_s) for mount in self.mounts)


class HalfWavePlateOptics(TurningOptics):
    """A plate before a splitter that sends horizontal light to the "+" detector."""

    Keys = PlateKeys
    keys: PlateKeys

    def analyser(self, time_s: float) -> Vector:
        angle_rad = self.keys.angle_rad(self.mounts[0].true_rad(time_s))
        return retard(HORIZONTAL, angle_rad, -self.keys.retardance)


class PolariserOptics(TurningOptics):
    Keys = MountKeys
    keys: MountKeys

    def analyser(self, time_s: float) -> Vector:
        angle_rad = self.keys.angle_rad(self.mounts[0].true_rad(time_s))
        return math.cos(2 * angle_rad), math.sin(2 * angle_rad), 0.0


@dataclass(frozen=True)
class PairKeys(FlawKeys, OpticsKeys):
    quarter_zero: float = quantity(0, "rad")
    quarter_sign: int = plus_or_minus()
    quarter_retardance: float = quantity(0.25, "waves", 0, 100)
    half_zero: float = quantity(0, "rad")
    half_sign: int = plus_or_minus()
    half_retardance: float = quantity(0.5, "waves", 0, 100)


class PlatePairOptics(TurningOptics):
    """The light meets the quarter-wave plate, the half-wave plate and the splitter in turn."""

    Keys = PairKeys
    keys: PairKeys
    mount_names = ("axis.half", "axis.quarter")

    def analyser(self, time_s: float) -> Vector:
        keys = self.keys
        half_rad = self.mounts[0].true_rad(time_s) - keys.half_zero
        quarter_rad = self.mounts[1].true_rad(time_s) - keys.quarter_zero
        between = retard(HORIZONTAL, keys.half_sign * half_rad, -keys.half_retardance)
        return retard(between, keys.quarter_sign * quarter_rad, -keys.quarter_retardance)
