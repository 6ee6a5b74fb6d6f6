"""What a real plate in a real mount does that its controller cannot report."""

import math
import re
from dataclasses import dataclass

import numpy as np

from labseq.mock_instruments.keys import BadKey, quantity, switch
from labseq.mock_instruments.physics.base import Actuator

_STILL_RAD = 1e-9


@dataclass(frozen=True)
class FlawKeys:
    """Each list multiplies cos α, sin α, cos 2α, sin 2α and so on, α being the mount's reading."""

    phase_errors: str = ""  # in radians of a half-wave plate's phase: four times its angle
    imbalance_errors: str = ""  # of ln g, or of the ln of a polariser's transmission
    backlash: float = quantity(0, "rad", 0, 0.1)  # of the angle, from one side to the other
    repeatability: float = quantity(0, "rad", 0, 0.1)  # the sd of the angle of a landing
    flawless: bool = switch()  # sets all of these aside

    def harmonics(self, key: str) -> list[float]:
        words = re.findall(r"[^\s,;\[\]]+", getattr(self, key))
        try:
            numbers = list(map(float, words))
        except ValueError:
            numbers = [math.nan]
        if len(numbers) > 32 or not all(abs(number) <= 1 for number in numbers):
            raise BadKey(
                f"The mock key {key} is {getattr(self, key)!r}; "
                "give up to 32 numbers from -1 to 1.",
                key,
            )
        return [] if self.flawless else numbers

    def __post_init__(self) -> None:
        for key in ("phase_errors", "imbalance_errors"):
            self.harmonics(key)


class MountedOptic(Actuator):
    """`at` is what the encoder reads. The optic follows it exactly while readings rise."""

    def __init__(self, keys: FlawKeys, rng: np.random.Generator, turned_rad: float = 0.0) -> None:
        super().__init__()
        self._rng, self._turned_rad = rng, turned_rad  # how its errors lie to another plate's
        self._phase_errors = keys.harmonics("phase_errors")
        self._gain_errors = keys.harmonics("imbalance_errors")
        self._backlash_rad = 0.0 if keys.flawless else keys.backlash
        self._scatter_rad = 0.0 if keys.flawless else keys.repeatability
        self._play_rad = self._backlash_rad  # it was last turned the other way
        self._slip = Actuator()
        self._slip.ramp(0.0, self._play_rad)

    def ramp(self, start_s: float, value: float, duration_s: float = 0.0) -> None:
        turn_rad = value - self.at(start_s)
        super().ramp(start_s, value, duration_s)
        if abs(turn_rad) > _STILL_RAD and (self._backlash_rad or self._scatter_rad):
            if duration_s:  # or it is being put in its place
                self._play_rad = min(max(self._play_rad - turn_rad, 0.0), self._backlash_rad)
            landing_rad = self._rng.normal(0, self._scatter_rad) if self._scatter_rad else 0.0
            self._slip.ramp(start_s, self._play_rad + landing_rad, duration_s)

    def true_rad(self, time_s: float) -> float:
        """What a perfect mount would read with the optic as it really stands."""
        error_rad = self._sum(self._phase_errors, time_s) / 4
        return self.at(time_s) + self._slip.at(time_s) + error_rad

    def gain(self, time_s: float) -> float:
        """A wedge walks the beam over the detectors."""
        return math.exp(self._sum(self._gain_errors, time_s))

    def _sum(self, harmonics: list[float], time_s: float) -> float:
        angle_rad = self.at(time_s) + self._turned_rad
        return sum(
            size * (math.sin if place % 2 else math.cos)((place // 2 + 1) * angle_rad)
            for place, size in enumerate(harmonics)
        )
