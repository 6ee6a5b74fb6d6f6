"""The command that analyses saved counts."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labseq.cli import options as o
from labseq.cli.output import check_new_file, finish


def replay(
    file: Annotated[Path, Argument(help="A record, or CSV, TSV, text, JSON Lines or xlsx.")],
    tolerance: o.AnyTolerance = None,
    epsilon: o.Epsilon = None,
    rule: o.Rule = None,
    spec: o.Spec = None,
    setting: Annotated[
        str | None, o.text("The column of settings: a name, or a number from 1.", "COL")
    ] = None,
    plus: Annotated[str | None, o.text("The column of counts.", "COL")] = None,
    minus: Annotated[str | None, o.text("The second detector's column, if any.", "COL")] = None,
    axis: Annotated[
        str | None, o.text("half-wave-plate, polariser, phase, or radians per unit.", "KIND")
    ] = None,
    unit: Annotated[str | None, o.text("Of the settings.", "deg|rad|mrad|pi")] = None,
    dwell: Annotated[str | None, o.text("The counting time, or its column.", "COL|TIME")] = None,
    rates: Annotated[bool, Option("--rates", help="The cells are counts per second.")] = False,
    where: Annotated[
        list[str] | None, o.text("Keep only these rows. May repeat.", "COL=VALUE")
    ] = None,
    transpose: Annotated[bool, Option("--transpose", help="Each line is one column.")] = False,
    decimal: Annotated[
        str | None, o.text("The decimal mark, if the file leaves a doubt.", ".|,")
    ] = None,
    figure: o.Figure = None,
    json: o.Json = False,
    model: o.Model = None,
) -> None:
    """Analyse a record, or a count file of your own."""
    from labseq import procedures

    check_new_file(figure, figure=True)
    replayed = procedures.replay(
        file,
        tolerance,
        epsilon=epsilon,
        rule=rule,
        spec=spec,
        model=model,
        pictures=figure is not None,
        setting=setting,
        plus=plus,
        minus=minus,
        axis=axis,
        unit=unit,
        dwell=dwell,
        rates=rates,
        where=o.pairs("where", where),
        transpose=transpose,
        decimal=decimal,
    )
    if figure:
        from labseq.procedures.replaying.figure import draw_replay

        draw_replay(replayed, figure)
    finish(replayed.result, json)
