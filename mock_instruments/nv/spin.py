"""One spin, played a repeating pattern of light and microwaves.

The state is a Bloch vector in the frame of the carrier, with the bright level mₛ = 0 at z = 1.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")
Vector = tuple[float, float, float]

MOST_CYCLES = 200  # to reach the steady state


class Trace(Generic[T]):
    """A repeating signal, from the times in ns at which it takes each value."""

    def __init__(self, values: Iterable[tuple[float, T]], period_ns: float) -> None:
        changes = [next(run) for _, run in itertools.groupby(values, key=lambda each: each[1])]
        latest = {time_ns % period_ns: value for time_ns, value in changes}
        self.times_ns = sorted(latest)
        self._values = [latest[time_ns] for time_ns in self.times_ns]

    def at(self, time_ns: float) -> T:
        return self._values[bisect.bisect_right(self.times_ns, time_ns) - 1]


@dataclass(frozen=True)
class Stretch:
    """A time during which nothing changes."""

    length_s: float
    lit: bool
    drive: complex  # the Rabi frequency in rad/s, with the microwaves' phase
    gates: tuple[bool, bool]


@dataclass(frozen=True)
class Spin:
    contrast: float  # by which the dark level is dimmer, as the light comes on
    polarisation: float  # that the light brings about
    pumping_s: float
    t2_star_s: float

    def glow_s(self, cycle: Sequence[Stretch], detuning_hz: float) -> list[float]:
        """Each gate's fluorescence in the steady state, as seconds of the bright level's."""
        state: Vector = 0.0, 0.0, 0.0
        for _ in range(MOST_CYCLES):
            before, glow_s = state, [0.0, 0.0]
            for stretch in cycle:
                if stretch.lit:
                    state, shone_s = self._pump(state, stretch.length_s)
                    for gate, is_open in enumerate(stretch.gates):
                        glow_s[gate] += is_open * shone_s
                else:
                    state = self._evolve(state, stretch, math.tau * detuning_hz)
            if math.dist(before, state) < 1e-7:
                break
        return glow_s

    def _pump(self, state: Vector, length_s: float) -> tuple[Vector, float]:
        kept, excess = math.exp(-length_s / self.pumping_s), state[2] - self.polarisation
        z_integral_s = self.polarisation * length_s + excess * self.pumping_s * (1 - kept)
        shone_s = length_s - self.contrast * (length_s - z_integral_s) / 2
        return (0.0, 0.0, self.polarisation + excess * kept), shone_s

    def _evolve(self, state: Vector, stretch: Stretch, detuning: float) -> Vector:
        """Pulses are short, so the spin dephases only between them."""
        axis = stretch.drive.real, stretch.drive.imag, detuning
        x, y, z = _rotate(state, axis, stretch.length_s)
        kept = 1.0 if stretch.drive else math.exp(-stretch.length_s / self.t2_star_s)
        return kept * x, kept * y, z


def _rotate(state: Vector, angular_velocity: Vector, time_s: float) -> Vector:
    speed = math.hypot(*angular_velocity)
    if speed == 0:
        return state
    (x, y, z), (a, b, c) = state, (each / speed for each in angular_velocity)
    cos, sin = math.cos(speed * time_s), math.sin(speed * time_s)
    along = (a * x + b * y + c * z) * (1 - cos)
    return (
        x * cos + (b * z - c * y) * sin + a * along,
        y * cos + (c * x - a * z) * sin + b * along,
        z * cos + (a * y - b * x) * sin + c * along,
    )
