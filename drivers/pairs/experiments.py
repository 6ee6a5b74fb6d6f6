"""What takes the place of the axis on a bench that counts coincidences."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from labseq.drivers.axes.base import AxisTable
from labseq.drivers.axes.plate import Polariser
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.counters.coincidences import (
    DIP_LAYOUT,
    G2_LAYOUT,
    CoincidenceDriver,
    Layout,
    polarisation_layout,
)
from labseq.drivers.interfaces import Arm, Traits
from labseq.drivers.pairs.apparatus import PairApparatus
from labseq.drivers.pairs.arms import ArmTable, knobs_of, move_s, share_no_link
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake


def select_arm(table: Any) -> Any:
    arm = AxisTable.select(table)
    if isinstance(arm, AxisTable) and not isinstance(arm, ArmTable):
        raise Mistake(
            f'an arm cannot be a {arm.kind}; use "polariser", "half-wave-plate" or "plate-pair".',
            "kind",
        )
    return arm


class Experiment(AxisTable):
    @abstractmethod
    def layout(self, counter: CounterDriver) -> Layout: ...

    @property
    def arms(self) -> Mapping[str, ArmTable]:
        return {}

    def traits(self, counter: CounterDriver) -> Traits:
        layout, tables = self.layout(counter), self.arms.values()
        _for_pairs(counter).check_layout(layout)
        return Traits(
            move_s=move_s(tables, math.pi / 2),
            overhead_s=counter.overhead_s,
            min_dwell_s=counter.min_dwell_s,
            simultaneous=len(layout.channels) > 1,
            reaches_sphere=bool(tables) and all(table.reaches_sphere for table in tables),
            axis_uncertainty_rad=math.fsum(table.uncertainty_rad for table in tables),
            turns_s=tuple(move_s(tables, math.pi * step / 8) for step in range(9)),
            rest_s=max((table.rest_s for table in tables), default=0.0),
            first_move_s=move_s(tables, math.pi / 2),
            free_dwell_s=math.fsum(table.check_s for table in tables),
            step_rad=max((table.step_rad for table in tables), default=0.0),
            knobs=tuple(knob for arm, table in self.arms.items() for knob in knobs_of(arm, table)),
            channels=tuple(layout.channels),
            arms=tuple(
                Arm(arm, table.reaches_sphere, table.uncertainty_rad, table.optic)
                for arm, table in self.arms.items()
            ),
            arms_move_together=bool(tables) and share_no_link(*tables),
        )

    def assemble(self, station: Station, counter: CounterDriver) -> PairApparatus:
        return PairApparatus(station, self.arms, _for_pairs(counter), self.layout(counter))


class TwoAnalysers(Experiment):
    physics = "labseq.mock_instruments.pairs.entangled:EntangledPairs"

    kind: str = "pairs"
    alice: ArmTable
    bob: ArmTable

    @property
    def arms(self) -> Mapping[str, ArmTable]:
        return {"alice": self.alice, "bob": self.bob}

    def layout(self, counter: CounterDriver) -> Layout:
        if counter.detectors != 1 and any(isinstance(t, Polariser) for t in self.arms.values()):
            raise Mistake(
                "a polariser has one output; set detectors = 1 in [counter].",
                "counter",
                "detectors",
            )
        return polarisation_layout(counter.detectors)


class Dip(Experiment):
    physics = "labseq.mock_instruments.pairs.dip:HongOuMandel"

    kind: str = "hom"

    def layout(self, counter: CounterDriver) -> Layout:
        return DIP_LAYOUT


class HeraldedSplitter(Experiment):
    physics = "labseq.mock_instruments.pairs.heralded:HeraldedPhotons"

    kind: str = "g2"

    def layout(self, counter: CounterDriver) -> Layout:
        return G2_LAYOUT


def _for_pairs(counter: CounterDriver) -> CoincidenceDriver:
    if not isinstance(counter, CoincidenceDriver):
        raise Mistake(
            f"the {counter.driver} counts no coincidences; use a TimeTagger, a TDC1, "
            '"function" or "by-hand" in [counter].',
            "counter",
            "driver",
        )
    return counter
