"""One heater on a Qontrol output module. Checked against an emulator only, not on hardware."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

from pydantic import Field

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link, Unavailable, WrongModel
from labseq.drivers.shifters.base import ShifterDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Pair, in_unit
from labseq.drivers.waiting import read_until

LINE: dict[str, Any] = {"asrl": {"baud_rate": 115200}}
EXCHANGE_S = 0.003
HEADROOM = 1.25  # of the module's own limits, over the cold heater's volts and amperes
RESISTANCES = 0.7, 1.4  # of the declared one: those that this headroom serves
PROBE = 0.1  # of the highest power
AIM = 1e-3  # of the highest power; the power reached is recorded, so this need not be fine
MOST_CORRECTIONS = 6
CREEP = 0.005
NOISE_V, NOISE_A = 0.01, 3e-5
GROSS_V = 0.1  # the read-back is measured, so it is held only to this
MARKERS = 40
FULL_V = 12.0  # of every module

NO_SUCH_CHANNEL = 12
ERRORS = {
    1: "an over-voltage",
    2: "an over-current",
    3: "a fault in its power supply",
    10: "an unknown command",
    11: "a bad value",
    NO_SUCH_CHANNEL: "an unknown channel",
    13: "a forbidden command",
    14: "a full input buffer",
    15: "an error on the line",
    90: "a restart",
}

_ERROR = re.compile(r"E([0-9]+):([0-9]+)")
_IDENTITY = re.compile(r"(?P<model>[A-Z]+[0-9]+[A-Za-z]*)-[0-9A-Fa-f*]+")
_NUMBER = re.compile(r"([-+]?[0-9]+\.?[0-9]*) ?(?:V|mA)?")

Watts = Annotated[float, Field(ge=0, le=1.2), in_unit("W")]


class QontrolHeater:
    """Corrects the voltage until the measured power is right, as hot metal resists more.

    Every module can set volts, and only some can set a current.
    """

    def __init__(self, link: Link, driver: "QontrolDriver") -> None:
        self._link, self._driver, self._channel = link, driver, driver.channel
        self._ohms: float | None = None  # as last measured
        self._ceiling_v = 0.0
        self._reading = 0.0, 0.0  # volts and amperes

    def identify(self) -> str:
        self._link.write("id?")
        identity = read_until(self._line, lambda reply: bool(_IDENTITY.fullmatch(reply)))
        if not identity.startswith("Q"):
            raise WrongModel(f"it calls itself {identity!r}, and is no Qontrol output module")
        return identity

    def switch_off(self) -> None:
        self._link.write(f"v{self._channel}=0")  # first and blind: it may hear us even so
        self._synchronise()
        self._set("v", 0)
        volts, amperes = self._measure()
        if abs(volts) > GROSS_V or abs(amperes) > GROSS_V / self._driver.resistance + NOISE_A:
            raise InstrumentError(f"it still drives {volts:g} V and {1000 * amperes:g} mA")

    def protect(self) -> None:
        """Set the module's own limits, which hold even if this program does not."""
        driver = self._driver
        full_v, full_a = self._number("vfull?"), self._number("ifull?") / 1000
        if driver.highest_v > full_v or driver.highest_a > full_a:
            raise Unavailable(
                f"The {driver.label} gives at most {full_v:g} V and {1000 * full_a:g} mA, and "
                f"{1000 * driver.limits[1]:g} mW takes {driver.highest_v:.3g} V and "
                f"{1000 * driver.highest_a:.3g} mA; lower the limits."
            )
        self._ceiling_v = min(HEADROOM * driver.highest_v, full_v)
        ceilings = {
            "vmax": self._ceiling_v,
            "imax": 1000 * min(HEADROOM * driver.highest_a, full_a),
        }
        for name, ceiling in ceilings.items():
            self._set(name, ceiling)
            found = self._number(f"{name}{self._channel}?")
            if not math.isclose(found, ceiling, rel_tol=0.01):
                raise InstrumentError(f"its {name} is {found:g}, not {ceiling:.4g}")

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        low_w, high_w = self._driver.limits
        wanted_w = min(max(level, low_w), (1 - AIM) * high_w)  # a reading's noise needs that room
        if self._ohms is None and wanted_w > 0:
            self._drive(PROBE * high_w, settle)  # a wrong resistance shows before it can do harm
        for _ in range(MOST_CORRECTIONS):
            reached_w = self._drive(wanted_w, settle)
            if abs(reached_w - wanted_w) <= AIM * high_w:
                return reached_w
        if abs(reached_w - wanted_w) > 10 * AIM * high_w:
            raise InstrumentError(f"it gives {1000 * reached_w:.4g} mW, not {1000 * wanted_w:.4g}")
        return reached_w

    def check(self) -> None:
        (volts, amperes), (was_v, was_a) = self._measure(), self._reading
        if not (
            math.isclose(volts, was_v, rel_tol=CREEP, abs_tol=NOISE_V)
            and math.isclose(amperes, was_a, rel_tol=CREEP, abs_tol=NOISE_A)
        ):
            raise InstrumentError(
                f"the heater went from {was_v:g} V and {1000 * was_a:g} mA to {volts:g} V and "
                f"{1000 * amperes:g} mA"
            )

    def _drive(self, power_w: float, settle: Callable[[], None]) -> float:
        driver = self._driver
        wanted_v = math.sqrt(power_w * (self._ohms or driver.resistance))
        wanted_v = min(wanted_v, 0.999 * self._ceiling_v)
        self._set("v", wanted_v)
        settle()
        volts, amperes = self._reading = self._measure()
        if abs(volts - wanted_v) > GROSS_V:
            raise InstrumentError(f"its output is {volts:g} V instead of {wanted_v:.4g} V")
        if power_w >= PROBE * driver.limits[1] / 2:  # below that, noise would spoil the ratio
            ohms = volts / amperes if amperes > 0 else math.inf
            if not RESISTANCES[0] < ohms / driver.resistance < RESISTANCES[1]:
                raise InstrumentError(
                    f"the heater has {ohms:.4g} ohm, not {driver.resistance:g} ohm"
                )
            self._ohms = wanted_v**2 / (volts * amperes)
        return max(volts * amperes, 0.0)

    def _synchronise(self) -> None:
        """Read past late replies, up to a voltage limit that no recent attempt has set."""
        highest_v = min(max(self._driver.highest_v, 1.0), FULL_V)
        step_v = highest_v / 10 / MARKERS
        marker_v = highest_v - (1 + self._link.times_abandoned % MARKERS) * step_v

        def is_marker(reply: str) -> bool:
            if (error := _ERROR.fullmatch(reply)) and int(error[1]) == NO_SUCH_CHANNEL:
                raise Unavailable(
                    f"The {self._driver.label} does not exist; channels count from 0 along the "
                    "chain of modules."
                )
            return abs(_value(reply) - marker_v) < step_v / 2

        self._link.write(f"vmax{self._channel}={marker_v:.4f}")
        self._link.write(f"vmax{self._channel}?")
        read_until(self._line, is_marker)

    def _measure(self) -> tuple[float, float]:
        return self._number(f"v{self._channel}?"), self._number(f"i{self._channel}?") / 1000

    def _set(self, name: str, value: float) -> None:
        if (reply := self._ask(f"{name}{self._channel}={value:.4f}")) != "OK":
            raise InstrumentError(f"unexpected reply {reply[:40]!r}")

    def _number(self, query: str) -> float:
        return _value(self._ask(query))

    def _ask(self, request: str) -> str:
        """An error may come unasked, and concern another channel. It spoils the round even so."""
        self._link.write(request)
        if error := _ERROR.fullmatch(reply := self._line()):
            meaning = ERRORS.get(int(error[1]), "an error")
            raise InstrumentError(f"it reports {meaning} ({reply})")
        return reply

    def _line(self) -> str:
        return str(self._link.read()).strip("\0\r ")


def _value(reply: str) -> float:
    if not (number := _NUMBER.fullmatch(reply)):
        raise ValueError(f"unexpected reply {reply[:40]!r}")
    return float(number[1])


class QontrolDriver(ShifterDriver):
    emulator = "labseq.mock_instruments.shifters.qontrol:QontrolEmulator"
    physics: ClassVar[str | None] = "labseq.mock_instruments.physics.mesh:MeshOptics"
    remedy = "check its supply, USB cable and port, and the heater's wiring and resistance"
    settlings = 2

    limits: Annotated[tuple[Watts, Watts], Pair]
    channel: Annotated[int, Field(ge=0, le=65535, strict=True)]
    resistance: Annotated[float, Field(gt=0), in_unit("ohm")]  # when cold

    @property
    def label(self) -> str:
        return f"{super().label}, channel {self.channel}"

    @property
    def highest_v(self) -> float:
        return math.sqrt(self.limits[1] * self.resistance)

    @property
    def highest_a(self) -> float:
        return math.sqrt(self.limits[1] / self.resistance)

    def open(self, station: Station) -> QontrolHeater:
        heater = QontrolHeater(station.link(self, **LINE), self)
        station.identify(self, f"Qontrol {heater.identify()}")
        station.on_close(self, "switch the heater off", heater.switch_off)
        heater.switch_off()
        heater.protect()
        return heater

    @property
    def level_unit(self) -> str:
        return "W"

    @property
    def apply_s(self) -> float:
        return 3 * self.settlings * EXCHANGE_S

    @property
    def check_s(self) -> float:
        return 2 * EXCHANGE_S
