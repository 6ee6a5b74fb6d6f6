"""The customary curves of saved sweeps, with ranges for their unknowns taken from the rows.

A saved sweep says nothing of its pulses or its read-out, so these assume less than a live run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from labseq.models import Curve
from labseq.procedures.replaying.layout import Doubt
from labseq.procedures.replaying.sinusoids import Points, best_factor
from labseq.space import Array

Bounds = tuple[float, float]
_MOST_DIPS = 4
_MOST_CANDIDATES = 2000


class Sweep(NamedTuple):
    """Rows in the order of x. All of y is above zero."""

    x: Array
    y: Array
    sigmas: Array
    bounds: Bounds | None  # of the value, if the user gave them
    exponent: float | None

    @property
    def span(self) -> float:
        return float(np.ptp(self.x))

    @property
    def step(self) -> float:
        return float(np.median(np.diff(np.unique(self.x))))

    @property
    def smooth(self) -> Array:
        return np.asarray(scipy.ndimage.gaussian_filter1d(self.y, max(len(self.y) / 150, 0.8)))

    @property
    def lowest(self) -> Bounds:
        """Where the deepest dip may lie."""
        at, reach = self.x[self.smooth.argmin()], max(3 * self.step, self.span / 40)
        return at - reach, at + reach

    @property
    def swing(self) -> Bounds:
        return -3 * float(np.ptp(self.y)), 3 * float(np.ptp(self.y))

    def curve(self, function: Callable[..., Array], bounds: Bounds, **unknown: Bounds) -> Curve:
        candidates = np.unique(self.x)
        level = 0.5 * self.y.min() + 1e-3 * self.y.max(), 1.5 * self.y.max()
        candidates = candidates[:: -(-len(candidates) // _MOST_CANDIDATES)]
        return Curve(function, self.bounds or bounds, candidates, {"level": level} | unknown)


def resonance(sweep: Sweep) -> Curve:
    """Lorentzian dips, of which the one in the range is certified."""
    smooth = sweep.smooth
    least = max(4 * float(np.median(sweep.sigmas)), 0.3 * np.ptp(smooth))
    peaks, found = scipy.signal.find_peaks(-smooth, prominence=least)
    dips = sweep.x[peaks[np.argsort(-found["prominences"])[:_MOST_DIPS]]]
    low, high = sweep.bounds or (sweep.x[0], sweep.x[-1])
    inside = (low <= dips) & (dips <= high)
    reach = np.diff(np.sort(dips)).min(initial=sweep.span) / 2
    if inside.sum() > 1:
        raise Doubt(
            f"The rows hold dips near {' and '.join(f'{d / 1e6:.5g}' for d in dips[inside])} MHz; "
            "choose one with --range.",
            [
                {"range": f"{(d - reach) / 1e6:.7g}MHz:{(d + reach) / 1e6:.7g}MHz"}
                for d in dips[inside]
            ],
        )
    own = {"depth": (1e-3, 1.0), "width": (sweep.step, sweep.span)}
    unknown, others = dict(own), range(2, 2 + (~inside).sum())
    for number, dip in zip(others, dips[~inside], strict=True):
        unknown |= {f"centre_{number}": (dip - reach / 3, dip + reach / 3)}
        unknown |= {f"{name}_{number}": bounds for name, bounds in own.items()}

    def dipped(x: Array, centre: Array, level: Array, **rest: Array) -> Array:
        total: Any = 1.0
        for at, tail in [(centre, ""), *((rest[f"centre_{n}"], f"_{n}") for n in others)]:
            total = total - rest[f"depth{tail}"] / (1 + (2 * (x - at) / rest[f"width{tail}"]) ** 2)
        return np.asarray(level * total)

    return sweep.curve(dipped, (low, high), **unknown)


def oscillation(sweep: Sweep) -> Curve:
    def damped(t: Array, hz: Array, level: Array, cos: Array, sin: Array, decay: Array) -> Array:
        return level + np.exp(-t / decay) * _wave(t, hz, cos, sin)

    bounds, decays = (0.3 / sweep.span, 0.5 / sweep.step), (sweep.span / 10, 100 * sweep.span)
    return sweep.curve(damped, bounds, cos=sweep.swing, sin=sweep.swing, decay=decays)


def decay(sweep: Sweep) -> Curve:
    """Its exponent is fitted unless it is given."""

    def falling(t: Array, time: Array, level: Array, height: Array, **fitted: Array) -> Array:
        return level + height * np.exp(-((t / time) ** fitted.get("exponent", sweep.exponent or 1)))

    exponent = {} if sweep.exponent else {"exponent": (0.5, 4.0)}
    return sweep.curve(falling, (sweep.span / 200, 5 * sweep.span), height=sweep.swing, **exponent)


def relaxation(sweep: Sweep) -> Curve:
    return decay(sweep._replace(exponent=sweep.exponent or 1))


def dephasing(sweep: Sweep) -> Curve:
    """The envelope of a Ramsey fringe, or a plain decay if the rows show no fringe."""
    power = sweep.exponent or 2
    near_hz = best_factor(sweep.x, Points(sweep.y, sweep.sigmas**-2))[0] / (2 * np.pi)
    if near_hz * sweep.span < 1.5:
        return decay(sweep._replace(exponent=power))

    def fading(t: Array, time: Array, level: Array, cos: Array, sin: Array, hz: Array) -> Array:
        return level + np.exp(-((t / time) ** power)) * _wave(t, hz, cos, sin)

    bounds, near = (
        (sweep.span / 50, 5 * sweep.span),
        (near_hz - 1 / sweep.span, near_hz + 1 / sweep.span),
    )
    return sweep.curve(fading, bounds, cos=sweep.swing, sin=sweep.swing, hz=near)


def hom(sweep: Sweep) -> Curve:
    def gaussian(x: Array, visibility: Array, level: Array, centre: Array, width: Array) -> Array:
        return level * (1 - visibility * 16 ** -(((x - centre) / width) ** 2))

    return sweep.curve(gaussian, (0, 1.1), centre=sweep.lowest, width=(sweep.step, sweep.span))


def g2(sweep: Sweep) -> Curve:
    """An emitter with a shelving level, which gives the dip shoulders."""

    def three_levels(
        x: Array, g: Array, level: Array, centre: Array, rise: Array, bunching: Array, fall: Array
    ) -> Array:
        lag = np.abs(x - centre)
        dip = (1 + bunching) * np.exp(-lag / rise) - bunching * np.exp(-lag / (rise + fall))
        return np.asarray(level * (1 - (1 - g) * dip))

    times = {"rise": (sweep.step / 2, sweep.span / 4), "fall": (sweep.step, 2 * sweep.span)}
    return sweep.curve(three_levels, (-0.2, 1.5), centre=sweep.lowest, bunching=(0, 5), **times)


def _wave(t: Array, hz: Array, cos: Array, sin: Array) -> Array:
    return cos * np.cos(2 * np.pi * hz * t) + sin * np.sin(2 * np.pi * hz * t)


# For each quantity: its curve, the SI unit of its settings if that matters, and its name in words.
SHAPES: dict[str, tuple[Callable[[Sweep], Curve], str, str]] = {
    "resonance": (resonance, "Hz", "Lorentzian dips"),
    "rabi": (oscillation, "s", "a cosine that fades exponentially"),
    "detuning": (oscillation, "s", "one fading cosine, which cannot tell the sign"),
    "t2-star": (dephasing, "s", "a fringe under exp(-(t/T)^n), with n = 2 unless given"),
    "t2": (decay, "s", "exp(-(t/T)^n), in the file's own time, be that tau or twice tau"),
    "t1": (relaxation, "s", "exp(-(t/T)^n), with n = 1 unless given"),
    "hom": (hom, "", "a Gaussian dip"),
    "g2": (g2, "", "a three-level emitter, with no correction for background or jitter"),
}
