"""One photon of a pair heralds the other, which is split between two detectors."""

import math
from dataclasses import dataclass

from labseq.mock_instruments.keys import quantity
from labseq.mock_instruments.pairs.source import Inputs, PairSource, Rates, SourceKeys


@dataclass(frozen=True)
class HeraldedKeys(SourceKeys):
    g2: float = quantity(0, "", 0, 2)  # the source's own, to which the accidentals add


class HeraldedPhotons(PairSource):
    Keys = HeraldedKeys
    keys: HeraldedKeys

    @property
    def emitted_hz(self) -> float:
        """`rate` is that of both twofolds together."""
        return self.keys.rate / self.keys.efficiency**2

    @property
    def _inputs(self) -> tuple[int, int, int]:
        counter = self.tables["counter"]
        return counter["herald"], counter["channels"][0], counter["channels"][1]

    def chances(self, time_s: float) -> dict[Inputs, float]:
        herald, first, second = self._inputs
        one, two = (share / 2 for share in self.keys.port_efficiencies)
        signal = {(first,): one, (second,): two, (first, second): self.keys.g2 * one * two}
        chances = {frozenset([herald]): self.keys.efficiency}
        for inputs, chance in signal.items():
            chances[frozenset(inputs)] = chance
            chances[frozenset([herald, *inputs])] = chance * self.keys.efficiency
        return chances

    def draw(self, rates: Rates, dwell_s: float) -> dict[Inputs, int]:
        herald, first, second = self._inputs
        one, two, both = self._given_a_herald(rates)
        heralds_hz = rates.singles[herald]
        heralds = self.lone(heralds_hz, dwell_s)
        shares = [both, max(0.0, one - both), max(0.0, two - both), 0.0]  # the last takes the rest
        triples, only_one, only_two, _ = map(int, self.rng.multinomial(heralds, shares))
        counts = {frozenset([herald]): heralds, frozenset(self._inputs): triples}
        for number, share, only in ((first, one, only_one), (second, two, only_two)):
            unheralded = self.lone(rates.singles[number] - share * heralds_hz, dwell_s)
            counts[frozenset([herald, number])] = triples + only
            counts[frozenset([number])] = triples + only + unheralded
        return counts

    def truth(self) -> dict[str, float]:
        one, two, both = self._given_a_herald(self.rates(self.chances(0.0)))
        return {"g2": both / (one * two) if one * two else 1.0, "g2 corrected": self.keys.g2}

    def _given_a_herald(self, rates: Rates) -> tuple[float, float, float]:
        """The chances of a click in its window on the first detector, the second, and both."""
        herald, *others = self._inputs
        heralds_hz = rates.singles[herald]
        if not heralds_hz:
            return 0.0, 0.0, 0.0
        one, two = (self.true_hz(rates, herald, number) / heralds_hz for number in others)
        caught = math.prod(self.caught(herald, number) for number in others)
        both = rates.true[frozenset(self._inputs)] * caught / heralds_hz
        stray_one, stray_two = (
            -math.expm1(-self.accidental_hz(rates, herald, number) / heralds_hz)
            for number in others
        )
        neither = 1 - one - two + both
        both += (
            (one - both) * stray_two + (two - both) * stray_one + neither * stray_one * stray_two
        )
        return one + (1 - one) * stray_one, two + (1 - two) * stray_two, both
