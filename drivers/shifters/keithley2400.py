"""A Keithley 2400 that heats a phase shifter. Checked against an emulator only, not on hardware."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator
from pymeasure.instruments.keithley import Keithley2400

from labseq.drivers.addresses import is_serial
from labseq.drivers.identities import unwanted
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link, Unavailable
from labseq.drivers.shifters.base import Range, ShifterDriver, nearest_step
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake, Pair, Volts, in_unit
from labseq.drivers.waiting import read_until

STEP_A = 1e-6
AIM = 1e-3  # of the highest power; the power reached is recorded, so this need not be fine
MOST_CORRECTIONS = 6
CREEP = 1e-3  # of the voltage
NOISE_V, NOISE_A = 2e-3, 2e-5
MEASURE_S, QUERY_S = 0.04, 0.003
# The data sheet's offsets of source and measurement together, on the ranges above each current.
OFFSETS_A = {0.0105: 20e-6 + 6e-6, 0.105: 900e-6 + 570e-6}

_NUMBER = re.compile(r"\s*[-+]?[0-9.]")
_MODEL = re.compile(r"MODEL *(24[0-9]{2})", re.IGNORECASE)
FIRST_TOUCH_SCREEN_MODEL = 2450

Amperes = Annotated[float, Field(ge=0, le=1.05), in_unit("A")]


def identify(link: Link, label: str) -> str:
    """Comes before all else, since another model may make anything of these commands."""
    identity = _ask_identity(link)
    model = _MODEL.search(identity)
    if model is None:
        raise unwanted(identity, "SourceMeter of the 2400 series", lambda: _ask_identity(link))
    if int(model[1]) >= FIRST_TOUCH_SCREEN_MODEL:
        link.write("*LANG?")
        languages = "SCPI", "TSP", "SCPI2400"
        if read_until(link.read, lambda reply: reply.strip() in languages).strip() != "SCPI2400":
            raise Unavailable(
                f"The {label} is a {model[1]}, which has other commands; if it offers the 2400's, "
                "send it *LANG SCPI2400 and restart it, or else use the PyMeasure driver."
            )
    return identity


def _ask_identity(link: Link) -> str:
    link.write("*IDN?")
    return read_until(link.read, lambda reply: not _NUMBER.match(reply) and "," in reply).strip()


class Heater:
    """Corrects the current until the measured power is right, as hot metal resists more."""

    def __init__(self, link: Link, driver: "Keithley2400Driver") -> None:
        self.meter = Keithley2400(link)
        self._link = link
        self._driver = driver
        self._ohms = driver.resistance
        self._volts = 0.0
        offsets_a = [a for above_a, a in OFFSETS_A.items() if driver.limits[1] > above_a]
        self._offset_a = max([NOISE_A, *offsets_a])

    def synchronise(self) -> None:
        """Read past late replies, up to a new value of the arm timer, which is idle."""
        marker_s = 1000 + self._link.times_abandoned % 9000
        self.meter.arm_timer = marker_s
        self.meter.write(":ARM:TIMER?")
        read_until(self.meter.read, lambda reply: float(reply) == marker_s)

    def switch_on(self) -> None:
        meter, driver = self.meter, self._driver
        meter.reset()
        meter.source_mode = "current"  # first, so that it shows any reset from here on
        meter.reset_data_format()
        meter.wires = driver.wires
        meter.front_terminals_enabled = driver.terminals == "front"
        meter.source_current_range = driver.limits[1]
        meter.compliance_voltage = driver.compliance
        meter.source_current = nearest_step(0, STEP_A, driver.limits)
        if not math.isclose(float(meter.compliance_voltage), driver.compliance, rel_tol=0.01):
            raise InstrumentError("it did not take the compliance voltage")
        if (meter.wires, meter.front_terminals_enabled) != (
            driver.wires,
            driver.terminals == "front",
        ):
            raise InstrumentError("it did not take wires or terminals")
        meter.enable_source()
        self._check_mode()

    def switch_off(self) -> None:
        """Not PyMeasure's `shutdown`, which asks before it acts, and so needs replies to work."""
        self.meter.source_current = 0
        self.meter.disable_source()
        self.synchronise()
        if self.meter.source_enabled:
            raise InstrumentError("its output is still on")

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        driver, amperes = self._driver, math.nan
        for _ in range(MOST_CORRECTIONS):
            wanted_a = nearest_step(math.sqrt(max(level, 0) / self._ohms), STEP_A, driver.limits)
            if wanted_a == amperes:
                break
            self.meter.source_current = amperes = wanted_a
            settle()
            self._volts = float(self.meter.voltage)
            self._learn_resistance(amperes)
            if abs(self._volts * amperes - level) <= AIM * driver.reach[1]:
                break
        measured_a = float(self.meter.current)
        if not math.isclose(measured_a, amperes, rel_tol=0.01, abs_tol=self._offset_a):
            raise InstrumentError(f"it drives {measured_a:g} A instead of {amperes:g} A")
        return max(self._volts * measured_a, 0.0)

    def check(self) -> None:
        if not self.meter.source_enabled:  # asked first, as measuring may switch it on
            raise InstrumentError("its output is off")
        volts = float(self.meter.voltage)
        if not math.isclose(volts, self._volts, rel_tol=CREEP, abs_tol=NOISE_V):
            raise InstrumentError(f"the heater went from {self._volts:g} V to {volts:g} V")
        self._check_mode()

    def _check_mode(self) -> None:
        if self.meter.source_mode != "current":
            raise InstrumentError("it no longer sources current")

    def _learn_resistance(self, amperes: float) -> None:
        declared_ohms = self._driver.resistance
        if not abs(self._volts) < 0.99 * self._driver.compliance:
            raise InstrumentError(f"it is in compliance at {amperes:g} A")
        if amperes * declared_ohms > 20 * NOISE_V and amperes > 4 * self._offset_a:
            ohms = self._volts / amperes
            if not 0.5 < ohms / declared_ohms < 2:
                raise InstrumentError(f"the heater has {ohms:.4g} ohm, not {declared_ohms:g} ohm")
            self._ohms = ohms


class Keithley2400Driver(ShifterDriver):
    emulator = "labseq.mock_instruments.shifters.keithley2400:Keithley2400Emulator"
    remedy = (
        "check the heater's wiring, resistance and compliance, the cable and address, "
        "and on RS-232 baud_rate and terminator"
    )
    settlings = 2
    connection_keys = ShifterDriver.connection_keys | {"terminator"}

    limits: Annotated[tuple[Amperes, Amperes], Pair]
    resistance: Annotated[float, Field(gt=0), in_unit("ohm")]  # when cold
    compliance: Annotated[Volts, Field(gt=0, le=210)]
    wires: Literal[2, 4] = 2
    terminals: Literal["front", "rear"] = "front"
    baud_rate: Literal[300, 600, 1200, 2400, 4800, 9600, 19200, 38400, 57600] = 9600
    terminator: Literal["\r", "\n", "\r\n"] = "\r"  # on RS-232

    @model_validator(mode="after")
    def _compliance_suffices(self) -> Self:
        needed_v = self.limits[1] * self.resistance
        if self.compliance <= needed_v:
            raise Mistake(
                f"the highest current needs {needed_v:.3g} V, and compliance is "
                f"{self.compliance:g} V; raise it, or lower the limits.",
                "compliance",
            )
        return self

    def open(self, station: Station) -> Heater:
        end = self.terminator if is_serial(self.full_resource) else "\n"
        link = station.link(
            self, write_termination=end, read_termination=end, asrl={"baud_rate": self.baud_rate}
        )
        identity = identify(link, self.label)
        heater = Heater(link, self)
        heater.synchronise()
        station.identify(self, identity)
        station.on_close(self, "switch the heater off", heater.switch_off)
        heater.switch_on()
        return heater

    @property
    def level_unit(self) -> str:
        return "W"

    @property
    def reach(self) -> Range:
        return self.limits[0] ** 2 * self.resistance, self.limits[1] ** 2 * self.resistance

    @property
    def apply_s(self) -> float:
        return (self.settlings + 1) * (MEASURE_S + self._wire_s(100)) + self.settlings * QUERY_S

    @property
    def check_s(self) -> float:
        return MEASURE_S + 2 * QUERY_S + self._wire_s(120)

    def _wire_s(self, characters: int) -> float:
        return characters * 10 / self.baud_rate if is_serial(self.resource) else 0.0
