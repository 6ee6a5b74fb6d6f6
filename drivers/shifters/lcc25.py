"""Thorlabs LCC25 liquid crystal controller. Checked against an emulator only, not on hardware."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field
from pymeasure.instruments import Instrument

from labseq.drivers.identities import unwanted
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import WrongModel
from labseq.drivers.shifters.base import Range, ShifterDriver, nearest_step
from labseq.drivers.station import Station
from labseq.drivers.tables import Pair, Volts
from labseq.drivers.waiting import read_until

PROMPT = ">"  # a space may follow, which then leads the next reply
LINE: dict[str, Any] = {
    "read_termination": PROMPT,
    "write_termination": "\r",
    "asrl": {"baud_rate": 115200},
}
STEP_V = 0.001
HOLD_VOLT1 = 1
EXCHANGE_S = 0.004


class LCC25(Instrument):
    """Holds its first voltage. Each reply is the echo of the request, any value, and a prompt."""

    def __init__(
        self, adapter: Any, name: str = "Thorlabs LCC25", limits_v: Range = (0, 25), **kwargs: Any
    ) -> None:
        super().__init__(adapter, name, includeSCPI=False, **(LINE | kwargs))
        self._limits_v = limits_v
        self._volts = limits_v[0]

    def synchronise(self, attempt: int) -> None:
        """Read past late replies, up to the echo of a request that nobody has made before."""
        marker = f"sync{attempt}?"
        self.write(marker)
        read_until(self.read, lambda reply: marker in reply)

    def identity(self) -> str:
        reply = self.ask("*idn?")
        if "*idn?" in reply and "CMD_NOT_DEFINED" in reply:  # as an MDT693B says
            raise WrongModel("it does not know '*idn?', so it is no LCC25")
        identity = self._value(reply, "*idn?")
        if "LCC" not in identity.upper():
            raise unwanted(identity, "LCC25")
        return identity

    def exchange(self, request: str) -> str:
        return self._value(self.ask(request), request)

    @staticmethod
    def _value(reply: str, request: str) -> str:
        reply = reply.strip()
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

    def switch_off(self, attempt: int) -> None:
        self.write("enable=0")  # first and blind: it may hear us even if we cannot hear it
        self.synchronise(attempt)
        self.expect("enable", 0)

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


Level = Annotated[Volts, Field(ge=0, le=25)]


class LCC25Driver(ShifterDriver):
    emulator = "labseq.mock_instruments.shifters.lcc25:LCC25Emulator"

    limits: Annotated[tuple[Level, Level], Pair]

    def open(self, station: Station) -> LCC25:
        link = station.link(self, **LINE)
        controller = LCC25(link, limits_v=self.limits)
        controller.synchronise(link.times_abandoned)
        station.identify(self, controller.identity())
        station.on_close(
            self, "switch its output off", lambda: controller.switch_off(link.times_abandoned)
        )
        controller.exchange("extern=0")  # or its modulation input could switch the voltage
        controller.switch_on()
        return controller

    @property
    def apply_s(self) -> float:
        return EXCHANGE_S

    @property
    def check_s(self) -> float:
        return 3 * EXCHANGE_S
