"""What drivers draw on while a bench is open: time, connections, and the way back to safety."""

import importlib
import logging
from collections.abc import Callable
from typing import Any, Protocol, Self

from labseq.drivers.blame import Fault, Named
from labseq.drivers.clock import StoppableClock
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link, Unavailable

log = logging.getLogger(__name__)

SAFE_OFF_ATTEMPTS = 3

Action = Callable[[], object]


class OnVisa(Named, Protocol):
    @property
    def visa_library(self) -> str: ...

    @property
    def timeout(self) -> float: ...


class Station:
    """As a context manager, it leaves every instrument safe and closed however the block ends."""

    def __init__(self, clock: StoppableClock) -> None:
        self.clock = clock
        self.identities: dict[str, str] = {}
        self._links: dict[str, Link] = {}
        self._safe_steps: dict[tuple[str, str], tuple[Named, Action]] = {}
        self._releases: list[tuple[Named, Action]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, cause: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except InstrumentError as unsafe:
            if cause is None:
                raise
            cause.add_note(str(unsafe))

    def link(self, driver: OnVisa, **options: Any) -> Link:
        """The connection to a driver's resource, shared by all instruments on that port."""
        if driver.resource not in self._links:
            defaults = {"visa_library": driver.visa_library, "timeout_s": driver.timeout}
            self._links[driver.resource] = self._new_link(driver, defaults | options)
        return self._links[driver.resource]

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

    def on_close(self, driver: Named, purpose: str, step: Action) -> None:
        """Register a safe-off step, before switching on what it undoes.

        Steps run last to first. `purpose` completes "could not ...". Registering it again,
        as reopening does, replaces the step. A write can be lost without a sign, so a step that
        removes a hazard reads the state back, and raises to be tried again.
        """
        self._safe_steps[driver.label, purpose] = driver, step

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

    def close(self) -> None:
        """Try every safe-off step, whatever befalls the others, then disconnect."""
        failures: list[BaseException] = []
        with self.clock.shielded():
            while self._safe_steps:
                (_, purpose), (driver, step) = self._safe_steps.popitem()
                failures += self._make_safe(driver, purpose, step)
            self.abandon_links()
            self.release_handles()
        if unsafe := [str(each) for each in failures if isinstance(each, InstrumentError)]:
            raise InstrumentError(" ".join(unsafe))
        if failures:
            raise failures[0]

    def _make_safe(self, driver: Named, purpose: str, step: Action) -> list[BaseException]:
        interruptions: list[BaseException] = []
        for _ in range(SAFE_OFF_ATTEMPTS):
            try:
                with driver.blamed():
                    step()
                return interruptions
            except InstrumentError as error:
                reason = error.reason if isinstance(error, Fault) else str(error)
            except (KeyboardInterrupt, SystemExit) as interruption:  # a second Ctrl-C must wait
                interruptions.append(interruption)
                reason = "interrupted"
            self.abandon_links()
        message = f"The {driver.label} could not {purpose} ({reason}); see to it by hand."
        log.error(message)
        return [InstrumentError(message), *interruptions]
