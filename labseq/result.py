"""What a run found."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal

from labseq.specification import Verdict

Status = Literal["running", "certified", "decided", "budget", "misfit", "aborted", "failed"]


@dataclass(frozen=True, kw_only=True)
class Result:
    """None stands for what does not apply. A phase is in radians, and logarithms are natural."""

    status: Status
    message: str
    verdict: Verdict | None = None
    estimate: float | None
    tolerance: float | None
    systematic: float = 0.0  # the part of the tolerance set aside for declared uncertainties
    epsilon: float
    rule: str
    log_evidence: float
    log_threshold: float
    rival: float | None = None
    detections: int
    copies: int  # more than the detections where each is a block
    rounds: int
    moves: int
    visibility: float | None = None
    imbalance: float | None = None
    chi2_per_dof: float | None = None
    scale: float = 1.0
    trace_rho_squared: float | None = None
    direction: tuple[float, float] | None = None  # (azimuth, polar), where it was fitted
    fitted: dict[str, float] | None = None  # a curve's unknowns; not certified
    rests_on: tuple[str, ...] = ()  # what the counts could not check, a sentence each

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: a number that is not finite becomes None."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in values.items()
        }

    def format(self, value: float) -> str:
        """`value` to the digits that the tolerance makes worth reading."""
        digits = max(1 - math.floor(math.log10(self.tolerance or 10)), 0)
        return f"{value:.{digits + 1}f}" if self.tolerance else f"{value:g}"

    def __str__(self) -> str:
        if self.estimate is None:
            found = "no estimate"
        elif self.status == "certified" and self.tolerance:
            found = f"{self.format(self.estimate)} +/- {self.tolerance:g}"
        else:
            found = f"estimate {self.format(self.estimate)}"
        verdict = f" ({self.verdict})" if self.verdict else ""
        return (
            f"{self.status}{verdict}: {found} after {self.detections:,} detections. {self.message}"
        )


def format_duration(seconds: float) -> str:
    for unit, size, limit in (("ms", 1e-3, 100), ("s", 1, 120), ("min", 60, 120), ("h", 3600, 72)):
        if 0 < seconds < size * limit:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds / 86400:.3g} days" if seconds else "0 s"
