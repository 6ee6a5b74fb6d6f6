"""Commands that measure: run, resume and gui."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from labseq.cli import options as o
from labseq.cli.by_quantity import dispatch
from labseq.cli.output import check_new_file, finish, progress, say
from labseq.cli.series import finish_series, tell

if TYPE_CHECKING:
    from labseq.procedures.certify import CertifyProcedure, Progress


def run_command(context: Context) -> None:
    """Measure until a quantity is certified."""
    dispatch(context, run_quantity, lambda kind: kind.all_options(), ("bench", "tolerance"))


def run_quantity(
    quantity: str,
    *,
    out: o.Out = Path("runs"),
    figure: o.Figure = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Measure until a quantity is certified."""
    from labseq.procedures.certify import procedure_for

    check_new_file(figure, figure=True)
    _carry_out(procedure_for(quantity)(**options), out, json, figure)


def resume(
    record: Annotated[
        Path, Argument(help="A record, a series' folder, or a folder of records for its latest.")
    ] = Path("runs"),
    max_seconds: Annotated[str | None, o.text("From now. Default: as much again.", "TIME")] = None,
    max_detections: Annotated[str | None, o.text("In all. Default: as before.", "COUNT")] = None,
    bench: Annotated[
        str | None, o.text("The bench file, if it has moved or calls your code.", "BENCH")
    ] = None,
    seed: o.Seed = None,
    fast: o.Fast = False,
    mock: o.Mock = None,
    json: o.Json = False,
    model: o.Model = None,
) -> None:
    """Carry on an interrupted run, in the same record."""
    from labseq.procedures.records import latest_unfinished
    from labseq.procedures.runner import resuming
    from labseq.procedures.scanning import PLAN_FILE, resume_series

    changes = o.given(
        max_seconds=max_seconds,
        max_detections=max_detections,
        bench=bench,
        seed=seed,
        fast=fast or None,
        model=model,
    )
    if (record / PLAN_FILE).is_file():
        finish_series(
            resume_series(record, tell, **changes | o.given(mock=o.pairs("mock", mock) or None)),
            None,
            json,
        )
    if record.is_dir():
        record = latest_unfinished(record)
        say(f"Resuming {record}")
    _carry_out(resuming(record, mock=o.pairs("mock", mock), **changes), record.parent, json)


def gui(
    record: Annotated[Path | None, Argument(help="A record to open.", show_default=False)] = None,
    bench: Annotated[str | None, o.text("The bench to start with.", "BENCH")] = None,
    seed: o.Seed = None,
    mock: o.Mock = None,
    light: Annotated[bool, Option("--light", help="Keep the system's colours.")] = False,
) -> None:
    """Open the window."""
    bindings = any(map(find_spec, ("PyQt5", "PyQt6", "PySide6")))
    if not (bindings and find_spec("qtpy") and find_spec("pyqtgraph")):
        raise ValueError(
            'The window needs the gui extra; in the labseq folder, run: pip install ".[gui]"'
        )
    displays = ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY")
    if sys.platform not in ("win32", "darwin") and not any(map(os.environ.get, displays)):
        raise ValueError(
            "There is no display; start the window from a desktop or through `ssh -X`, or use "
            "`labseq run`, which needs none."
        )
    try:
        from labseq.gui import main
    except ImportError as error:
        raise ValueError(
            f"Qt cannot start ({error}); docs/reference/window.md lists the packages it needs."
        ) from None

    main(record, light=light, **o.given(bench=bench, seed=seed, mock=o.pairs("mock", mock) or None))


def _carry_out(
    procedure: "CertifyProcedure", directory: Path, as_json: bool, figure: Path | None = None
) -> None:
    from labseq.procedures import InstrumentError, run

    try:
        # A live bar would write over the prompts.
        with progress(plain=procedure.prepare().is_by_hand) as show:
            procedure.on_progress = lambda now: show(now.fraction, _describe(now))
            run(procedure, directory)
    except (InstrumentError, OSError, KeyboardInterrupt):
        if procedure.result is None:
            raise
    result = procedure.result
    assert result is not None
    if as_json and result.status not in ("certified", "decided"):
        say(result.message)
    try:
        if figure:
            result.plot(figure, **procedure.own_code)
    except (ValueError, OSError) as error:  # the result must still be shown
        say(f"Warning: {error}")
    finish(result, as_json)


def _describe(now: "Progress") -> str:
    from labseq.result import format_duration

    result = now.result
    left = "" if now.seconds_left is None else f"  {format_duration(now.seconds_left)} left"
    evidence = f"evidence {result.log_evidence:.2f}/{result.log_threshold:.2f}"
    return f"{evidence}  {result.headline}{left}{'  SIMULATED' * result.simulated}"
