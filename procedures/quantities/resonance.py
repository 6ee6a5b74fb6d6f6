"""The frequency of a spin's resonance, by cw or pulsed ODMR."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import Setting
from labseq.fit_check import Residuals
from labseq.procedures.options import Option
from labseq.procedures.quantities.on_a_spin import CONTRAST, REFERENCE, SpinQuantity, lines
from labseq.procedures.report import RunResult
from labseq.space import Array
from labseq.validation import unknown_name

_MODES = ("cw", "pulsed")
_PULSE_S = 1e-6  # a π pulse this long resolves the hyperfine lines
_CW_CYCLE_S = 1e-6  # any constant will do, as the light is measured in its terms
_SECOND_SIGMAS = 5.0


def _cw(
    x: Array, centre: Array, contrast: Array, reference: Array, width: Array, shape: Any
) -> Array:
    squared = width**2 / 4
    dip = sum(w * squared / (squared + (x - centre - offset) ** 2) for offset, w in lines(shape))
    return reference * (1 - contrast * dip)


def _pulsed(
    x: Array, centre: Array, contrast: Array, reference: Array, lobes: Array, shape: Any
) -> Array:
    """Rabi's formula. Dephasing washes out its side lobes, of which the share `lobes` is left."""
    envelope: Any = 0.0
    ripple: Any = 0.0
    for offset, weight in lines(shape):
        nutations = np.hypot(0.5, (x - centre - offset) * _PULSE_S)
        height = weight / (8 * nutations**2)
        envelope, ripple = envelope + height, ripple + height * np.cos(2 * np.pi * nutations)
    return reference * (1 - contrast * (envelope - lobes * ripple))


class Resonance(SpinQuantity):
    """The frequency of an NV centre's spin resonance, by cw or pulsed ODMR."""

    name, title, unit, knob = "resonance", "Resonance", "Hz", "frequency"
    options = SpinQuantity.options | {
        "mode": Option("Mode", "cw", "How to drive the spin", "MODE", _MODES, is_usual=True)
    }
    defaults: ClassVar[dict[str, Any]] = {
        **SpinQuantity.defaults, "tolerance": "100 kHz", "max_seconds": "30 min"
    }  # fmt: skip
    is_pair = False

    @property
    def is_cw(self) -> bool:
        if self.parameters["mode"] not in _MODES:
            raise unknown_name("mode", self.parameters["mode"], _MODES)
        return bool(self.parameters["mode"] == "cw")

    def default_range(self) -> tuple[float, float]:
        half_hz = self.spin.odmr_span_hz / 2 if self.is_cw else 10e6
        return self.spin.carrier_hz - half_hz, self.spin.carrier_hz + half_hz

    def settings(self) -> Array:
        low_hz, high_hz = self.range
        step_hz = 200e3 if self.is_cw else 50e3
        return np.linspace(
            low_hz, high_hz, int(np.clip((high_hz - low_hz) / step_hz, 100, 4000)) + 1
        )

    def unknown(self) -> dict[str, tuple[float, float]]:
        if self.is_cw:
            return {"contrast": (0.03, 0.6), "reference": (0.8, 1.25), "width": (1e6, 40e6)}
        return {"contrast": CONTRAST, "reference": REFERENCE, "lobes": (0.0, 1.5)}

    @property
    def ratio(self) -> Callable[..., Array]:
        return _cw if self.is_cw else _pulsed

    def cycle_s(self, settings: Array) -> Array:
        return np.full(
            len(settings), _CW_CYCLE_S if self.is_cw else self.spin.bare_shot_s + _PULSE_S
        )

    def setting(self, requested: Any) -> Setting:
        pulse = {"pulse": _PULSE_S, "drive": min(0.5 / (_PULSE_S * self.spin.rabi_hz), 1.0)}
        return {**super().setting(requested), **({} if self.is_cw else pulse)}

    def expected(self) -> dict[str, float]:
        usual = {"contrast": 0.15, "reference": 1.0, "width": 9e6}
        return usual if self.is_cw else super().expected() | {"lobes": 0.9}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        result = super().complete(result, estimate)
        if (other_hz := self._another_hz()) is None:
            return result
        here, there = (f"{each / 1e6:.1f} MHz" for each in (estimate, other_hz))
        which = "the one certified is" if result.status == "certified" else "the fit took the one"
        return replace(
            result,
            message=f"{result.message} The range holds another resonance near {there}; {which} at "
            f"{here}. A --range that holds only one is quicker, and the other cannot pull it.",
        )

    def _another_hz(self) -> float | None:
        """Where a second dip of the same shape would explain most of what the fit leaves."""
        analysis, model = self.controller.analysis, self.model()
        pool, nuisance = analysis.pool, analysis.nuisance
        pulls, slopes = Residuals.of(model, pool, analysis.value, nuisance)
        centres = np.linspace(model.space.low, model.space.high, model.resolution)
        points = np.column_stack([centres, np.tile(nuisance, (len(centres), 1))])
        ratios = model.predict(points, pool.settings)
        dips = (ratios - ratios.max(axis=1, keepdims=True)) * np.sqrt(pool.totals)
        basis = np.linalg.qr(slopes)[0]
        dips -= dips @ basis @ basis.T
        sigmas = dips @ pulls / (np.linalg.norm(dips, axis=1) + 1e-9)
        width_hz = (model.describe(0, nuisance)["fitted"].get("width") or 0.0) + 5e6
        sigmas[np.abs(self.si_value(centres) - self.si_value(analysis.value)) < width_hz] = 0
        return (
            float(self.si_value(centres[sigmas.argmax()]))
            if sigmas.max() > _SECOND_SIGMAS
            else None
        )
