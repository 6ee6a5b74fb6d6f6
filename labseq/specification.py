"""Limits that a value must lie within, and the verdict on them."""

import math
from dataclasses import dataclass
from typing import Literal, Self

from labseq.space import Space
from labseq.validation import finite

Verdict = Literal["pass", "fail", "undecided"]


@dataclass(frozen=True)
class Specification:
    space: Space
    low: float
    high: float

    @classmethod
    def of(cls, limits: tuple[float | None, float | None], space: Space) -> Self:
        """A missing limit is the end of the space: on a circle, 0 or 2π."""
        if not isinstance(limits, tuple | list) or len(limits) != 2:
            raise ValueError(f"The specification is {limits!r}; give a pair (low, high).")
        low, high = (
            end if limit is None else float(finite("specification's limit", limit, 1)[0])
            for limit, end in zip(limits, (space.low, space.high), strict=True)
        )
        if not space.circular:
            low, high = max(low, space.low), min(high, space.high)
        if low >= high:
            remedy = (
                "write a window across zero as (-0.1, 0.1)"
                if space.circular
                else f"and overlapping the range {space.low:g} to {space.high:g}"
            )
            raise ValueError(
                f"The specification {limits!r} is empty; give low below high, {remedy}."
            )
        if high - low >= space.span:
            raise ValueError(
                f"The specification {limits!r} is empty of limits: every value meets it; "
                "give a lower limit, an upper one or both. A bare angle is in radians."
            )
        if not space.circular:
            low, high = (
                -math.inf if low == space.low else low,
                math.inf if high == space.high else high,
            )
        return cls(space, low, high)

    def verdict(self, start: float, end: float) -> Verdict:
        """For a value that is known to lie between `start` and `end`."""
        next_low = math.inf
        if self.space.circular:
            turns = (start - self.low) // self.space.span * self.space.span
            start, end, next_low = start - turns, end - turns, self.low + self.space.span
        if self.low <= start and end <= self.high:
            return "pass"
        if end < self.low or (self.high < start and end < next_low):
            return "fail"
        return "undecided"
