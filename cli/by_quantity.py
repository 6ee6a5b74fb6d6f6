"""Commands whose options follow from the quantity that they are given."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labseq.cli import options as o
from labseq.cli.output import print_table
from labseq.cli.paths import expanding_paths

if TYPE_CHECKING:
    from labseq.procedures.quantities import Option, Quantity

OptionsOf = Callable[[type["Quantity"]], Mapping[str, "Option"]]

# Such a command takes its words unread, and reads them once the quantity is known.
UNREAD = {"allow_extra_args": True, "ignore_unknown_options": True, "help_option_names": []}
_SWITCHES = ("--fast", "--json", "--help", "-h")


def dispatch(
    context: typer.Context,
    carry_out: Callable[..., None],
    options_of: OptionsOf,
    required: tuple[str, ...] = (),
) -> None:
    """Call `carry_out(quantity, **options)`, with its own keywords and the options typed."""
    from labseq.procedures.quantities import quantities, quantity_named

    words, verb = list(context.args), context.info_name
    if (place := _place_of_quantity(words)) is None:
        summary = inspect.getdoc(carry_out)
        print(f"Usage: labseq {verb} QUANTITY [OPTIONS]\n\n  {summary}\n\nQuantities:")
        print_table([(f"  {name}", kind.description()) for name, kind in quantities().items()])
        print(f"\nFor the options of one: labseq {verb} QUANTITY --help")
        if {"--help", "-h"}.isdisjoint(words):
            raise ValueError(
                f"Say what to {verb}; put one of the quantities after `labseq {verb}`."
            )
        return
    kind = quantity_named(words.pop(place))
    options = options_of(kind)
    own = list(inspect.signature(carry_out).parameters.values())[1:-1]
    for flag in (word.partition("=")[0] for word in words if word.startswith("--")):
        name = flag.removeprefix("--").replace("-", "_")
        is_known = name in options or name in ("help", *(each.name for each in own))
        if not is_known and any(name in options_of(k) for k in quantities().values()):
            raise ValueError(f"{flag} does not apply to a {kind.name} {verb}; leave it out.")

    def command(**typed: Any) -> None:
        given = {name: value for name, value in typed.items() if value is not None}
        pairs = {n: o.pairs(n, v) for n, v in given.items() if n in options and options[n].repeats}
        if "bench" in required and "bench" not in given:
            given["bench"] = o.usual_bench()
        carry_out(kind.name, **given | pairs)

    parameters = [_parameter(name, each, name in required) for name, each in options.items()]
    annotations = {each.name: each.annotation for each in (*parameters, *own)}
    command = expanding_paths(command)
    command.__signature__ = inspect.Signature([*parameters, *own])  # type: ignore[attr-defined]
    command.__annotations__ = annotations
    app = typer.Typer(**o.PLAIN)
    app.command(help=kind.description())(command)
    app(words, prog_name=f"labseq {verb} {kind.name}", windows_expand_args=False)


def _place_of_quantity(words: list[str]) -> int | None:
    """The first word that is neither a flag nor a flag's value."""
    place = 0
    while place < len(words) and words[place].startswith("-"):
        place += 1 if words[place] in _SWITCHES or "=" in words[place] else 2
    return place if place < len(words) else None


def _parameter(name: str, option: "Option", required: bool) -> inspect.Parameter:
    flag, help = f"--{name.replace('_', '-')}", option.help
    if option.choices:
        help += f": {', '.join(option.choices)}"
    help += ". May repeat." if option.repeats else "."
    if isinstance(option.default, bool):
        annotation: Any = Annotated[bool | None, typer.Option(flag, help=help, show_default=False)]
    else:
        help += f" Default: {option.default}." * (option.default != "" and not required)
        kind = list[str] if option.repeats else str
        described = typer.Option(flag, help=help, metavar=option.metavar, show_default=False)
        annotation = Annotated[kind | None, described]
    default = inspect.Parameter.empty if required and name != "bench" else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )
