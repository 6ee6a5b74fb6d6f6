"""The waits that most drivers need. Each has an end, and can be interrupted."""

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


def checking_wait(
    clock: Clock, check: Callable[[], None], check_s: float
) -> Callable[[float], None]:
    """A wait for a counter. It runs `check` in its last moments, when that costs no bench time."""

    def wait(seconds: float) -> None:
        end_s = clock.now_s() + seconds
        clock.sleep(seconds - check_s)
        check()
        clock.sleep(end_s - clock.now_s())

    return wait
