"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

PLAIN: dict[str, Any] = {
    "add_completion": False,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
    "context_settings": {"help_option_names": ["-h", "--help"], "max_content_width": 100},
}


def text(help: str, metavar: str) -> Any:
    return Option(help=help, metavar=metavar, show_default=False)


def usual_bench() -> str:
    if not Path(USUAL_BENCH).is_file():
        raise ValueError(
            f"Missing option '--bench', and there is no {USUAL_BENCH} here; give a bench file, or "
            "a name from `labseq benches`."
        )
    return USUAL_BENCH


USUAL_BENCH = "bench.toml"
_BENCH = f"A bench file, or a name from `labseq benches`. Default: {USUAL_BENCH}."
Bench = Annotated[
    str, Option(help=_BENCH, metavar="BENCH", default_factory=usual_bench, show_default=False)
]
Out = Annotated[Path, Option(help="The folder for records.", metavar="DIR")]
_TOLERANCE = "The half-width to certify: 0.02, 1deg, '20 mrad'; on an NV bench also '5 kHz'."
AnyTolerance = Annotated[str | None, text(_TOLERANCE, "DELTA")]
Epsilon = Annotated[str | None, text("Sets the evidence threshold. Default: 0.05.", "NUMBER")]
Rule = Annotated[
    str | None,
    text("twin-peaks (default), guaranteed, complement, variance or concentration.", "NAME"),
]
Spec = Annotated[
    str | None, text("Ask for pass or fail. Either limit may be left out.", "LOW:HIGH")
]
Prior = Annotated[
    str | None, text("For a purity: flat (default), hilbert-schmidt or bures.", "NAME")
]
Direction = Annotated[str | None, text("For a purity: known, plane or sphere.", "WHERE")]
Seed = Annotated[int | None, Option(help="Repeats a simulation exactly.", min=0, metavar="N")]
Fast = Annotated[bool, Option("--fast", help="On a mock bench: simulate time, with no waiting.")]
Mock = Annotated[
    list[str] | None,
    text("On a mock bench: set phase, visibility, a fault... May repeat.", "KEY=VALUE"),
]
Model = Annotated[str | None, text("Your own Curve; a record of one needs it again.", "FILE:NAME")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else.")]
Figure = Annotated[Path | None, text("Save a figure: .png, .svg or .pdf.", "FILE")]


def given(**options: Any) -> dict[str, Any]:
    """Only the options that were typed, so that defaults stay in one place."""
    return {name: value for name, value in options.items() if value is not None}


def pairs(option: str, texts: list[str] | None) -> dict[str, str]:
    for entry in texts or []:
        if "=" not in entry:
            raise ValueError(f"Cannot read --{option} {entry!r}; write it as NAME=VALUE.")
    return {key.strip(): value for key, _, value in (t.partition("=") for t in texts or [])}
