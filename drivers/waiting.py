"""The two waits that most drivers need. Each has an end, and can be interrupted."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

from labseq.drivers.interfaces import Clock, InstrumentError

MOST_LATE_REPLIES = 100
CLOCK_MISMATCH = 1e-4  # between an instrument's clock and the computer's

T = TypeVar("T")


def read_until(read: Callable[[], str], is_awaited: Callable[[str], bool]) -> str:
    """Read past late replies. One that makes `is_awaited` raise ValueError is skipped too."""
    for _ in range(MOST_LATE_REPLIES):
        with contextlib.suppress(ValueError):
            if is_awaited(reply := read()):
                return reply
    raise InstrumentError("its replies make no sense")


def await_end(
    outcome: Callable[[], T],
    clock: Clock,
    trouble: str = "its count never ended",
    *,
    poll_s: float = 0.002,
    grace_s: float = 1.0,
    lasted_s: float = 0.0,
) -> T:
    """Poll something that has `lasted_s` and is due to end now, until its `outcome` is true."""
    deadline_s = clock.now_s() + grace_s + CLOCK_MISMATCH * lasted_s
    while not (found := outcome()):
        if clock.now_s() > deadline_s:
            raise InstrumentError(trouble)
        clock.sleep(poll_s)
    return found
