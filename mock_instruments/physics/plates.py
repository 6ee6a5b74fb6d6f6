"""Analysers made of turning optics."""

import math
from dataclasses import dataclass

from labseq.mock_instruments.keys import choice, quantity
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
class MountKeys(OpticsKeys):
    zero: float = quantity(0, "rad")  # the mount's reading when the optic's axis is horizontal
    zero_offset: float = quantity(0, "rad")  # added to it, unknown to the bench file
    sign: int = choice(1, {"1": 1, "-1": -1})
    angle_error: float = quantity(0, "rad", -0.1, 0.1)  # of an eccentric scale, once a turn

    def angle_rad(self, reading_rad: float) -> float:
        error_rad = self.angle_error * math.sin(reading_rad)
        return self.sign * (reading_rad + error_rad - self.zero - self.zero_offset)


@dataclass(frozen=True)
class PlateKeys(MountKeys):
    retardance: float = quantity(0.5, "waves", 0, 100)


class HalfWavePlateOptics(Optics):
    """A plate before a splitter that sends horizontal light to the "+" detector."""

    Keys = PlateKeys
    keys: PlateKeys

    def analyser(self, time_s: float) -> Vector:
        angle_rad = self.keys.angle_rad(self.actuators["axis"].at(time_s))
        return retard(HORIZONTAL, angle_rad, -self.keys.retardance)


class PolariserOptics(Optics):
    Keys = MountKeys
    keys: MountKeys

    def analyser(self, time_s: float) -> Vector:
        angle_rad = self.keys.angle_rad(self.actuators["axis"].at(time_s))
        return math.cos(2 * angle_rad), math.sin(2 * angle_rad), 0.0


@dataclass(frozen=True)
class PairKeys(OpticsKeys):
    quarter_zero: float = quantity(0, "rad")
    quarter_sign: int = choice(1, {"1": 1, "-1": -1})
    quarter_retardance: float = quantity(0.25, "waves", 0, 100)
    half_zero: float = quantity(0, "rad")
    half_sign: int = choice(1, {"1": 1, "-1": -1})
    half_retardance: float = quantity(0.5, "waves", 0, 100)


class PlatePairOptics(Optics):
    """The light meets the quarter-wave plate, the half-wave plate and the splitter in turn."""

    Keys = PairKeys
    keys: PairKeys

    def analyser(self, time_s: float) -> Vector:
        keys = self.keys
        half_rad = self.actuators["axis.half"].at(time_s) - keys.half_zero
        quarter_rad = self.actuators["axis.quarter"].at(time_s) - keys.quarter_zero
        between = retard(HORIZONTAL, keys.half_sign * half_rad, -keys.half_retardance)
        return retard(between, keys.quarter_sign * quarter_rad, -keys.quarter_retardance)
