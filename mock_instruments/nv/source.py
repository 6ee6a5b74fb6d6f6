"""What the emulators of all microwave sources share: the carrier that reaches the switch."""

import math
from abc import ABC

from labseq.mock_instruments.emulator import Site, WireEmulator
from labseq.mock_instruments.nv.centre import Carrier


class SourceEmulator(WireEmulator, ABC):
    settling_s = 0.008  # after any change of frequency or level

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.highest_dbm = -math.inf  # that ever left the output
        self.power_on()

    def emit(self, frequency_hz: float, power_dbm: float, modulated: bool) -> None:
        old: Carrier = self.site.physics.carrier
        is_same = (old.frequency_hz, old.power_dbm) == (frequency_hz, power_dbm)
        settled_s = old.settled_s if is_same else self.now_s + self.settling_s
        self.site.physics.carrier = Carrier(frequency_hz, power_dbm, modulated, settled_s)
        self.highest_dbm = max(self.highest_dbm, power_dbm)
