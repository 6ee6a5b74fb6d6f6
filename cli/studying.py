"""The command for Monte-Carlo studies and the paper's figures."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from enum import StrEnum
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from labseq.cli import options as o
from labseq.cli.output import check_new_file, print_json, print_table, progress

if TYPE_CHECKING:
    from labseq.studies import Summary


class Subject(StrEnum):
    phase = "phase"
    purity = "purity"
    paper = "paper"


def study(
    subject: Annotated[Subject, Argument(help="A quantity, or every figure of the paper.")],
    tolerance: Annotated[list[str] | None, o.text("May repeat. Default: 0.2.", "DELTA")] = None,
    policy: Annotated[list[str] | None, o.text("May repeat. Default: greedy.", "NAME")] = None,
    rule: Annotated[list[str] | None, o.text("May repeat. Default: twin-peaks.", "NAME")] = None,
    runs: Annotated[int, Option(help="For each combination.", min=1, metavar="N")] = 1000,
    epsilon: o.Epsilon = None,
    phase: Annotated[str | None, o.text("The true one. Default: drawn anew.", "ANGLE")] = None,
    purity: Annotated[str | None, o.text("The true one. Default: drawn anew.", "NUMBER")] = None,
    visibility: Annotated[
        str | None, o.text("Leave the ideal model: the true one.", "NUMBER")
    ] = None,
    imbalance: Annotated[
        str | None, o.text("Leave the ideal model: the true one.", "NUMBER")
    ] = None,
    prior: o.Prior = None,
    direction: o.Direction = None,
    block: Annotated[int | None, o.text("Copies measured together.", "M")] = None,
    max_detections: Annotated[
        int | None, o.text("Default: 100 times the ideal cost.", "COUNT")
    ] = None,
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
    truths = o.given(phase=phase, purity=purity)
    truth, unit = truths.pop(subject.value, None), "rad" if subject == "phase" else ""
    for name in truths:
        raise ValueError(f"--{name} does not apply to a {subject} study; leave it out.")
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


def _reproduce_paper(
    directory: Path,
    quick: bool,
    seed: int,
    pool: AbstractContextManager[Executor | None],
    as_json: bool,
) -> None:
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
