"""The centre's drift out of the focus, and the stage that brings it back."""

import bisect
import math

from labseq.mock_instruments.physics.base import REMEMBERED


class Focus:
    """The centre leaves a Gaussian spot at a steady pace. A run starts in focus."""

    def __init__(self, drift_s: float, search_s: float) -> None:
        self._drift_s, self.search_s = drift_s, search_s
        self.centred_s = [0.0]

    @property
    def has_stage(self) -> bool:
        return self.search_s > 0

    def share(self, time_s: float) -> float:
        """Of the centre's light that reaches the detector. The background does not change."""
        latest = max(bisect.bisect_right(self.centred_s, time_s) - 1, 0)
        return math.exp(-(((time_s - self.centred_s[latest]) / self._drift_s) ** 2))

    def centre(self, time_s: float) -> None:
        self.centred_s = [*self.centred_s[-REMEMBERED:], time_s]
