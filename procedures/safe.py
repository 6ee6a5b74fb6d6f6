"""Putting every output of a bench into its safe state, after a crash or a kill."""

from contextlib import suppress
from typing import Any, cast

from labseq.drivers.blame import Named
from labseq.drivers.driver import Driver, drivers_in
from labseq.drivers.link import Link
from labseq.drivers.safe_off import ALARM, SafeStep, carry_out
from labseq.drivers.station import Action, OnVisa, Station
from labseq.procedures.finding import Finding
from labseq.procedures.setup import Setup


def make_safe(setup: Setup) -> list[Finding]:
    """Take each instrument's safe-off steps. Nothing is moved, homed or switched on."""
    drivers = list(drivers_in(setup.file))
    with setup.station() as station, station.clock.shielded():
        openings = [_Opening(station, driver) for driver in drivers if driver.has_safe_off]
        steps = [SafeStep(each.driver, "be made safe", each.make_safe) for each in openings]
        interruptions = carry_out(steps, station.clock, station.reconnect)
    if interruptions:
        raise interruptions[0]
    findings = {
        opening.driver.label: _finding(step, list(opening.steps))
        for opening, step in zip(openings, steps, strict=True)
    }
    untouched = "Left alone, since it has no output to switch off."
    return [findings.get(each.label, Finding(True, each.label, untouched)) for each in drivers]


def _finding(step: SafeStep, purposes: list[str]) -> Finding:
    label, wanted = step.driver.label, " and ".join(purposes)
    if step.done:
        return Finding(True, label, f"Done: {wanted}." if wanted else "It has no safe-off step.")
    trouble = f"It could not {wanted or 'be opened'} ({step.reason})"
    advice = f", or {step.driver.remedy}" if step.may_pass else ""
    return Finding(False, label, f"{ALARM}. {trouble}; see to it by hand{advice}.")


class _FarEnough(BaseException):
    """Not an Exception, which a driver might catch and carry on."""


class _Opening:
    """Stands in for the station, and lets a driver's `open` run only as far as is harmless.

    A driver registers a safe-off step before it switches on what the step undoes. So `open` is
    cut short there or, on VISA, at its next request, which lets it register several in a row.
    """

    def __init__(self, station: Station, driver: Driver) -> None:
        self.driver = driver
        self.steps: dict[str, Action] = {}
        self._station = station
        self._links: list[Link] = []
        self._uses_library = self._is_opening = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._station, name)

    def link(self, driver: OnVisa, **options: Any) -> Link:
        if self.steps and self._is_opening:
            raise _FarEnough
        self._links.append(self._station.link(driver, **options))
        return self._links[-1]

    def library(self, driver: Named, module: str, remedy: str) -> Any:
        self._uses_library = True
        return self._station.library(driver, module, remedy)

    def on_close(self, driver: Named, purpose: str, step: Action, *, hazard: bool = True) -> None:
        self.steps[purpose] = step
        if self._uses_library or not self._links:
            raise _FarEnough
        for link in self._links:
            link.refusal = _FarEnough()

    def make_safe(self) -> None:
        self.steps, self._links, self._uses_library = {}, [], False
        try:
            self._open()
            self._take_steps()
        finally:
            self._station.release_handles()

    def _open(self) -> None:
        self._is_opening = True
        try:
            with suppress(_FarEnough):
                self.driver.open_for_safe_off(cast(Station, self))
        finally:
            self._is_opening = False  # a step may ask for its link again
            for link in self._links:
                link.refusal = None

    def _take_steps(self) -> None:
        errors = []
        for step in reversed(self.steps.values()):
            try:
                step()
            except Exception as error:  # the next step may still work
                errors.append(error)
                self._station.reconnect(self.driver)
        if errors:
            raise errors[0]
