"""Carrying out the steps that leave a bench safe, with patience for a link that is down."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from labseq.drivers.blame import Fault, Named
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.link import Unavailable

log = logging.getLogger(__name__)

SAFE_OFF_ATTEMPTS = 3  # at the least, however long each takes
PATIENCE_S = 8.0  # Windows can refuse a port that was just closed, and USB takes seconds to return
PAUSE_S = 0.2
ALARM = "OUTPUT MAY BE ON"


class Unsafe(InstrumentError):
    """A safe state could not be confirmed. The message says of which instruments."""


@dataclass
class SafeStep:
    driver: Named
    purpose: str  # completes "could not ..."
    action: Callable[[], object]
    hazard: bool = True
    done: bool = False
    attempts: int = 0
    began_s: float = 0.0
    reason: str = ""  # for the latest failure
    may_pass: bool = True  # as a fault may, and a wrong model or a missing package will not

    @property
    def complaint(self) -> str:
        text = f"The {self.driver.label} could not {self.purpose} ({self.reason}); "
        return f"{ALARM}: " * self.hazard + text + "see to it by hand."


def carry_out(
    steps: Sequence[SafeStep], clock: Clock, reconnect: Callable[[Named], None]
) -> list[BaseException]:
    """Take the steps in turns, so that a dead instrument holds up no other for long.

    Returns the interruptions that came meanwhile: a second Ctrl-C must wait.
    """
    interruptions: list[BaseException] = []
    waiting = list(steps)
    while waiting:
        try:
            _take_turns(waiting, clock, reconnect)
            if any(not step.done for step in waiting):
                clock.sleep(PAUSE_S)
        except (KeyboardInterrupt, SystemExit) as interruption:
            interruptions.append(interruption)
        waiting = [step for step in waiting if _is_worth_trying(step, clock)]
    return interruptions


def raise_failures(steps: Sequence[SafeStep]) -> None:
    failed = [step for step in steps if not step.done]
    for step in failed:
        log.log(logging.CRITICAL if step.hazard else logging.ERROR, step.complaint)
    if failed:
        kind = Unsafe if any(step.hazard for step in failed) else InstrumentError
        raise kind(" ".join(step.complaint for step in failed))


def _take_turns(steps: list[SafeStep], clock: Clock, reconnect: Callable[[Named], None]) -> None:
    held_up: set[str] = set()  # one instrument's steps keep their order, while there is hope
    # Those tried least go first, or a step that is always interrupted would starve the rest.
    for step in sorted(steps, key=lambda each: each.attempts >= SAFE_OFF_ATTEMPTS):
        if step.driver.label in held_up:
            continue
        try:
            _attempt(step, clock)
        finally:
            if not step.done:
                reconnect(step.driver)
        if not step.done and step.attempts < SAFE_OFF_ATTEMPTS:
            held_up.add(step.driver.label)


def _attempt(step: SafeStep, clock: Clock) -> None:
    if not step.attempts:
        step.began_s = clock.now_s()
    step.attempts += 1
    step.reason = "interrupted"
    try:
        with step.driver.blamed():
            step.action()
        step.done = True
    except InstrumentError as error:
        step.may_pass = not isinstance(error, Unavailable)
        step.reason = error.reason if isinstance(error, Fault) else str(error).rstrip(".")


def _is_worth_trying(step: SafeStep, clock: Clock) -> bool:
    if step.done or step.attempts < SAFE_OFF_ATTEMPTS:
        return not step.done
    # The count ends it too, since an interrupted attempt takes no time.
    has_time = clock.now_s() < step.began_s + PATIENCE_S and step.attempts * PAUSE_S <= PATIENCE_S
    return step.may_pass and has_time
