"""The connection check: does each instrument answer, does the axis move, is there light?"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.axes.mount import Mount
from labseq.drivers.bench import OpenBench
from labseq.drivers.clock import Interrupted
from labseq.drivers.driver import Driver, Fault, drivers_in
from labseq.drivers.interfaces import (
    AZIMUTH,
    Direction,
    InstrumentError,
    Knob,
)
from labseq.drivers.pairs.apparatus import PairApparatus
from labseq.drivers.station import Station
from labseq.procedures.check_light import ATTENUATE, judge_channels, judge_ports
from labseq.procedures.check_pairs import judge_pairs
from labseq.procedures.finding import Finding, sentence
from labseq.procedures.setup import Setup

__all__ = ["CheckReport", "Finding", "check"]

CALLS = 3  # before an instrument counts as absent
NUDGE_RAD = math.radians(5)  # of a mount
PHASE_STEP_RAD = 0.3  # of any other axis

_WRONG_LINE = "another instrument may be on this port, or the baud rate may be wrong"
_ADVICE_BY_SYMPTOM = {
    "unfinished reply": "the instrument's terminator or baud rate may be wrong",
    "garbled reply": _WRONG_LINE,
    "unexpected reply": _WRONG_LINE,
    "overflow": ATTENUATE,
    "dead_time": f"{ATTENUATE}, or correct dead_time",
}


@dataclass(frozen=True)
class CheckReport:
    findings: tuple[Finding, ...]
    simulated: bool

    @property
    def ok(self) -> bool:
        return all(finding.ok for finding in self.findings)

    def lines(self) -> list[str]:
        return [finding.line() for finding in self.findings]


def check(setup: Setup, should_stop: Callable[[], bool] = lambda: False) -> CheckReport:
    """Try out a bench, and leave it safe. Trouble, or a request to stop, becomes a finding."""
    findings: list[Finding] = []
    try:
        with setup.station(should_stop) as station:
            for driver in drivers_in(setup.file):  # singly, so that one absence hides no other
                findings.append(_call(driver, station))
            if all(finding.ok for finding in findings):
                for finding in _exercise(setup, OpenBench(setup.file, station)):
                    findings.append(finding)
    except (InstrumentError, Interrupted) as error:
        findings.append(_trouble("bench", error))
        findings += [_advised("bench", note) for note in getattr(error, "__notes__", [])]
    return CheckReport(tuple(findings), setup.simulated)


def _call(driver: Driver, station: Station) -> Finding:
    troubles = []
    for _ in range(CALLS):
        try:
            with driver.blamed():
                driver.open(station)
            return Finding(True, driver.label, station.identities.get(driver.label, "It answers."))
        except InstrumentError as error:
            troubles.append(_trouble(driver.label, error))
        finally:
            station.abandon_links()
            station.release_handles()
    return troubles[-1]


def _trouble(subject: str, error: Exception) -> Finding:
    if isinstance(error, Interrupted):
        return Finding(False, subject, "The check was stopped early.", "Run it again.")
    fault = error if isinstance(error, Fault) else error.__cause__
    if not isinstance(fault, Fault):
        return _advised(subject, str(error))
    hints = [hint for symptom, hint in _ADVICE_BY_SYMPTOM.items() if symptom in fault.reason]
    advice = "; ".join([*hints, fault.driver.remedy])
    return Finding(False, fault.driver.label, sentence(fault.reason), sentence(advice))


def _advised(subject: str, message: str) -> Finding:
    """Split a message of the form "cause; remedy."."""
    cause, _, remedy = message.rpartition("; ")
    if not cause:
        cause, remedy = message, "check the instrument and its table in the bench file"
    return Finding(False, subject, sentence(cause), sentence(remedy))


def _exercise(setup: Setup, bench: OpenBench) -> Iterator[Finding]:
    bench.set_up()
    knobs = {knob.name: knob for knob in setup.traits.knobs}
    base = {AZIMUTH: 0.0} if AZIMUTH in knobs else {}
    for name, _ in setup.file.knobs or ():
        if name != setup.file.axis.steered_knob:
            yield _step_knob(bench, knobs[name], base)
    if not all(mount.is_placed for mount in bench.attempt(_mounts)):
        # Such a mount knows its angle once it has been turned.
        bench.observe(base or {arm.name: 0.0 for arm in setup.traits.arms}, 0.01)
    starts_rad = bench.attempt(lambda apparatus: [m.reading_rad for m in _mounts(apparatus)])
    for index, start_rad in enumerate(starts_rad):
        yield _nudge(bench, index, start_rad)
    if base and not starts_rad:
        yield _step_phase(bench)
    if base:
        yield from judge_ports(setup.file.counter, bench)
    else:
        yield from judge_pairs(setup, bench) if setup.traits.channels else judge_channels(bench)
    for index, start_rad in enumerate(starts_rad):
        _turn(bench, index, start_rad)
    if bench.faults:
        text = f"{len(bench.faults)} of the steps had to be repeated, last for {bench.faults[-1]}."
        yield Finding(False, "bench", text, "Check that instrument's cable and power.")


def _step_knob(bench: OpenBench, knob: Knob, base: dict[str, float]) -> Finding:
    """A hundredth of its range, from where it is held or else from the value nearest to zero."""
    low, high = knob.limits or (-math.pi, math.pi)
    start = min(max(0.0, low), high) if knob.hold is None else knob.hold
    step = math.copysign((high - low) / 100, (low + high) / 2 - start)
    asked = (start + step, start)
    reached = [bench.observe(base | {knob.name: at}, 0.01).applied[knob.name] for at in asked]
    unit = f" {knob.unit}".rstrip()
    text = f"Stepped to {reached[0]:.4g}{unit}, and back to {reached[1]:.4g}{unit}."
    if all(abs(a - b) <= 2 * abs(step) for a, b in zip(asked, reached, strict=True)):
        return Finding(True, f"knob {knob.name}", text)
    advice = f"It was asked for {asked[0]:.4g} and {start:.4g}{unit}; check its unit and limits."
    return Finding(False, f"knob {knob.name}", text, advice)


def _mounts(apparatus: Apparatus) -> tuple[Mount, ...]:
    if isinstance(apparatus, PairApparatus):
        return apparatus.arms.borrow()
    return getattr(getattr(apparatus, "axis", None), "mounts", ())


def _turn(bench: OpenBench, index: int, target_rad: float) -> Mount:
    def turn(apparatus: Apparatus) -> Mount:
        mount = _mounts(apparatus)[index]
        mount.turn_to_reading(mount.within_travel(target_rad))
        return mount

    return bench.attempt(turn, "move")


def _nudge(bench: OpenBench, index: int, start_rad: float) -> Finding:
    mount = bench.attempt(lambda apparatus: _mounts(apparatus)[index])
    has_room = mount.within_travel(start_rad + NUDGE_RAD) == start_rad + NUDGE_RAD
    away_rad = start_rad + (NUDGE_RAD if has_room else -NUDGE_RAD)
    stops_rad = [start_rad, *(_turn(bench, index, to).reading_rad for to in (away_rad, start_rad))]
    text = "Turned from {:z.2f} deg to {:z.2f} deg, and back to {:z.2f} deg."
    return Finding(True, mount.label, text.format(*map(math.degrees, stops_rad)))


def _step_phase(bench: OpenBench) -> Finding:
    asked_rad = (1.0, 1.0 + PHASE_STEP_RAD, 1.0)
    applied_rad = [bench.measure(Direction(a), 0.05).direction.azimuth_rad for a in asked_rad]
    text = "Stepped the phase from {:.3f} rad to {:.3f} rad, and back to {:.3f} rad."
    misses_rad = [
        math.remainder(a - b, math.tau) for a, b in zip(asked_rad, applied_rad, strict=True)
    ]
    ok = max(map(abs, misses_rad)) < PHASE_STEP_RAD / 2
    advice = (
        f"It was asked for 1, {asked_rad[1]:g} and 1 rad; check the limits and curve in [axis]."
    )
    return Finding(ok, "axis", text.format(*applied_rad), "" if ok else advice)
