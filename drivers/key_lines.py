"""The line on which a key stands in a TOML file. Neither tomllib nor tomlkit keeps it."""

import tomllib
from collections.abc import Iterable, Iterator
from typing import Any

Keys = tuple[str, ...]

_LONGEST_VALUE_LINES = 1000  # each line of a value costs a reading of all those before it
_DEEPEST = 8  # of tables in tables; no key of a bench lies deeper


def line_of(text: str, keys: Iterable[str]) -> int | None:
    """That of a key in valid TOML, or of its table if it is absent; None if that is absent too."""
    lines = _lines(text)
    found: Keys = ()
    for key in keys:
        if (*found, key) in lines:  # pydantic's paths also name fields that no file shows
            found = (*found, key)
    return lines.get(found)


def _lines(text: str) -> dict[Keys, int]:
    lines: dict[Keys, int] = {}
    table: Keys = ()
    for line, is_heading, content in _statements(text):
        paths = list(_paths(content, () if is_heading else table))
        for path in paths:
            lines.setdefault(path, line)
        if is_heading:
            table = paths[-1]
            lines[table] = line
    return lines


def _statements(text: str) -> Iterator[tuple[int, bool, dict[str, Any]]]:
    """A statement is the fewest lines that are valid TOML by themselves."""
    lines, start = text.split("\n"), 0
    for end in range(1, len(lines) + 1):
        try:
            content = tomllib.loads("\n".join(lines[start:end]) + "\n")
        except tomllib.TOMLDecodeError:
            if end - start > _LONGEST_VALUE_LINES:
                return
            continue
        yield start + 1, lines[start].lstrip().startswith("["), content
        start = end


def _paths(content: dict[str, Any], table: Keys) -> Iterator[Keys]:
    for key, value in content.items():
        yield (*table, key)
        if isinstance(value, dict) and len(table) < _DEEPEST:
            yield from _paths(value, (*table, key))
