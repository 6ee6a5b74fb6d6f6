"""Turning every way in which a program is told to end into a request to stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from labseq.drivers.clock import Interrupted
from labseq.drivers.operating_system import STOP_SIGNALS, delaying_the_end


@contextmanager
def when_told_to_end(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop` on Ctrl-C and its kin, a closed console or a log-off; perhaps in any thread."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [n for n in STOP_SIGNALS if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    previous = {n: signal.signal(n, lambda *_: stop()) for n in numbers if in_main_thread}
    try:
        with delaying_the_end(stop):
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def stopping_on_signals(stop: Callable[[], None] = lambda: None) -> Iterator[Callable[[], bool]]:
    """Turn Ctrl-C and its kin into a request to stop, and raise them only afterwards, so that
    neither a first nor a second can land in the middle of a row or of a safe-off.

    Yields `should_stop`.
    """
    told = False

    def note() -> None:
        nonlocal told
        told = True
        stop()

    with when_told_to_end(note), suppress(Interrupted):
        yield lambda: told
    if told:
        raise KeyboardInterrupt
