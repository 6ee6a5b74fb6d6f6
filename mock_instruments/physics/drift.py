"""Slow changes of an experiment, which go by its age and so carry on in a resumed run."""

from typing import Any


class Drift:
    """Follows the keys drift, jump, jump_time and brightness_drift."""

    def __init__(self, keys: Any, elapsed_s: float) -> None:
        self._keys = keys
        self._elapsed_s = elapsed_s
        self.forget()

    def forget(self) -> None:
        self._detections = self._weighted_shift_rad = 0.0

    def shift_rad(self, time_s: float) -> float:
        keys, age_s = self._keys, time_s + self._elapsed_s
        return keys.drift * age_s + (keys.jump if age_s >= keys.jump_time else 0.0)

    def brightness(self, time_s: float) -> float:
        return max(0.0, 1 + self._keys.brightness_drift * (time_s + self._elapsed_s))

    def weigh(self, shift_rad: float, detections: float) -> None:
        self._detections += detections
        self._weighted_shift_rad += detections * shift_rad

    @property
    def mean_shift_rad(self) -> float:
        """Over all detections so far. It is what a run can be expected to find."""
        if not self._detections:
            return self.shift_rad(0)
        return self._weighted_shift_rad / self._detections
