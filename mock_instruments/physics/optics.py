"""A photon source, an analyser and two detectors.

States are Stokes vectors (H/V, diagonal, circular), so the equator holds the linear polarisations.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.keys import choice, quantity, switch
from labseq.mock_instruments.physics.base import Exposure, Physics
from labseq.mock_instruments.physics.drift import Drift
from labseq.mock_instruments.physics.noise import Wander, clicks

Vector = tuple[float, float, float]

SLICES = 32  # of a count during which something changes


@dataclass(frozen=True)
class OpticsKeys:
    phase: float = quantity(0, "rad")
    purity: float = quantity(1, "", 0, 1)
    polar: float = quantity(math.pi / 2, "rad", 0, math.pi)
    visibility: float = quantity(1, "", 0, 1)
    imbalance: float = quantity(1, "", 1e-3, 1e3)
    imbalance_drift: float = quantity(0, "1/s", -1, 1)  # of the plus port's efficiency
    rate: float = quantity(5000, "Hz", 0, 1e10)
    dark_plus: float = quantity(0, "Hz", 0, 1e10)
    dark_minus: float = quantity(0, "Hz", 0, 1e10)
    dead_time: float = quantity(0, "s", 0, 1)
    flicker: float = quantity(0, "", 0, 10)
    flicker_time: float = quantity(0.05, "s", 1e-9)
    source_noise: float = quantity(0, "", 0, 10)
    source_noise_time: float = quantity(5, "s", 1e-9)
    brightness_drift: float = quantity(0, "1/s", -100, 100)
    drift: float = quantity(0, "rad/s")
    jump: float = quantity(0, "rad")
    jump_time: float = quantity(1.5, "s", 0)
    blocked: bool = switch()
    dead_detector: str = choice("none", ("none", "plus", "minus"))
    herald_efficiency: float = quantity(0.2, "", 1e-6, 1)
    signal_efficiency: float = quantity(0.2, "", 1e-6, 1)
    coincidence_window: float = quantity(2e-9, "s", 0, 1e-3)


@dataclass
class _Light:
    """What reached one detector during a count, on average."""

    signal: float = 0.0
    dark: float = 0.0
    arrivals: float = 0.0  # those lost to dead time included

    def draw(self, mean: float, rng: np.random.Generator) -> int:
        live = (self.signal + self.dark) / self.arrivals if self.arrivals else 1.0
        return clicks(mean, live, rng)


class Optics(Physics):
    """A subclass supplies the analyser."""

    Keys = OpticsKeys
    keys: OpticsKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self._flicker = Wander(keys.flicker, keys.flicker_time, rng)
        self._source_noise = Wander(keys.source_noise, keys.source_noise_time, rng)
        self._drift = Drift(keys, elapsed_s)
        self._silent_ports = {keys.dead_detector}
        if tables["counter"]["detectors"] == 1:
            self._silent_ports.add("minus")

    @abstractmethod
    def analyser(self, time_s: float) -> Vector:
        """The state that the optics, as they stand, send wholly to the "+" detector."""

    def plus_gain(self, time_s: float) -> float:
        """The plus port's efficiency, relative to what `imbalance` says."""
        return max(0.0, 1 + self.keys.imbalance_drift * (time_s + self.elapsed_s))

    def begin_run(self) -> None:
        self._drift.forget()

    def truth(self) -> dict[str, float]:
        keys = self.keys
        phase_rad = keys.phase + self._drift.mean_shift_rad
        return {
            "phase": phase_rad % math.tau % math.tau,  # -1e-17 % tau is tau
            "purity": keys.purity,
            "polar": keys.polar,
            "visibility": keys.visibility,
            "imbalance": keys.imbalance,
        }

    def count(self, start_s: float, dwell_s: float, only: int | None = None) -> Exposure:
        """Count both detectors, or `only` 0 or 1. Call it once the dwell is over."""
        (plus, minus), _, direction = self._expose(start_s, dwell_s, 1.0)
        counts = (
            0 if only == 1 else plus.draw(plus.signal + plus.dark, self.rng),
            0 if only == 0 else minus.draw(minus.signal + minus.dark, self.rng),
        )
        self.log.append(Exposure(start_s, dwell_s, *direction, counts))
        return self.log[-1]

    def count_heralded(self, start_s: float, dwell_s: float, window_s: float = 0.0) -> Exposure:
        """Count coincidences with a herald, `rate` being that of true pairs.

        `window_s` is the full width, for a counter on which it can be set.
        """
        keys = self.keys
        ports, emitted, direction = self._expose(start_s, dwell_s, 1 / keys.herald_efficiency)
        mean_heralds = emitted / keys.signal_efficiency
        by_chance = mean_heralds * (window_s or keys.coincidence_window) / dwell_s
        counts, singles, lone_heralds = [], [], mean_heralds
        for port in ports:
            mean_singles = port.signal + port.dark
            mean_pairs = port.signal * keys.herald_efficiency + mean_singles * by_chance
            lone_heralds -= mean_pairs
            singles.append(port.draw(mean_singles, self.rng))
            share = min(1.0, mean_pairs / mean_singles) if mean_singles else 0.0
            counts.append(int(self.rng.binomial(singles[-1], share)))
        heralds = sum(counts) + int(self.rng.poisson(max(0.0, lone_heralds)))
        pairs = (counts[0], counts[1]), (singles[0], singles[1])
        self.log.append(Exposure(start_s, dwell_s, *direction, *pairs, heralds))
        return self.log[-1]

    def _expose(
        self, start_s: float, dwell_s: float, gain: float
    ) -> tuple[tuple[_Light, _Light], float, tuple[float, float]]:
        """Integrate the light on each port, the source's output and the analyser's direction."""
        keys = self.keys
        slices = 1 if self.is_steady(start_s, start_s + dwell_s) else SLICES
        step_s = dwell_s / slices
        ports = _Light(), _Light()
        emitted = x = y = z = 0.0
        for index in range(slices):
            time_s = start_s + (index + 0.5) * step_s
            axis, shift_rad = self.analyser(time_s), self._drift.shift_rad(time_s)
            x, y, z = x + axis[0], y + axis[1], z + axis[2]
            rate_hz = keys.rate * self._brightness(time_s)
            emitted += rate_hz * step_s
            rates_hz = self._port_rates_hz(gain * rate_hz, axis, keys.phase + shift_rad, time_s)
            for port, (signal_hz, dark_hz) in zip(ports, rates_hz, strict=True):
                live_s = step_s / (1 + (signal_hz + dark_hz) * keys.dead_time)
                port.signal += signal_hz * live_s
                port.dark += dark_hz * live_s
                port.arrivals += (signal_hz + dark_hz) * step_s
                self._drift.weigh(shift_rad, signal_hz * live_s)
        return ports, emitted, (math.atan2(y, x) % math.tau, math.atan2(math.hypot(x, y), z))

    def is_steady(self, start_s: float, end_s: float) -> bool:
        keys = self.keys
        return (
            not (keys.flicker or keys.source_noise or keys.brightness_drift or keys.drift)
            and self._drift.shift_rad(start_s) == self._drift.shift_rad(end_s)
            and all(actuator.is_still(start_s, end_s) for actuator in self.actuators.values())
        )

    def _brightness(self, time_s: float) -> float:
        trend = self._drift.brightness(time_s)
        return trend * self._flicker.at(time_s) * self._source_noise.at(time_s)

    def _port_rates_hz(
        self, rate_hz: float, axis: Vector, phase_rad: float, time_s: float
    ) -> list[tuple[float, float]]:
        """Signal and dark rate of each detector."""
        keys = self.keys
        in_plane = axis[0] * math.cos(phase_rad) + axis[1] * math.sin(phase_rad)
        overlap = in_plane * math.sin(keys.polar) + axis[2] * math.cos(keys.polar)
        contrast = max(-1.0, min(1.0, keys.visibility * keys.purity * overlap))
        light_hz = 0.0 if keys.blocked else rate_hz / (1 + keys.imbalance)
        rates_hz = {
            "plus": (
                light_hz * keys.imbalance * self.plus_gain(time_s) * (1 + contrast),
                keys.dark_plus,
            ),
            "minus": (light_hz * (1 - contrast), keys.dark_minus),
        }
        return [(0.0, 0.0) if port in self._silent_ports else rates_hz[port] for port in rates_hz]
