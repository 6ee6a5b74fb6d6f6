"""An interferometer on a chip of several heaters, each of which also warms the others."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from labseq.mock_instruments.keys import plus_or_minus, quantity
from labseq.mock_instruments.physics.base import Exposure
from labseq.mock_instruments.physics.optics import Optics, OpticsKeys, Vector
from labseq.mock_instruments.physics.shifters import Relaxation, heater_amperes, heater_volts


@dataclass(frozen=True)
class MeshKeys(OpticsKeys):
    offset: float = quantity(0, "rad")
    zero_offset: float = quantity(0, "rad")  # added to it, unknown to the bench file
    sign: int = plus_or_minus()
    scale_error: float = quantity(0, "", -0.5, 0.5)  # of every shift, unknown to the bench file
    pi_power: float = quantity(0.022, "W", 1e-9)
    resistance: float = quantity(500, "ohm", 1e-3)
    heating: float = quantity(1, "1/W", 0, 1e3)  # relative rise of the resistance
    rise_time: float = quantity(1e-3, "s", 1e-9)
    crosstalk: float = quantity(0.06, "", 0, 1)  # of the next channel; it falls as 1 / distance
    crosstalk_time: float = quantity(3e-3, "s", 1e-9)
    calibrated_at: float = quantity(0, "W", 0)  # each other heater's power when offset was found


class MeshOptics(Optics):
    """The first heater in the bench file lies on the interferometer's arm."""

    Keys = MeshKeys
    keys: MeshKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        named = {"axis": tables["axis"]}
        named |= {f"knobs.{name}": table for name, table in (tables.get("knobs") or {}).items()}
        channels = {name: table["channel"] for name, table in named.items() if _is_heater(table)}
        self._arm, arm_channel = next(iter(channels.items()))
        self._couplings = {
            name: keys.crosstalk / max(abs(channel - arm_channel), 1)
            for name, channel in channels.items()
            if name != self._arm
        }
        self.powers_w = dict.fromkeys(channels, 0.0)
        self.highest_w = dict(self.powers_w)  # that each heater was ever given
        self.actuators["arm"] = Relaxation(0.0)
        self.actuators["chip"] = Relaxation(self._crosstalk_rad())
        self._detections = self._weighted_crosstalk_rad = 0.0

    def amperes_at(self, volts: float) -> float:
        return heater_amperes(volts, self.keys.resistance, self.keys.heating)

    def volts_for(self, amperes: float) -> float:
        return heater_volts(amperes, self.keys.resistance, self.keys.heating)

    def heat(self, name: str, time_s: float, volts: float) -> None:
        keys, power_w = self.keys, volts * self.amperes_at(volts)
        self.powers_w[name], self.highest_w[name] = power_w, max(self.highest_w[name], power_w)
        if name == self._arm:
            self.actuators["arm"].ramp(time_s, self._shift_rad(power_w), keys.rise_time)
        else:
            self.actuators["chip"].ramp(time_s, self._crosstalk_rad(), keys.crosstalk_time)

    def analyser(self, time_s: float) -> Vector:
        shift_rad = self.actuators["arm"].at(time_s) + self.actuators["chip"].at(time_s)
        phase_rad = self.keys.offset + self.keys.zero_offset + shift_rad
        return math.cos(phase_rad), math.sin(phase_rad), 0.0

    def count(self, start_s: float, dwell_s: float, only: int | None = None) -> Exposure:
        return self._weighed(super().count(start_s, dwell_s, only))

    def count_heralded(self, start_s: float, dwell_s: float, window_s: float = 0.0) -> Exposure:
        return self._weighed(super().count_heralded(start_s, dwell_s, window_s))

    def begin_run(self) -> None:
        super().begin_run()
        self._detections = self._weighted_crosstalk_rad = 0.0

    def truth(self) -> dict[str, float]:
        """The phase is what a run on the arm's heater finds, with the others as they were held."""
        crosstalk_rad = self._crosstalk_rad()
        if self._detections:
            crosstalk_rad = self._weighted_crosstalk_rad / self._detections
        truth = super().truth()
        return truth | {"phase": (truth["phase"] - crosstalk_rad) % math.tau % math.tau}

    def _weighed(self, exposure: Exposure) -> Exposure:
        detections, middle_s = sum(exposure.counts), exposure.start_s + exposure.dwell_s / 2
        self._detections += detections
        self._weighted_crosstalk_rad += detections * self.actuators["chip"].at(middle_s)
        return exposure

    def _crosstalk_rad(self) -> float:
        return sum(
            coupling * self._shift_rad(self.powers_w[name] - self.keys.calibrated_at)
            for name, coupling in self._couplings.items()
        )

    def _shift_rad(self, power_w: float) -> float:
        return self.keys.sign * math.pi * power_w / self.keys.pi_power * (1 + self.keys.scale_error)


def _is_heater(table: Mapping[str, Any]) -> bool:
    return table.get("driver") == "Qontrol"
