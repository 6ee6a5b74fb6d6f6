"""Refusals that name the value and what would be accepted."""

from collections.abc import Iterable
from difflib import get_close_matches

import numpy as np
from numpy.typing import ArrayLike

from labseq.space import Array


def unknown_name(kind: str, name: object, known: Iterable[str]) -> ValueError:
    known = list(known)
    nearest = get_close_matches(str(name), known, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return ValueError(f"Unknown {kind} {name!r}{hint}; use one of {', '.join(known)}.")


def between(name: str, value: float, low: float, high: float, *, or_high: bool = False) -> float:
    """`value` as a float, if it is above `low` and below `high`. NaN is neither."""
    try:
        if low < value < high or (or_high and value == high):
            return float(value)
    except TypeError:
        pass
    upper = f" and {'at most' if or_high else 'below'} {high:.6g}" if high < np.inf else ""
    raise ValueError(f"The {name} is {value!r}; give a number above {low:.6g}{upper}.")


def within(name: str, value: float, low: float, high: float) -> float:
    """Like `between`, with both ends allowed."""
    number = float(finite(name, value, 1)[0])
    if not low <= number <= high:
        raise ValueError(f"The {name} is {value!r}; give a number from {low:.6g} to {high:.6g}.")
    return number


def whole(name: str, value: float, least: int) -> int:
    try:
        if value >= least and value == int(value):
            return int(value)
    except (TypeError, OverflowError):
        pass
    raise ValueError(f"The {name} is {value!r}; give a whole number of {least} or more.")


def finite(name: str, given: ArrayLike, size: int) -> Array:
    """`given` as `size` finite numbers."""
    try:
        numbers = np.asarray(given)
        if numbers.dtype.kind in "iufbO" and numbers.size == size:
            numbers = numbers.astype(float).reshape(size)
            if np.isfinite(numbers).all():
                return numbers
    except (TypeError, ValueError, OverflowError):
        pass
    wanted = "one finite number" if size == 1 else f"{size} finite numbers"
    raise ValueError(f"Got {given!r} as the {name}; give {wanted}.")


def checked_counts(given: ArrayLike, outcomes: int) -> Array:
    counts = finite("counts", given, outcomes)
    if any(count < 0 or count % 1 or count > 2**53 for count in counts.tolist()):
        raise ValueError(f"Got {given!r} as the counts; give whole numbers from 0 to 2**53.")
    return counts


def checked_probabilities(probabilities: Array, where: str) -> Array:
    """Outcome probabilities along the last axis, with rounding errors below zero removed."""
    if not (probabilities >= -1e-12).all():
        raise ValueError(
            f"A probability {where} is {probabilities.min():.6g}; none may be negative or NaN."
        )
    totals = probabilities.sum(axis=-1).ravel()
    worst = totals[np.abs(totals - 1).argmax()]
    if abs(worst - 1) > 1e-6:
        raise ValueError(
            f"The probabilities {where} sum to {worst:.6g}; give every outcome, so that they "
            "sum to 1."
        )
    return np.maximum(probabilities, 0)
