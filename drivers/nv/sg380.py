"""Stanford Research SG380 signal generators. Checked against an emulator only, not on hardware."""

import itertools
import logging
from typing import Any, Literal, Self

from pydantic import model_validator
from pyvisa.constants import ControlFlow

from labseq.drivers.addresses import is_serial
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.nv.source import Dbm, Generator, Range, SourceDriver
from labseq.drivers.station import Station
from labseq.drivers.waiting import read_until

__all__ = ["SG380", "Dbm", "SG380Driver"]

log = logging.getLogger(__name__)

EXTERNAL_IQ = {"TYPE": "6", "QFNC": "5", "MODL": "1"}
MOST_OLD_ERRORS = 25
HIGHEST_HZ = {"2": 2.025e9, "4": 4.05e9, "6": 6.075e9}  # by the model's last digit
LOWEST_IQ_HZ, HIGHEST_IQ_DBM = 400e6, 10.0


class SG380(Generator):
    """A steady carrier on the type-N output, modulated by the rear I and Q inputs.

    PyMeasure's class of this name cannot set the level, the output or the modulation source.
    """

    FREQUENCY, LEVEL = "FREQ", "AMPR"
    _markers = itertools.cycle(range(100, 300))

    def __init__(self, adapter: Any, name: str = "Stanford Research SG380", **kwargs: Any) -> None:
        options = {"read_termination": "\r\n", "write_termination": "\n", **kwargs}
        super().__init__(adapter, name, **options)
        self._model = "SG386"

    def identify(self) -> str:
        self.write("ENBR 0")  # first and blind: it may hear us even if we cannot hear it
        identity, self._model = self._identify("SG3[89][246]", "SG380 or SG390")
        return identity

    def synchronise(self) -> None:
        """Read past late replies. The marker is the carrier's phase, which no spin can see."""
        marker = next(self._markers)
        self.write(f"PHAS {marker}")
        self.write("PHAS?")
        read_until(self.read, lambda reply: abs(float(reply) - marker) < 0.5)

    def switch_off(self) -> None:
        self._set({"ENBR": "0"})
        self.synchronise()
        self.check("ENBR")

    def switch_on(self, frequency_hz: float, power_dbm: float, iq: bool = True) -> None:
        for _ in range(MOST_OLD_ERRORS):
            if int(self.ask("LERR?")) == 0:
                break
        # An SG390 always has IQ inputs.
        if iq and self._model.startswith("SG38") and int(self.ask("OPTN? 3")) == 0:
            raise Unavailable(
                f"The {self.name} lacks option 3; use a source with IQ inputs, or set iq = false "
                "in [axis.source]."
            )
        carrier = {"FREQ": self._frequency_text(frequency_hz), "AMPR": f"{power_dbm:.2f}"}
        self._set(carrier | (EXTERNAL_IQ if iq else {"MODL": "0"}))
        if code := int(self.ask("LERR?")):
            raise InstrumentError(f"it refused a setting, with error {code}")
        self.check("AMPR")
        self._set({"ENBR": "1"})
        self.check()

    def _frequency_text(self, frequency_hz: float) -> str:
        if frequency_hz > (highest_hz := HIGHEST_HZ[self._model[-1]]):
            raise Unavailable(
                f"The {self.name} is an {self._model}, so {frequency_hz / 1e6:.10g} MHz is "
                f"refused; stay at or below {highest_hz / 1e6:g} MHz, and say so in "
                "frequency_limits."
            )
        return super()._frequency_text(frequency_hz)


class SG380Driver(SourceDriver):
    emulator = "labseq.mock_instruments.nv.sg380:SG380Emulator"
    remedy = f"{SourceDriver.remedy}, and on RS-232 baud_rate and flow_control"
    connection_keys = SourceDriver.connection_keys | {"flow_control"}
    band_hz = 0.95e6, 6.075e9
    levels_dbm = -110, 16.5

    baud_rate: Literal[4800, 9600, 19200, 38400, 57600, 115200] = 9600
    flow_control: Literal["rts-cts", "none"] = "rts-cts"

    @model_validator(mode="after")
    def _suits_the_modulator(self) -> Self:
        if self.iq and (self.frequency < LOWEST_IQ_HZ or self.power > HIGHEST_IQ_DBM):
            log.warning(
                "The %s may not modulate below 400 MHz or above 10 dBm; look up both in its "
                "manual, and change frequency or power if need be.",
                self.label,
            )
        return self

    def open(self, station: Station) -> SG380:
        flow = ControlFlow.rts_cts if self.flow_control == "rts-cts" else ControlFlow.none
        serial = {"baud_rate": self.baud_rate, "flow_control": flow}
        source = SG380(station.link(self, read_termination="\n", asrl=serial), self.label)
        station.identify(self, source.identify())
        station.on_close(self, "switch the microwaves off", source.switch_off)
        source.switch_off()
        return source

    def reach_hz(self, modulated: bool) -> Range:
        low_hz, high_hz = super().reach_hz(modulated)
        is_bound = modulated and self.frequency >= LOWEST_IQ_HZ  # else the file was warned
        return max(low_hz, LOWEST_IQ_HZ) if is_bound else low_hz, high_hz

    @property
    def query_s(self) -> float:
        return super().query_s + (14 * 10 / self.baud_rate if is_serial(self.resource) else 0)

    @property
    def checks_s(self) -> float:
        return 7 * self.query_s
