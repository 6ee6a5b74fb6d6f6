"""The command that predicts what a run will cost."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from labseq.cli import options as o
from labseq.cli.output import print_json, print_table

if TYPE_CHECKING:
    from labseq.drivers.interfaces import Traits
    from labseq.studies import Forecast


def plan(
    quantity: o.What,
    tolerance: o.AnyTolerance = None,
    time: Annotated[
        str | None, o.text("Instead: the tolerance that this time reaches.", "TIME")
    ] = None,
    rate: Annotated[
        str | None, o.text("Detections per second, both ports together.", "RATE")
    ] = None,
    visibility: Annotated[
        str | None, o.text("Of the fringe; for a purity, of the analyser.", "NUMBER")
    ] = None,
    imbalance: Annotated[str | None, o.text("Of the ports. Default: 1.", "NUMBER")] = None,
    purity: Annotated[str | None, o.text("The purity expected. Default: 0.5.", "NUMBER")] = None,
    direction: o.Direction = None,
    record: Annotated[
        Path | None, o.text("Take the above from an earlier record.", "RECORD")
    ] = None,
    bench: Annotated[str | None, o.text("Take move times from this bench.", "BENCH")] = None,
    epsilon: o.Epsilon = None,
    rule: o.Rule = None,
    json: o.Json = False,
) -> None:
    """Predict what a run will cost, beside a fixed scan."""
    from labseq.drivers.interfaces import Traits
    from labseq.drivers.quantities import read_angle, read_quantity
    from labseq.studies import Scenario, Timing, forecast, reachable_tolerance

    if (tolerance is None) == (time is None):
        raise ValueError(
            "Give either --tolerance, to learn the time, or --time, to learn the tolerance."
        )
    recorded, traits = _from_record(record) if record else ({}, Traits(0.0, 0.0, 0.0))
    if bench:
        from labseq.drivers.bench_file import parse_bench, read_bench_text

        file = parse_bench(read_bench_text(bench), bench)
        file.axis.require_calibrated()
        traits = file.traits
    typed = o.given(
        rate=rate, visibility=visibility, imbalance=imbalance, purity=purity, epsilon=epsilon
    )
    known = recorded | {
        name: read_quantity(name, v, "Hz" if name == "rate" else "") for name, v in typed.items()
    }
    if quantity == "purity" and visibility is None and "purity" not in recorded:
        known["visibility"] = traits.analyser_visibility
    if missing := [f"--{name}" for name in ("rate", "visibility") if name not in known]:
        raise ValueError(f"A plan needs {' and '.join(missing)}, or an earlier run as --record.")

    timing = Timing(
        known["rate"],
        traits.move_s,
        traits.overhead_s,
        traits.dwell_factor,
        traits.simultaneous,
        moves_in_a_round=2 * (traits.balanced and not traits.simultaneous),
        systematic=traits.axis_uncertainty_rad
        if quantity == "phase"
        else traits.purity_uncertainty,
        turns_s=traits.turns_s,
        free_dwell_s=traits.free_dwell_s,
        rest_s=traits.rest_s,
        first_move_s=traits.first_move_s,
    )
    options: dict[str, Any] = {
        name: known[name] for name in ("visibility", "imbalance", "epsilon") if name in known
    }
    if quantity == "purity":
        found_on = "sphere" if traits.reaches_sphere else "plane"
        options |= {"truth": known.get("purity", 0.5), "direction": direction or found_on}
    scenario = Scenario(quantity.value, 0.1, "auto", rule or "twin-peaks", **options)
    if tolerance is None:
        width = reachable_tolerance(scenario, timing, read_quantity("time", time or "", "s"))
    elif quantity == "phase":
        width = read_angle("tolerance", tolerance, traits.ramsey, width=True)
    else:
        width = read_quantity("tolerance", tolerance, "")
    _show_forecast(forecast(replace(scenario, tolerance=width), timing), quantity, json)


def _from_record(path: Path) -> tuple[dict[str, float], "Traits"]:
    from labseq.procedures.jobs import JOBS
    from labseq.procedures.records import Record

    record = Record.load(path)
    job = JOBS[record.sidecar.quantity](record.sidecar.parameters, record.sidecar.traits)
    job.controller.tell_all(job.rounds(record.rows))
    result = job.result()
    if result.estimate is None:
        raise ValueError(
            f"{path} holds no counts; give another record, or --rate and --visibility."
        )
    # A plan knows no background, so it takes the fringe as the background leaves it.
    signal = (
        1 - record.rows[["plus_background", "minus_background"]].sum().sum() / result.detections
    )
    known = {
        "rate": result.detections / float(record.rows["dwell (s)"].sum()),
        "visibility": (result.visibility or 1) * float(signal),
        "imbalance": result.imbalance,
        "purity": result.estimate if result.quantity == "purity" else None,
    }
    return o.given(**known), record.sidecar.traits


def _show_forecast(plan: "Forecast", quantity: str, as_json: bool) -> None:
    from labseq.result import format_duration

    rows = {
        "detections": (plan.detections, plan.fixed_detections, "{:,.0f}".format),
        "moves": (plan.moves, plan.fixed_moves, "{:.0f}".format),
        "seconds": (plan.seconds, plan.fixed_seconds, format_duration),
    }
    if as_json:
        content: dict[str, object] = {"quantity": quantity, "tolerance": plan.tolerance}
        for name, (spread, fixed, _) in rows.items():
            content |= {name: spread.mean, f"{name}_range": spread[1:], f"fixed_{name}": fixed}
        print_json(content)
        return
    phase = quantity == "phase"
    print(f"To certify a {quantity} to +/- {plan.tolerance:.3g}{' rad' * phase}:")
    table = [
        (
            "",
            "expected",
            "9 runs in 10",
            "fixed 16-point scan" if phase else "fixed size, any purity",
        )
    ]
    for name, ((mean, low, high), fixed, show) in rows.items():
        table.append(
            (
                name.replace("seconds", "time"),
                show(mean),
                f"{show(low)} to {show(high)}",
                show(fixed),
            )
        )
    print_table(table)
