"""The Rabi frequency, and the π time that follows."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labseq.procedures.quantities.on_a_spin import (
    CONTRAST,
    MOST_PERIODS,
    PATTERNS,
    REFERENCE,
    SpinQuantity,
    lines,
)
from labseq.procedures.report import RunResult
from labseq.space import Array

_MOST_PULSES = 600


class Rabi(SpinQuantity):
    """The Rabi frequency of an NV centre's spin, and its pi time."""

    name, title, unit, knob = "rabi", "Rabi frequency", "Hz", "pulse"
    defaults: ClassVar[dict[str, Any]] = {
        **SpinQuantity.defaults, "tolerance": "0.5 %", "max_seconds": "30 min"
    }  # fmt: skip
    is_pair = False

    def default_range(self) -> tuple[float, float]:
        return self.spin.rabi_hz / 2, 2 * self.spin.rabi_hz

    def settings(self) -> Array:
        low_hz, high_hz = self.range
        longest_s = min(MOST_PERIODS / 1.5 / max(high_hz - low_hz, high_hz / 2), 100e-6)
        step_s = max(0.12 / high_hz, longest_s / _MOST_PULSES, 1e-9)
        return np.unique(np.round(np.arange(0, longest_s, step_s), 9))

    def unknown(self) -> dict[str, tuple[float, float]]:
        decays_s = (2 / self.range[1], 300 / self.range[0])
        return {
            "contrast": CONTRAST,
            "reference": REFERENCE,
            "decay": decays_s,
            "lost": (-5e-9, 15e-9),
        }

    @staticmethod
    def ratio(
        pulse_s: Array,
        rabi_hz: Array,
        contrast: Array,
        reference: Array,
        decay: Array,
        lost: Array,
        shape: Any,
    ) -> Array:
        """`lost` is what the switch takes off each pulse. A pulse of nothing loses nothing."""
        mean: Any = 0.0
        swing: Any = 0.0
        driven_s = np.maximum(pulse_s - lost, 0) * (pulse_s > 0)
        # The outer lines of every pattern are alike, so the first stands for both.
        for (offset, weight), copies in zip(lines(shape), (2, 1), strict=False):
            nutation_hz = np.hypot(rabi_hz, offset)
            height = copies * weight * (rabi_hz / nutation_hz) ** 2 / 2
            mean, swing = mean + height, swing + height * np.cos(2 * np.pi * nutation_hz * driven_s)
        # Noise in the drive fades it as a Gaussian, and dephasing exponentially; this lies between.
        return reference * (1 - contrast * (mean - np.exp(-(pulse_s**1.5) * decay**-1.5) * swing))

    def cycle_s(self, settings: Array) -> Array:
        return np.maximum(self.spin.bare_shot_s + settings, settings / self.spin.max_duty)

    def twin_pattern(self) -> str:
        """Both lines of 15N nutate alike, just as one line does under a stronger drive."""
        return "15N" if self.spin.hyperfine == "single" else "single"

    def expected(self) -> dict[str, float]:
        return super().expected() | {"value": self.spin.rabi_hz, "decay": 2e-6, "lost": 0.0}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        lost_s = (result.fitted or {})["lost"]
        derived = {"pi_time": 0.5 / estimate + lost_s, "half_pi_time": 0.25 / estimate + lost_s}
        caveat = f"The carrier of {self.carrier_hz / 1e6:.10g} MHz is taken to be on resonance."
        result = super().complete(result, estimate)
        if result.pattern != "14N" and self.spin.hyperfine not in PATTERNS:
            caveat += " One line would look like 15N; if yours is one, declare hyperfine."
            result = replace(result, pattern=None)
        return replace(result, derived=derived, rests_on=(*result.rests_on, caveat))

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        times = result.derived or {}
        pi_time = {"Pi time": f"{times['pi_time'] * 1e9:.1f} ns, not certified"} if times else {}
        return pi_time | SpinQuantity.readings(result)
