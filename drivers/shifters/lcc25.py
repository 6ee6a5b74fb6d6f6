"""Thorlabs LCC25 liquid crystal controller. Checked against an emulator only, not on hardware."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field
from pymeasure.instruments import Instrument

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link
from labseq.drivers.shifters.base import Pair, Range, ShifterDriver, nearest_step
from labseq.drivers.station import Station
from labseq.drivers.tables import Volts

PROMPT = ">"  # a space may follow, which then leads the next reply
STEP_V = 0.001
HOLD_VOLT1 = 1
EXCHANGE_S = 0.004
MOST_LATE_REPLIES = 40


class LCC25(Instrument):
    """Give it an adapter that ends requests with CR, and reads up to the prompt."""

    def __init__(self, adapter: Any, limits_v: Range = (0, 25), **kwargs: Any) -> None:
        line = {"write_termination": "\r", "read_termination": PROMPT}
        options = {**line, "asrl": {"baud_rate": 115200}, "name": "Thorlabs LCC25", **kwargs}
        super().__init__(adapter, includeSCPI=False, **options)
        self._limits_v = limits_v
        self._volts = limits_v[0]

    def synchronise(self, attempt: int) -> None:
        """Read past late replies, up to the echo of a request that nobody has made before."""
        marker = f"sync{attempt}?"
        self.write(marker)
        if not any(marker in self.read() for _ in range(MOST_LATE_REPLIES)):
            raise InstrumentError("its replies make no sense")

    def exchange(self, request: str) -> str:
        reply = self.ask(request).strip()
        echo, _, value = reply.partition("\r")
        if "CMD_" in reply:
            raise InstrumentError(f"it refused {request!r}")
        if echo != request:
            raise InstrumentError(f"unexpected reply {reply[:40]!r} to {request!r}")
        return " ".join(value.split())

    def switch_on(self) -> None:
        """The voltage comes first, since the one left by an earlier user may be too high."""
        self._set_volts(self._limits_v[0])
        self.exchange(f"mode={HOLD_VOLT1}")
        self.exchange("enable=1")
        self.check()

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        self._set_volts(level)
        settle()
        return self._volts

    def check(self) -> None:
        for name, wanted in (("volt1", self._volts), ("mode", HOLD_VOLT1), ("enable", 1)):
            self.expect(name, wanted)

    def expect(self, name: str, wanted: float) -> None:
        found = float(self.exchange(f"{name}?"))
        if not abs(found - wanted) < STEP_V / 2:
            raise InstrumentError(f"{name} is {found:g} instead of {wanted:g}")

    def _set_volts(self, volts: float) -> None:
        self._volts = nearest_step(volts, STEP_V, self._limits_v)
        self.exchange(f"volt1={self._volts:.3f}")


def _switch_off(controller: LCC25, link: Link) -> None:
    controller.write("enable=0")  # first and blind: it may hear us even if we cannot hear it
    controller.synchronise(link.times_abandoned)
    controller.expect("enable", 0)


Level = Annotated[Volts, Field(ge=0, le=25)]


class LCC25Driver(ShifterDriver):
    emulator = "labseq.mock_instruments.shifters.lcc25:LCC25Emulator"

    limits: Annotated[tuple[Level, Level], Pair]

    def open(self, station: Station) -> LCC25:
        link = station.link(
            self, write_termination="\r", read_termination=PROMPT, asrl={"baud_rate": 115200}
        )
        controller = LCC25(link, self.limits)
        controller.synchronise(link.times_abandoned)
        station.identify(self, controller.exchange("*idn?"))
        station.on_close(self, "switch its output off", lambda: _switch_off(controller, link))
        controller.switch_on()
        return controller

    @property
    def apply_s(self) -> float:
        return EXCHANGE_S

    @property
    def check_s(self) -> float:
        return 3 * EXCHANGE_S
