"""Pairs born at random times, and what detectors, cables and a window make of them.

Several pairs at once are not modelled apart: they are the accidentals.
"""

import itertools
import math
from abc import abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from labseq.mock_instruments.keys import quantity, switch
from labseq.mock_instruments.physics.base import REMEMBERED, Physics
from labseq.mock_instruments.physics.noise import Wander, clicks

Inputs = frozenset[int]
Array = NDArray[np.float64]

SLICES = 16  # of a count during which something changes


@dataclass(frozen=True)
class SourceKeys:
    rate: float = quantity(1e4, "Hz", 0, 1e9)  # of true coincidences
    efficiency: float = quantity(0.1, "", 1e-4, 0.5)  # from a photon's birth to its click
    imbalance: float = quantity(1, "", 1e-3, 1e3)
    dark_rate: float = quantity(0, "Hz", 0, 1e9)
    dead_time: float = quantity(0, "s", 0, 1)
    flicker: float = quantity(0, "", 0, 10)
    flicker_time: float = quantity(10, "s", 1e-9)
    brightness_drift: float = quantity(0, "1/s", -100, 100)
    blocked: bool = switch()
    dead_input: float = quantity(0, "", 0, 20)
    repetition_rate: float = quantity(0, "Hz", 0, 1e10)  # 0 for a continuous pump
    coincidence_window: float = quantity(2e-9, "s", 1e-12, 1e-3)  # of a counter that sets none
    jitter: float = quantity(0.3e-9, "s", 1e-12, 1e-6)  # the sd of the lag within a pair
    cable_1: float = quantity(0, "s", -1e-3, 1e-3)  # the delay on the way to that input
    cable_2: float = quantity(0, "s", -1e-3, 1e-3)
    cable_3: float = quantity(0, "s", -1e-3, 1e-3)
    cable_4: float = quantity(0, "s", -1e-3, 1e-3)

    @property
    def port_efficiencies(self) -> tuple[float, float]:
        weaker = 2 * self.efficiency / (1 + self.imbalance)
        return weaker * self.imbalance, weaker


@dataclass(frozen=True)
class Timing:
    """How the counter is set."""

    window_s: float  # full width
    delays_s: Mapping[int, float] = field(default_factory=dict)


class Counted(NamedTuple):
    start_s: float
    dwell_s: float
    clicks: dict[Inputs, int]


class Rates(NamedTuple):
    """All are as detected, in 1/s. `true` holds the clicks that one pair makes, singles too."""

    true: dict[Inputs, float]
    singles: dict[int, float]


class PairSource(Physics):
    """A subclass supplies the optics."""

    keys: SourceKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self.counted: deque[Counted] = deque(maxlen=REMEMBERED)
        self._flicker = Wander(keys.flicker, keys.flicker_time, rng)
        # For the truth: as at the latest count, and before the first with all cables matched.
        matched_s = {number: -self._cable_s(number) for number in range(1, 5)}
        self.timing = Timing(keys.coincidence_window, matched_s)

    @property
    @abstractmethod
    def emitted_hz(self) -> float:
        """Pairs a second, before any loss."""

    @abstractmethod
    def chances(self, time_s: float) -> dict[Inputs, float]:
        """For each input and set of inputs, the chance that one pair makes all of them click."""

    def count_inputs(self, start_s: float, dwell_s: float, timing: Timing) -> dict[Inputs, int]:
        """Count the singles and every coincidence. Call it once the dwell is over."""
        self.timing = timing
        counts = self.draw(self._mean_rates(start_s, dwell_s), dwell_s)
        self.counted.append(Counted(start_s, dwell_s, counts))
        return counts

    def histogram(
        self, first: int, last: int, edges_s: Array, start_s: float, dwell_s: float, timing: Timing
    ) -> NDArray[np.int64]:
        """Of the time from a click on `first` to one on `last`."""
        rates = self._mean_rates(start_s, dwell_s)
        if not {first, last} <= rates.singles.keys():
            return np.zeros(len(edges_s) - 1, np.int64)
        edges_s = edges_s - self._lag_s(first, last, timing)
        true_hz = rates.true.get(frozenset([first, last]), 0.0) * self._shares(edges_s)
        return self.rng.poisson(dwell_s * (true_hz + self._chance_hz(rates, first, last, edges_s)))

    def draw(self, rates: Rates, dwell_s: float) -> dict[Inputs, int]:
        counts, lone_hz = {}, dict(rates.singles)
        for pair in itertools.combinations(rates.singles, 2):
            rate_hz = self.true_hz(rates, *pair) + self.accidental_hz(rates, *pair)
            counts[frozenset(pair)] = int(self.rng.poisson(rate_hz * dwell_s))
            for number in pair:
                lone_hz[number] -= rate_hz
        paired = {n: sum(c for inputs, c in counts.items() if n in inputs) for n in lone_hz}
        for number, rate_hz in lone_hz.items():
            counts[frozenset([number])] = paired[number] + self.lone(rate_hz, dwell_s)
        return counts

    def lone(self, rate_hz: float, dwell_s: float) -> int:
        rate_hz = max(0.0, rate_hz)
        return clicks(rate_hz * dwell_s, 1 - rate_hz * self.keys.dead_time, self.rng)

    def rates(self, chances: Mapping[Inputs, float], brightness: float = 1.0) -> Rates:
        keys = self.keys
        emitted_hz = 0.0 if keys.blocked else self.emitted_hz * brightness
        arrivals_hz = {
            number: emitted_hz * chances[frozenset([number])] + keys.dark_rate
            for number in sorted(frozenset().union(*chances))
        }
        live = {
            number: (number != keys.dead_input) / (1 + rate_hz * keys.dead_time)
            for number, rate_hz in arrivals_hz.items()
        }
        true_hz = {
            inputs: emitted_hz * chance * math.prod(live[number] for number in inputs)
            for inputs, chance in chances.items()
        }
        return Rates(true_hz, {number: arrivals_hz[number] * live[number] for number in live})

    def true_hz(self, rates: Rates, first: int, last: int) -> float:
        """The true coincidences that fall within the window."""
        return rates.true.get(frozenset([first, last]), 0.0) * self.caught(first, last)

    def caught(self, first: int, last: int) -> float:
        return float(self._shares(self._window_s(first, last))[0])

    def accidental_hz(self, rates: Rates, first: int, last: int) -> float:
        return float(self._chance_hz(rates, first, last, self._window_s(first, last))[0])

    def _mean_rates(self, start_s: float, dwell_s: float) -> Rates:
        times_s = [start_s + (index + 0.5) * dwell_s / SLICES for index in range(SLICES)]
        brightness = sum(
            max(0.0, 1 + self.keys.brightness_drift * (time_s + self.elapsed_s))
            * self._flicker.at(time_s)
            for time_s in times_s
        )
        if all(each.is_still(start_s, start_s + dwell_s) for each in self.actuators.values()):
            return self.rates(self.chances(times_s[0]), brightness / SLICES)
        slices = [self.chances(time_s) for time_s in times_s]
        chances = {inputs: sum(each[inputs] for each in slices) / SLICES for inputs in slices[0]}
        return self.rates(chances, brightness / SLICES)

    def _cable_s(self, number: int) -> float:
        return float(getattr(self.keys, f"cable_{number}", 0.0))

    def _lag_s(self, first: int, last: int, timing: Timing) -> float:
        late_s = [self._cable_s(n) + timing.delays_s.get(n, 0.0) for n in (first, last)]
        return late_s[1] - late_s[0]

    def _window_s(self, first: int, last: int) -> Array:
        reach_s, lag_s = self.timing.window_s / 2, self._lag_s(first, last, self.timing)
        return np.array([-reach_s - lag_s, reach_s - lag_s])

    def _shares(self, edges_s: Array) -> Array:
        below = ndtr(edges_s / self.keys.jitter)
        return below[1:] - below[:-1]

    def _chance_hz(self, rates: Rates, first: int, last: int, edges_s: Array) -> Array:
        """Unrelated clicks between each two edges. Those of a pulsed source lie in a comb."""
        widths_s = edges_s[1:] - edges_s[:-1]
        rate_hz = rates.singles[first] * rates.singles[last] * widths_s
        if not self.keys.repetition_rate:
            return rate_hz
        period_s = 1 / self.keys.repetition_rate
        pulses = np.round(edges_s / period_s)
        below = pulses + ndtr((edges_s - pulses * period_s) / self.keys.jitter)
        light = rates.true[frozenset([first])] * rates.true[frozenset([last])]
        return np.maximum(0.0, rate_hz + light * ((below[1:] - below[:-1]) * period_s - widths_s))
