"""The command that predicts what a run will cost."""

from typing import TYPE_CHECKING, Any

from typer import Context

from labseq.cli import options as o
from labseq.cli.by_quantity import dispatch
from labseq.cli.output import print_json, print_table

if TYPE_CHECKING:
    from labseq.procedures.planning import Plan


def plan_command(context: Context) -> None:
    """Predict what a run will cost, beside a fixed one."""
    from labseq.procedures.planning import plan_options

    dispatch(context, plan_quantity, plan_options)


def plan_quantity(quantity: str, *, json: o.Json = False, **options: Any) -> None:
    """Predict what a run will cost, beside a fixed one."""
    from labseq.procedures.planning import plan

    _show(plan(quantity, **options), quantity, json)


def _show(planned: "Plan", quantity: str, as_json: bool) -> None:
    from labseq.procedures.quantities import quantity_named
    from labseq.result import format_duration

    plan = planned.forecast
    rows = {
        "detections": (plan.detections, plan.fixed_detections, "{:,.0f}".format),
        "moves": (plan.moves, plan.fixed_moves, "{:.0f}".format),
        "seconds": (plan.seconds, plan.fixed_seconds, format_duration),
    }
    if as_json:
        content: dict[str, object] = {"quantity": quantity, "tolerance": plan.tolerance}
        for name, (spread, fixed, _) in rows.items():
            content |= {name: spread.mean, f"{name}_range": spread[1:], f"fixed_{name}": fixed}
        print_json(content | ({"assumed": plan.assumed} if plan.assumed else {}))
        return
    print(f"To certify a {quantity} to +/- {planned.display.width(plan.tolerance)}:")
    table = [("", "expected", "9 runs in 10", quantity_named(quantity).fixed_run)]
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
    if plan.assumed:
        print(plan.assumed)
