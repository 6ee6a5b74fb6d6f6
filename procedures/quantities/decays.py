"""The slow decays of a spin: T2 under a Hahn echo, and T1."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labseq.procedures.quantities.on_a_spin import CONTRAST, SpinQuantity, pair_ratio
from labseq.procedures.report import RunResult
from labseq.space import Array

_CARBON_HZ_PER_TESLA = 10.71e6
_TIMES = 60


class _Decay(SpinQuantity):
    unit, has_lines = "s", False

    def settings(self) -> Array:
        """The shortest time, which fixes the contrast, and then even steps of the logarithm."""
        shortest_s, longest_s = self.traits.knob(self.knob).limits or (0.0, 0.0)
        low_s, high_s = self.range
        if high_s > longest_s:
            raise ValueError(f"This bench plays up to {longest_s:g} s; keep the range below that.")
        times_s = np.geomspace(max(low_s / 2, shortest_s), min(1.5 * high_s, longest_s), _TIMES)
        return np.unique(np.append(shortest_s, self.playable(times_s).round(9).clip(max=longest_s)))

    def playable(self, times_s: Array) -> Array:
        return times_s


class T2(_Decay):
    """The coherence time T2 of an NV centre under a Hahn echo."""

    name, title, knob = "t2", "T2", "echo"
    defaults: ClassVar[dict[str, Any]] = {
        **SpinQuantity.defaults, "tolerance": "5 %", "range": "50 us:2 ms", "max_seconds": "6 h"
    }  # fmt: skip

    def playable(self, times_s: Array) -> Array:
        """Carbon-13 collapses the echo between its revivals, and would pass for a short T2."""
        period_s = 2 / (_CARBON_HZ_PER_TESLA * max(self.spin.field_tesla, 1e-12))
        if 4 * period_s > self.range[1]:
            raise ValueError(
                f"In {self.spin.field_tesla * 1e3:.2g} mT the echo revives only every "
                f"{period_s * 1e6:.3g} us; raise the field or the range, or correct its key."
            )
        return np.maximum(np.round(times_s / period_s), 1) * period_s

    def unknown(self) -> dict[str, tuple[float, float]]:
        return {"contrast": CONTRAST, "stretch": (0.7, 3.5)}

    @staticmethod
    def ratio(echo_s: Array, t2_s: Array, contrast: Array, stretch: Array) -> Array:
        return pair_ratio(np.exp(-((echo_s / t2_s) ** stretch)), contrast)

    def expected(self) -> dict[str, float]:
        return {"contrast": 0.3, "stretch": 1.5}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        caveat = f"The echo's revivals are those of {self.spin.field_tesla * 1e3:.4g} mT."
        return replace(result, rests_on=(*result.rests_on, caveat))


class T1(_Decay):
    """The relaxation time T1 of an NV centre."""

    name, title, knob = "t1", "T1", "relax"
    defaults: ClassVar[dict[str, Any]] = {
        **SpinQuantity.defaults, "tolerance": "10 %", "range": "200 us:20 ms", "max_seconds": "24 h"
    }  # fmt: skip

    def unknown(self) -> dict[str, tuple[float, float]]:
        return {"contrast": CONTRAST}

    @staticmethod
    def ratio(dark_s: Array, t1_s: Array, contrast: Array) -> Array:
        """Three levels relax, so the two shots do not meet halfway."""
        left = np.exp(-dark_s / t1_s)
        return (3 - 2 * contrast * (1 - left)) / (3 - contrast * (2 + left))

    def expected(self) -> dict[str, float]:
        return {"contrast": 0.3}

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        caveat = "A change of the centre's charge in the dark would pass for relaxation."
        return replace(result, rests_on=(*result.rests_on, caveat))
