"""Where a parameter lives: an interval or a circle."""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Values = TypeVar("Values", float, Array)


@dataclass(frozen=True)
class Space:
    low: float
    high: float
    circular: bool = False

    @property
    def span(self) -> float:
        return self.high - self.low

    def offset(self, value: Values, origin: float) -> Values:
        """The signed way from `origin` to `value`, the short way round on a circle."""
        if not self.circular:
            return value - origin
        return (value - origin + self.span / 2) % self.span - self.span / 2

    def wrap(self, value: float) -> float:
        """The same point within [low, high) on a circle, the nearest point on an interval."""
        if not self.circular:
            return min(max(value, self.low), self.high)
        # The first remainder of a tiny negative number rounds up to the span itself.
        return (value - self.low) % self.span % self.span + self.low

    def holds(self, values: Array, slack: float = 0.0) -> Mask:
        return self.circular | ((values >= self.low - slack) & (values <= self.high + slack))


CIRCLE = Space(0.0, math.tau, circular=True)
UNIT_INTERVAL = Space(0.0, 1.0)


def safe_log(probabilities: Array) -> Array:
    """A logarithm that stays finite at zero, so that zero counts times it is zero."""
    return np.log(np.maximum(probabilities, 1e-300))
