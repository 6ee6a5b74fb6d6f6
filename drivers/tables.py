"""The base of every table in a bench file, and the types of its values."""

import difflib
import functools
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from labseq.drivers.quantities import parse_quantity


class Mistake(ValueError):
    """A refusal that knows which key to change. `keys` lead to it from the table being read."""

    def __init__(self, message: str, *keys: str) -> None:
        super().__init__(message)
        self.keys = keys


def in_unit(unit: str) -> BeforeValidator:
    """Let a float field be typed with any unit that converts to `unit`."""
    return BeforeValidator(functools.partial(parse_quantity, unit=unit))


def read_level(key: str, value: Any, unit: str) -> Any:
    """A value or a list of them, for a key whose unit depends on the rest of its table."""
    try:
        if isinstance(value, list | tuple):
            return [parse_quantity(each, unit) for each in value]
        return parse_quantity(value, unit)
    except ValueError as error:
        raise Mistake(f"for {key}, {error}", key) from None


def read_levels(table: dict[str, Any], unit: str, *keys: str) -> dict[str, Any]:
    return {key: read_level(key, table[key], unit) for key in keys if key in table}


def one_or_pair(meaning: str) -> BeforeValidator:
    """Let a field of two values, whose `meaning` is such as "plus, minus", be typed as one."""

    def both(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value, value
        if len(value) != 2:
            raise ValueError(f"{value!r} is no pair; give one value, or two as [{meaning}].")
        return value

    return BeforeValidator(both)


def _two(value: Any) -> Any:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        raise ValueError(f"{value!r} is no pair; write two values in square brackets.")
    return value


Pair = BeforeValidator(_two)
Number = Annotated[float, in_unit("")]
Radians = Annotated[float, in_unit("rad")]
Volts = Annotated[float, in_unit("V")]
Seconds = Annotated[float, Field(ge=0), in_unit("s")]
Hertz = Annotated[float, Field(ge=0), in_unit("Hz")]


def unknown(what: str, name: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one if any is near."""
    names = {each.casefold(): each for each in sorted(known)}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    advice = (
        f"did you mean {names[nearest[0]]!r}?"
        if nearest
        else f"use one of {', '.join(names.values())}."
    )
    return ValueError(f"there is no {what} {name!r}; {advice}")


def spelt_as(typed: Any, choices: Iterable[Any]) -> Any:
    """The choice that differs from `typed` only in letter case or by quotes, or else `typed`."""
    known = list(choices)
    if not isinstance(typed, str) or typed in known:
        return typed
    return next((each for each in known if str(each).casefold() == typed.casefold()), typed)


def _choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


class Table(BaseModel):
    """A validated table. Its quantities are in SI units, and angles in radians."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    connection_keys: ClassVar[frozenset[str]] = frozenset()  # no bearing on what a count means
    # Left out of a calibration while at their defaults, which is how older records have them.
    later_keys: ClassVar[frozenset[str]] = frozenset()

    @model_validator(mode="before")
    @classmethod
    def _read(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        choices = {key: _choices(field.annotation) for key, field in cls.model_fields.items()}
        return cls.arrange({k: spelt_as(v, choices.get(k, ())) for k, v in table.items()})

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Turn the keys as typed into this model's fields."""
        refuse_unknown_keys(table, cls.model_fields)
        return table

    def plain(self, *, connections: bool) -> dict[str, Any]:
        """The table as JSON values, defaults included, laid out as in the file."""
        fields = type(self).model_fields
        unused = {key for key in self.later_keys if getattr(self, key) == fields[key].default}
        hidden = frozenset() if connections else self.connection_keys | unused
        return {key: _plain(value, connections) for key, value in self if key not in hidden}


def refuse_unknown_keys(table: Iterable[str], known: Iterable[str]) -> None:
    keys = set(known)
    for key in table:
        if key not in keys:
            raise Mistake(str(unknown("key", key, keys)), key)


def _plain(value: Any, connections: bool) -> Any:
    if isinstance(value, Table):
        return value.plain(connections=connections)
    if isinstance(value, list | tuple):
        return [_plain(item, connections) for item in value]
    return value
