"""A table read as a sweep: counts, counts with a reference, or a signal, against one setting."""

import math
import re
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from labseq.controller import Controller
from labseq.drivers.interfaces import Knob, Traits
from labseq.drivers.quantities import in_si, read_quantity, typed_unit
from labseq.models import Curve
from labseq.procedures.quantities import CurveQuantity, quantity_named
from labseq.procedures.replaying.columns import Columns
from labseq.procedures.replaying.fringes import GROSS_SCATTER
from labseq.procedures.replaying.layout import Doubt, Reading
from labseq.procedures.replaying.shapes import SHAPES, Sweep
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.studies.curve_forecast import least_need, sweep_need
from labseq.validation import between

_FEWEST_SETTINGS = 8
_USUAL_EXCESS = 1.5  # of an adaptive run's time over the floor
_PREFIXES = {"s": ("ns", "us", "ms", "s"), "Hz": ("MHz", "GHz", "Hz")}


class _Saved(CurveQuantity):
    """Lends a saved sweep the options, units and picture of a live curve."""

    name, title, knob = "curve", "Value", "setting"
    defaults: ClassVar[dict[str, Any]] = {"seed": 0, "bench": ""}
    shape: Curve

    def curve(self) -> Curve:
        return self.shape


def read_sweep(columns: Columns, options: dict[str, Any], own: Curve | None) -> Reading:
    layout, notes, header = columns.layout, columns.notes, columns.header
    name = "curve" if own else str(layout.quantity)
    given = {"reference": layout.reference, "errors": layout.errors}
    extra = {role: header.find(each, role) for role, each in given.items() if each is not None}
    if not extra and layout.minus is None and len(found := header.suggested("errors")) == 1:
        extra = {"errors": found[0]}
    column, ports = header.setting_and_ports(
        layout.setting, layout.plus, layout.minus, aside=list(extra.values()), is_sweep=True
    )
    extra |= {"reference": ports[1]} if ports[1:] else {}
    roles = {"setting": column, "signal": ports[0], **extra}
    notes.extend(f"The {role} is column {columns.name(c)!r}." for role, c in roles.items())
    columns.keep(list(roles.values()))
    x_unit = SHAPES[name][1] if name in SHAPES else ""
    x = columns.settings(column, spreads=1e3) * _size_of_unit(columns, column, x_unit)
    if len(np.unique(x)) < _FEWEST_SETTINGS:
        raise ValueError(f"A sweep needs {_FEWEST_SETTINGS} settings at least; check --setting.")

    kind = quantity_named(name)
    facts = {
        "name": name,
        "title": kind.title,
        "unit": in_si(typed_unit(options["tolerance"]))[0] if own else kind.unit,
    }
    parameters = _Saved.default_parameters()
    parameters |= options | {"range": layout.range or ""}
    traits = Traits(0.0, 0.0, 0.0, knobs=(Knob("setting", x_unit),))
    job: _Saved = type("Saved", (_Saved,), facts)(parameters, traits)

    y, exposure, sigmas = _measured(columns, roles)
    is_counted, is_guessed = exposure is not None, exposure is None and sigmas is None
    order = np.argsort(x, kind="stable")
    if sigmas is None:
        noise = np.median(np.abs(np.diff(y[order], 2))) / (0.6745 * math.sqrt(6))
        sigmas = np.full(len(y), noise + 1e-9 * np.ptp(y) + 1e-300)
    if not is_counted and (lift := 10 * sigmas.max() + np.ptp(y) - y.min()) > 0 and x_unit:
        y = y + lift  # these shapes have a free level
        notes.append(f"The signal is lifted by {lift:.3g} for the fit.")
    if own is None:
        power = layout.exponent and between(
            "exponent", read_quantity("exponent", layout.exponent, ""), 0, 10
        )
        bounds = job.range if layout.range else None
        own = SHAPES[name][0](Sweep(x[order], y[order], sigmas[order], bounds, power or None))
        notes.append(f"The fit is {SHAPES[name][2]}.")
    job.shape = own
    rounds = _as_rounds(x, y, exposure, sigmas)
    if is_guessed:
        first = job.new_controller()
        first.tell_all(rounds)
        sigmas = sigmas * math.sqrt(first.analysis.check.chi2_per_dof or 1)
        rounds = _as_rounds(x, y, None, sigmas)
        notes.append(f"The file gives no noise, so it is taken from the scatter: {sigmas[0]:.2g}.")
    job.counts_label = "counts a second" if is_counted else columns.name(ports[0])

    def result(controller: Controller) -> RunResult:
        job.controller = controller
        found = _judged(job.result(bench=None), controller)
        return found if is_counted else replace(found, detections=0, copies=0)

    return Reading(rounds, columns.rows.table.index, job.new_controller, result, job.picture)


def _size_of_unit(columns: Columns, column: int, si_unit: str) -> float:
    if not si_unit:
        return 1.0
    name = columns.name(column)
    own = [
        *re.findall(r"[(\[]\s*(\w+)\s*[)\]]", name),
        columns.rows.unit(column),
        *re.split(r"[\s_/]", name)[1:],
    ]
    for unit in [columns.layout.unit] if columns.layout.unit else own:
        if unit and (found := in_si(unit))[0] == si_unit:
            columns.notes.append(f"The settings are in {unit}.")
            return found[1]
    usual = 2.87e9 if si_unit == "Hz" else 3e-6
    largest = np.abs(columns.rows.numbers(column)).max(initial=1e-300)
    units = sorted(_PREFIXES[si_unit], key=lambda u: abs(math.log(largest * in_si(u)[1] / usual)))
    raise Doubt(
        f"Cannot tell the unit of {name!r}; give --unit with one of {si_unit}.",
        [{"unit": unit} for unit in units],
    )


def _measured(columns: Columns, roles: dict[str, int]) -> tuple[Array, Array | None, Array | None]:
    """The signal, its exposure if it was counted, and its standard errors if they are known."""
    signal, rows = roles["signal"], columns.rows
    y = rows.numbers(signal)
    if "errors" in roles:
        sigmas = rows.numbers(roles["errors"])
        rows.offer_to_drop(sigmas <= 0, roles["errors"], "is no standard error")
        return y, None, sigmas
    dwell_s = columns.dwell_s(list(roles.values()))
    rates = columns.holds_rates(signal)
    is_counted = (dwell_s is not None or columns.layout.rates) if rates else not (y % 1).any()
    is_counted = is_counted and y.min() >= 0
    if is_counted:
        y = columns.counts(signal, dwell_s)
    if "reference" in roles:
        column = roles["reference"]
        below = columns.counts(column, dwell_s) if is_counted else rows.numbers(column)
        rows.offer_to_drop(below <= 0, column, "cannot be divided by")
        return y / below, None, np.sqrt(y + 1 + y**2 / below) / below if is_counted else None
    if not is_counted:
        return y, None, None
    exposure = np.ones(len(y)) if dwell_s is None else dwell_s
    return y / exposure, exposure, np.sqrt(y + 1) / exposure


def _as_rounds(x: Array, y: Array, exposure: Array | None, sigmas: Array) -> Rounds:
    """A signal goes in as the counts that would have its standard error."""
    if exposure is None:
        if y.min() <= 0:
            raise ValueError(
                "This curve needs a signal above zero; give one with nothing subtracted."
            )
        exposure = np.maximum(y, y.mean() / 4) / sigmas**2
    return Rounds.of(x[:, None], (y * exposure)[:, None], exposure=exposure)


def _judged(result: RunResult, controller: Controller) -> RunResult:
    if result.status == "running" and (result.chi2_per_dof or 0) > GROSS_SCATTER:
        message = (
            f"The rows do not fit the curve (chi2/dof = {result.chi2_per_dof:.3g}); look at the "
            "--figure, and check the quantity, the dwell and the --rows."
        )
        return replace(result, status="misfit", message=message)
    model, analysis = controller.model, controller.analysis
    if result.estimate is None or not isinstance(model, Curve):
        return result
    point = np.append(analysis.value, analysis.nuisance)
    share = least_need(model, point, 1.0) / sweep_need(model, point, model.settings, 1.0)[0]
    is_known = math.isfinite(share)
    return replace(result, derived={"adaptive_share": _USUAL_EXCESS * share} if is_known else None)
