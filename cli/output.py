"""Results go to standard output; progress and remarks go to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from labseq.procedures import RunResult

_PLAIN_INTERVAL_S = 1.0


class Exit(IntEnum):
    SUCCESS = 0
    FAILURE = 1
    BAD_INPUT = 2
    NO_CERTIFICATE = 3
    OUT_OF_SPEC = 4
    INTERRUPTED = 130


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def alarm(text: str) -> None:
    """For what must not be missed among other lines. A terminal that has gone is no error."""
    rule = "!" * 79
    with suppress(OSError):
        typer.secho(f"{rule}\n{text}\n{rule}", err=True, fg="red", bold=True)


def print_json(content: object) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Aligned plain text, never wrapped or cut, so that it can be pasted anywhere."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def finish(result: "RunResult", as_json: bool) -> NoReturn:
    if as_json:
        print_json(result.to_dict())
    else:
        print(result.summary())
    raise typer.Exit(exit_status(result))


def exit_status(result: "RunResult") -> Exit:
    if result.status in ("failed", "aborted"):
        return Exit.FAILURE if result.status == "failed" else Exit.INTERRUPTED
    if result.status not in ("certified", "decided") or result.verdict == "undecided":
        return Exit.NO_CERTIFICATE
    return Exit.OUT_OF_SPEC if result.verdict == "fail" else Exit.SUCCESS


def check_new_file(path: Path | None, *, figure: bool = False) -> None:
    """Before the work, not after it."""
    if path is None:
        return
    if path.exists():
        raise ValueError(f"{path} already exists; give another name, or delete it first.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent}; make it, or give another path.")
    if figure:
        from labseq.studies.figures import check_figure_path

        check_figure_path(path)


@contextmanager
def progress(*, plain: bool = False) -> Iterator[Callable[[float, str], None]]:
    """Yields `show(fraction, text)`: a live bar on a terminal, and plain lines elsewhere."""
    if plain or not sys.stderr.isatty():
        started, due = time.monotonic(), 0.0

        def print_line(fraction: float, text: str) -> None:
            nonlocal due
            if (now := time.monotonic()) >= due:
                say(f"{fraction:4.0%}  {text}")
                due = now + max(_PLAIN_INTERVAL_S, (now - started) / 20)

        yield print_line
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = (
        BarColumn(bar_width=None),
        TaskProgressColumn(),
        TextColumn("{task.description}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda fraction, text: bar.update(task, completed=fraction, description=text)
