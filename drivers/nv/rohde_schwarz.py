"""Rohde & Schwarz SMIQ, SMB and SMBV generators. Checked against an emulator only."""

import itertools
from typing import Any, ClassVar, Literal

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.nv.source import Generator, SourceDriver
from labseq.drivers.station import Station
from labseq.drivers.waiting import read_until

OUTPUT = ":OUTP:STAT"
OUT_OF_RANGE = -222
RESET_TIMEOUT_S = 10.0


class RohdeSchwarz(Generator):
    FREQUENCY, LEVEL = ":FREQ", ":POW"
    _markers = itertools.cycle(range(2, 256))

    def __init__(
        self,
        adapter: Any,
        name: str = "Rohde & Schwarz generator",
        iq_switch: str = "",
        **kwargs: Any,
    ) -> None:
        options = {"read_termination": "\n", "write_termination": "\n", **kwargs}
        super().__init__(adapter, name, **options)
        self._iq_switch = iq_switch

    def identify(self, models: str, family: str) -> str:
        self.write(f"{OUTPUT} 0")  # first and blind: it may hear us even if we cannot hear it
        return self._identify(models, f"Rohde & Schwarz {family}")[0]

    def synchronise(self) -> None:
        """Read past late replies. The marker is a status mask, which nothing here uses."""
        marker = next(self._markers)
        self.write(f"*ESE {marker};*ESE?")
        read_until(self.read, lambda reply: int(reply) == marker)

    def switch_off(self) -> None:
        self._set({OUTPUT: "0"})
        self.synchronise()
        self.check(OUTPUT)

    def switch_on(self, frequency_hz: float, power_dbm: float, iq: bool = True) -> None:
        # Which sweeps, modulations and level corrections exist depends on model and options, and
        # a reset ends them all.
        self.write("*RST;*CLS;*OPC?")
        if int(self.read(timeout_s=RESET_TIMEOUT_S)) != 1:
            raise InstrumentError("its reset did not finish")
        self.write(":FREQ:MODE CW")
        if iq and self._iq_switch == ":IQ:STAT":
            self.write(":IQ:SOUR ANAL")
        carrier = {":FREQ": self._frequency_text(frequency_hz), ":POW": f"{power_dbm:.2f}"}
        self._set({":POW:OFFS": "0"} | carrier | ({self._iq_switch: "1"} if iq else {}))
        self._accepted()
        self.check_level()
        self._set({OUTPUT: "1"})
        self.check()

    def check_level(self) -> None:
        """The level that it shows includes an offset, which the output lacks."""
        self.check(self.LEVEL, ":POW:OFFS")

    def check(self, *names: str) -> None:
        asked = names or tuple(self._settings)
        replies = self.ask(";".join(f"{name}?" for name in asked)).split(";")
        if len(replies) != len(asked):
            raise InstrumentError(f"unexpected reply {';'.join(replies)[:40]!r}")
        for name, reply in zip(asked, replies, strict=True):
            self._compare(name, reply)

    def _accepted(self) -> None:
        error = self.ask("*OPC?;:SYST:ERR?").strip().partition(";")[2]
        code = int(error.partition(",")[0])
        if code == OUT_OF_RANGE:
            raise Unavailable(
                f"The {self.name} refused {float(self._settings[':FREQ']) / 1e6:.10g} MHz at "
                f"{self._settings[':POW']} dBm; stay within its data sheet, and say so in "
                "frequency_limits."
            )
        if code:
            raise InstrumentError(f"it reports the error {error[:80]}")


class RohdeSchwarzDriver(SourceDriver):
    emulator = "labseq.mock_instruments.nv.rohde_schwarz:RohdeSchwarzEmulator"
    models: ClassVar[str]
    iq_switch: ClassVar[str] = ""

    def open(self, station: Station) -> RohdeSchwarz:
        source = RohdeSchwarz(station.link(self), self.label, self.iq_switch)
        station.identify(self, source.identify(self.models, self.driver))
        station.on_close(self, "switch the microwaves off", source.switch_off)
        source.switch_off()
        return source

    @property
    def checks_s(self) -> float:
        return 2 * self.query_s


class SMIQDriver(RohdeSchwarzDriver):
    models = "SMIQ.*"
    iq_switch = ":SOUR:DM:IQ:STAT"
    band_hz = 300e3, 6.4e9
    levels_dbm = -144, 16


class SMBVDriver(RohdeSchwarzDriver):
    models = "SMBV100.*"
    iq_switch = ":IQ:STAT"
    band_hz = 9e3, 6e9
    levels_dbm = -144, 30


class SMBDriver(RohdeSchwarzDriver):
    models = "SM[ABC]100.*"
    band_hz = 9e3, 40e9
    levels_dbm = -120, 30

    iq: Literal[False] = False
