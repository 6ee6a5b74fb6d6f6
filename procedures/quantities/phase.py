"""The phase of a qubit on the equator."""

import logging
import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labseq.analysis import Analysis
from labseq.drivers.quantities import read_angle, typed_unit
from labseq.models import Model, Phase
from labseq.procedures.options import Option, number
from labseq.procedures.pictures import Picture
from labseq.procedures.quantities.base import Earlier, Limits
from labseq.procedures.quantities.on_a_fringe import IMBALANCE, PLAN_OPTIONS, FringeQuantity
from labseq.procedures.quantities.on_a_spin import PATTERNS
from labseq.procedures.report import Display, RunResult
from labseq.space import CIRCLE

log = logging.getLogger(__name__)


class PhaseQuantity(FringeQuantity):
    """The phase of a qubit, behind a waveplate, a phase shifter or a Ramsey sequence."""

    name, title, unit = "phase", "Phase", "rad"
    options: ClassVar[dict[str, Option]] = {
        "visibility": number("Known visibility", "", "The fringe's visibility, if known"),
        "imbalance": IMBALANCE,
    }
    plan_options = PLAN_OPTIONS
    fixed_run = "fixed scan"
    min_settings = 4  # a fringe fits any three, so only a fourth can show that it is none

    def check_bench(self) -> None:
        super().check_bench()
        for warning in self._inversions():
            log.warning("%s", warning)

    def _inversions(self) -> tuple[str, ...]:
        """Hyperfine lines beat, and at some free times they turn the fringe by π."""
        spin, ramsey = self.traits.spin, self.traits.ramsey
        if spin is None or ramsey is None:
            return ()
        return tuple(
            f"At this tau the lines of {name} invert or erase the fringe, so the phase may be off "
            "by pi; change tau, or run detuning."
            for name, (offsets_hz, weights) in PATTERNS.items()
            if spin.hyperfine in (name, "unknown")
            and np.dot(weights, np.cos(np.multiply(offsets_hz, ramsey.rad_per_hz))) < 0.1
        )

    def model(self) -> Model:
        return Phase(self.optional("visibility"), self.imbalance)

    def systematic(self) -> float:
        return self.traits.axis_uncertainty_rad

    def read(self, name: str, value: str | float, *, width: bool = False) -> float:
        return read_angle(name, value, self.traits.ramsey, width=width)

    def limits(self) -> Limits | None:
        limits, text = super().limits(), self.parameters["spec"]
        if limits is None or self.traits.ramsey is None:
            return limits
        # On the lower spin line a rising field is a falling phase.
        backwards = self.read("limit", "1 T") < 0 and text.rstrip(": ").endswith("T")
        low, high = limits[::-1] if backwards else limits
        return -math.pi if low is None else low, math.pi if high is None else high

    def display(self, estimate: float | None = None) -> Display:
        typed = self.parameters["tolerance"]
        try:
            return Display.as_typed(typed, "rad")
        except ValueError:  # it is a detuning or a field, which has a sign
            one = f"1 {typed_unit(typed)}"
            unit = Display.as_typed(one, typed_unit(typed)).unit
            return Display(unit, self.read("tolerance", one), period=math.tau)

    def picture(self, plain: Picture, analysis: Analysis) -> Picture:
        return replace(plain, value_label="phase θ (rad)")

    def expected(self, known: dict[str, float], earlier: Earlier | None) -> dict[str, Any]:
        return dict(known)

    def need_error(self) -> float:
        analysis = self.controller.analysis
        squares = (
            analysis.fitted["visibility"] * np.cos(analysis.pool.settings - analysis.value)
        ) ** 2
        return 2 / math.sqrt(analysis.pool.totals @ (squares / (1.001 - squares)) + 4)

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        ramsey = self.traits.ramsey
        if ramsey is None:
            return super().complete(result, estimate)
        detuning_hz = CIRCLE.offset(estimate, 0.0) / ramsey.rad_per_hz
        tolerance_hz = self.controller.tolerance / abs(ramsey.rad_per_hz)
        range_hz = math.pi / abs(ramsey.rad_per_hz)
        return replace(
            result,
            rests_on=self._inversions(),
            detuning_hz=detuning_hz,
            detuning_tolerance_hz=tolerance_hz,
            detuning_range_hz=range_hz,
            field_tesla=detuning_hz / ramsey.hz_per_tesla,
            field_tolerance_tesla=tolerance_hz / abs(ramsey.hz_per_tesla),
            field_range_tesla=range_hz / abs(ramsey.hz_per_tesla),
        )

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        lines = {}
        for label, si_unit, unit, size in (
            ("Detuning", "hz", "kHz", 1e3),
            ("Field", "tesla", "uT", 1e-6),
        ):
            value, tolerance, reach = (
                getattr(result, f"{label.lower()}{part}_{si_unit}")
                for part in ("", "_tolerance", "_range")
            )
            if value is not None:
                digits = max(1 - math.floor(math.log10(tolerance / size)), 0)
                bound = f" +/- {tolerance / size:.{digits}f}" * (result.status == "certified")
                lines[label] = (
                    f"{value / size:+.{digits}f}{bound} {unit}, "
                    f"unambiguous within +/- {reach / size:.4g} {unit}"
                )
        return lines
