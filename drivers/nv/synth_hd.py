"""Windfreak SynthHD synthesisers. Checked against an emulator only, not on hardware."""

import itertools
import re
from typing import Annotated, Any, Literal

from pydantic import Field

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable, WrongModel
from labseq.drivers.nv.source import Generator, Range, SourceDriver, in_mhz
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz
from labseq.drivers.waiting import read_until

STEP_HZ = 100.0  # version 2 makes finer steps only if its channel spacing was changed
NO_MODULATION = dict.fromkeys("wcAjD/", "0")  # trigger, sweep, AM, pulses, dual pulses and FM
OUTPUT = "Erh"  # the loop's power, the amplifier's, and no muting
BANDS_HZ = {"1": (53e6, 13999.999e6), "HD": (10e6, 15e9), "HDPRO": (10e6, 24e9)}


class SynthHD(Generator):
    """One of the two outputs. It never sends "e", which would write the EEPROM."""

    FREQUENCY, LEVEL = "f", "W"
    _markers = itertools.cycle(range(5000, 6000))

    def __init__(
        self,
        adapter: Any,
        name: str = "Windfreak SynthHD",
        channel: int = 0,
        reference_hz: float | None = None,
        **kwargs: Any,
    ) -> None:
        options = {"read_termination": "\n", "write_termination": "", **kwargs}
        super().__init__(adapter, name, **options)
        self._channel = {"C": str(channel)}
        self._reference = {"x": "0", "*": f"{reference_hz / 1e6:.3f}"} if reference_hz else {}
        self._band_hz: Range = BANDS_HZ["HDPRO"]

    def identify(self) -> str:
        self.write("+")
        model = read_until(self.read, lambda reply: "Synth" in reply).strip()
        if not re.search(r"SynthHD(?! ?Mini)", model):
            raise WrongModel(f"it calls itself {model[:60]!r}, and is no SynthHD with two outputs")
        self.synchronise()
        firmware, hardware = (self.ask(query).strip() for query in ("v0", "v1"))
        variant = self.ask("v2").strip() if "Version 2." in hardware else "1"
        self._band_hz = BANDS_HZ.get(variant, self._band_hz)
        return f"{model}, {firmware}, {hardware}"

    def synchronise(self) -> None:
        """Read past late replies. The marker is the step time of a sweep, which is idle."""
        marker = next(self._markers)
        self.write(f"t{marker}.0")
        self.write("t?")
        read_until(self.read, lambda reply: abs(float(reply) - marker) < 0.5)

    def switch_off(self) -> None:
        self._set(self._channel | dict.fromkeys(reversed(OUTPUT), "0"))
        self.synchronise()
        self.check("C", *OUTPUT)

    def switch_on(self, frequency_hz: float, power_dbm: float, iq: bool = False) -> None:
        carrier = {"f": self._frequency_text(frequency_hz), "W": f"{power_dbm:.2f}"}
        self._set(NO_MODULATION | (self._reference or {"x": "1"}) | {"Z": "3"} | carrier)
        self.check(*self._settings)
        self._set(dict.fromkeys(OUTPUT, "1"))

    def check_level(self) -> None:
        self.check("W")
        if int(self.ask("V")) != 1:
            raise InstrumentError("it cannot level this power at this frequency")

    def check(self, *names: str) -> None:
        """It has no panel, so only a restart changes it, and these settings would show one."""
        super().check(*(names or ("C", "f", "W", *OUTPUT)))
        if not names and int(self.ask("p")) != 1:
            raise InstrumentError("it is not locked to its reference")

    def _frequency_text(self, frequency_hz: float) -> str:
        if not self._band_hz[0] <= frequency_hz <= self._band_hz[1]:
            raise Unavailable(
                f"The {self.name} cannot reach {frequency_hz / 1e6:.10g} MHz; stay within "
                f"{in_mhz(self._band_hz)}, and say so in frequency_limits."
            )
        return f"{frequency_hz / 1e6:.7f}"

    def _tolerance(self, name: str) -> float:
        return STEP_HZ / 2e6 if name == "f" else super()._tolerance(name)

    def _set(self, settings: dict[str, str]) -> None:
        self._settings |= settings
        for name, value in settings.items():
            self.write(name + value)


class SynthHDDriver(SourceDriver):
    emulator = "labseq.mock_instruments.nv.synth_hd:SynthHDEmulator"
    remedy = "check its power, USB cable and port, and any external reference, or lower the power"
    band_hz = 10e6, 24e9
    levels_dbm = -60, 20
    step_hz = STEP_HZ

    channel: Literal["A", "B"] = "A"
    reference: Annotated[Hertz, Field(ge=10e6, le=100e6)] | None = None  # an external one
    iq: Literal[False] = False

    def open(self, station: Station) -> SynthHD:
        link = station.link(self, write_termination="")
        source = SynthHD(link, self.label, "AB".index(self.channel), self.reference)
        station.identify(self, source.identify())
        station.on_close(self, "switch the microwaves off", source.switch_off)
        source.switch_off()
        return source

    @property
    def checks_s(self) -> float:
        return 9 * self.query_s
