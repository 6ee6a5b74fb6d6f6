"""Write the reference pages that follow from the code: python docs/scripts/reference.py"""

import ast
import inspect
import json
import math
import textwrap
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Literal, get_args, get_origin

import typer.main

from labseq.cli.app import app
from labseq.drivers import knobs, registry
from labseq.drivers.axes.pair import RetarderTable
from labseq.drivers.bench_file import Analyser
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.driver import Driver, VisaDriver
from labseq.drivers.nv.sequence import Channels, Timing
from labseq.drivers.tables import Table
from labseq.procedures.options import COMMON
from labseq.procedures.planning import plan_options
from labseq.procedures.quantities import _OWN as OWN_QUANTITIES
from labseq.procedures.quantities import Quantity, quantity_named
from labseq.procedures.report import Display

REFERENCE = Path(__file__).parents[1] / "reference"
NOTICE = "<!-- Written by docs/scripts/reference.py. Edit the code, and run that. -->"
PACKAGES = {
    "labseq.procedures": "Runs on a bench, their records and their replay.",
    "labseq": "The method alone, for [a loop of your own](controller.md).",
    "labseq.gui": "[The window](window.md) and its parts.",
    "labseq.studies": "[Forecasts and Monte Carlo](studies.md).",
    "labseq.theory": "What the method predicts. Costs are in copies.",
}
NOT_TYPED = ("instrument", "kind", "place", "ask")  # fields that labseq fills in itself
# The classes whose members a user calls.
CALLED = "Controller Progress Record Replay Result RunPlots RunResult Series Summary"
# The commands that take a quantity, and the functions that hold their further options.
BY_QUANTITY = {
    "run": "measuring:run_quantity",
    "scan": "series:_scan",
    "track": "series:_track",
    "plan": "planning:plan_quantity",
}


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '&#124;') for c in line)} |" for line in lines)


def page(title, *parts):
    return "\n\n".join([f"# {title}", NOTICE, *filter(None, parts)]) + "\n"


def commands():
    parts = [
        "`labseq COMMAND --help` prints the same. A value may carry a unit, such as `1deg` or "
        "`'5 kHz'`.\nA bare number is in SI units, so a bare angle is in radians."
    ]
    for name, command in typer.main.get_command(app).commands.items():
        parts += [f"## labseq {name}", inspect.cleandoc(command.help)]
        if name in BY_QUANTITY:
            parts += by_quantity(name)
        else:
            parts.append(table(("Option", "Meaning"), map(parameter_row, command.params)))
    parts += [
        "## Quantities",
        "Each takes these options as well. A default bench or tolerance applies only in Python\n"
        "and in the window.",
    ]
    for kind in map(quantity_named, OWN_QUANTITIES):
        own = {n: o for n, o in kind.all_options().items() if o != COMMON.get(n)}
        rows = [option_row(*each) for each in own.items()]
        for name, option in kind.plan_options.items():
            if option != own.get(name):
                flag, default, meaning = option_row(name, option)
                rows.append((flag, default, f"For a plan. {meaning}"))
        parts += [f"### {kind.name}", kind.description(), option_table(rows)]
    return page("Commands", *parts)


def by_quantity(name):
    carry_out = resolve_name(f"labseq.cli.{BY_QUANTITY[name]}")

    def further(): ...

    own = list(inspect.signature(carry_out).parameters.values())[1:-1]
    further.__signature__ = inspect.Signature(own)
    further.__annotations__ = {each.name: each.annotation for each in own}
    alone = typer.Typer(add_completion=False)
    alone.command()(further)
    rows = [
        (flag, "", text) for flag, text in map(parameter_row, typer.main.get_command(alone).params)
    ]
    shared = {"run": COMMON, "plan": plan_options(Quantity)}.get(name, {})
    rows[:0] = [
        option_row(*each, has_default=each[0] not in ("bench", "tolerance"))
        for each in shared.items()
    ]
    usage = f"Write `labseq {name} QUANTITY [OPTIONS]`, with one of the [quantities](#quantities)."
    if name == "run":
        usage += (
            "\n`--tolerance` is required, and `--bench` is `bench.toml` unless you give another."
        )
    if not shared:
        usage += "\nIt takes the options of `labseq run` too."
    return usage, option_table(rows)


def option_table(rows):
    return table(("Option", "Default", "Meaning"), rows) if rows else ""


def option_row(name, option, has_default=True):
    is_switch = isinstance(option.default, bool)
    flag = f"`--{name.replace('_', '-')}{'' if is_switch else ' ' + option.metavar}`"
    default = str(option.default) if has_default and not is_switch else ""
    choices = f": {', '.join(option.choices)}" if option.choices else ""
    return flag, default, f"{option.help}{choices}.{' May repeat.' * option.repeats}"


def parameter_row(parameter):
    name, text = parameter.opts[0], parameter.help or ""
    if not name.startswith("-"):
        name = name.upper()
    elif not parameter.is_flag:
        name += f" {parameter.metavar or 'VALUE'}"
    if isinstance(parameter.default, str | Path | float | int) and parameter.default is not False:
        text += f" Default: {parameter.default}."
    return f"`{name}`", text


def bench_keys():
    drivers = {}
    for name, path in (registry.DRIVERS | registry._OWN_DRIVERS).items():
        drivers.setdefault(resolve_name(path), []).append(name)
    sections = {
        "## Every instrument on VISA": key_table(VisaDriver),
        "## Every counter": key_table(CounterDriver, Driver),
        "## Axes": "These go in `[axis]`, `[alice]` or `[bob]`, beside the keys of the driver.",
        **{
            f"### {kind}": key_table(resolve_name(path))
            for kind, path in registry.AXIS_KINDS.items()
        },
        "### plate-pair: quarter and half": key_table(RetarderTable),
        "### ramsey: timing": key_table(Timing),
        "### ramsey: channels": key_table(Channels),
        "## Knobs": "These go in `[knobs.NAME]`, beside the keys of the driver.",
        "### On a source": key_table(knobs.LevelKnob),
        "### On a mount": key_table(knobs.AngleKnob),
        "### On a linear stage": key_table(knobs.LengthKnob),
        "## The analyser": key_table(Analyser),
        "## Drivers": "Each takes these keys as well as the common ones.",
        **{
            f"### {', '.join(names)}": key_table(kind, Driver, VisaDriver, CounterDriver)
            for kind, names in drivers.items()
        },
    }
    return page(
        "Bench-file keys",
        "These are all the keys, with what each takes. [The bench file](bench-file.md) and the "
        "pages of\n[the instruments](instruments.md) say what they mean.",
        *(part for section in sections.items() for part in section),
    )


def key_table(kind, *bases):
    """Without the keys that it has from `bases` as they are there."""
    common = [
        key_row(*each) for b in bases if issubclass(kind, b) for each in b.model_fields.items()
    ]
    rows = [key_row(*each) for each in kind.model_fields.items() if each[0] not in NOT_TYPED]
    return table(("Key", "Takes", "Default"), [row for row in rows if row not in common])


def key_row(name, field):
    unit = unit_in([*field.metadata, field.annotation])
    default = "required" if field.is_required() else as_typed(field.default, unit)
    return f"`{name}`", takes(field.annotation, unit), default


def unit_in(parts):
    for part in parts:
        keywords = getattr(getattr(part, "func", None), "keywords", {})
        if unit := keywords.get("unit") or unit_in(get_args(part)):
            return unit
    return ""


def takes(annotation, unit):
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return ", ".join(as_typed(each, "") for each in parts)
    if origin is tuple and parts[-1] not in (..., parts[0]):
        return "a pair"
    if origin is tuple:
        return f"{'a list' if parts[-1] is ... else 'a pair'}, each {takes(parts[0], unit)}"
    if origin is dict or (inspect.isclass(annotation) and issubclass(annotation, Table)):
        return "a table"
    if parts:
        return takes(parts[0], unit)
    if annotation is float:
        return "an angle" if unit == "rad" else f"a value in {unit}" if unit else "a number"
    return {bool: "`true` or `false`", int: "a whole number"}.get(annotation, "text")


def as_typed(value, unit):
    if isinstance(value, tuple) and value:
        return f"[{', '.join(as_typed(each, unit) for each in value)}]"
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    if isinstance(value, int | float):
        if unit.startswith("rad"):
            return f"{math.degrees(value):.6g} deg{unit.removeprefix('rad')}"
        display = Display.fitting(value, unit if unit.isalpha() else "")
        return f"{value / display.size:.6g} {display.unit or unit}".rstrip()
    return f"`{json.dumps(value)}`" if isinstance(value, str) and value else ""


def python():
    parts = ["These names are public, and keep working in every later release."]
    for package, purpose in PACKAGES.items():
        module = import_module(package)
        parts += [f"## {package}", purpose]
        for name in module.__all__:
            parts += [f"### {name}", *described(name, getattr(module, name))]
    return page("Python API", *parts)


def described(name, thing):
    if inspect.isfunction(thing):
        return [code(f"{name}{signature_of(thing)}"), own_doc(thing)]
    if getattr(thing, "quantity", None) in OWN_QUANTITIES:
        keywords = f"[`labseq run {thing.quantity}`](commands.md#{thing.quantity})"
        return [own_doc(thing), f"Its keywords are the options of {keywords}."]
    parts = []
    if inspect.isfunction(maker := vars(thing).get("__init__")) and has_source(maker):
        parts.append(code(f"{name}{signature_of(maker)}"))
    parts.append(own_doc(thing))
    if fields := list(vars(thing).get("__annotations__", {})):
        parts.append(textwrap.fill(f"It has {', '.join(f'`{each}`' for each in fields)}.", 110))
    rows = []
    for member, value in vars(thing).items() if name in CALLED.split() else ():
        function = getattr(value, "fget", getattr(value, "__func__", value))
        if inspect.isfunction(function) and function.__doc__ and not member.startswith("_"):
            call = "" if isinstance(value, property) else signature_of(function, brief=True)
            rows.append((f"`{member}{call}`", " ".join(own_doc(function).split())))
    return [*parts, table(("Member", "Meaning"), rows) if rows else ""]


def has_source(function):
    return Path(function.__code__.co_filename).is_file()


def own_doc(thing):
    return inspect.cleandoc(thing.__doc__ or "")


def signature_of(function, brief=False):
    """As in the source, so that it does not depend on the version of Python."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    node.args.args = [each for each in node.args.args if each.arg not in ("self", "cls")]
    if brief:
        for part in ast.walk(node.args):
            if isinstance(part, ast.arg):
                part.annotation = None
    is_told = node.returns and not brief and node.name != "__init__"
    returns = f" -> {ast.unparse(node.returns).strip(chr(39))}" if is_told else ""
    return f"({ast.unparse(node.args)}){returns}"


def code(text):
    lines = textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)
    return f"```text\n{lines}\n```"


PAGES = {"commands.md": commands, "bench-keys.md": bench_keys, "python.md": python}

if __name__ == "__main__":
    for name, write in PAGES.items():
        (REFERENCE / name).write_text(write(), encoding="utf-8", newline="\n")
