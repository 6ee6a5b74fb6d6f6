"""How alike photons are, by a Hong-Ou-Mandel dip, and how single, by a heralded g²(0)."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import Setting, check_limits
from labseq.models.shares import Dip, Triples
from labseq.procedures.columns import Table, columns, tallies
from labseq.procedures.quantities.in_cycles import CycledQuantity
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds
from labseq.space import Array

_WIDTHS = np.array([-3, 0, 0, 3])  # from the centre, in full widths at half depth


class Hom(CycledQuantity):
    """The visibility of a Hong-Ou-Mandel dip."""

    name, title, usual, worst_variance = "hom", "HOM visibility", 0.9, 4.0
    defaults: ClassVar[dict[str, Any]] = {"bench": "mock-hom", "tolerance": 0.01}
    knobs, is_steady, share_label = ("delay",), False, "share in the dip"
    caveats = ("An off-centre stage or an unequal splitter can only lower it.",)

    @cached_property
    def delays_m(self) -> Array:
        self.need_channels("pairs", bench="mock-hom")
        return (self.traits.knob("delay").hold or 0.0) + _WIDTHS * (self.traits.dip_width_m or 0.0)

    def check_bench(self) -> None:
        for delay_m in self.delays_m:
            check_limits(self.traits.knob("delay"), delay_m)
        super().check_bench()

    def cycled(self, subtracts: bool) -> Dip:
        return Dip(subtracts=subtracts)

    @property
    def move_s(self) -> float:
        stage = self.traits.knob("delay")
        return float(stage.move_s + np.ptp(self.delays_m) / 2 * stage.move_s_per_unit)

    def setting(self, requested: Any) -> Setting:
        return {"delay": float(self.delays_m[int(requested)])}

    def rounds(self, table: Table) -> Rounds:
        delays_m, dwells_s = columns(table, "delay (m)", "dwell (s)").T
        numbers = np.abs(delays_m[:, None] - self.delays_m).argmin(axis=1)
        sides = np.column_stack([Dip.INSIDE[numbers], ~Dip.INSIDE[numbers]])
        counts, background, _ = tallies(table, "pairs")
        return Rounds.of(numbers[:, None], counts * sides, background * sides, 1.0, dwells_s)

    @property
    def rate_hz(self) -> float:
        rounds = self.controller.analysis.rounds
        outside = ~Dip.INSIDE[rounds.settings.astype(int)]
        return float(rounds.totals[outside].sum() / rounds.exposure[outside].sum())

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        result = super().complete(result, estimate)
        return replace(result, derived={**(result.derived or {}), "purity": estimate})

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        words = result.derived and f"tr rho^2 = {result.show(result.derived['purity'])}"
        purity = {"Purity": f"{words}, if the two photons are identical copies"} if words else {}
        return purity | CycledQuantity.readings(result)


class G2(CycledQuantity):
    """The heralded g2(0) of a source of single photons."""

    name, title, usual, worst_variance = "g2", "g2(0)", 0.05, 20.0
    defaults: ClassVar[dict[str, Any]] = {"bench": "mock-g2", "tolerance": 0.01}
    knobs, share_label = (), "share of triples"
    caveats = ("Triples that the counter loses would lower it.",)

    def check_bench(self) -> None:
        self.need_channels("herald", "herald_1", "herald_2", "triples", bench="mock-g2")

    def cycled(self, subtracts: bool) -> Triples:
        return Triples(subtracts=subtracts)

    def setting(self, requested: Any) -> Setting:
        return {}

    def rounds(self, table: Table) -> Rounds:
        counts, background, _ = tallies(table, "triples", "herald_1", "herald_2", "herald")
        second, heralds = (counts - self.subtracts * background)[:, 2:].T
        shares = np.maximum(second, 0.5) / np.maximum(heralds, 1)
        dwells_s = columns(table, "dwell (s)")[:, 0]
        return Rounds.of(shares[:, None], counts[:, :2], background[:, :2], 1.0, dwells_s)
