"""An interferometer or a polarisation analyser whose phase is set electrically."""

import bisect
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.keys import choice, plus_or_minus, quantity
from labseq.mock_instruments.physics.base import REMEMBERED, Actuator
from labseq.mock_instruments.physics.optics import Optics, OpticsKeys, Vector

PLAY_ELEMENTS = 32


@dataclass(frozen=True)
class ShifterKeys(OpticsKeys):
    shifter: str = choice("piezo", ("piezo", "heater", "liquid-crystal"))
    offset: float = quantity(0, "rad")
    zero_offset: float = quantity(0, "rad")  # added to it, unknown to the bench file
    sign: int = plus_or_minus()
    scale_error: float = quantity(0, "", -0.5, 0.5)  # of every shift, unknown to the bench file
    rise_time: float = quantity(1e-3, "s", 1e-9)  # time constants, as the drive rises and falls
    fall_time: float = quantity(1e-3, "s", 1e-9)
    # A piezo
    pi_voltage: float = quantity(20, "V", 1e-6)
    hysteresis: float = quantity(0, "", 0, 0.2)  # the loop's width, as a share of the stroke
    stroke: float = quantity(75, "V", 1e-6)
    # A heater
    pi_power: float = quantity(0.022, "W", 1e-9)
    resistance: float = quantity(500, "ohm", 1e-3)
    heating: float = quantity(1, "1/W", 0, 1e3)  # relative rise of the resistance
    # A liquid crystal
    retardance: float = quantity(7.67, "rad", 0)  # 989 nm at 810 nm
    threshold_voltage: float = quantity(1, "V", 0)
    knee_voltage: float = quantity(1.2, "V", 1e-6)
    # Variants of the instruments
    prompt: str = choice("> ", {"spaced": "> ", "bare": ">"})
    firmware: str = choice("1.09", ("1.05", "1.06", "1.09"))
    voltage_limit: float = quantity(75, "V", 0, 150)
    read_back_error: float = quantity(1.3, "V")


def heater_amperes(volts: float, cold_ohm: float, heating_per_w: float) -> float:
    """Its resistance is R = R0 (1 + heating V²/R)."""
    return volts / (cold_ohm / 2 + math.sqrt(cold_ohm**2 / 4 + cold_ohm * heating_per_w * volts**2))


def heater_volts(amperes: float, cold_ohm: float, heating_per_w: float) -> float:
    """Infinite for a heater that runs away."""
    cooling = 1 - heating_per_w * amperes**2 * cold_ohm
    return amperes * cold_ohm / cooling if cooling > 0 else math.inf


class Relaxation(Actuator):
    """A value that nears each new target exponentially."""

    def __init__(self, value: float) -> None:
        super().__init__()
        self._starts_s = [-math.inf]
        self._legs = [(value, value, 1.0)]  # from, to, time constant

    def at(self, time_s: float) -> float:
        index = bisect.bisect_right(self._starts_s, time_s) - 1
        start, target, constant_s = self._legs[index]
        return target + (start - target) * math.exp((self._starts_s[index] - time_s) / constant_s)

    def ramp(self, start_s: float, value: float, duration_s: float = 0.0) -> None:
        self._legs.append((self.at(start_s), value, max(duration_s, 1e-12)))
        self._starts_s.append(start_s)
        del self._legs[1:-REMEMBERED], self._starts_s[1:-REMEMBERED]

    def is_still(self, start_s: float, end_s: float) -> bool:
        first, last = (bisect.bisect_right(self._starts_s, each) for each in (start_s, end_s))
        return first == last and abs(self.at(start_s) - self.at(end_s)) < 1e-6


class ShifterOptics(Optics):
    Keys = ShifterKeys
    keys: ShifterKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self.volts = self.amperes = 0.0
        self.drives: deque[tuple[float, float]] = deque(maxlen=REMEMBERED)  # (volts, amperes)
        self._play_v = (np.arange(PLAY_ELEMENTS) + 0.5) / PLAY_ELEMENTS * keys.stroke / 2
        self._lag_v = np.zeros(PLAY_ELEMENTS)
        self.actuators["axis"] = Relaxation(self._phase_rad())

    def analyser(self, time_s: float) -> Vector:
        phase_rad = self.actuators["axis"].at(time_s)
        return math.cos(phase_rad), math.sin(phase_rad), 0.0

    def apply_voltage(self, time_s: float, volts: float) -> None:
        amperes = 0.0
        if self.keys.shifter == "heater":
            amperes = heater_amperes(volts, self.keys.resistance, self.keys.heating)
        constant_s = self.keys.rise_time if abs(volts) > abs(self.volts) else self.keys.fall_time
        self._lag_v = np.clip(self._lag_v + volts - self.volts, -self._play_v, self._play_v)
        self.volts, self.amperes = volts, amperes
        self.drives.append((volts, amperes))
        self.actuators["axis"].ramp(time_s, self._phase_rad(), constant_s)

    def apply_current(self, time_s: float, amperes: float, compliance_v: float) -> None:
        """An insulator, or a heater that runs away, takes the source to its compliance."""
        volts = math.inf
        if self.keys.shifter == "heater":
            volts = heater_volts(abs(amperes), self.keys.resistance, self.keys.heating)
        self.apply_voltage(
            time_s, math.copysign(min(volts, compliance_v), amperes) if amperes else 0
        )

    def _phase_rad(self) -> float:
        keys = self.keys
        if keys.shifter == "heater":
            shift_rad = math.pi * self.volts * self.amperes / keys.pi_power
        elif keys.shifter == "piezo":  # Prandtl and Ishlinskii's model: a sum of plays
            lag_v = 4 * keys.hysteresis * float(self._lag_v.mean())
            shift_rad = math.pi * (self.volts - lag_v) / keys.pi_voltage
        else:  # flat up to the threshold, then steep, then a long tail
            tilt = max(0.0, abs(self.volts) - keys.threshold_voltage) / keys.knee_voltage
            shift_rad = keys.retardance * (1 + tilt**2) ** -0.6
        return keys.offset + keys.zero_offset + keys.sign * shift_rad * (1 + keys.scale_error)
