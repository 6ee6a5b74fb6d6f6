"""One spin, played a repeating pattern of light and microwaves.

The state is a Bloch vector in the frame of the carrier, with the bright level mₛ = 0 at z = 1, and
the share of the third level, which the microwaves do not reach. Every detuning that the spin takes
over many shots is played side by side, so an echo refocuses them as it does in a diamond.
"""

import bisect
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Vector = tuple[float, float, float]
Array = NDArray[np.float64]

MOST_CYCLES = 200  # to reach the steady state
SPREAD_SIGMAS = 4.5
MOST_DETUNINGS = 2000  # to either side of a line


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


class State(NamedTuple):
    """Each entry has a value for every detuning."""

    x: Array
    y: Array
    z: Array
    third: Array


@dataclass(frozen=True)
class Spin:
    contrast: float  # by which the dark levels are dimmer, as the light comes on
    polarisation: float  # that the light brings about
    pumping_s: float
    t2_star_s: float
    t2_s: float | None = None  # without it, dephasing is exponential and no echo undoes it
    stretch: float = 1.0  # the exponent of the decay with t2_s
    t1_s: float = math.inf
    drive_noise: float = 0.0  # the relative half-width of the microwaves' amplitude
    light_dephasing_hz: float = 0.0  # without it, microwaves act only in the dark
    larmor_hz: float = 0.0  # of the carbon-13 nuclei
    collapse: float = 0.0  # the echo falls to exp(-collapse) between revivals

    def glow_s(self, cycle: Sequence[Stretch], detuning_hz: float | Sequence[float]) -> list[float]:
        """Each gate's fluorescence in the steady state, as seconds of the bright level's.

        Several detunings are hyperfine lines of equal weight.
        """
        lit = [index for index, stretch in enumerate(cycle) if stretch.lit]
        if not lit:
            return [0.0, 0.0]
        spells = _spells([*cycle[lit[-1] + 1 :], *cycle[: lit[-1] + 1]])
        lines_hz = np.atleast_1d(detuning_hz)
        offsets_hz, weights = self._spread(max(map(_coherent_s, spells)))
        detunings = math.tau * np.add.outer(lines_hz, offsets_hz).ravel()
        weights = np.tile(weights, len(lines_hz)) / len(lines_hz)
        state = State(*np.zeros((4, len(detunings))))
        for _ in range(MOST_CYCLES):
            before, glow_s = state, [0.0, 0.0]
            for spell in spells:
                if not spell[0].lit:
                    state = self._in_the_dark(state, spell, detunings)
                    continue
                for stretch in spell:
                    state, shone_s = self._in_the_light(state, stretch, detunings)
                    for gate, is_open in enumerate(stretch.gates):
                        glow_s[gate] += float(weights @ shone_s) if is_open else 0.0
            if np.abs(np.subtract(state, before)).max() < 1e-5:
                break
        return glow_s

    def _spread(self, coherent_s: float) -> tuple[Array, Array]:
        """Gaussian detunings, too close together to come back into step within `coherent_s`."""
        if self.t2_s is None:
            return np.zeros(1), np.ones(1)
        sigma_hz = math.sqrt(2) / (math.tau * self.t2_star_s)
        rephasing_s = min(coherent_s, 10 * self.t2_s) + 4 * self.t2_star_s
        side = min(math.ceil(SPREAD_SIGMAS * sigma_hz * rephasing_s), MOST_DETUNINGS)
        sigmas = np.linspace(-SPREAD_SIGMAS, SPREAD_SIGMAS, 2 * side + 1)
        weights = np.exp(-(sigmas**2) / 2)
        return sigma_hz * sigmas, weights / weights.sum()

    def _in_the_light(
        self, state: State, stretch: Stretch, detunings: Array
    ) -> tuple[State, Array]:
        length_s = stretch.length_s
        kept = math.exp(-length_s / self.pumping_s)
        fading_s = self.pumping_s * (1 - kept)
        if stretch.drive and self.light_dephasing_hz:
            x, y, z, z_integral_s = self._saturate(state, stretch, detunings)
        else:
            excess = state.z - self.polarisation
            x = y = np.zeros_like(excess)
            z = self.polarisation + excess * kept
            z_integral_s = self.polarisation * length_s + excess * fading_s
        dark_s = (length_s - z_integral_s + state.third * fading_s) / 2
        return State(x, y, z, state.third * kept), length_s - self.contrast * dark_s

    def _saturate(self, state: State, stretch: Stretch, detunings: Array) -> Array:
        """Bloch's equations under light and microwaves at once: x, y, z and the integral of z."""
        a, b, pumping = stretch.drive.real, stretch.drive.imag, 1 / self.pumping_s
        dephasing = self.light_dephasing_hz + pumping / 2
        rates = np.zeros((len(detunings), 5, 5))  # among x, y, z, the mean of z, and a constant 1
        rates[:, :3, :3] = [[-dephasing, 0, b], [0, -dephasing, -a], [-b, a, -pumping]]
        rates[:, 0, 1], rates[:, 1, 0] = -detunings, detunings
        rates[:, 2, 4], rates[:, 3, 2] = pumping * self.polarisation, 1 / stretch.length_s
        start = np.stack([*state[:3], np.zeros_like(detunings), np.ones_like(detunings)])
        end = np.einsum("nij,jn->in", _exponential(rates * stretch.length_s), start)[:4]
        end[3] *= stretch.length_s
        return end

    def _in_the_dark(self, state: State, spell: Sequence[Stretch], detunings: Array) -> State:
        age_s = last_free_s = 0.0  # since the first pulse, and between the last two
        pulsed = False
        for drive, run in itertools.groupby(spell, key=lambda stretch: stretch.drive):
            length_s = sum(stretch.length_s for stretch in run)
            if drive:
                state, pulsed = self._nutate(state, drive, detunings, length_s), True
                continue
            state = self._relax(state, length_s)
            if pulsed:
                kept = self._coherence(age_s, last_free_s, length_s)
                turned = kept * (state.x + 1j * state.y) * np.exp(1j * detunings * length_s)
                state = state._replace(x=turned.real, y=turned.imag)
                age_s, last_free_s = age_s + length_s, length_s
        return state

    def _coherence(self, age_s: float, last_free_s: float, free_s: float) -> float:
        if self.t2_s is None:
            lost = free_s / self.t2_star_s
        else:
            lost = ((age_s + free_s) ** self.stretch - age_s**self.stretch) / (
                self.t2_s**self.stretch
            )
        # The nuclei end where they began only after whole turns on either side of a pulse.
        before, after = (math.sin(math.pi * self.larmor_hz * s) for s in (last_free_s, free_s))
        return math.exp(-lost - self.collapse * (before * after) ** 2)

    def _relax(self, state: State, length_s: float) -> State:
        """Each of the three levels heads for a third."""
        kept = math.exp(-length_s / self.t1_s)
        return state._replace(z=kept * state.z, third=(1 - kept) / 3 + kept * state.third)

    def _nutate(self, state: State, drive: complex, detunings: Array, length_s: float) -> State:
        x, y, z, third = state
        speed = np.hypot(abs(drive), detunings)
        a, b, c = drive.real / speed, drive.imag / speed, detunings / speed
        kept = math.exp(-self.drive_noise * abs(drive) * length_s)
        cos, sin = kept * np.cos(speed * length_s), kept * np.sin(speed * length_s)
        along = (a * x + b * y + c * z) * (1 - cos)
        return State(
            x * cos + (b * z - c * y) * sin + a * along,
            y * cos + (c * x - a * z) * sin + b * along,
            z * cos + (a * y - b * x) * sin + c * along,
            third,
        )


def _exponential(matrices: Array) -> Array:
    """Of a stack of matrices at once, which scipy would take one by one."""
    halvings = max(0, math.ceil(math.log2(np.abs(matrices).sum(axis=-1).max())) + 7)
    small, one = matrices / 2**halvings, np.eye(matrices.shape[-1])
    root = one + small @ (one + small @ (one + small @ (one + small / 4) / 3) / 2)
    return np.linalg.matrix_power(root, 2**halvings)


def _spells(cycle: Sequence[Stretch]) -> list[list[Stretch]]:
    """Unbroken runs of light, and of dark."""
    return [list(run) for _, run in itertools.groupby(cycle, key=lambda stretch: stretch.lit)]


def _coherent_s(spell: Sequence[Stretch]) -> float:
    """From the start of a dark spell's first pulse to the end of its last."""
    pulses = [index for index, stretch in enumerate(spell) if stretch.drive and not stretch.lit]
    return sum(each.length_s for each in spell[pulses[0] : pulses[-1] + 1]) if pulses else 0.0
