"""How near a state is to a pure target, and the whole state of one qubit."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import Direction
from labseq.drivers.quantities import read_angle
from labseq.models.shares import Shares
from labseq.procedures.options import Option
from labseq.procedures.quantities.entanglement import BELL_STATES, BellQuantity
from labseq.procedures.quantities.in_bases import BasesQuantity, Basis, X, Y, Z, vector_of
from labseq.procedures.report import RunResult
from labseq.space import Array
from labseq.validation import within

NAMED_STATES = {"H": Z, "V": Direction(math.pi), "D": X, "A": Direction(1.5 * math.pi)}
NAMED_STATES |= {"L": Y, "R": Direction(0.0, math.pi)}


def _bloch(held: Mapping[str, float]) -> Array:
    """Of a mock's qubit, as its analyser's contrast leaves it."""
    return held["purity"] * held["visibility"] * vector_of(Direction(held["phase"], held["polar"]))


class Fidelity(BellQuantity):
    """The fidelity of pairs to a Bell state, or of one qubit to any pure target."""

    name, title, usual = "fidelity", "Fidelity", 0.93
    defaults: ClassVar[dict[str, Any]] = {"bench": "mock-pairs", "tolerance": 0.01}
    options = BellQuantity.options | {
        "target": Option(
            "Target", "", "A Bell state, phi+ if not given; H, V, D, A, R, L or AZIMUTH:POLAR",
            "STATE", is_usual=True,
        )
    }  # fmt: skip
    pairs = ((Z, Z), (X, X), (Y, Y))

    @cached_property
    def direction(self) -> Direction:
        text = str(self.parameters["target"])
        if text.upper() in NAMED_STATES:
            return NAMED_STATES[text.upper()]
        if text.count(":") != 1:
            raise ValueError(
                f"The target is {text!r}; for one qubit, give --target with "
                f"{', '.join(NAMED_STATES)} or AZIMUTH:POLAR."
            )
        azimuth_rad, polar_rad = (read_angle("target", part) for part in text.split(":"))
        return Direction(azimuth_rad, within("polar angle", polar_rad, 0, math.pi))

    @property
    def worst_variance(self) -> float:  # type: ignore[override]
        return 9 / 16 if self.traits.arms else 1 / 4

    @property
    def sensitivity(self) -> float:  # type: ignore[override]
        """For pairs it is that of a state 0.3 rad from the target, and none at the target."""
        return 0.1 if self.traits.arms else 0.5

    def bases(self) -> list[Basis]:
        return super().bases() if self.traits.arms else [Basis((self.direction,))]

    def lookalikes(self) -> dict[str, tuple[int, ...]]:
        z, x, y = BELL_STATES[self.target]
        mirrored = (
            "The circular correlation has a sign that no state can have; one quarter-wave plate's "
            "slow axis is taken for its fast one, so add 90 deg to its zero."
        )
        return super().lookalikes() | {mirrored: (z, x, -y)}

    def cycled(self, subtracts: bool) -> Shares:
        if self.traits.arms:
            return self.bell_shares(-0.5, 0.5, (0, 1), subtracts)
        return self.shares(0, [1.0], (0, 1), subtracts=subtracts, usual=0.8)

    def systematic(self) -> float:
        return (0.75 if self.traits.arms else 0.5) * self.angle_uncertainty_rad

    def truth(self, held: Mapping[str, float]) -> float | None:
        if self.traits.arms:
            return super().truth(held)
        return float(1 + _bloch(held) @ vector_of(self.direction)) / 2


class State(BasesQuantity):
    """The three Bloch components of one qubit, each to the tolerance."""

    name, title, usual, worst_variance = "state", "Bloch z", 0.5, 3.0
    defaults: ClassVar[dict[str, Any]] = {"bench": "mock-tomography", "tolerance": 0.05}
    sensitivity = 1.0
    caveats = ("The tolerance holds for each component, and is no radius.",)

    def check_bench(self) -> None:
        if self.traits.arms:
            raise ValueError("state is that of one qubit; on a bench for pairs run fidelity.")
        super().check_bench()

    def limits(self) -> None:
        if super().limits():
            raise ValueError("A state has three values; for a verdict, run fidelity with --target.")

    def bases(self) -> list[Basis]:
        return [Basis((direction,)) for direction in (Z, X, Y)]

    def cycled(self, subtracts: bool) -> Shares:
        z, *others = (self.shares(-1, row, (-1, 1), subtracts=subtracts) for row in 2 * np.eye(3))
        z.companions = others
        return z

    def systematic(self) -> float:
        return self.angle_uncertainty_rad

    def truth(self, held: Mapping[str, float]) -> float:
        return float(_bloch(held)[0])

    def complete(self, result: RunResult, estimate: float) -> RunResult:
        result = super().complete(result, estimate)
        z, x, y = (each.estimate for each in self.controller.analysis.assessments())
        return replace(result, derived={**(result.derived or {}), "x": x, "y": y, "z": z})

    @staticmethod
    def readings(result: RunResult) -> dict[str, str]:
        bases, derived = {"z": "H/V", "x": "D/A", "y": "L/R"}, result.derived or {}
        parts = [f"{k} {result.show(derived[k])} ({bases[k]})" for k in bases if k in derived]
        return {"Vector": ", ".join(parts)} | BasesQuantity.readings(result)
