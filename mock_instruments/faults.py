"""Seeded faults of cables and instruments."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from labseq.mock_instruments.keys import choice, quantity
from labseq.mock_instruments.physics.base import REMEMBERED

FAULTS = (
    "no_reply",
    "late_reply",
    "half_reply",
    "garbage",
    "disconnect",
    "reset",
    "stall",
    "misposition",
    "overflow",
)


@dataclass(frozen=True)
class FaultKeys:
    """Probabilities: of a reply, a request, a move or a count going wrong."""

    no_reply: float = quantity(0, "", 0, 1)
    late_reply: float = quantity(0, "", 0, 1)
    half_reply: float = quantity(0, "", 0, 1)
    garbage: float = quantity(0, "", 0, 1)
    disconnect: float = quantity(0, "", 0, 1)
    reset: float = quantity(0, "", 0, 1)
    stall: float = quantity(0, "", 0, 1)
    misposition: float = quantity(0, "", 0, 1)
    overflow: float = quantity(0, "", 0, 1)
    faults: float = quantity(0, "", 0, 1)  # shared evenly among all of the above
    lasting: str = choice("none", ("none", *FAULTS))
    lasting_time: float = quantity(0, "s", 0)  # when the lasting fault sets in
    outage: float = quantity(0, "s", 0)  # for so long, connections drop and are refused
    outage_time: float = quantity(0, "s", 0)
    reopening: float = quantity(0, "s", 0)  # for so long after it is closed, a port is refused
    faulty: str = ""  # the only driver to be struck; all, if empty


class Faults:
    def __init__(self, keys: FaultKeys, rng: np.random.Generator) -> None:
        self.rng = rng
        self.log: deque[tuple[float, str, str]] = deque(maxlen=REMEMBERED)  # time, driver, fault
        self._keys = keys
        self._chance = {name: getattr(keys, name) + keys.faults / len(FAULTS) for name in FAULTS}
        self._outage_s = keys.outage_time, keys.outage_time + keys.outage

    def cut(self, start_s: float, duration_s: float) -> None:
        """Plan an outage, in place of the one in the keys."""
        self._outage_s = start_s, start_s + duration_s

    def is_cut_off(self, driver: str, time_s: float) -> bool:
        return self._is_prone(driver) and self._outage_s[0] <= time_s < self._outage_s[1]

    def reopening_s(self, driver: str) -> float:
        return self._keys.reopening if self._is_prone(driver) else 0.0

    def _is_prone(self, driver: str) -> bool:
        return self._keys.faulty.casefold() in ("", driver.casefold())

    def strikes(self, fault: str, driver: str, time_s: float) -> bool:
        if not self._is_prone(driver):
            return False
        lasting = fault == self._keys.lasting and time_s >= self._keys.lasting_time
        cut_off = fault == "disconnect" and self.is_cut_off(driver, time_s)
        if lasting or cut_off or (self._chance[fault] and self.rng.random() < self._chance[fault]):
            self.log.append((time_s, driver, fault))
            return True
        return False
