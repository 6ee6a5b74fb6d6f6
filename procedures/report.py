"""A result with what the bench adds to it, and its summary for a lab book."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from labseq.result import Result, format_duration

Quantity = Literal["phase", "purity"]


@dataclass(frozen=True, kw_only=True)
class RunResult(Result):
    """The result of a run on a bench, or of a replay."""

    quantity: Quantity
    bench: str | None = None
    bench_seconds: float | None = None
    record: str | None = None
    simulated: bool = False
    truth: float | None = None  # what a mock bench really held
    sample: str = ""
    notes: str = ""
    first_stop_row: int | None = None  # in a replay: where the test would first have stopped
    assumptions: tuple[str, ...] = ()  # in a replay: how the file was read
    raw_purity: float | None = None  # before analyser and background are taken out; not certified
    detuning_hz: float | None = None
    detuning_tolerance_hz: float | None = None
    detuning_range_hz: float | None = None  # unambiguous within plus or minus this
    field_tesla: float | None = None
    field_tolerance_tesla: float | None = None
    field_range_tesla: float | None = None

    @classmethod
    def of(cls, found: Result, **facts: Any) -> Self:
        """A controller's result, with `facts` added or put in place of its own."""
        return cls(**{field.name: getattr(found, field.name) for field in fields(found)} | facts)

    @property
    def unit(self) -> str:
        return " rad" if self.quantity == "phase" else ""

    @property
    def headline(self) -> str:
        """The value, with its tolerance only once that is certified."""
        name = "Phase" if self.quantity == "phase" else "Purity r"
        if self.estimate is None:
            return f"{name} not measured"
        if self.status != "certified":
            return f"{name} ~ {self.format(self.estimate)}{self.unit}"
        return f"{name} = {self.format(self.estimate)} +/- {self.tolerance:.3g}{self.unit}"

    @property
    def state(self) -> str:
        certified = self.status in ("certified", "running", "decided")
        words = self.status if certified else f"not certified: {self.status}"
        return (f"{words}, {self.verdict}" if self.verdict else words).upper()

    def summary(self) -> str:
        """Plain ASCII, apart from the user's own text, so that any console can print it."""
        title = f"{self.headline}  [{self.state}]{'  SIMULATED' if self.simulated else ''}"
        lines = [f"  {label:<11}{text}" for label, text in self._details().items() if text]
        return "\n".join([title, f"  {self.message}", *lines])

    def _details(self) -> dict[str, str | None]:
        fit = {"visibility": self.visibility, "imbalance": self.imbalance}
        fit["chi2/dof"] = self.chi2_per_dof
        scaled = f", divided by a scale factor of {self.scale:.3g}" if self.scale > 1 else ""
        seconds = "" if self.bench_seconds is None else f", {format_duration(self.bench_seconds)}"
        declared = f"{self.systematic:.2g}{self.unit} of the tolerance, as the bench file declares"
        return {
            "Sample": self.sample,
            **self.other_readings(),
            "Evidence": f"{self.log_evidence:.2f} of {self.log_threshold:.2f} needed (ln; "
            f"{self.rule}, epsilon {self.epsilon:g}){scaled}",
            "Systematic": declared if self.systematic else None,
            "Fit": ", ".join(f"{name} {v:.3f}" for name, v in fit.items() if v is not None),
            "Cost": f"{self.detections:,} detections, {self.rounds:,} rounds, "
            f"{self.moves:,} moves{seconds}",
            "First stop": f"row {self.first_stop_row:,}" if self.first_stop_row else None,
            "Read as": " ".join(self.assumptions),
            "Bench": self.bench,
            "Mock truth": None if self.truth is None else self.format(self.truth) + self.unit,
            "Notes": self.notes,
            "Record": self.record,
        }

    def other_readings(self) -> dict[str, str]:
        lines = {}
        certified = self.status == "certified"
        if self.trace_rho_squared is not None:
            lines["tr rho^2"] = self.format(self.trace_rho_squared)
        if self.raw_purity is not None:
            lines["Raw r"] = (
                f"{self.format(self.raw_purity)}, uncorrected; the test is on r above, which has "
                "analyser contrast and background taken out"
            )
        if self.direction is not None:
            lines["Direction"] = "azimuth {:.3f} rad, polar {:.3f} rad".format(*self.direction)
        for label, unit, size, value, tolerance, reach in (
            (
                "Detuning",
                "kHz",
                1e3,
                self.detuning_hz,
                self.detuning_tolerance_hz,
                self.detuning_range_hz,
            ),
            (
                "Field",
                "uT",
                1e-6,
                self.field_tesla,
                self.field_tolerance_tesla,
                self.field_range_tesla,
            ),
        ):
            if value is not None and tolerance is not None and reach is not None:
                digits = max(1 - math.floor(math.log10(tolerance / size)), 0)
                bound = f" +/- {tolerance / size:.{digits}f}" if certified else ""
                lines[label] = (
                    f"{value / size:+.{digits}f}{bound} {unit}, "
                    f"unambiguous within +/- {reach / size:.4g} {unit}"
                )
        return lines
