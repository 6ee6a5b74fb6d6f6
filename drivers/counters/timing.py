"""Meeting any dwell with gates that a counter can make."""

import math
from collections.abc import Iterable, Sequence

from labseq.drivers.counters.base import Tally


def equal_gates(dwell_s: float, tick_s: float, shortest: int, longest: int) -> list[int]:
    """The fewest equal gates that add up to about `dwell_s`. Lengths are in ticks."""
    ticks = max(shortest, round(dwell_s / tick_s))
    gates = math.ceil(ticks / longest)
    return [round(ticks / gates)] * gates


def total(tallies: Sequence[Tally]) -> Tally:
    singles = [tally.singles for tally in tallies if tally.singles is not None]
    return Tally(
        math.fsum(tally.dwell_s for tally in tallies),
        _sums(tally.counts for tally in tallies),
        _sums(singles) if singles else None,
        sum(tally.heralds for tally in tallies),
        tallies[0].names,
    )


def _sums(rows: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(sum(column) for column in zip(*rows, strict=True))
