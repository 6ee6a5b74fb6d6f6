"""What drivers draw on while a bench is open: time, connections, and the way back to safety."""

import importlib
import logging
from collections.abc import Callable
from typing import Any, Protocol, Self

from labseq.drivers.addresses import is_serial
from labseq.drivers.blame import Named
from labseq.drivers.clock import Interrupted, StoppableClock
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link, Unavailable
from labseq.drivers.safe_off import SAFE_OFF_ATTEMPTS, SafeStep, Unsafe, carry_out, raise_failures
from labseq.drivers.transcript import Tap

log = logging.getLogger(__name__)

__all__ = ["SAFE_OFF_ATTEMPTS", "Action", "OnVisa", "Station"]

Action = Callable[[], object]


class OnVisa(Named, Protocol):
    @property
    def visa_library(self) -> str: ...

    @property
    def full_resource(self) -> str: ...

    @property
    def timeout(self) -> float: ...


class Station:
    """As a context manager, it leaves every instrument safe and closed however the block ends."""

    def __init__(self, clock: StoppableClock) -> None:
        self.clock = clock
        self.identities: dict[str, str] = {}
        self._links: dict[str, Link] = {}
        self._safe_steps: dict[tuple[str, str], SafeStep] = {}
        self._releases: list[tuple[Named, Action]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, cause: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except InstrumentError as unsafe:
            # Whoever catches a stop request drops it, notes and all.
            if cause is None or (isinstance(cause, Interrupted) and isinstance(unsafe, Unsafe)):
                raise
            cause.add_note(str(unsafe))

    def link(self, driver: OnVisa, **options: Any) -> Link:
        """The connection to a driver's resource, shared by all instruments on that port."""
        if driver.resource not in self._links:
            defaults = {"visa_library": driver.visa_library, "timeout_s": driver.timeout}
            link = self._links[driver.resource] = self._new_link(driver, defaults | options)
            link.tap = self.tap(driver)
            if is_serial(driver.full_resource):  # on a mock bench too, whose link is a socket
                link.allow_for_baud_rate()
        return self._links[driver.resource]

    def tap(self, driver: Named) -> Tap:
        """Where a driver that has no link notes its exchanges, for a transcript."""
        return Tap(driver.resource, self.clock)

    def _new_link(self, driver: OnVisa, options: dict[str, Any]) -> Link:
        return Link(self.address(driver), self.clock, **options)

    def address(self, driver: Named) -> str:
        """Where to reach an instrument. On a mock bench, that is its emulator."""
        return driver.resource

    def library(self, driver: Named, module: str, remedy: str) -> Any:
        """A vendor's module. On a mock bench, that may be a fake."""
        try:
            return importlib.import_module(module)
        except ImportError as error:
            raise Unavailable(f"The {driver.label} needs the module {module}; {remedy}.") from error

    def identify(self, driver: Named, identity: str) -> None:
        self.identities[driver.label] = identity

    def on_close(self, driver: Named, purpose: str, step: Action, *, hazard: bool = True) -> None:
        """Register a safe-off step, before switching on what it undoes.

        Steps run last to first. `purpose` completes "could not ...". Registering it again,
        as reopening does, replaces the step. A write can be lost without a sign, so a step that
        removes a hazard reads the state back, and raises to be tried again. One that only
        tidies up says `hazard=False`: its failure raises no alarm.
        """
        self._safe_steps[driver.label, purpose] = SafeStep(driver, purpose, step, hazard)

    def on_release(self, driver: Named, release: Action) -> None:
        """Register the release of a vendor's handle, due before reopening and on closing."""
        self._releases.append((driver, release))

    def release_handles(self) -> None:
        while self._releases:
            driver, release = self._releases.pop()
            try:
                with driver.blamed():
                    release()
            except InstrumentError as error:
                log.warning("Could not release %s", error)

    def abandon_links(self) -> None:
        for link in self._links.values():
            link.abandon()

    def reconnect(self, driver: Named) -> None:
        """Have this instrument's link, if it has one, open anew when it is next used."""
        if driver.resource in self._links:
            self._links[driver.resource].abandon()

    def close(self) -> None:
        """Try every safe-off step, whatever befalls the others, then disconnect."""
        steps = list(reversed(self._safe_steps.values()))
        self._safe_steps.clear()
        with self.clock.shielded():
            interruptions = carry_out(steps, self.clock, self.reconnect)
            self.abandon_links()
            self.release_handles()
        raise_failures(steps)
        if interruptions:
            raise interruptions[0]
