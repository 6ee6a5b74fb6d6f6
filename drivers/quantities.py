"""Quantities as people type them: `1deg`, `20 mrad`, `5 kHz`, `2 %`."""

import functools
import math
import re
from contextlib import suppress
from typing import Any

from labseq.drivers.interfaces import RamseyScale

# Pint evaluates arithmetic, and 9**9**9 never returns. It only gets to see a plain unit.
_FACTOR = r"(?:[A-Za-zµμΩΩ_]+|°|%)(?:(?:\^|\*\*)-?[1-9])?"
_QUANTITY = re.compile(
    r"(?P<number>[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?) ?"
    rf"(?P<unit>(?:(?:1 ?)?/ ?)?{_FACTOR}(?:(?: ?[*/] ?| ){_FACTOR}){{0,3}})?"
)
_LONGEST_TEXT = 80
_SI_UNITS = ("rad", "s", "Hz", "m", "V", "A", "W", "T", "K", "ohm", "Pa")


def parse_quantity(value: str | float, unit: str) -> float:
    """Return `value` in `unit`, an SI unit or "" for a pure number. A bare number is in `unit`."""
    try:
        number = _magnitude(value, unit)
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        wanted = f"in {unit}, or with a unit that converts to {unit}" if unit else "or a percentage"
        raise ValueError(f"{value!r} is not understood; give a finite number {wanted}.")
    return number


def read_quantity(name: str, value: str | float, unit: str) -> float:
    """`parse_quantity`, with the name of the option in its refusal."""
    try:
        return parse_quantity(value, unit)
    except ValueError as error:
        raise ValueError(f"Bad {name.replace('_', ' ')}: {error}") from None


def read_angle(
    name: str, value: str | float, ramsey: RamseyScale | None = None, *, width: bool = False
) -> float:
    """A phase in radians. On a Ramsey bench it may be given as a detuning or a field.

    A `width` keeps its own sign, whichever spin line is used.
    """
    if ramsey is None or not typed_unit(value):
        angle_rad = read_quantity(name, value, "rad")
        if abs(angle_rad) > 2 * math.tau and not typed_unit(value):
            raise ValueError(
                f"The {name} is {angle_rad:g} rad, over two turns, since a bare angle is in "
                f"radians; for degrees, write {angle_rad:g}deg."
            )
        return angle_rad
    per_hz = ramsey.rad_per_hz
    for unit, radians in (("rad", 1), ("Hz", per_hz), ("T", per_hz * ramsey.hz_per_tesla)):
        with suppress(ValueError):
            return parse_quantity(value, unit) * (abs(radians) if width else radians)
    raise ValueError(
        f"The {name} is {value!r}; give an angle, a frequency or a field, such as 0.05, "
        "'5 kHz' or '200 nT'."
    )


def typed_unit(value: str | float) -> str:
    """The unit in "20 mrad", and "" for a bare number."""
    match = _match(value)
    return (match["unit"] or "") if match else ""


@functools.lru_cache(maxsize=64)
def in_si(unit: str) -> tuple[str, float]:
    """("m", 0.001) for "mm". A unit that is no multiple of an SI unit, such as dBm, gives none."""
    for si_unit in _SI_UNITS if unit else ():
        with suppress(ValueError):
            one, two = (parse_quantity(f"{number} {unit}", si_unit) for number in (1, 2))
            if math.isclose(two, 2 * one):
                return si_unit, one
    return "", 1.0


def _match(value: str | float) -> re.Match[str] | None:
    text = " ".join(str(value).replace("−", "-").split())
    return _QUANTITY.fullmatch(text) if len(text) <= _LONGEST_TEXT else None


def _magnitude(value: str | float, unit: str) -> float:
    match = _match(value)
    if match is None:
        raise ValueError(value)
    number, given = float(match["number"]), match["unit"]
    return number if given in (None, unit) else _convert(number, given, unit)


@functools.lru_cache(maxsize=256)
def _convert(number: float, given: str, wanted: str) -> float:
    import pint  # a third of a second, which bare numbers need not pay

    units: Any = pint.get_application_registry()  # type: ignore[no-untyped-call]
    try:
        source = units.Unit(f"1{given}" if given.startswith("/") else given)
        # Radians, counts and percent share one dimension in Pint, but not one root unit.
        root, wanted_root = units.get_root_units(source)[1], units.get_root_units(wanted)[1]
        is_count_rate = root == units.count / units.second and wanted_root == units.second**-1
        if root == wanted_root or is_count_rate:
            return float(units.Quantity(number, source).m_as(wanted))
    except Exception as error:  # Pint's parser raises half a dozen unrelated types
        raise ValueError(given) from error
    raise ValueError(given)
