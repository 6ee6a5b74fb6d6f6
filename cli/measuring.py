"""Commands that measure: run, resume and gui."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from labseq.cli import options as o
from labseq.cli.output import finish, progress, say

if TYPE_CHECKING:
    from labseq.procedures.certify import CertifyProcedure, Progress

_Out = Annotated[Path, Option(help="The folder for records.", metavar="DIR")]


def run(
    quantity: o.What,
    bench: o.Bench,
    tolerance: o.Tolerance,
    spec: o.Spec = None,
    epsilon: o.Epsilon = None,
    rule: o.Rule = None,
    policy: Annotated[
        str | None, o.text("auto (default), greedy, random or povmN.", "NAME")
    ] = None,
    max_seconds: o.MaxSeconds = None,
    max_detections: o.MaxDetections = None,
    visibility: Annotated[str | None, o.text("For a phase: take it as known.", "NUMBER")] = None,
    imbalance: Annotated[str | None, o.text("Take the ports' ratio as known.", "NUMBER")] = None,
    direction: Annotated[
        str | None, o.text("For a purity: the Bloch vector's, if known.", "AZIMUTH[:POLAR]")
    ] = None,
    prior: o.Prior = None,
    sample: Annotated[str | None, o.text("A name for the record.", "TEXT")] = None,
    notes: Annotated[str | None, o.text("Kept in the record as typed.", "TEXT")] = None,
    out: _Out = Path("runs"),
    seed: o.Seed = None,
    fast: o.Fast = False,
    mock: o.Mock = None,
    json: o.Json = False,
) -> None:
    """Measure until the phase or the purity is certified."""
    from labseq.procedures.certify import PROCEDURES

    kind = PROCEDURES[quantity]
    specific = o.given(visibility=visibility, direction=direction, prior=prior)
    for name in specific:
        if not hasattr(kind, name):
            raise ValueError(f"--{name} does not apply to a {quantity} run; leave it out.")
    parameters = o.given(
        spec=spec,
        epsilon=epsilon,
        rule=rule,
        policy=policy,
        max_seconds=max_seconds,
        max_detections=max_detections,
        imbalance=imbalance,
        sample=sample,
        notes=notes,
        seed=seed,
    )
    keys = o.pairs("mock", mock)
    _carry_out(
        kind(bench=bench, tolerance=tolerance, fast=fast, mock=keys, **parameters, **specific),
        out,
        json,
    )


def resume(
    record: Annotated[Path, Argument(help="The record's .csv or .json file.")],
    max_seconds: Annotated[str | None, o.text("From now. Default: as much again.", "TIME")] = None,
    max_detections: Annotated[str | None, o.text("In all. Default: as before.", "COUNT")] = None,
    bench: Annotated[str | None, o.text("The bench file, if it has moved.", "BENCH")] = None,
    seed: o.Seed = None,
    fast: o.Fast = False,
    mock: o.Mock = None,
    json: o.Json = False,
) -> None:
    """Carry on an interrupted run, in the same record."""
    from labseq.procedures.runner import resuming

    changes = o.given(
        max_seconds=max_seconds,
        max_detections=max_detections,
        bench=bench,
        seed=seed,
        fast=fast or None,
    )
    _carry_out(resuming(record, mock=o.pairs("mock", mock), **changes), record.parent, json)


def gui(
    record: Annotated[Path | None, Argument(help="A record to open.", show_default=False)] = None,
    bench: Annotated[str | None, o.text("The bench to start with.", "BENCH")] = None,
    seed: o.Seed = None,
    mock: o.Mock = None,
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
            f"Qt cannot start ({error}); docs/window.md lists the system packages it needs."
        ) from None

    main(record, **o.given(bench=bench, seed=seed, mock=o.pairs("mock", mock) or None))


def _carry_out(procedure: "CertifyProcedure", directory: Path, as_json: bool) -> None:
    from labseq.procedures import InstrumentError, run

    try:
        with progress() as show:
            procedure.on_progress = lambda now: show(now.fraction, _describe(now))
            run(procedure, directory)
    except (InstrumentError, OSError, KeyboardInterrupt):
        if procedure.result is None:
            raise
    result = procedure.result
    assert result is not None
    if as_json and result.status not in ("certified", "decided"):
        say(result.message)
    finish(result, as_json)


def _describe(now: "Progress") -> str:
    from labseq.result import format_duration

    result = now.result
    left = "" if now.seconds_left is None else f"  {format_duration(now.seconds_left)} left"
    evidence = f"evidence {result.log_evidence:.2f}/{result.log_threshold:.2f}"
    return f"{evidence}  {result.headline}{left}{'  SIMULATED' * result.simulated}"
