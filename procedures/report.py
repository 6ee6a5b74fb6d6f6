"""A result with what the bench adds to it, and its summary for a lab book."""

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from labseq.drivers.quantities import parse_quantity, typed_unit
from labseq.result import Result, format_duration

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ASCII = str.maketrans({"°": "deg", "µ": "u", "μ": "u", "\u03a9": "ohm", "\u2126": "ohm"})
_PREFIXES = dict(zip(range(-4, 4), ["p", "n", "u", "m", "", "k", "M", "G"], strict=True))


@dataclass(frozen=True)
class Display:
    """How values are shown: in `unit`, of which one is `size` in SI units."""

    unit: str = ""
    size: float = 1.0
    period: float | None = None  # values are then shown within half of it either side of 0

    @classmethod
    def as_typed(cls, typed: str | float, si_unit: str) -> Self:
        unit = typed_unit(typed)
        if not unit:
            return cls(si_unit)
        return cls(unit.translate(_ASCII), parse_quantity(f"1 {unit}", si_unit))

    @classmethod
    def fitting(cls, value: float, si_unit: str) -> Self:
        """With the prefix that brings `value` between 1 and 1000."""
        if si_unit in ("", "rad") or not 0 < abs(value) < math.inf:
            return cls(si_unit)
        thousands = min(max(math.floor(math.log10(abs(value)) / 3), -4), 3)
        return cls(_PREFIXES[thousands] + si_unit, 1000.0**thousands)

    def label(self, name: str) -> str:
        return f"{name} ({self.unit})" if self.unit else name

    def number(self, value: float, width: float | None) -> str:
        """To the digits that a tolerance of `width` makes worth reading."""
        shown = (math.remainder(value, self.period) if self.period else value) / self.size
        if not width:
            return f"{shown:g}"
        return f"{shown:z.{max(1 - math.floor(math.log10(width / abs(self.size))), 0) + 1}f}"

    def value(self, value: float, width: float | None = None) -> str:
        return f"{self.number(value, width)} {self.unit}".rstrip()

    def width(self, width: float, digits: int = 3) -> str:
        shown = float(f"{width / abs(self.size):.{digits}g}")
        return f"{shown:.10g} {self.unit}".rstrip()


def _no_readings(result: "RunResult") -> dict[str, str]:
    return {}


@dataclass(frozen=True)
class Look:
    """What a quantity adds to the way in which a result is put into words."""

    title: str = "Value"
    display: Display = Display()
    readings: Callable[["RunResult"], dict[str, str]] = _no_readings
    fitted_units: Mapping[str, str] = field(default_factory=dict, hash=False)

    def fitted(self, name: str, value: float) -> str:
        display = Display.fitting(value, self.fitted_units.get(name, ""))
        return f"{name} {value / display.size:.4g} {display.unit}".rstrip()


@dataclass(frozen=True, kw_only=True)
class RunResult(Result):
    """The result of a run on a bench, or of a replay. Values are in `unit`, an SI unit."""

    quantity: str
    unit: str = ""
    limits: tuple[float | None, float | None] | None = None  # of the verdict
    bench: str | None = None
    bench_seconds: float | None = None
    record: str | None = None
    simulated: bool = False
    truth: float | None = None  # what a mock bench really held
    sample: str = ""
    notes: str = ""
    first_stop_row: int | None = None  # in a replay: where the test would first have stopped
    assumptions: tuple[str, ...] = ()  # in a replay: how the file was read
    derived: dict[str, float] | None = None  # what follows from the estimate, in SI units
    pattern: str | None = None  # of a spin's hyperfine lines, where the counts show it
    raw_purity: float | None = None  # before analyser and background are taken out; not certified
    detuning_hz: float | None = None
    detuning_tolerance_hz: float | None = None
    detuning_range_hz: float | None = None  # unambiguous within plus or minus this
    field_tesla: float | None = None
    field_tolerance_tesla: float | None = None
    field_range_tesla: float | None = None
    look: Look = field(default=Look(), repr=False, compare=False)

    @classmethod
    def of(cls, found: Result, **facts: Any) -> Self:
        """A controller's result, with `facts` added or put in place of its own."""
        return cls(**{field.name: getattr(found, field.name) for field in fields(found)} | facts)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in super().to_dict().items() if name != "look"}

    def show(self, value: float) -> str:
        """With the unit in which the tolerance was typed."""
        return self.look.display.value(value, self.tolerance)

    @property
    def headline(self) -> str:
        """The value, with its tolerance only once that is certified."""
        title, display = self.look.title, self.look.display
        if self.estimate is None:
            return f"{title} not measured"
        if self.status != "certified" or not self.tolerance:
            return f"{title} ~ {self.show(self.estimate)}"
        number = display.number(self.estimate, self.tolerance)
        return f"{title} = {number} +/- {display.width(self.tolerance)}"

    @property
    def state(self) -> str:
        certified = self.status in ("certified", "running", "decided")
        words = self.status if certified else f"not certified: {self.status}"
        return (f"{words}, {self.verdict}" if self.verdict else words).upper()

    def summary(self) -> str:
        """Plain ASCII, apart from the user's own text, so that any console can print it."""
        title = f"{self.headline}  [{self.state}]{'  SIMULATED' if self.simulated else ''}"
        lines = [f"  {label:<10} {text}" for label, text in self._details().items() if text]
        return "\n".join([title, f"  {self.message}", *lines])

    def quote(self) -> str:
        """For a paper: the value, what its tolerance means, and what it rests on."""
        if self.status not in ("certified", "decided"):
            raise ValueError(f"This run ended as {self.status}, so it has nothing to quote.")
        chance = f"{100 * self.epsilon:g} %"
        said = []
        if self.status == "certified":
            meanings = {
                "guaranteed": f"which misses the true value with a probability of at most {chance}",
                "twin-peaks": f"stopped once the likelihood was {1 / self.epsilon - 1:.3g} times "
                "that of every value outside the tolerance",
            }
            meaning = meanings.get(self.rule, f"with epsilon = {self.epsilon:g}")
            said.append(f"{self.headline}, by labseq's sequential {self.rule} test, {meaning}.")
        if self.verdict in ("pass", "fail"):
            side = "meets" if self.verdict == "pass" else "fails"
            said.append(
                f"{self.look.title} {side} the requirement of {self._limits()}, by a sequential "
                f"test that errs with a probability of at most {chance}."
            )
        if self.systematic:
            declared = self.look.display.width(self.systematic, 2)
            said.append(f"This allows {declared} for the declared systematic uncertainty.")
        simulated = ["The counts were simulated."] * self.simulated
        return " ".join([*said, *self.rests_on, *simulated]).replace("+/-", "±")

    def to_frame(self) -> "pd.DataFrame":
        """The rounds of its record."""
        from labseq.procedures.records import Record

        return Record.load(self._record()).rows

    def plot(self, path: str | Path | None = None, **code: Any) -> "Figure":
        """Draw its record, and save that if given a path. Your own curve needs `model=` again."""
        from labseq.procedures.replaying import replay

        return replay(self._record(), pictures=True, **code).plot(path)

    def _record(self) -> str:
        if self.record is None:
            raise ValueError("This result has no record; use replay(..., pictures=True).plot().")
        return self.record

    def _repr_html_(self) -> str:
        title = f"{self.headline} [{self.state}]{' SIMULATED' * self.simulated}"
        rows = "".join(
            f'<tr><th>{html.escape(label)}</th><td align="left">{html.escape(text)}</td></tr>'
            for label, text in ({"Ending": self.message} | self._details()).items()
            if text
        )
        return f"<h4>{html.escape(title.replace('+/-', '±'))}</h4><table>{rows}</table>"

    def other_readings(self) -> dict[str, str]:
        return self.look.readings(self)

    def _details(self) -> dict[str, str | None]:
        shares = {"visibility": self.visibility, "imbalance": self.imbalance}
        fit = [f"{name} {value:.3f}" for name, value in shares.items() if value is not None]
        fit += [self.look.fitted(*each) for each in (self.fitted or {}).items()]
        fit += [] if self.chi2_per_dof is None else [f"chi2/dof {self.chi2_per_dof:.3f}"]
        scaled = f", divided by a scale factor of {self.scale:.3g}" if self.scale > 1 else ""
        seconds = "" if self.bench_seconds is None else f", {format_duration(self.bench_seconds)}"
        declared = self.look.display.width(self.systematic, 2)
        return {
            "Sample": self.sample,
            "Limits": self._limits(),
            **self.other_readings(),
            "Evidence": f"{self.log_evidence:.2f} of {self.log_threshold:.2f} needed (ln; "
            f"{self.rule}, epsilon {self.epsilon:g}){scaled}",
            "Systematic": f"{declared} of the tolerance, as the bench file declares"
            if self.systematic
            else None,
            "Rests on": " ".join(self.rests_on),
            "Fit": ", ".join(fit),
            "Cost": f"{self.detections:,} detections, {self.rounds:,} rounds, "
            f"{self.moves:,} moves{seconds}",
            "First stop": f"row {self.first_stop_row:,}" if self.first_stop_row else None,
            "Adaptive": self._gain(),
            "Read as": " ".join(self.assumptions),
            "Bench": self.bench,
            "Mock truth": None if self.truth is None else self.show(self.truth),
            "Notes": self.notes,
            "Record": self.record,
        }

    def _gain(self) -> str | None:
        derived = self.derived or {}
        if "adaptive_share" not in derived:
            return None
        share, total_s = derived["adaptive_share"], derived.get("counting_seconds")
        times = total_s and f" ({format_duration(share * total_s)} of {format_duration(total_s)})"
        return f"a run as precise would count for about {share:.0%} of this time{times or ''}"

    def _limits(self) -> str | None:
        if self.limits is None:
            return None
        display = self.look.display
        plain = Display(display.unit, display.size)
        low, high = self.limits[:: 1 if display.size > 0 else -1]
        if low is not None and high is not None:
            return f"{plain.number(low, None)} to {plain.value(high)}"
        return (
            f"at most {plain.value(high or 0)}" if low is None else f"at least {plain.value(low)}"
        )
