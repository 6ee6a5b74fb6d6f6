"""What a Ramsey sequence measures: the detuning, and the dephasing time T2*."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import Setting
from labseq.drivers.quantities import parse_quantity, typed_unit
from labseq.procedures.quantities.on_a_spin import CONTRAST, MOST_PERIODS, SpinQuantity, lines
from labseq.procedures.report import Display, RunResult
from labseq.space import Array

_PHASES_RAD = np.arange(4) * math.pi / 4  # a pair plays the opposite of each too
_LONGEST_S = 1e-3


class _Ramsey(SpinQuantity):
    """A setting is the free time and the second pulse's phase or, without IQ, the carrier."""

    @property
    def knobs(self) -> tuple[str, ...]:
        return "tau", "phase" if self.spin.has_iq else "frequency"

    @property
    def carrier_hz(self) -> float:
        return super().carrier_hz if self.spin.has_iq else self.spin.carrier_hz

    def setting(self, requested: Any) -> Setting:
        return {"phase": 0.0, **super().setting(requested)}

    def at_times(self, times_s: Array) -> Array:
        times_s, phases_rad = np.meshgrid(np.unique(times_s.round(9)), _PHASES_RAD, indexing="ij")
        if not self.spin.has_iq:  # a step of the carrier turns the fringe as a phase does
            turns = (phases_rad - math.pi / 2) / math.tau
            phases_rad = self.carrier_hz + np.round(turns / np.maximum(times_s, 0.5e-6), -3)
        return np.column_stack([times_s.ravel(), phases_rad.ravel()])

    def fringe(
        self, x: Array, detuning_hz: Array, t2_star_s: Array, contrast: Array, shape: Any
    ) -> Array:
        """Each line meets pulses that are off resonance by its own detuning."""
        tau_s, phase_rad, spin = x[0], x[1], self.spin
        if not spin.has_iq:
            detuning_hz, phase_rad = detuning_hz - (x[1] - self.carrier_hz), 0.0 * x[1]
        mean: Any = 0.0
        swing: Any = 0.0
        for offset_hz, weight in lines(shape):
            line_hz = detuning_hz + offset_hz
            nutation_hz = np.hypot(spin.rabi_hz, line_hz)
            angle = math.pi * nutation_hz * spin.half_pi_s
            flipped = (spin.rabi_hz / nutation_hz * np.sin(angle)) ** 2
            height = 2 * weight * flipped * (1 - flipped)
            gathered = 2 * np.arctan(line_hz / nutation_hz * np.tan(angle))
            mean = mean + height
            swing = swing + height * np.cos(math.tau * line_hz * tau_s + (gathered - phase_rad))
        level = 1 - contrast * mean
        swing = (
            contrast * np.exp(-(((tau_s + 4 / math.pi * spin.half_pi_s) / t2_star_s) ** 2)) * swing
        )
        return (level + swing) / (level - swing)


class Detuning(_Ramsey):
    """How far an NV centre's resonance lies above the carrier, also as a field."""

    name, title, unit = "detuning", "Detuning", "Hz"
    defaults: ClassVar[dict[str, Any]] = {
        **SpinQuantity.defaults, "tolerance": "10 kHz", "max_seconds": "30 min"
    }  # fmt: skip

    def default_range(self) -> tuple[float, float]:
        half_hz = 5e6 if self.spin.has_iq else self.spin.rabi_hz / 4
        return -half_hz, half_hz

    def in_si(self, name: str, value: str | float, *, width: bool = False) -> float:
        with suppress(ValueError):
            if typed_unit(value):
                hertz = parse_quantity(value, "T") * self._hz_per_tesla
                return abs(hertz) if width else hertz
        return super().in_si(name, value)

    def limits(self) -> tuple[float | None, float | None] | None:
        limits = super().limits()
        # On the lower spin line a rising field is a falling detuning.
        backwards = self._hz_per_tesla < 0 and self.parameters["spec"].rstrip(": ").endswith("T")
        return limits[::-1] if limits and backwards else limits

    @property
    def _hz_per_tesla(self) -> float:
        return self.traits.ramsey.hz_per_tesla if self.traits.ramsey else 1.0

    def display(self, estimate: float | None = None) -> Display:
        unit = typed_unit(self.parameters["tolerance"])
        if not unit.endswith("T"):
            return super().display(estimate)
        return Display(Display.as_typed(f"1 {unit}", "T").unit, self.in_si("unit", f"1 {unit}"))

    def settings(self) -> Array:
        low_hz, high_hz = self.range
        widest_hz = max(-low_hz, high_hz)
        if widest_hz > self.spin.rabi_hz * (2 if self.spin.has_iq else 0.25) * 1.001:
            raise ValueError(
                f"Pulses of this length{'' if self.spin.has_iq else ', without IQ control,'} do "
                f"not reach {widest_hz / 1e6:g} MHz from the carrier; narrow the range, or run "
                "resonance first."
            )
        longest_s = min(MOST_PERIODS / (high_hz - low_hz), _LONGEST_S)
        step_s = max(0.4 / (widest_hz + 2.2e6), longest_s / 300)
        return self.at_times(np.arange(self.shortest_s("tau"), longest_s, step_s))

    def unknown(self) -> dict[str, tuple[float, float]]:
        return {"contrast": CONTRAST, "t2_star": (0.2e-6, 200e-6)}

    def ratio(
        self, x: Array, detuning_hz: Array, contrast: Array, t2_star: Array, shape: Any
    ) -> Array:
        return self.fringe(x, detuning_hz, t2_star, contrast, shape)

    def expected(self) -> dict[str, float]:
        return {"contrast": 0.3, "t2_star": 3e-6}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        tolerance_hz, per_tesla = result.tolerance or 0.0, self._hz_per_tesla
        return replace(
            super().complete(result, estimate),
            derived={"resonance": self.carrier_hz + estimate},
            detuning_hz=estimate,
            detuning_tolerance_hz=tolerance_hz,
            field_tesla=estimate / per_tesla,
            field_tolerance_tesla=tolerance_hz / abs(per_tesla),
        )

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        if result.field_tesla is None or not result.field_tolerance_tesla or not result.derived:
            return {}
        display, width = Display("uT", 1e-6), result.field_tolerance_tesla
        bound = f" +/- {display.width(width, 2)}" if result.status == "certified" else " uT"
        resonance = Display("MHz", 1e6).value(result.derived["resonance"], result.tolerance)
        field = display.number(result.field_tesla, width) + bound
        return {"Field": field, "Resonance": resonance} | SpinQuantity.readings(result)


class T2Star(_Ramsey):
    """The dephasing time T2* of an NV centre, with the carrier within 1 MHz of its resonance."""

    name, title, unit = "t2-star", "T2*", "s"
    defaults: ClassVar[dict[str, Any]] = {
        **SpinQuantity.defaults, "tolerance": "5 %", "range": "300 ns:30 us", "max_seconds": "1 h"
    }  # fmt: skip

    def settings(self) -> Array:
        shortest_s = self.shortest_s("tau")
        return self.at_times(np.geomspace(shortest_s, min(1.5 * self.range[1], _LONGEST_S), 200))

    def unknown(self) -> dict[str, tuple[float, float]]:
        return {"contrast": CONTRAST, "detuning": (-1e6, 1e6)}

    def ratio(
        self, x: Array, t2_star_s: Array, contrast: Array, detuning: Array, shape: Any
    ) -> Array:
        return self.fringe(x, detuning, t2_star_s, contrast, shape)

    def expected(self) -> dict[str, float]:
        return {"contrast": 0.3, "detuning": 0.0}
