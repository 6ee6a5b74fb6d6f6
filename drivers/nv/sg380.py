"""Stanford Research SG380 signal generators. Checked against an emulator only, not on hardware."""

import itertools
from typing import Annotated, Any, Self

from pydantic import Field, model_validator
from pymeasure.instruments import Instrument

from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz, Volts, in_unit
from labseq.drivers.waiting import read_until

EXTERNAL_IQ = {"TYPE": "6", "QFNC": "5", "MODL": "1"}
MOST_OLD_ERRORS = 25


class SG380(Instrument):
    """A steady carrier on the type-N output, modulated by the rear I and Q inputs.

    PyMeasure's class of this name cannot set the level, the output or the modulation source.
    """

    _markers = itertools.cycle(range(100, 300))

    def __init__(self, adapter: Any, name: str = "Stanford Research SG380", **kwargs: Any) -> None:
        options = {"read_termination": "\r\n", "write_termination": "\n", **kwargs}
        super().__init__(adapter, name, includeSCPI=False, **options)
        self._settings: dict[str, str] = {}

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

    def switch_on(self, frequency_hz: float, power_dbm: float) -> None:
        """Set the carrier up, and enable the output only once its level has been read back."""
        for _ in range(MOST_OLD_ERRORS):
            if int(self.ask("LERR?")) == 0:
                break
        if int(self.ask("OPTN? 3")) == 0:
            raise Unavailable(f"The {self.name} lacks option 3; use a source with IQ inputs.")
        self._set({"FREQ": f"{frequency_hz:.0f}", "AMPR": f"{power_dbm:.2f}", **EXTERNAL_IQ})
        if code := int(self.ask("LERR?")):
            raise InstrumentError(f"it refused a setting, with error {code}")
        self.check("AMPR")
        self._set({"ENBR": "1"})
        self.check()

    def tune(self, frequency_hz: float) -> None:
        if (hertz := f"{frequency_hz:.0f}") != self._settings["FREQ"]:
            self._set({"FREQ": hertz})
            self.check("FREQ")

    def check(self, *names: str) -> None:
        """Raise unless these settings, or else all, are as they were set."""
        for name in names or self._settings:
            reply = self.ask(f"{name}?").strip()
            if not abs(float(reply) - float(self._settings[name])) < 0.005:
                raise InstrumentError(f"{name} is {reply[:40]}, not {self._settings[name]}")

    def _set(self, settings: dict[str, str]) -> None:
        self._settings |= settings
        for name, value in settings.items():
            self.write(f"{name} {value}")


Dbm = Annotated[float, in_unit("dBm")]


class SG380Driver(VisaDriver):
    role = "microwave source"
    emulator = "labseq.mock_instruments.nv.sg380:SG380Emulator"
    remedy = "check its cable and address, and that this model reaches the frequency and power"

    frequency: Annotated[Hertz, Field(ge=0.95e6, le=6.075e9)]
    power: Annotated[Dbm, Field(ge=-110, le=16.5)]
    power_limit: Dbm
    iq_full_scale: Annotated[Volts, Field(gt=0, le=1)] = 0.5

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        sent_dbm = max(self.power, round(self.power, 2))
        if sent_dbm > self.power_limit:
            raise ValueError(
                f"the power of {sent_dbm:g} dBm is above the power_limit of "
                f"{self.power_limit:g} dBm; lower the power."
            )
        return self

    def open(self, station: Station) -> SG380:
        """The output stays off: only the axis knows when the microwave switch is shut."""
        source = SG380(station.link(self, read_termination="\n"), self.label)
        station.on_close(self, "switch the microwaves off", source.switch_off)
        source.switch_off()
        station.identify(self, source.ask("*IDN?").strip())
        return source

    @property
    def query_s(self) -> float:
        return 0.002
