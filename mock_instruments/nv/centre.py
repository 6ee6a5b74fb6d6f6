"""An NV centre with its laser, microwave chain and detector. It plays what the sequencer sends."""

import bisect
import cmath
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from labseq.mock_instruments.keys import choice, plus_or_minus, quantity, switch
from labseq.mock_instruments.nv.focus import Focus
from labseq.mock_instruments.nv.spin import Spin, Stretch, Trace
from labseq.mock_instruments.physics.base import REMEMBERED, Exposure, Physics
from labseq.mock_instruments.physics.drift import Drift
from labseq.mock_instruments.physics.noise import Wander, clicks
from labseq.mock_instruments.physics.pulsed import Window

UNSET = math.nan
IQ_FULL_SCALE_V = 0.5
IQ_SAMPLE_NS = 8
IQ_LAG_NS = 20  # the output's rise, and the modulator's
SLACK = 1e-3  # of a cycle: times are sums of floats
ZERO_FIELD_HZ = 2.87e9
ELECTRON_HZ_PER_T, CARBON_HZ_PER_T = 28.025e9, 10.708e6
LINES_HZ = {"14n": (-2.16e6, 0.0, 2.16e6), "15n": (-1.515e6, 1.515e6), "single": (0.0,)}


@dataclass(frozen=True)
class CentreKeys:
    # Three ways to place the line. The last that is given counts.
    phase: float = quantity(0, "rad")
    detuning: float = quantity(UNSET, "Hz", -1e10, 1e10)
    resonance: float = quantity(UNSET, "Hz", 0, 1e11)
    hyperfine: float = quantity(0, "Hz", 0, 1e9)
    drift: float = quantity(0, "rad/s")
    jump: float = quantity(0, "rad")
    jump_time: float = quantity(1.5, "s", 0)
    t2_star: float = quantity(3e-6, "s", 1e-9)
    rabi_frequency: float = quantity(27.45e6, "Hz", 0, 1e10)  # at 0 dBm and full IQ scale
    sign: int = plus_or_minus()
    laser_delay: float = quantity(0, "s", 0, 1e-3)
    switch_delay: float = quantity(0, "s", 0, 1e-3)
    pumping_time: float = quantity(500e-9, "s", 1e-9, 1e-3)
    purity: float = quantity(1, "", 0, 1)
    contrast: float = quantity(0.4, "", 0, 1)
    visibility: float = quantity(UNSET, "", 0, 1)  # sets the contrast
    rate: float = quantity(1e5, "Hz", 0, 1e10)  # of the bright level under the laser
    background: float = quantity(0, "Hz", 0, 1e10)
    dark: float = quantity(0, "Hz", 0, 1e10)
    dead_time: float = quantity(0, "s", 0, 1)
    imbalance: float = quantity(1, "", 1e-3, 1e3)  # of the first gate over the second
    brightness_drift: float = quantity(0, "1/s", -100, 100)
    source_noise: float = quantity(0, "", 0, 10)
    source_noise_time: float = quantity(5, "s", 1e-9)
    blocked: bool = switch()
    # Left at its default, each of these leaves its effect out.
    isotope: tuple[float, ...] = choice((), LINES_HZ)  # in place of hyperfine
    t2: float = quantity(UNSET, "s", 1e-9)  # makes t2_star Gaussian, and lets an echo undo it
    stretch: float = quantity(1.5, "", 0.5, 4)
    t1: float = quantity(math.inf, "s", 1e-9)
    collapse: float = quantity(0, "", 0, 1e3)
    field: float = quantity(UNSET, "T", 0, 10)  # for carbon-13; else it follows from the line
    drive_noise: float = quantity(0, "", 0, 1)
    antenna_centre: float = quantity(ZERO_FIELD_HZ, "Hz", 0, 1e11)
    antenna_width: float = quantity(math.inf, "Hz", 1e3)  # between the half-power points
    light_dephasing: float = quantity(0, "1/s", 0, 1e10)
    focus_time: float = quantity(math.inf, "s", 1e-3)
    refocus_time: float = quantity(0, "s", 0, 1e4)  # at 0 there is no stage
    switch_loss: float = quantity(0, "s", 0, 1e-6)  # by which it shortens every pulse


class Step(NamedTuple):
    length_ns: int
    mask: int  # of the digital outputs
    analog_v: tuple[float, float]


@dataclass(frozen=True)
class Carrier:
    frequency_hz: float = 0.0
    power_dbm: float = -math.inf
    modulated: bool = False  # by the I and Q inputs
    settled_s: float = -math.inf  # until then, a retuned source is anywhere but on the line


@dataclass(frozen=True)
class Burst:
    """What the sequencer put out between two times. A held state is one long step."""

    steps: Sequence[Step]
    start_s: float
    end_s: float
    carrier: Carrier

    @property
    def cycle_ns(self) -> int:
        return sum(step.length_ns for step in self.steps)

    def timed(self) -> Iterator[tuple[int, Step]]:
        starts_ns = itertools.accumulate((step.length_ns for step in self.steps), initial=0)
        return zip(starts_ns, self.steps, strict=False)

    def cycles_until(self, time_s: float) -> float:
        return (min(max(time_s, self.start_s), self.end_s) - self.start_s) * 1e9 / self.cycle_ns

    def cycles(self, start_s: float, end_s: float) -> int:
        first = math.ceil(self.cycles_until(start_s) - SLACK)
        return max(0, math.floor(self.cycles_until(end_s) + SLACK) - first)


class NVCentre(Physics):
    """The source's emulator sets `carrier`, and the sequencer's calls `play`."""

    Keys = CentreKeys
    keys: CentreKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self.carrier = Carrier()
        self.bursts: list[Burst] = []
        self._axis = tables["axis"]
        self._source_noise = Wander(keys.source_noise, keys.source_noise_time, rng)
        self._drift = Drift(keys, elapsed_s)
        self.focus = Focus(keys.focus_time, keys.refocus_time)
        self._lines_hz = keys.isotope or sorted({-keys.hyperfine, 0.0, keys.hyperfine})
        self._carrier_hz: float = self._axis["source"]["frequency"]
        self._detuning_hz = keys.resonance - self._carrier_hz
        if math.isnan(self._detuning_hz):
            self._detuning_hz = keys.detuning
        if math.isnan(self._detuning_hz):
            self._detuning_hz = self._detuning_for(math.remainder(keys.phase, math.tau))
        zeeman_hz = abs(self._carrier_hz + self._detuning_hz - ZERO_FIELD_HZ)
        field_t = zeeman_hz / ELECTRON_HZ_PER_T if math.isnan(keys.field) else keys.field
        self._spin = Spin(
            self._contrast(),
            keys.purity,
            keys.pumping_time,
            keys.t2_star,
            None if math.isnan(keys.t2) else keys.t2,
            keys.stretch,
            keys.t1,
            keys.drive_noise,
            keys.light_dephasing,
            CARBON_HZ_PER_T * field_t,
            keys.collapse,
        )
        # A counter may take one burst in several periods.
        self._glow_s = functools.lru_cache(maxsize=8)(self._spin.glow_s)

    def begin_run(self) -> None:
        self._drift.forget()

    def truth(self) -> dict[str, float]:
        keys, detuning_hz = self.keys, self._shifted_hz(self._drift.mean_shift_rad)
        dip, kept = self._spin.contrast * self._readout_share, self._coherence
        resonance_hz = self._carrier_hz + detuning_hz
        truth = {
            "phase": self._ramsey_phase_rad(detuning_hz) % math.tau % math.tau,
            "detuning": detuning_hz,
            "purity": keys.purity,
            "polar": math.pi / 2,
            "visibility": dip * kept / (2 - dip),
            "imbalance": 1.0,
            "resonance": resonance_hz,
            "rabi": self._full_rabi(resonance_hz) / math.tau,
            "t2-star": keys.t2_star,
            "t2": self._spin.t2_s or keys.t2_star,
        }
        return truth | ({"t1": keys.t1} if math.isfinite(keys.t1) else {})

    def play(self, steps: Sequence[Step], start_s: float, end_s: float = math.inf) -> None:
        """Repeat `steps` between these times, in place of whatever was to come."""
        while self.bursts and self.bursts[-1].start_s >= start_s:
            self.bursts.pop()
        if self.bursts:
            self.bursts[-1] = replace(self.bursts[-1], end_s=start_s)
        self.bursts.append(Burst(steps, start_s, end_s, self.carrier))
        del self.bursts[:-REMEMBERED]

    def refocus(self, now_s: Callable[[], float], wait: Callable[[float], None]) -> None:
        """Scan the stage. In the dark there is nothing to find."""
        wait(self.focus.search_s)
        if self.is_high("laser", now_s()):
            self.focus.centre(now_s())

    def is_high(self, line: str, time_s: float) -> bool:
        """Whether a line is high, or being pulsed."""
        return any(self._rise_ns(burst, line) is not None for burst in self._during(time_s, time_s))

    def trigger_s(self, since_s: float, number: int) -> float:
        for burst in self._during(since_s, math.inf):
            if self._pulses(burst, "trigger"):
                index = math.ceil(burst.cycles_until(since_s) - SLACK) + number - 1
                time_s = burst.start_s + index * burst.cycle_ns / 1e9
                if index + SLACK < burst.cycles_until(math.inf):
                    return time_s
                number -= burst.cycles(since_s, burst.end_s)
        return math.inf

    def cycles(self, start_s: float, end_s: float) -> int:
        return sum(
            burst.cycles(start_s, end_s)
            for burst in self._during(start_s, end_s)
            if self._pulses(burst, "first_gate") and self._pulses(burst, "second_gate")
        )

    def count_gated(
        self, start_s: float, end_s: float, windows: tuple[Window, Window] | None = None
    ) -> Exposure:
        counts, azimuth_rad = [0, 0], 0.0
        for burst in self._during(start_s, end_s):
            if len(burst.steps) > 1 and (cycles := burst.cycles(start_s, end_s)):
                cycle = self._stretches(burst, windows)
                middle_s = (max(start_s, burst.start_s) + min(end_s, burst.end_s)) / 2
                early = burst.cycles(start_s, min(end_s, burst.carrier.settled_s))
                parts = [(cycle, cycles - early)]
                if early:
                    parts.append(([replace(each, drive=0) for each in cycle], early))
                for part in parts:
                    for gate, count in enumerate(self._expose(*part, burst.carrier, middle_s)):
                        counts[gate] += count
                azimuth_rad = self._azimuth_rad(cycle, burst.carrier)
        pair = counts[0], counts[1]
        self.log.append(Exposure(start_s, end_s - start_s, azimuth_rad, math.pi / 2, pair))
        return self.log[-1]

    def count(self, start_s: float, dwell_s: float, only: int | None = None) -> Exposure:
        count, end_s = 0, start_s + dwell_s
        for burst in self._during(start_s, end_s) if only != 1 else ():
            cycle = [replace(each, gates=(False, True)) for each in self._stretches(burst, None)]
            cycles = burst.cycles_until(end_s) - burst.cycles_until(start_s)
            count += self._expose(cycle, cycles, burst.carrier, start_s + dwell_s / 2)[1]
        self.log.append(Exposure(start_s, dwell_s, 0.0, math.pi / 2, (count, 0)))
        return self.log[-1]

    def _during(self, start_s: float, end_s: float) -> list[Burst]:
        first = bisect.bisect_right(self.bursts, start_s, key=lambda burst: burst.end_s)
        return [burst for burst in self.bursts[first:] if burst.start_s <= end_s]

    def _levels(self, burst: Burst, line: str) -> list[tuple[int, bool]]:
        bit = 1 << self._axis["channels"][line]
        return [(time_ns, bool(step.mask & bit)) for time_ns, step in burst.timed()]

    def _rise_ns(self, burst: Burst, line: str) -> int | None:
        return next((time_ns for time_ns, high in self._levels(burst, line) if high), None)

    def _pulses(self, burst: Burst, line: str) -> bool:
        return len({high for _, high in self._levels(burst, line)}) == 2

    def _stretches(self, burst: Burst, windows: tuple[Window, Window] | None) -> list[Stretch]:
        """One cycle as it reaches the diamond and the counter."""
        period_ns = burst.cycle_ns

        def line(name: str, delay_s: float = 0.0) -> Trace[bool]:
            levels = self._levels(burst, name)
            return Trace(((time_ns + delay_s * 1e9, high) for time_ns, high in levels), period_ns)

        def window(delay_s: float, width_s: float) -> Trace[bool]:
            open_ns = (self._rise_ns(burst, "trigger") or 0) + delay_s * 1e9
            return Trace([(open_ns, True), (open_ns + width_s * 1e9, False)], period_ns)

        light = line("laser", self.keys.laser_delay)
        passing = line("switch", self.keys.switch_delay)
        opened = line("switch", self.keys.switch_delay + self.keys.switch_loss)
        if windows:
            first, second = window(*windows[0]), window(*windows[1])
        else:
            first, second = line("first_gate"), line("second_gate")
        drive = Trace(self._drives(burst), period_ns)
        traces = light, passing, opened, drive, first, second
        edges_ns = sorted({0, period_ns, *(each for trace in traces for each in trace.times_ns)})
        return [
            Stretch(
                (end_ns - time_ns) / 1e9,
                light.at(time_ns),
                drive.at(time_ns) * (passing.at(time_ns) and opened.at(time_ns)),
                (first.at(time_ns), second.at(time_ns)),
            )
            for time_ns, end_ns in itertools.pairwise(edges_ns)
            if end_ns - time_ns > 1e-6
        ]

    def _drives(self, burst: Burst) -> Iterator[tuple[float, complex]]:
        i = self._axis["channels"]["i"]
        rabi = self._rabi(burst.carrier.power_dbm, burst.carrier.frequency_hz)
        for time_ns, step in burst.timed():
            iq = complex(step.analog_v[i], self.keys.sign * step.analog_v[1 - i]) / IQ_FULL_SCALE_V
            sampled_ns = math.ceil(time_ns / IQ_SAMPLE_NS) * IQ_SAMPLE_NS
            yield sampled_ns + IQ_LAG_NS, rabi * (iq if burst.carrier.modulated else 1)

    def _expose(
        self, cycle: list[Stretch], cycles: float, carrier: Carrier, time_s: float
    ) -> list[int]:
        keys, shift_rad = self.keys, self._drift.shift_rad(time_s)
        detuning_hz = self._carrier_hz + self._shifted_hz(shift_rad) - carrier.frequency_hz
        glow_s = self._glow_s(tuple(cycle), tuple(detuning_hz + f for f in self._lines_hz))
        rate_hz, trend = keys.rate * self.focus.share(time_s), self._drift.brightness(time_s)
        brightness = 0.0 if keys.blocked else trend * self._source_noise.at(time_s)
        counts = []
        for gate, efficiency in enumerate((keys.imbalance, 1.0)):
            open_s = sum(each.length_s for each in cycle if each.gates[gate])
            lit_s = sum(each.length_s for each in cycle if each.gates[gate] and each.lit)
            light = brightness * (rate_hz * glow_s[gate] + keys.background * lit_s)
            arrivals = efficiency * (light + keys.dark * open_s)
            live = 1 / (1 + arrivals / open_s * keys.dead_time) if open_s else 1.0
            counts.append(clicks(cycles * arrivals * live, live, self.rng))
        if any(each.drive for each in cycle):
            self._drift.weigh(shift_rad, sum(counts))
        return counts

    def _rabi(self, power_dbm: float, frequency_hz: float) -> float:
        keys = self.keys
        gain = 1 / math.hypot(1, 2 * (frequency_hz - keys.antenna_centre) / keys.antenna_width)
        return math.tau * keys.rabi_frequency * math.pow(10, power_dbm / 20) * gain

    # The rest gives meaning to the keys and the truth, for the sequence that the file describes.

    def _full_rabi(self, frequency_hz: float) -> float:
        axis = self._axis
        wired = axis["source"]["iq"] and axis["sequencer"]["driver"] != "PulseBlaster"
        amplitude: float = axis["iq_amplitude"] / IQ_FULL_SCALE_V if wired else 1.0
        return amplitude * self._rabi(axis["source"]["power"], frequency_hz)

    def _azimuth_rad(self, cycle: list[Stretch], carrier: Carrier) -> float:
        """The Ramsey phase at which the first gate is brightest."""
        before = itertools.takewhile(lambda each: not each.gates[0], cycle)
        pulses = [
            sum(each.drive * each.length_s for each in run)
            for driven, run in itertools.groupby(before, key=lambda each: bool(each.drive))
            if driven
        ]
        if not pulses:
            return 0.0
        ratio = pulses[-1] / pulses[0]
        is_three_quarter_turn = abs(ratio) > 2
        retuned_rad = self._ramsey_phase_rad(carrier.frequency_hz - self._carrier_hz)
        return (cmath.phase(ratio if is_three_quarter_turn else -ratio) + retuned_rad) % math.tau

    def _shifted_hz(self, shift_rad: float) -> float:
        return float(self._detuning_hz + shift_rad / self._ramsey_phase_rad(1.0))

    def _ramsey_phase_rad(self, detuning_hz: float) -> float:
        timing, detuning = self._axis["timing"], math.tau * detuning_hz
        nutation = math.hypot(self._full_rabi(self._carrier_hz), detuning)
        pulse_s = timing["half_pi"] - self.keys.switch_loss
        tilt = detuning / nutation * math.tan(nutation * pulse_s / 2) if nutation else 0
        return float(detuning * (timing["tau"] + self.keys.switch_loss) + 2 * math.atan(tilt))

    def _detuning_for(self, phase_rad: float) -> float:
        reach_hz = 1 / self._axis["timing"]["tau"]
        return float(brentq(lambda f: self._ramsey_phase_rad(f) - phase_rad, -reach_hz, reach_hz))

    @property
    def _readout_share(self) -> float:
        """Of the contrast, which fades as the light repolarises the spin."""
        lifetimes = self._axis["timing"]["readout"] / self.keys.pumping_time
        return float(-math.expm1(-lifetimes) / lifetimes)

    @property
    def _coherence(self) -> float:
        keys, tau_s = self.keys, self._axis["timing"]["tau"]
        rad_per_hz = self._ramsey_phase_rad(1.0)
        if math.isnan(keys.t2):
            lost = tau_s / keys.t2_star
        else:
            lost = (rad_per_hz / math.tau / keys.t2_star) ** 2 + (tau_s / keys.t2) ** keys.stretch
        turn_rad = self._full_rabi(self._carrier_hz) * self._axis["timing"]["half_pi"]
        beat = np.mean([math.cos(self._ramsey_phase_rad(line_hz)) for line_hz in self._lines_hz])
        return math.exp(-lost - 2 * keys.drive_noise * turn_rad) * abs(float(beat))

    def _contrast(self) -> float:
        visibility, share, kept = self.keys.visibility, self._readout_share, self._coherence
        if math.isnan(visibility):
            return self.keys.contrast
        if visibility > (most := share * kept / (2 - share)):
            raise ValueError(
                f"The mock key visibility is {visibility:g}, more than this spin can show with "
                f"these timings; use {math.floor(100 * most) / 100:g} or less."
            )
        return 2 * visibility / (kept + visibility) / share if visibility else 0.0
