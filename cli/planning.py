"""Commands that need no bench: plan and study."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from labseq.cli import options as o
from labseq.cli.output import check_new_file, print_json, print_table, progress

if TYPE_CHECKING:
    from labseq.drivers.interfaces import Traits
    from labseq.studies import Forecast, Summary


class Subject(StrEnum):
    phase = "phase"
    purity = "purity"
    paper = "paper"


_Direction = Annotated[str | None, o.text("For a purity: known, plane or sphere.", "WHERE")]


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
    direction: _Direction = None,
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
        width = abs(read_angle("tolerance", tolerance, traits.ramsey))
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


def study(
    subject: Annotated[Subject, Argument(help="A quantity, or every figure of the paper.")],
    tolerance: Annotated[list[str] | None, o.text("May repeat. Default: 0.2.", "DELTA")] = None,
    policy: Annotated[list[str] | None, o.text("May repeat. Default: greedy.", "NAME")] = None,
    rule: Annotated[list[str] | None, o.text("May repeat. Default: twin-peaks.", "NAME")] = None,
    runs: Annotated[int, Option(help="For each combination.", min=1, metavar="N")] = 1000,
    epsilon: o.Epsilon = None,
    truth: Annotated[
        str | None,
        Option(
            "--truth", "--purity", "--phase", help="Default: drawn from the prior.", metavar="VALUE"
        ),
    ] = None,
    visibility: Annotated[
        str | None, o.text("Leave the ideal model: the true one.", "NUMBER")
    ] = None,
    imbalance: Annotated[
        str | None, o.text("Leave the ideal model: the true one.", "NUMBER")
    ] = None,
    prior: o.Prior = None,
    direction: _Direction = None,
    block: Annotated[int | None, o.text("Copies measured together.", "M")] = None,
    max_detections: Annotated[int | None, o.text("The cap. Default: 100 floors.", "COUNT")] = None,
    seed: o.Seed = None,
    workers: Annotated[int | None, o.text("Local processes. Default: one a core.", "N")] = None,
    scheduler: Annotated[str | None, o.text("Use this Dask cluster instead.", "ADDRESS")] = None,
    csv: Annotated[Path | None, o.text("Save the table.", "FILE")] = None,
    figure: o.Figure = None,
    out: Annotated[Path, Option(help="For the paper: the folder.", metavar="DIR")] = Path("paper"),
    quick: Annotated[bool, Option("--quick", help="For the paper: fewer runs.")] = False,
    json: o.Json = False,
) -> None:
    """Run a Monte-Carlo study, or reproduce the paper."""
    from labseq import studies
    from labseq.drivers.quantities import read_quantity

    if subject == "paper":
        _reproduce_paper(out, quick, seed or 0, _executor(workers, scheduler), json)
        return
    unit = "rad" if subject == "phase" else ""
    numbers = o.given(epsilon=epsilon, truth=truth, visibility=visibility, imbalance=imbalance)
    options = o.given(prior=prior, direction=direction, block=block, max_detections=max_detections)
    options |= {
        name: read_quantity(name, v, unit * (name == "truth")) for name, v in numbers.items()
    }
    quantity: Any = subject.value
    scenarios = [
        studies.Scenario(
            quantity, read_quantity("tolerance", width, unit), each_policy, each_rule, **options
        )
        for each_policy, each_rule, width in product(
            policy or ["greedy"], rule or ["twin-peaks"], tolerance or ["0.2"]
        )
    ]
    check_new_file(csv)
    check_new_file(figure, figure=True)
    with _executor(workers, scheduler) as executor, progress() as show:
        summaries = studies.study(
            scenarios,
            runs,
            seed=seed or 0,
            executor=executor,
            on_progress=lambda done: show(done, "simulating"),
        )
    if json:
        print_json([summary.to_dict() for summary in summaries])
    else:
        _show_summaries(summaries)
    if csv:
        studies.write_rows(csv, [summary.to_dict() for summary in summaries])
    if figure:
        from labseq.studies.figures import draw_study

        draw_study(summaries, figure)


def _reproduce_paper(directory: Path, quick: bool, seed: int, pool: Any, as_json: bool) -> None:
    from labseq.studies.paper import FIGURES, reproduce

    for name, suffix in product(FIGURES, (".png", ".csv")):
        if directory.is_dir():
            check_new_file(directory / (name + suffix))
    with pool as executor, progress() as show:
        written = reproduce(
            directory,
            quick=quick,
            seed=seed,
            executor=executor,
            on_progress=lambda name: show(FIGURES.index(name) / len(FIGURES), name),
        )
    if as_json:
        print_json([str(path) for path in written])
    else:
        print(*written, sep="\n")


@contextmanager
def _executor(workers: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    from labseq.studies import local_processes

    if scheduler is None:
        with local_processes(workers) as executor:
            yield executor
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask; in the labseq folder, run: pip install ".[dask]"'
        ) from None
    with Client(scheduler, timeout=10) as client:
        client.wait_for_workers(1, timeout=60)
        yield client.get_executor()


def _show_summaries(summaries: list["Summary"]) -> None:
    def figure(row: dict[str, Any], name: str, style: str) -> str:
        value, error = row[name], row[f"{name}_error"]
        return (
            "-"
            if value is None
            else f"{value:{style}}" + (f" +/- {error:{style}}" if error else "")
        )

    table: list[tuple[str, ...]] = [
        (
            "policy",
            "rule",
            "tolerance",
            "mean detections",
            "sd",
            "miss rate",
            "mse",
            "capped",
            "misfit",
        )
    ]
    for row in (summary.to_dict() for summary in summaries):
        figures = zip(
            ("mean_detections", "sd_detections", "miss_rate", "mse"),
            (",.1f", ",.1f", ".4f", ".1e"),
            strict=True,
        )
        table.append(
            (
                row["policy"],
                row["rule"],
                f"{row['tolerance']:g}",
                *(figure(row, *each) for each in figures),
                str(row["capped"]),
                str(row["misfit"]),
            )
        )
    print(
        f"{summaries[0].runs:,} simulated runs a row. Capped and misfit runs are "
        "left out of the figures."
    )
    print_table(table)
