"""The command that analyses saved counts."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from labseq.cli import options as o
from labseq.cli.output import Exit, check_new_file, finish, print_json, say


def replay(
    file: Annotated[Path, Argument(help="A record, or CSV, TSV, text, JSON or xlsx.")],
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
        str | None,
        o.text("half-wave-plate, polariser, phase, fit, or radians per unit: 15.5+-0.01.", "KIND"),
    ] = None,
    unit: Annotated[str | None, o.text("Of the settings: deg, rad, ns, MHz...", "UNIT")] = None,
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
    quantity: Annotated[str | None, o.text("What was measured, if not a phase.", "NAME")] = None,
    rows: Annotated[str | None, o.text("Keep only these rows: 9:36, or 1:7,9:", "FROM:TO")] = None,
    sheet: Annotated[str | None, o.text("Of a workbook.", "NAME")] = None,
    reference: Annotated[str | None, o.text("The column to divide the counts by.", "COL")] = None,
    errors: Annotated[
        str | None, o.text("The column of a signal's standard errors.", "COL")
    ] = None,
    range: Annotated[str | None, o.text("Where a curve's value is sought.", "LOW:HIGH")] = None,
    exponent: Annotated[str | None, o.text("Of a decay, if it is known.", "NUMBER")] = None,
    alice: Annotated[str | None, o.text("The column of Alice's angles or letters.", "COL")] = None,
    bob: Annotated[str | None, o.text("The column of Bob's.", "COL")] = None,
    target: Annotated[
        str | None, o.text("The state that the source is meant to give.", "STATE")
    ] = None,
    corrected: Annotated[
        bool, Option("--corrected", help="Certify with accidentals taken out.")
    ] = False,
) -> None:
    """Analyse a record, or a count file of your own."""
    given = {name: value for name, value in locals().items() if value not in (None, False)}
    from labseq.procedures import replaying

    check_new_file(figure, figure=True)
    given["where"] = o.pairs("where", where)
    options = {
        name: value for name, value in given.items() if name not in ("file", "figure", "json")
    }
    try:
        replayed = replaying.replay(file, pictures=figure is not None, **options)
    except replaying.Question as question:
        commands = [_command(given | answer) for answer in question.answers]
        answer = question.answers[_chosen(str(question), commands, json)]
        replayed = replaying.replay(file, pictures=figure is not None, **options | answer)
    if figure:
        replayed.plot(figure)
    finish(replayed.result, json)


def _command(given: dict[str, Any]) -> list[str]:
    words = ["replay", str(given["file"])]
    for name, value in given.items():
        if isinstance(value, dict):
            words += [word for key in value for word in (f"--{name}", f"{key}={value[key]}")]
        elif name != "file":
            words += [f"--{name}"] if value is True else [f"--{name}", str(value)]
    return words


def _chosen(message: str, commands: list[list[str]], as_json: bool) -> int:
    """Only a person at a terminal can choose. Anyone else is shown the commands."""
    if as_json:
        print_json({"message": message, "commands": commands})
    say(f"Error: {message}")
    if commands:
        say("Check one of these against what you know; the likeliest is first:")
    for number, words in enumerate(commands, 1):
        quoted = (w if re.fullmatch(r"[\w./\\:=+-]+", w) else f'"{w}"' for w in words)
        say(f"  [{number}]  labseq {' '.join(quoted)}")
    if commands and not as_json and sys.stdin.isatty() and sys.stderr.isatty():
        typed = typer.prompt("Run which? Enter for none", default="", show_default=False, err=True)
        if typed.strip() in map(str, range(1, len(commands) + 1)):
            return int(typed) - 1
    raise typer.Exit(Exit.BAD_INPUT)
