"""A table read as a fringe, whose phase is to be certified."""

import math
import re
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from labseq.controller import Controller
from labseq.drivers.quantities import parse_quantity, read_angle, read_quantity
from labseq.models import Phase, PhaseScan
from labseq.procedures.options import read_limits
from labseq.procedures.quantities.phase import PhaseQuantity
from labseq.procedures.replaying.columns import Columns
from labseq.procedures.replaying.layout import Doubt, Reading
from labseq.procedures.replaying.names import AXES, RADIANS, standard_unit
from labseq.procedures.replaying.sinusoids import best_factor, chi2, points_of, spoilt_stretch
from labseq.procedures.report import Display, Look, RunResult
from labseq.rounds import Rounds
from labseq.rules import log_odds
from labseq.space import Array
from labseq.validation import unknown_name

GROSS_SCATTER = 10.0  # χ²/dof from which a run that falls short has the wrong model, not few rows
_GEARS = ("1", "2", "4")  # whole fringes in a turn, which are exact however they are typed
_USUAL_EXCESS = 1.2  # of an adaptive run's detections over the floor
_ENVELOPE = (
    "The fringe may lie under an envelope, as a double slit's does, or the axis may be wrong; try "
    "--axis fit, a narrower stretch of --rows, or a Curve of your own."
)


class Fringe:
    def __init__(self, columns: Columns, options: dict[str, Any]) -> None:
        self.columns, self.options, self.notes = columns, options, columns.notes
        layout = columns.layout
        self.column, ports = columns.header.setting_and_ports(
            layout.setting, layout.plus, layout.minus
        )
        self.name = columns.header.names[self.column]
        whose = "one detector" if len(ports) == 1 else "the plus and minus detectors"
        self.notes.append(
            f"The setting is column {self.name.text!r}; the counts of {whose} are "
            f"{' and '.join(repr(columns.name(port)) for port in ports)}."
        )
        self.taken = [self.column, *ports]
        columns.keep(self.taken)
        self.x = columns.settings(self.column, spreads=20)
        self.is_numeric, self.factor, self.factor_error = self._axis()
        dwell_s = columns.dwell_s(self.taken)
        counts = np.column_stack([columns.counts(port, dwell_s) for port in ports])
        rounds = Rounds.of(self.x[:, None], counts, exposure=1.0 if dwell_s is None else dwell_s)
        self.points = points_of(rounds)
        if math.isnan(self.factor):
            self.factor, sigma = best_factor(self.x, self.points)
            self.factor_error = sigma * math.sqrt(2 * log_odds(self.epsilon))
            self.notes.append(f"The fit gives {self.factor:.6g} +/- {sigma:.2g} rad for each unit.")
        rounds.table[:, 0] *= self.factor
        _check_spread(rounds.settings[counts.any(axis=1) | (len(ports) == 1)])
        if len(ports) == 1:
            self.notes.append(
                "The source is taken to be steady: one that fades shifts this phase unseen."
            )
        self.rounds, self.tolerance = rounds, read_angle("tolerance", options["tolerance"])
        self.limits = read_limits(options.get("spec", ""), lambda end: read_angle("limit", end))
        self.middle = float(np.average(self.x, weights=rounds.totals + 1))
        self.systematic = self.factor_error * abs(self.middle)
        self.is_adrift = self.systematic > 0.95 * self.tolerance

    @property
    def epsilon(self) -> float:
        return read_quantity("epsilon", self.options.get("epsilon", 0.05), "")

    def reading(self) -> Reading:
        return Reading(self.rounds, self.columns.rows.table.index, self.controller, self.result)

    def controller(self) -> Controller:
        return Controller(
            Phase() if self.rounds.outcomes == 2 else PhaseScan(),
            self.tolerance,
            epsilon=self.epsilon,
            rule=self.options.get("rule", "twin-peaks"),
            min_settings=PhaseQuantity.min_settings,
            spec=self.limits,
            systematic=0.0 if self.is_adrift else self.systematic,
        )

    def result(self, controller: Controller) -> RunResult:
        look = Look("Phase", Display.as_typed(self.options["tolerance"], "rad"), _readings)
        facts = {"quantity": "phase", "unit": "rad", "limits": self.limits, "look": look}
        result = RunResult.of(controller.result(), **facts)
        has_ended = result.status in ("certified", "decided") and not self.is_adrift
        if not has_ended and (result.chi2_per_dof or 0) > GROSS_SCATTER:
            message = f"The rows do not fit one fringe (chi2/dof = {result.chi2_per_dof:.3g}). "
            seen = result.message if result.status == "misfit" else ""
            verdict = result.verdict and "undecided"
            return replace(
                result,
                status="misfit",
                message=message + (self._cause() or f"{seen} {_ENVELOPE}".lstrip()),
                verdict=verdict,
            )
        if result.estimate is None or result.status == "misfit":
            return result
        sigma_rad = controller.analysis.posterior.peak.width
        visibility, total = result.visibility or 1, float(result.detections)
        most = visibility**2 * total  # the information that the best settings would have given
        if self.rounds.outcomes == 1:
            total = math.exp(controller.analysis.nuisance[1]) * self.rounds.exposure.sum()
            most = 2 * (1 - math.sqrt(1 - visibility**2)) * total
        derived = (
            {"adaptive_share": _USUAL_EXCESS / (most * sigma_rad**2)}
            if most * sigma_rad > 0
            else {}
        )
        if self.is_numeric:
            turns = round((self.middle * self.factor - result.estimate) / math.tau)
            peak = (result.estimate + turns * math.tau) / self.factor
            derived |= {
                "peak": peak,
                "peak_error": sigma_rad / abs(self.factor),
                "factor": self.factor,
            }
        result = replace(result, derived=derived)
        if not self.is_adrift:
            return result
        message = (
            f"The rows lie {abs(self.middle):.4g} from zero, so {self.factor_error:.2g} on the "
            f"radians for each unit leaves the phase open by {self.systematic:.2g} rad. Quote the "
            "peak's position, or if you know the factor to "
            f"{0.2 * self.tolerance / abs(self.middle):.1g} by other means, "
            "give --axis FACTOR+-ERROR."
        )
        verdict = result.verdict and "undecided"
        return replace(result, status="budget", message=message, verdict=verdict, estimate=None)

    def _cause(self) -> str | None:
        phases, header, rows = self.rounds.settings, self.columns.header, self.columns.rows
        for column in set(range(len(header.names))) - set(self.taken):
            labels, names = pd.factorize(rows.table.iloc[:, column].astype(str))
            if 1 < len(names) <= min(len(phases) / 5, 200):
                each = [labels == label for label in range(len(names))]
                left = sum(chi2(phases[own], self.points.of_rows(own)) for own in each)
                if left < chi2(phases, self.points) / 5:
                    example = f"{header.names[column].text}={names[0].strip()}"
                    return f"They mix {len(names)} fringes; pick one, as with --where {example}."
        if stretch := spoilt_stretch(phases, self.points):
            first, last = rows.numbers_of_rows[[stretch[0], stretch[1] - 1]]
            kept = rows.without(np.isin(np.arange(len(phases)), np.arange(*stretch)))
            return (
                f"Rows {first} to {last} are to blame, as if the beam was blocked or disturbed; "
                f"leave them out with --rows {kept}."
            )
        return None

    def _axis(self) -> tuple[bool, float, float]:
        """Whether it is a bare factor, the radians for each unit, and their uncertainty."""
        layout, name = self.columns.layout, self.name
        axis = name.axis if layout.axis is None else layout.axis
        if axis is None:
            is_angle = (
                self.columns.rows.unit(self.column) in ("", *RADIANS) and not name.is_no_angle
            )
            kinds = sorted(AXES, key=lambda kind: kind[:3] not in name.words) if is_angle else []
            raise Doubt(
                f"Cannot tell what {name.text!r} turns; give --axis {', '.join(AXES)}, fit, or the "
                "radians of phase for each unit of the setting.",
                [{"axis": kind} for kind in (*kinds, "fit")],
            )
        axis = str(axis).casefold().replace("polarizer", "polariser")
        if axis == "fit":
            return True, math.nan, math.nan
        if axis not in AXES:
            return True, *self._typed_factor(axis)
        unit = self._angle_unit() or _likely_unit(self.x, axis, name.text)
        self.notes.append(f"The axis is a {axis}, in {unit}, and the phase counts from its 0.")
        return False, AXES[axis] * RADIANS[unit], 0.0

    def _typed_factor(self, axis: str) -> tuple[float, float]:
        typed, *given = re.split(r"\s*(?:\+/?-|±)\s*", axis, maxsplit=1)
        try:
            factor, *errors = (parse_quantity(each, "rad") for each in (typed, *given))
        except ValueError:
            raise unknown_name(
                "axis", axis, [*AXES, "fit", "a number of radians per unit"]
            ) from None
        if self.columns.layout.unit:
            raise ValueError(
                f"--axis {axis} is already in radians for each unit of the setting; leave out "
                f"--unit, or give --axis {', '.join(AXES)}."
            )
        digits = re.match(r"[-+]?([\d.]+(?:e[-+]?\d+)?)", typed.strip())
        if not errors and digits and factor and digits[1].removesuffix(".0") not in _GEARS:
            number = Decimal(digits[1])
            errors = [abs(factor) * 10.0 ** int(number.as_tuple().exponent) / 2 / float(number)]
        error = abs(errors[0]) if errors else 0.0
        doubt = f"to +/- {error:.2g}{', by its digits' * (not given)}" if error else "exactly"
        self.notes.append(f"The phase is {factor:g} rad for each unit of the setting, {doubt}.")
        return factor, error

    def _angle_unit(self) -> str:
        """A key of RADIANS, or "" if nobody says."""
        if given := self.columns.layout.unit:
            if (unit := standard_unit(given)) not in RADIANS:
                raise unknown_name("unit", given, RADIANS)
            return unit
        unit = self.columns.rows.unit(self.column)
        if unit not in RADIANS and (unit or self.name.is_no_angle):
            raise Doubt(
                f"{self.name.text!r} does not look like an angle; give --unit if it is one, or "
                "else --axis with the radians of phase for each unit of the setting.",
                [{"axis": "fit"}],
            )
        return unit


def _readings(result: RunResult) -> dict[str, str]:
    derived = result.derived or {}
    if "peak" not in derived:
        return {}
    error = derived["peak_error"]
    position = Display().number(derived["peak"], 3 * error)
    return {"Peak": f"at the setting {position}, with a standard error of {error:.2g}"}


def _likely_unit(values: Array, axis: str, name: str) -> str:
    reach = np.ptp(values) if len(values) else 0
    if 40 <= reach <= 1080:
        return "deg"
    if axis == "phase" and 2 <= reach <= 2.01 * math.tau:
        return "rad"
    raise Doubt(
        f"{name!r} spans {reach:.4g}, which leaves its unit in doubt; give --unit deg or "
        "--unit rad.",
        [{"unit": unit} for unit in ("deg", "rad")[:: 1 if reach > 15 else -1]],
    )


def _check_spread(phases: Array) -> None:
    distinct = len(np.unique(np.round(phases % math.tau, 3) % round(math.tau, 3)))
    if distinct < 3 or abs(np.exp(1j * phases).mean()) > 0.995:
        raise ValueError(
            f"These settings cannot fix a phase: it takes three or more, spread round the fringe, "
            f"and the rows hold {distinct}{' close together' * (distinct >= 3)}; check --setting, "
            "--axis, --unit and --where."
        )
