"""Benches on which any axis works with any counter: point the analyser, then count."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

from labseq.drivers.axes.base import AxisTable
from labseq.drivers.counters.base import CounterDriver, Tally
from labseq.drivers.interfaces import (
    ANALYSER,
    AZIMUTH,
    PORTS,
    Channel,
    Direction,
    Knob,
    Observation,
    Optic,
    Reading,
    Setting,
    Traits,
)
from labseq.drivers.link import Unavailable
from labseq.drivers.station import Station
from labseq.drivers.waiting import checking_wait


class Axis(ABC):
    @property
    def resting(self) -> Direction | None:
        """Where it already points, if that is known and on the equator."""
        return None

    @property
    def positions(self) -> Mapping[str, float]:
        """Where its hardware stands, by labels such as "plate (deg)"."""
        return {}

    def turn(self, setting: Setting) -> Setting:
        """Set knobs of its own that are no direction, and return the values reached."""
        raise ValueError(f"The axis has no knob {', '.join(setting)}; add its table to [knobs].")

    @abstractmethod
    def point(self, direction: Direction) -> Direction:
        """Move, settle, and return the direction really applied."""

    @abstractmethod
    def check(self) -> None:
        """Raise unless the instruments are still where `point` left them."""


class SteeredAxisTable(AxisTable):
    @abstractmethod
    def open(self, station: Station) -> Axis: ...

    @property
    @abstractmethod
    def uncertainty_rad(self) -> float:
        """The declared uncertainty, as a phase."""

    @abstractmethod
    def move_s(self, phase_rad: float) -> float:
        """The time that a change of phase takes, settling included."""

    @property
    @abstractmethod
    def check_s(self) -> float:
        """The time that `Axis.check` takes."""

    @property
    def reaches_sphere(self) -> bool:
        return False

    @property
    def rest_s(self) -> float:
        return 0.0

    @property
    def first_move_s(self) -> float:
        return self.move_s(math.pi / 2)

    @property
    def step_rad(self) -> float:
        return 0.0

    @property
    def knobs(self) -> tuple[Knob, ...]:
        least_s = self.move_s(1e-9)
        per_rad_s = max(self.move_s(math.pi / 2) - least_s, 0) / (math.pi / 2)
        return Knob(AZIMUTH, "rad", move_s=least_s, move_s_per_unit=per_rad_s), *ANALYSER[1:]

    @property
    def optic(self) -> Optic | None:
        return None

    def traits(self, counter: CounterDriver) -> Traits:
        one_detector = counter.detectors == 1
        in_turn = one_detector or counter.counts_in_turn
        abba_s = 4 * counter.overhead_s + 2 * self.move_s(math.pi)
        return Traits(
            move_s=self.move_s(math.pi / 2),
            overhead_s=abba_s if one_detector else counter.overhead_s,
            min_dwell_s=counter.min_dwell_s * (2 if one_detector else 1),
            dwell_factor=2.0 if in_turn else 1.0,
            simultaneous=not in_turn,
            balanced=one_detector,
            reaches_sphere=self.reaches_sphere,
            axis_uncertainty_rad=self.uncertainty_rad,
            turns_s=tuple(self.move_s(math.pi * step / 8) for step in range(9)),
            free_dwell_s=self.check_s * (2 if one_detector else 1),
            rest_s=self.rest_s,
            first_move_s=self.first_move_s,
            step_rad=self.step_rad,
            knobs=self.knobs,
            optic=self.optic,
        )

    def assemble(self, station: Station, counter: CounterDriver) -> "SteeredApparatus":
        return SteeredApparatus(station, self.open(station), counter, self.check_s)


class SteeredApparatus:
    def __init__(self, station: Station, axis: Axis, driver: CounterDriver, check_s: float) -> None:
        self.axis = axis
        self._wait = checking_wait(station.clock, axis.check, check_s)
        self._driver = driver
        with driver.blamed():
            self._counter = driver.open(station)
        self._pointed: tuple[Direction, Direction] | None = None  # as asked, as applied
        self._turned: tuple[Setting, Setting] = {}, {}
        self._moves = 0

    @property
    def resting(self) -> Direction | None:
        return self.axis.resting

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        self._moves = 0
        if self._driver.detectors == 2:
            applied = self._point(direction)
            tally = self.count(dwell_s)
            return self._reading(applied, plus=[tally], minus=[tally])
        # ABBA: a steady drift of the source adds as much to one outcome as to the other.
        directions, tallies = [], []
        for side in (direction, _opposite(direction), _opposite(direction), direction):
            applied = self._point(side)
            directions.append(applied if side is direction else _opposite(applied))
            tallies.append(self.count(dwell_s / 2))
        return self._reading(_mean(directions), plus=tallies[::3], minus=tallies[1:3])

    def observe(self, setting: Setting, dwell_s: float) -> Observation:
        """Count every channel once, with the axis where it stands or where its knob puts it."""
        moves = bool(setting) and setting != self._turned[0]
        if moves:
            self._pointed, self._turned = None, (setting, self.axis.turn(setting))
        tally = self.count(dwell_s)
        with self._driver.blamed():
            channels = {
                name: self._channel([tally], index)
                for index, name in enumerate(tally.names or PORTS[: len(tally.counts)])
            }
        positions = {} if setting else self.axis.positions
        return Observation(self._turned[1], positions, tally.dwell_s, channels, int(moves))

    def count(self, dwell_s: float) -> Tally:
        """Count wherever the axis stands."""
        with self._driver.blamed():
            return self._counter.count(dwell_s, self._wait)

    def _point(self, direction: Direction) -> Direction:
        if self._pointed is None or self._pointed[0] != direction:
            self._pointed = direction, self.axis.point(direction)
            self._turned = {}, {}
            self._moves += 1
        return self._pointed[1]

    def _reading(self, applied: Direction, plus: list[Tally], minus: list[Tally]) -> Reading:
        names, wanted = plus[0].names, PORTS[: self._driver.detectors]
        if names and len(names) != len(wanted) and names[: len(wanted)] != wanted:
            raise Unavailable(
                f"The {self._driver.label} gave the channels {', '.join(names)}, and an analyser "
                f"needs {' and '.join(wanted)}; name them so, or correct detectors in [counter]."
            )
        with self._driver.blamed():
            a, b = self._channel(plus, 0), self._channel(minus, self._driver.detectors - 1)
        return Reading(
            applied,
            dwell_s=sum(tally.dwell_s for tally in plus),
            counts=(a.counts, b.counts),
            moves=self._moves,
            background=(a.background, b.background),
            live_fraction=(a.live_fraction, b.live_fraction),
            positions=self.axis.positions,
        )

    def _channel(self, tallies: list[Tally], detector: int) -> Channel:
        if detector >= self._driver.detectors:  # the file declares nothing about this one
            return Channel(sum(tally.counts[detector] for tally in tallies))
        return Channel(
            sum(tally.counts[detector] for tally in tallies),
            sum(self._driver.background(tally, detector) for tally in tallies),
            sum(self._driver.live_fraction(tally, detector) for tally in tallies) / len(tallies),
        )


def _opposite(direction: Direction) -> Direction:
    return Direction(direction.azimuth_rad + math.pi, math.pi - direction.polar_rad, direction.lap)


def _mean(nearby: Sequence[Direction]) -> Direction:
    first_rad = nearby[0].unwrapped_rad
    offsets = [math.remainder(each.azimuth_rad - first_rad, math.tau) for each in nearby]
    mean = Direction.unwrapping(
        first_rad + sum(offsets) / len(nearby),
        math.fsum(each.polar_rad for each in nearby) / len(nearby),
    )
    return replace(mean, lap=None) if nearby[0].lap is None else mean
