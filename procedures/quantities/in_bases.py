"""Sums of shares, counted in bases of one analyser or two, with the ports swapped."""

import itertools
import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from labseq.drivers.interfaces import AZIMUTH, LAP, POLAR, PORTS, Arm, Direction, Setting
from labseq.models.purity import unit_vector
from labseq.models.shares import Shares
from labseq.procedures.columns import Table, columns, tallies
from labseq.procedures.quantities.in_cycles import CycledQuantity
from labseq.procedures.quantities.touring import tour_for
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds
from labseq.space import Array

Z, X, Y = Direction(0.0), Direction(math.pi / 2), Direction(0.0, 0.0)


class Basis(NamedTuple):
    directions: tuple[Direction, ...]  # of each analyser
    sign: int = 1  # of the product of the outcomes that agree


class Stop(NamedTuple):
    block: int
    directions: tuple[Direction, ...]
    sign: int


def vector_of(direction: Direction) -> Array:
    return unit_vector(np.array(direction.azimuth_rad), np.array(direction.polar_rad))


class BasesQuantity(CycledQuantity):
    sensitivity = 0.0  # its error for each radian by which a plate's phase errs

    @abstractmethod
    def bases(self) -> list[Basis]: ...

    @cached_property
    def arms(self) -> tuple[Arm, ...]:
        traits = self.traits
        own = Arm(AZIMUTH, traits.reaches_sphere, traits.axis_uncertainty_rad, traits.optic)
        return traits.arms or (own,)

    @property
    def arm_knobs(self) -> list[tuple[str, str, str]]:
        return [(a.name, f"{a.name}_polar", f"{a.name}_lap") for a in self.traits.arms] or [
            (AZIMUTH, POLAR, LAP)
        ]

    @property
    def knobs(self) -> tuple[str, ...]:
        return tuple(itertools.chain(*self.arm_knobs))

    @property
    def angle_uncertainty_rad(self) -> float:
        return sum(arm.axis_uncertainty_rad for arm in self.arms)

    def check_bench(self) -> None:
        if self.traits.spin:
            raise ValueError(f"A spin's read-out contrast hides its {self.name}; run a phase.")
        super().check_bench()
        for basis in self.bases():
            for arm, direction in zip(self.arms, basis.directions, strict=True):
                if abs(math.cos(direction.polar_rad)) > 1e-6 and not arm.reaches_sphere:
                    raise ValueError(
                        f"This {self.name} needs circular polarisation, which the bench cannot "
                        'analyse; use kind = "plate-pair", or run a quantity of linear bases.'
                    )

    @cached_property
    def laps(self) -> list[int | None]:
        """A cycle goes through each of these, if the tolerance needs the plates' errors gone."""
        tolerance = self.read("tolerance", self.parameters["tolerance"], width=True)
        benches = (replace(self.traits, optic=arm.optic) for arm in self.arms)
        tours = [tour_for(bench, tolerance, self.sensitivity) for bench in benches]
        if not all(tour and tour.laps > 1 and tour.span_rad is None for tour in tours):
            return [None]
        return list(range(max(tour.laps for tour in tours if tour)))

    @cached_property
    def stops(self) -> list[Stop]:
        """Within a block they agree, disagree, disagree and agree, which cancels a steady drift."""
        stops = []
        for lap, (block, basis) in itertools.product(self.laps, enumerate(self.bases())):
            for swaps in itertools.product((0, 1), repeat=len(self.arms)):
                pointed = tuple(map(_pointed, basis.directions, swaps, [lap] * len(swaps)))
                stops.append(Stop(block, pointed, basis.sign * (-1) ** sum(swaps)))
        return stops

    def shares(self, offset: float, slopes: Any, bounds: Any, **options: Any) -> Shares:
        return Shares(offset, slopes, [stop.block for stop in self.stops], bounds, **options)

    @property
    def move_s(self) -> float:
        knobs = [self.traits.knob(arm.name) for arm in self.traits.arms]
        times_s = [knob.move_s + math.pi * knob.move_s_per_unit for knob in knobs]
        return max(times_s, default=self.traits.move_s)

    def setting(self, requested: Any) -> Setting:
        return {
            name: value
            for names, to in zip(self.arm_knobs, self.stops[int(requested)].directions, strict=True)
            for name, value in zip(names, (to.azimuth_rad, to.polar_rad, to.lap), strict=True)
            if value is not None
        }

    def rounds(self, table: Table) -> Rounds:
        nearness: Any = 0.0
        for arm, (azimuth, polar, _) in enumerate(self.arm_knobs):
            applied = unit_vector(*columns(table, f"{azimuth} (rad)", f"{polar} (rad)").T)
            nearness += applied @ np.array([vector_of(s.directions[arm]) for s in self.stops]).T
        numbers = nearness.argmax(axis=1)
        channels = self.traits.channels or PORTS
        parities = [(-1) ** name.count("-") for name in self.traits.channels] or [1, -1]
        agrees = np.outer([self.stops[n].sign for n in numbers], parities) > 0
        counts, background = (
            np.column_stack([(each * agrees).sum(axis=1), (each * ~agrees).sum(axis=1)])
            for each in tallies(table, *channels)[:2]
        )
        dwells_s = columns(table, "dwell (s)")[:, 0]
        return Rounds.of(numbers[:, None], counts, background, 1.0, dwells_s)

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        result = super().complete(result, estimate)
        if self.laps != [None] or not self.sensitivity:
            return result
        caveat = "The plates did not count all round their turn, so their own errors remain."
        return replace(result, rests_on=(*result.rests_on, caveat))


def _pointed(direction: Direction, swap: int, lap: int | None) -> Direction:
    azimuth_rad, polar_rad = direction.azimuth_rad % math.tau, direction.polar_rad
    if swap:
        azimuth_rad, polar_rad = azimuth_rad + math.pi, math.pi - polar_rad
    if lap is None:
        return Direction(azimuth_rad % math.tau, polar_rad)
    return Direction.unwrapping(azimuth_rad + lap * math.tau, polar_rad)
