"""What a run can be told. Parameters, flags and the window's fields are all made from these."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from labseq.policies import POLICY_NAMES
from labseq.rules import RULES


@dataclass(frozen=True)
class Option:
    """Values are text, as typed. The default "" means not given, and False makes it a switch."""

    title: str
    default: str | float | bool
    help: str
    metavar: str = "TEXT"
    choices: tuple[str, ...] = ()
    is_number: bool = False  # a bare one then stays a number, for scripts to compute with
    is_usual: bool = False  # in view in the window, not folded away
    is_code: bool = False  # names the user's Python, so it is never taken from a record
    repeats: bool = False  # it holds KEY=VALUE pairs


def number(title: str, default: str | float, help: str, metavar: str = "NUMBER") -> Option:
    return Option(title, default, help, metavar, is_number=True)


COMMON = {
    "bench": Option(
        "Bench", "mock-waveplate", "A bench file, or a name from `labseq benches`", "BENCH",
        is_usual=True,
    ),
    "tolerance": Option(
        "Tolerance", 0.02, "The half-width to certify, with its unit: 1deg, '5 kHz'", "DELTA",
        is_number=True, is_usual=True,
    ),
    "sample": Option("Sample", "", "A name for the record", is_usual=True),
    "spec": Option(
        "Specification", "", "Ask for pass or fail; either limit may be left out", "LOW:HIGH"
    ),
    "max_seconds": number("Time budget", 3600, "The longest run: 600, 10min, 8h", "TIME"),
    "max_detections": number("Detection budget", "", "The most detections to count", "COUNT"),
    "rule": Option("Rule", "twin-peaks", "When to stop", "NAME", tuple(RULES)),
    "epsilon": number("Epsilon", 0.05, "Sets the evidence threshold; smaller is stricter"),
    "policy": Option("Policy", "auto", "How settings are chosen", "NAME", POLICY_NAMES),
    "set": Option("Held knobs", "", "Hold a knob for this run", "KNOB=VALUE", repeats=True),
    "notes": Option("Notes", "", "Kept in the record as typed"),
    "mock": Option(
        "Mock settings", "", "On a mock bench: set what is on its table, or a fault", "KEY=VALUE",
        repeats=True,
    ),
    "seed": number("Seed", "", "Repeats a simulated run exactly", "N"),
    "fast": Option("Simulate time", False, "On a mock bench: simulate time, with no waiting"),
}  # fmt: skip


def read_limits(
    text: str, read: Callable[[str], float]
) -> tuple[float | None, float | None] | None:
    if not text:
        return None
    if text.count(":") != 1:
        raise ValueError(f"The specification is {text!r}; write LOW:HIGH, LOW: or :HIGH.")
    low, high = (read(limit) if limit.strip() else None for limit in text.split(":"))
    return low, high


def as_text(value: object) -> str:
    if isinstance(value, Mapping):
        return " ".join(f"{key}={entry}" for key, entry in value.items())
    if isinstance(value, tuple | list):
        return ":".join(map(as_text, value))
    return "" if value is None else str(value)


def parse_keys(text: str, what: str = "mock setting") -> dict[str, str]:
    """`zero=30 deg rate=1e4` as a mapping."""
    pairs = [pair.partition("=") for pair in re.split(r"[\s,]+(?=[\w-]+=)", text.strip()) if pair]
    if not all(key and equals for key, equals, _ in pairs):
        raise ValueError(f"Cannot read the {what} {text!r}; write KEY=VALUE.")
    return {key.strip(): value.strip() for key, _, value in pairs}
