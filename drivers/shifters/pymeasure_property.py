"""Any settable property of any PyMeasure instrument. Checked against an emulator only."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator
from pymeasure.adapters import Adapter
from pymeasure.instruments import Instrument, SCPIMixin, SCPIUnknownMixin

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.shifters.base import Range, ShifterDriver, check_safe_level, nearest_step
from labseq.drivers.shifters.pymeasure_names import Control, instrument_class, require_settable
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake, Pair, read_levels

LANDING, CREEP = 5e-3, 1e-3  # of the range between the limits
EXCHANGE_S = 0.003
SERIAL_OPTIONS = ("baud_rate", "data_bits", "parity", "stop_bits", "flow_control")


def _one_value(value: Any) -> Any:
    is_word = isinstance(value, str) and re.fullmatch(r"[\w .+-]+", value, re.ASCII)
    if not (is_word or (isinstance(value, int | float) and math.isfinite(value))):
        raise ValueError(f"{value!r} is no plain value; give a number, true, false or a word.")
    return value


Settings = dict[str, Annotated[Any, AfterValidator(_one_value)]]


class PropertySource:
    def __init__(self, instrument: Any, driver: "PropertyDriver") -> None:
        self._driver = driver
        self._control = Control(instrument, driver.setting)
        self._before = _controls(instrument, driver.before)
        self._after = _controls(instrument, driver.after)
        self._level = driver.safe

    def switch_on(self) -> None:
        """The level comes first, since the one left by an earlier user may be too high."""
        for control, value in [(self._control, self._driver.safe), *self._before]:
            control.set(value)
        self._expect_all(self._before)
        self._level = self._expect_level(self._driver.safe, LANDING)

    def switch_off(self) -> None:
        with ExitStack() as steps:  # each is sent, whatever befalls those before it
            for control, value in reversed([(self._control, self._driver.safe), *self._after]):
                steps.callback(control.set, value)
        self._expect_level(self._driver.safe, LANDING)
        self._expect_all(self._after)

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        level = nearest_step(level, self._driver.step, self._driver.limits)
        self._control.set(level)
        settle()
        self._level = self._expect_level(level, LANDING)  # PyMeasure may clip without a word
        return self._level

    def check(self) -> None:
        self._expect_all(self._before)
        self._expect_level(self._level, CREEP)

    def _expect_level(self, wanted: float, share: float) -> float:
        if not self._control.readable:
            return wanted
        found, (low, high) = float(self._control.get()), self._driver.limits
        if not abs(found - wanted) <= max(share * (high - low), self._driver.step):
            raise InstrumentError(f"{self._control.path} is {found:g} instead of {wanted:g}")
        return found

    @staticmethod
    def _expect_all(settings: list[tuple[Control, Any]]) -> None:
        for control, wanted in settings:
            if control.readable and not _agree(found := control.get(), wanted):
                raise InstrumentError(f"{control.path} is {found!r} instead of {wanted!r}")


def _controls(instrument: Any, settings: Mapping[str, Any]) -> list[tuple[Control, Any]]:
    return [(Control(instrument, path), value) for path, value in settings.items()]


def _agree(found: Any, wanted: Any) -> bool:
    if isinstance(wanted, str):  # SCPI answers with the short form of a word
        short = str(found).strip().casefold()
        return bool(short) and wanted.casefold().startswith(short)
    return math.isclose(float(found), wanted, rel_tol=0.01)


class PropertyDriver(ShifterDriver):
    emulator = "labseq.mock_instruments.shifters.pymeasure_property:PropertyEmulator"
    remedy = "check its power, cable, address and terminations, and that it can reach the limits"
    connection_keys = ShifterDriver.connection_keys | {"read_termination", "write_termination"}

    model: Annotated[str, AfterValidator(lambda name: instrument_class(name) and name)]
    setting: str
    unit: str = "V"  # the one in which the property takes its value
    limits: Annotated[Range, Pair]
    safe: float
    resolution: Annotated[float, Field(gt=0)] | None = None
    before: Settings = Field(default_factory=dict)
    after: Settings = Field(default_factory=dict)
    baud_rate: Annotated[int, Field(gt=0)] | None = None
    read_termination: Annotated[str, Field(pattern=r"^[\x00-\x7f]+$")] | None = None
    write_termination: Annotated[str, Field(pattern=r"^[\x00-\x7f]*$")] | None = None

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        unit = str(table.get("unit", "V"))
        return super().arrange(table) | read_levels(table, unit, "limits", "safe", "resolution")

    @model_validator(mode="after")
    def _names_and_levels_fit(self) -> Self:
        for path in (self.setting, *self.before, *self.after):
            if "." not in path:  # channels exist only once the instrument is open
                require_settable(instrument_class(self.model), path)
        if self.setting in (*self.before, *self.after):
            raise ValueError(f"{self.setting} drives the phase; take it out of before and after.")
        check_safe_level(self.safe, self.limits)
        if self.step > (self.limits[1] - self.limits[0]) / 10:
            raise Mistake(
                f"a resolution of {self.step:g} leaves under ten steps; check its unit.",
                "resolution",
            )
        return self

    def open(self, station: Station) -> PropertySource:
        instrument = self._connect(station)
        try:
            source = PropertySource(instrument, self)
        except ValueError as error:
            raise Unavailable(f"For the {self.label}, {error}") from error
        knows_idn = isinstance(instrument, SCPIMixin) and not isinstance(
            instrument, SCPIUnknownMixin
        )
        station.identify(self, f"{self.model}: {instrument.id if knows_idn else instrument.name}")
        station.on_close(self, f"return {self.setting} to {self.safe:g}", source.switch_off)
        source.switch_on()
        return source

    def _connect(self, station: Station) -> Any:
        """Build the instrument on a link that has the line settings which its class asks for."""
        driver = self

        class Linked(Instrument):
            def __init__(self, adapter: Any, name: str, *args: Any, **asked: Any) -> None:
                link = station.link(driver, **driver._line(asked))
                super().__init__(link, name, *args, **asked)

            def wait_for(self, query_delay: float | None = None) -> None:
                station.clock.sleep(query_delay or 0)

        model = instrument_class(self.model)
        return type(model.__name__, (model, Linked), {})(Adapter())

    def _line(self, asked: Mapping[str, Any]) -> dict[str, Any]:
        interface = re.sub(r"[^a-z].*", "", self.full_resource.lower()).replace("com", "asrl")
        given = {key: value for key, value in self if value is not None}
        line = {**asked.get(interface, {}), **asked, **given}
        return {
            "read_termination": line.get("read_termination") or "\n",
            "write_termination": line.get("write_termination", "\n") or "",
            "asrl": {key: line[key] for key in SERIAL_OPTIONS if key in line},
        }

    @property
    def step(self) -> float:
        return self.resolution or 10.0 ** math.floor(
            math.log10(self.limits[1] - self.limits[0]) - 3
        )

    @property
    def level_unit(self) -> str:
        return self.unit

    @property
    def apply_s(self) -> float:
        return EXCHANGE_S

    @property
    def check_s(self) -> float:
        return (1 + len(self.before)) * EXCHANGE_S
