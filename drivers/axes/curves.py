"""How a shifter's phase follows the level that drives it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import scipy


@dataclass(frozen=True)
class Curve:
    """A phase that is monotone between two levels."""

    phase_rad: Callable[[float], float]
    low: float
    high: float

    @property
    def span_rad(self) -> float:
        """Negative if the phase falls as the level rises."""
        return self.phase_rad(self.high) - self.phase_rad(self.low)

    def level(self, azimuth_rad: float, *, unwrapped: bool = False) -> float:
        """The lowest level that gives this phase, give or take whole turns. If it is `unwrapped`
        and within reach, the level that gives it exactly."""
        start_rad, sense = self.phase_rad(self.low), math.copysign(1, self.span_rad)
        ahead_rad = sense * (azimuth_rad - start_rad)
        if not (unwrapped and 0 <= ahead_rad <= abs(self.span_rad)):
            ahead_rad = min(ahead_rad % math.tau, abs(self.span_rad))
        return float(
            scipy.optimize.brentq(
                lambda level: sense * (self.phase_rad(level) - start_rad) - ahead_rad,
                self.low,
                self.high,
            )
        )


def power_exponent(unit: str) -> int:
    """Power goes as the square of a voltage or a current, unless the level is itself a power."""
    return 1 if unit in ("W", "mW", "uW") else 2


def interpolate(table: Sequence[tuple[float, float]]) -> Callable[[float], float]:
    """A smooth curve through (level, phase) rows, which is monotone as they must be."""
    if len(table) < 2:
        raise ValueError("the table needs two rows or more, each written [level, phase].")
    sense = table[-1][1] - table[0][1]
    for row, ((level, phase), (next_level, next_phase)) in enumerate(pairwise(table), start=2):
        if next_level <= level:
            raise ValueError(f"the table's level does not rise at row {row}; sort it by level.")
        if (next_phase - phase) * sense <= 0:
            raise ValueError(
                f"the table is not monotone at row {row} ({phase:g} rad, then {next_phase:g} rad); "
                "unwrap its phases and drop flat rows, or delete it and run labseq calibrate."
            )
    spline = scipy.interpolate.PchipInterpolator(*zip(*table, strict=True))
    return lambda level: float(spline(level))
