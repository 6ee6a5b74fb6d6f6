"""Meeting any dwell with gates that a counter can make."""

import math
from collections.abc import Callable, Iterable, Sequence

from labseq.drivers.counters.base import Tally
from labseq.drivers.interfaces import Clock, InstrumentError

POLL_S = 0.002
GRACE_S = 1.0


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
    )


def await_end(has_ended: Callable[[], bool], clock: Clock) -> None:
    """Poll a count that is due to end now. A vendor's own wait could not be interrupted."""
    deadline_s = clock.now_s() + GRACE_S
    while not has_ended():
        if clock.now_s() > deadline_s:
            raise InstrumentError("its count never ended")
        clock.sleep(POLL_S)


def _sums(rows: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(sum(column) for column in zip(*rows, strict=True))
