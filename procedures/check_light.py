"""What the counts of a check say about the light and the detectors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.interfaces import HIGH_RATE_HZ, Direction, Reading
from labseq.procedures.finding import Finding, sentence

DWELL_S = 0.5
LARGEST_IMBALANCE = 4.0  # that a run can fit
LEAST_LIVE_FRACTION = 0.9
ATTENUATE = "attenuate the beam"


def is_lit(counts: int, background: float) -> bool:
    return counts - background > 4 * math.sqrt(background + 1)


def judge_channels(bench: OpenBench) -> Iterator[Finding]:
    """On a bench that has knobs alone."""
    seen = bench.observe({}, DWELL_S)
    for name, (counts, background, _) in seen.channels.items():
        lit = is_lit(counts, background)
        text = f"{counts / seen.dwell_s:,.0f} counts a second{'' if lit else ': no light'}."
        advice = "" if lit else "Unblock the beam; check this detector's power and cable."
        yield Finding(lit, f"channel {name}", text, advice)


@dataclass(frozen=True)
class _Port:
    name: str
    counts: int
    background: float
    dwell_s: float
    peak_hz: float
    live_fraction: float

    @classmethod
    def of(cls, name: str, readings: list[Reading], outcomes: list[int]) -> "_Port":
        counted = [(reading, outcome) for reading in readings for outcome in outcomes]
        return cls(
            name,
            counts=sum(r.counts[o] for r, o in counted),
            background=sum(r.background[o] for r, o in counted),
            dwell_s=sum(r.dwell_s for r, _ in counted),
            peak_hz=max(r.counts[o] / r.dwell_s for r, o in counted),
            live_fraction=min(r.live_fraction[o] for r, o in counted),
        )

    @property
    def signal(self) -> float:
        return self.counts - self.background

    @property
    def is_lit(self) -> bool:
        return is_lit(self.counts, self.background)


def judge_ports(counter: CounterDriver, bench: OpenBench) -> Iterator[Finding]:
    # A pure state can leave one port dark, but not at two opposite settings.
    readings = [bench.measure(Direction(azimuth), DWELL_S) for azimuth in (0, math.pi)]
    if counter.detectors == 1:
        ports = [_Port.of("detector", readings, [0, 1])]
    else:
        ports = [_Port.of('"+" port', readings, [0]), _Port.of('"-" port', readings, [1])]
    for port in ports:
        text = f"{port.counts / port.dwell_s:,.0f} counts a second"
        if port.background:
            text += f", of which {port.background / port.dwell_s:,.1f} are expected as background"
        trouble, advice = _diagnose(port, max(ports, key=lambda each: each.signal), counter)
        yield Finding(not trouble, port.name, f"{text}{trouble and ': '}{trouble}.", advice)


def _diagnose(port: _Port, brightest: _Port, counter: CounterDriver) -> tuple[str, str]:
    wiring = "power and cable, and the counter's threshold"
    if counter.coincidence_window:
        wiring += ", herald input and cable delays"
    if not brightest.is_lit:
        return "no light", f"Unblock the beam; check each detector's {wiring}."
    if not port.is_lit:
        return "this port is dead", f"Check this detector's alignment, {wiring}."
    # Counts scatter, so only an imbalance that is beyond doubt is reported.
    if LARGEST_IMBALANCE * (port.signal + 3 * math.sqrt(port.counts)) < brightest.signal:
        weakness = f"{brightest.signal / port.signal:.0f} times weaker than the other port"
        return weakness, f"Check this detector's alignment, {wiring}."
    if port.live_fraction < LEAST_LIVE_FRACTION:
        lost = f"saturated, with {1 - port.live_fraction:.0%} of the counts lost to dead time"
        return lost, sentence(ATTENUATE)
    if port.live_fraction == 1 and port.peak_hz > HIGH_RATE_HZ:
        return "probably saturated", sentence(f"{ATTENUATE}, or declare dead_time")
    return "", ""
