"""Commands that measure many times: scan and track."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from labseq.cli import options as o
from labseq.cli.by_quantity import dispatch
from labseq.cli.output import Exit, check_new_file, exit_status, print_json, say

if TYPE_CHECKING:
    from labseq.procedures.series import Series


def scan_command(context: typer.Context) -> None:
    """Certify a quantity at each value of a knob."""
    dispatch(context, _scan, lambda kind: kind.all_options(), ("bench", "tolerance"))


def track_command(context: typer.Context) -> None:
    """Certify a quantity again and again, for a time."""
    dispatch(context, _track, lambda kind: kind.all_options(), ("bench", "tolerance"))


def _scan(
    quantity: str,
    *,
    over: Annotated[str, o.text("The knob and its values.", "KNOB=FROM:TO:POINTS")],
    out: o.Out = Path("runs"),
    figure: o.Figure = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Certify a quantity at each value of a knob."""
    from labseq.procedures.scanning import scan

    check_new_file(figure, figure=True)
    finish_series(scan(quantity, over, directory=out, on_point=tell, **options), figure, json)


def _track(
    quantity: str,
    *,
    duration: Annotated[str, typer.Option("--for", help="How long: 10min, 8h.", metavar="TIME")],
    out: o.Out = Path("runs"),
    figure: o.Figure = None,
    json: o.Json = False,
    **options: Any,
) -> None:
    """Certify a quantity again and again, for a time."""
    from labseq.procedures.scanning import track

    check_new_file(figure, figure=True)
    finish_series(track(quantity, duration, directory=out, on_point=tell, **options), figure, json)


def tell(series: "Series") -> None:
    if len(series.points) == 1:
        say(f"If this is cut short: labseq resume {series.folder}")
    result = series.points[-1].result
    say(f"Point {len(series.points)}: {result.headline}  [{result.state}]")


def finish_series(series: "Series", figure: Path | None, as_json: bool) -> NoReturn:
    if as_json:
        print_json(series.to_dict())
    else:
        print(series.summary())
    if figure:
        series.plot(figure)
    if not series.is_complete:
        raise typer.Exit(Exit.INTERRUPTED)
    raise typer.Exit(max(exit_status(result) for _, result in series.points))
