"""The keys of the [mock] table. Each group is a dataclass, whose fields say what they accept."""

import dataclasses
import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

ParseQuantity = Callable[[Any, str], float]

_SWITCH = {"true": True, "yes": True, "on": True, "1": True}
_SWITCH |= {"false": False, "no": False, "off": False, "0": False}


class BadKey(ValueError):
    """A refusal that says which key it concerns, so that its line can be found."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def quantity(default: float, unit: str = "", low: float = -1e12, high: float = 1e12) -> Any:
    return dataclasses.field(default=default, metadata={"unit": unit, "range": (low, high)})


def choice(default: Any, options: Mapping[str, Any] | Sequence[str]) -> Any:
    meanings = options if isinstance(options, Mapping) else {name: name for name in options}
    return dataclasses.field(default=default, metadata={"options": meanings})


def switch(default: bool = False) -> Any:
    return choice(default, _SWITCH)


def plus_or_minus() -> Any:
    return choice(1, {"1": 1, "-1": -1})


def read_keys(groups: Sequence[Any], values: Mapping[str, Any], parse: ParseQuantity) -> list[Any]:
    """Deal `values` out to one instance of each group."""
    known = [field.name for group in groups for field in dataclasses.fields(group)]
    for key in values:
        if key not in known:
            nearest = difflib.get_close_matches(key.lower(), known, n=1)
            advice = f"did you mean {nearest[0]!r}?" if nearest else f"use {', '.join(known)}."
            raise BadKey(f"There is no mock key {key!r} on this bench; {advice}", key)
    return [
        group(
            **{
                field.name: _read(field, values[field.name], parse)
                for field in dataclasses.fields(group)
                if field.name in values
            }
        )
        for group in groups
    ]


def _read(field: dataclasses.Field[Any], value: Any, parse: ParseQuantity) -> Any:
    refusal = f"The mock key {field.name} is {value!r}; use"
    if options := field.metadata.get("options"):
        name = str(value).strip().lower()
        if name not in options:
            raise BadKey(f"{refusal} one of {', '.join(options)}.", field.name)
        return options[name]
    if "unit" not in field.metadata:
        return str(value)
    unit, (low, high) = field.metadata["unit"], field.metadata["range"]
    try:
        number = parse(value, unit)
    except ValueError as error:
        raise BadKey(f"For the mock key {field.name}, {error}", field.name) from None
    if not low <= number <= high:
        raise BadKey(f"{refusal} {low:g} to {high:g} {unit}".rstrip() + ".", field.name)
    return number
