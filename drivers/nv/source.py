"""What an NV bench asks of its microwave source."""

import re
from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator
from pymeasure.instruments import Instrument

from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import InstrumentError, is_within
from labseq.drivers.link import WrongModel
from labseq.drivers.station import Station
from labseq.drivers.tables import Hertz, Mistake, Pair, Seconds, Volts, in_unit
from labseq.drivers.waiting import read_until

Dbm = Annotated[float, in_unit("dBm")]
Range = tuple[float, float]

CW_BELOW_POWER_DB = 15.0
LEVEL_STEP_DB = 0.01
_IDENTITY = re.compile(r"[^,]+,[^,]+,[^,]*,.*")


class Generator(Instrument):
    """A steady carrier. It remembers each setting that it sent, so as to read it back."""

    FREQUENCY: ClassVar[str]
    LEVEL: ClassVar[str]

    def __init__(self, adapter: Any, name: str, **kwargs: Any) -> None:
        super().__init__(adapter, name, includeSCPI=False, **kwargs)
        self._settings: dict[str, str] = {}

    @abstractmethod
    def switch_on(self, frequency_hz: float, power_dbm: float, iq: bool = True) -> None:
        """Set the carrier up, and enable the output only once its level has been read back."""

    @abstractmethod
    def switch_off(self) -> None:
        """Disable the output before asking anything, then read that back."""

    def tune(self, frequency_hz: float, power_dbm: float | None = None) -> bool:
        """Say whether anything changed, in which case the carrier has yet to settle."""
        wanted = {self.FREQUENCY: self._frequency_text(frequency_hz)}
        if power_dbm is not None:
            wanted[self.LEVEL] = f"{power_dbm:.2f}"
        changes = {name: text for name, text in wanted.items() if text != self._settings[name]}
        if changes:
            self._set(changes)
            self._accepted()
        return bool(changes)

    def check_level(self) -> None:
        """Due before the switch opens. A source may change its level as it is retuned."""
        self.check(self.LEVEL)

    def check(self, *names: str) -> None:
        """Raise unless these settings, or else all, are as they were set."""
        for name in names or self._settings:
            self._compare(name, self.ask(f"{name}?"))

    def _accepted(self) -> None:
        self.check(self.FREQUENCY)

    def _frequency_text(self, frequency_hz: float) -> str:
        return f"{frequency_hz:.0f}"

    def _compare(self, name: str, reply: str) -> None:
        if not abs(float(reply) - float(self._settings[name])) < self._tolerance(name):
            raise InstrumentError(f"{name} is {reply.strip()[:40]}, not {self._settings[name]}")

    def _tolerance(self, name: str) -> float:
        return 0.5 if name == self.FREQUENCY else LEVEL_STEP_DB / 2

    def _set(self, settings: dict[str, str]) -> None:
        self._settings |= settings
        for name, value in settings.items():
            self.write(f"{name} {value}")

    def _identify(self, models: str, family: str) -> tuple[str, str]:
        """The reply to *IDN?, and the model in it, which must match the pattern `models`."""
        self.write("*IDN?")
        identity = read_until(self.read, lambda reply: bool(_IDENTITY.match(reply))).strip()
        model = identity.split(",")[1].strip().upper()
        if not re.fullmatch(models, model):
            raise WrongModel(f"it calls itself {identity[:60]!r}, and is no {family}")
        return identity, model


class SourceDriver(VisaDriver):
    role = "microwave source"
    remedy = "check its cable and address, and that this model reaches the frequency and power"
    connection_keys = VisaDriver.connection_keys | {"frequency_limits", "settling"}
    later_keys = frozenset({"cw_power", "iq"})

    band_hz: ClassVar[Range]  # the widest of its family
    levels_dbm: ClassVar[Range]
    step_hz: ClassVar[float] = 1.0

    frequency: Hertz
    power: Dbm
    power_limit: Dbm
    cw_power: Dbm | None = None
    frequency_limits: Annotated[tuple[Hertz, Hertz], Pair] | None = None
    settling: Annotated[Seconds, Field(le=10)] = 0.01
    iq: bool = True  # its I and Q inputs exist, and are wired
    iq_full_scale: Annotated[Volts, Field(gt=0, le=1)] = 0.5

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        for key, dbm in ("power", self.power), ("cw_power", self.cw_dbm):
            sent_dbm = max(dbm, round(dbm, 2))
            if sent_dbm > self.power_limit:
                raise Mistake(
                    f"the {key} of {sent_dbm:g} dBm is above the power_limit of "
                    f"{self.power_limit:g} dBm; lower the {key}.",
                    key,
                )
            if not self.levels_dbm[0] <= dbm <= self.levels_dbm[1]:
                raise Mistake(
                    f"the {self.driver} cannot put out a {key} of {dbm:g} dBm; use "
                    f"{self.levels_dbm[0]:g} to {self.levels_dbm[1]:g} dBm.",
                    key,
                )
        return self

    @model_validator(mode="after")
    def _within_band(self) -> Self:
        if self.frequency_limits and self.frequency_limits[0] >= self.frequency_limits[1]:
            raise Mistake(
                "frequency_limits do not rise; write [lowest, highest].", "frequency_limits"
            )
        if not self.band_hz[0] <= self.frequency <= self.band_hz[1]:
            raise Mistake(
                f"the {self.driver} cannot reach a frequency of {self.frequency / 1e6:.10g} MHz; "
                f"use {in_mhz(self.band_hz)}.",
                "frequency",
            )
        if self.frequency_limits and not is_within(self.frequency, self.frequency_limits):
            raise Mistake(
                f"the {self.label} cannot be set to {self.frequency / 1e6:.10g} MHz; keep the "
                f"frequency within {in_mhz(self.frequency_limits)}, or widen frequency_limits.",
                "frequency",
            )
        return self

    @abstractmethod
    def open(self, station: Station) -> Generator:
        """The output stays off: only the axis knows when the microwave switch is shut."""

    @property
    def cw_dbm(self) -> float:
        if self.cw_power is not None:
            return self.cw_power
        return max(self.power - CW_BELOW_POWER_DB, self.levels_dbm[0])

    def reach_hz(self, modulated: bool) -> Range:
        """The frequencies that may be asked for."""
        low_hz, high_hz = self.frequency_limits or self.band_hz
        return max(low_hz, self.band_hz[0]), min(high_hz, self.band_hz[1])

    def nearest_hz(self, frequency_hz: float) -> float:
        return round(frequency_hz / self.step_hz) * self.step_hz

    @property
    def query_s(self) -> float:
        return 0.002

    @property
    @abstractmethod
    def checks_s(self) -> float:
        """The time that `check_level` and a `check` of everything take."""

    @property
    def retune_s(self) -> float:
        return 2 * self.query_s + self.settling


def in_mhz(band_hz: Range) -> str:
    return f"{band_hz[0] / 1e6:.10g} to {band_hz[1] / 1e6:.10g} MHz"
