"""Noticing that the centre has drifted out of the focus, and having it brought back."""

import inspect
import logging
import math
from collections.abc import Callable

from labseq.drivers.clock import Interrupted
from labseq.drivers.functions import Function
from labseq.drivers.interfaces import Clock, InstrumentError

log = logging.getLogger(__name__)

GLANCE_S = 0.1
SIGNIFICANCE = 3.0  # standard errors

CountRate = Callable[[float], float]  # from a dwell in seconds to counts a second
Refocus = Callable[[CountRate], object]


def calling(function: Function, patience_s: float) -> Refocus:
    """The user's function, which is given the count rate if it has an argument for it."""

    def refocus(count_rate_hz: CountRate) -> None:
        is_over = False

        def while_called(dwell_s: float) -> float:
            if is_over:  # a call that was given up must not light the laser after safe-off
                raise InstrumentError("labseq no longer waits for this refocus")
            return count_rate_hz(dwell_s)

        arguments = [while_called] if _takes_an_argument(function.load()) else []
        try:
            function(*arguments, patience_s=patience_s)
        except InstrumentError as error:
            if isinstance(error.__cause__, InstrumentError | Interrupted):
                raise error.__cause__ from None  # the count's own trouble, or a request to stop
            raise InstrumentError(f"Refocusing with {function} failed: {error}") from error
        finally:
            is_over = True

    return refocus


def _takes_an_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return True
    return False


class FocusWatch:
    """Compares the count under a steady laser with that after the last refocus.

    A round's own counts would not do: they depend on the setting, and may be few.
    """

    def __init__(self, refocus: Refocus, below: float, every_s: float, clock: Clock) -> None:
        self._refocus, self._below, self._every_s, self._clock = refocus, below, every_s, clock
        self._focused_hz: float | None = None
        self._looked_s = -math.inf

    @property
    def has_begun(self) -> bool:
        return self._focused_hz is not None

    @property
    def is_due(self) -> bool:
        return self._clock.now_s() - self._looked_s >= self._every_s

    def look(self, count_rate_hz: CountRate) -> None:
        """Refocus if the count has fallen. The laser is left on."""
        rate_hz, focused_hz = count_rate_hz(GLANCE_S), self._focused_hz
        if focused_hz is None:
            self._focused_hz = rate_hz
        elif rate_hz < self._least_hz(focused_hz):
            self._refocus(count_rate_hz)
            self._focused_hz = count_rate_hz(GLANCE_S)
            log.info("Refocused from %.0f to %.0f counts a second.", rate_hz, self._focused_hz)
            if self._focused_hz < (rate_hz + focused_hz) / 2:
                log.warning(
                    "Refocusing did not bring back the earlier %.0f counts a second; check the "
                    "laser and the refocus function.",
                    focused_hz,
                )
        self._looked_s = self._clock.now_s()

    def _least_hz(self, focused_hz: float) -> float:
        scatter_hz = SIGNIFICANCE * math.sqrt(2 * focused_hz / GLANCE_S)
        return min(self._below * focused_hz, focused_hz - scatter_hz)
