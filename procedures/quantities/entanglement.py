"""The CHSH value and the error rate of a source of pairs, against a Bell state named beforehand."""

import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from labseq.drivers.interfaces import Direction
from labseq.models.shares import Shares
from labseq.procedures.options import Option
from labseq.procedures.quantities.in_bases import BasesQuantity, Basis, X, Z, vector_of
from labseq.validation import unknown_name

# The correlations ZZ, XX and YY.
BELL_STATES = {"phi+": (1, 1, -1), "phi-": (1, -1, 1), "psi+": (-1, 1, 1), "psi-": (-1, -1, -1)}
_B, _B_PRIME = Direction(math.pi / 4), Direction(3 * math.pi / 4)


class BellQuantity(BasesQuantity):
    options = BasesQuantity.options | {
        "target": Option(
            "Target", "phi+", "The Bell state", "STATE", (*BELL_STATES,), is_usual=True
        )
    }
    pairs: tuple[tuple[Direction, Direction], ...]

    @cached_property
    def target(self) -> str:
        if not self.traits.arms:
            raise ValueError(
                f"{self.name} needs [alice] and [bob]; give --bench with both, such as mock-pairs."
            )
        target = str(self.parameters["target"] or "phi+").lower()
        if target not in BELL_STATES:
            raise unknown_name("target", target, BELL_STATES)
        return target

    @property
    def truth_key(self) -> str:
        return f"{self.name} {self.target}"

    def signs(self, correlations: tuple[int, ...]) -> Any:
        return np.sign([vector_of(a) * vector_of(b) @ correlations for a, b in self.pairs])

    def bases(self) -> list[Basis]:
        return list(map(Basis, self.pairs, self.signs(BELL_STATES[self.target])))

    def lookalikes(self) -> dict[str, tuple[int, ...]]:
        return {
            f"The source looks like {name}, not {self.target}; give --target {name}, or correct "
            "the source.": correlations
            for name, correlations in BELL_STATES.items()
            if name != self.target
        }

    def bell_shares(self, offset: float, slope: float, bounds: Any, subtracts: bool) -> Shares:
        own = self.signs(BELL_STATES[self.target])
        flips = {words: self.signs(each) != own for words, each in self.lookalikes().items()}
        usual = (self.usual - offset) / (slope * len(own))
        options = {"subtracts": subtracts, "lookalikes": flips, "usual": usual}
        return self.shares(offset, [slope] * len(own), bounds, **options)


class Chsh(BellQuantity):
    """The CHSH value S of a source of pairs; --spec 2: asks whether it violates the inequality."""

    name, title, usual, worst_variance = "chsh", "CHSH S", 2.6, 16.0
    defaults: ClassVar[dict[str, Any]] = {"bench": "mock-pairs", "tolerance": 0.05}
    pairs = ((Z, _B), (Z, _B_PRIME), (X, _B_PRIME), (X, _B))
    caveats = (
        "It assumes fair sampling, no signalling between the arms, and a source that ignores the "
        "settings, so it is no loophole-free test.",
    )

    def cycled(self, subtracts: bool) -> Shares:
        return self.bell_shares(-4, 2, (-4, 4), subtracts)


class Qber(BellQuantity):
    """The quantum bit error rate of a source of pairs, over the H/V and D/A bases."""

    name, title, usual, worst_variance = "qber", "QBER", 0.04, 0.25
    defaults: ClassVar[dict[str, Any]] = {"bench": "mock-pairs", "tolerance": 0.005}
    pairs = ((Z, Z), (X, X))

    def cycled(self, subtracts: bool) -> Shares:
        return self.bell_shares(1, -0.5, (0, 1), subtracts)
