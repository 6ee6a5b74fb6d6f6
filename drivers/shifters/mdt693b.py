"""Thorlabs MDT693B piezo controller. Checked against an emulator only, not on hardware."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pymeasure.instruments import Instrument

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link, Unavailable, WrongModel
from labseq.drivers.shifters.base import Range, ShifterDriver, nearest_step
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake, Pair, Volts
from labseq.drivers.waiting import read_until

LINE: dict[str, Any] = {
    "read_termination": "\r",
    "write_termination": "\r",
    "asrl": {"baud_rate": 115200},
}
STEP_V = 0.001
READ_BACK_ERROR_V = 5.0  # the read-back is measured, coarsely: it shows only a gross failure
CREEP_V = 0.5
EXCHANGE_S = 0.004
QUIET_S = 0.1

_NUMBER = r"(?P<accepted>\*?)\[? *(?P<number>-?[0-9]+\.?[0-9]*) *\]?"
_VALUE = re.compile(_NUMBER)
_WHOLE_REPLY = re.compile(rf"{_NUMBER}\r?[*>]?")


class MDT693B(Instrument):
    """One channel. Firmware 1.09 ends a reply with ">"; 1.05 and 1.06 start it with "*" or "!"."""

    def __init__(
        self, adapter: Link, channel: str = "x", limits_v: Range = (0, 75), **kwargs: Any
    ) -> None:
        super().__init__(adapter, "Thorlabs MDT693B", includeSCPI=False, **kwargs)
        self._link = adapter
        self._channel = channel
        self._limits_v = limits_v
        self._acknowledgement = b">"
        self._read_back_v = 0.0

    def synchronise(self) -> None:
        """Read past late replies, and learn the dialect."""
        self.skip_late_replies()
        self.number("vlimit")

    def skip_late_replies(self) -> None:
        """Up to the echo of a new request. How `echo=` is answered is unsure, so it is dropped."""
        marker = f"sync{self._link.times_abandoned}?"
        self.write("echo=1")
        self._link.drain(QUIET_S)
        self.write(marker)
        read_until(self.read, lambda reply: marker in reply)
        self.write("echo=0")
        self._link.drain(QUIET_S)

    def identity(self) -> str:
        return " ".join(self._ask_until_quiet("id?").strip("*>").split())

    def number(self, name: str) -> float:
        """A limit may come bare, with nothing to end it. `vlimit` may end in a further "*"."""
        is_bare = name.endswith(("min", "max"))
        reply = self._ask_until_quiet(f"{name}?") if is_bare else self.ask(f"{name}?")
        value = (_WHOLE_REPLY if is_bare else _VALUE).fullmatch(reply)
        if value is None:
            raise InstrumentError(f"unexpected reply {reply[:40]!r} to '{name}?'")
        if not is_bare:
            self._acknowledgement = b"*" if value["accepted"] else b">"
            if not value["accepted"]:
                self._acknowledged(f"{name}?")
            elif name == "vlimit" and isinstance(self._link, Link):
                self._link.drain(QUIET_S)
        return float(value["number"])

    def allowed_v(self) -> Range:
        """What the rear switch and the channel's own limits let through."""
        lowest_v, highest_v = (self.number(f"{self._channel}{end}") for end in ("min", "max"))
        return lowest_v, min(highest_v, self.number("vlimit"))

    def apply(self, level: float, settle: Callable[[], None]) -> float:
        volts = nearest_step(level, STEP_V, self._limits_v)
        self._acknowledged(self._send_volts(volts))
        settle()
        self._read_back_v = self._expect(volts, READ_BACK_ERROR_V)
        return volts

    def check(self) -> None:
        self._expect(self._read_back_v, CREEP_V)

    def rest_at(self, volts: float) -> None:
        self._send_volts(volts)  # first and blind: it may hear us even if we cannot hear it
        self.synchronise()
        self._acknowledged(self._send_volts(volts))
        self._link.clock.sleep(QUIET_S)
        self._expect(volts, READ_BACK_ERROR_V)

    def _send_volts(self, volts: float) -> str:
        request = f"{self._channel}voltage={volts:.3f}"
        self.write(request)
        return request

    def _expect(self, volts: float, within_v: float) -> float:
        found_v = self.number(f"{self._channel}voltage")
        if abs(found_v - volts) > within_v:
            raise InstrumentError(f"its output is {found_v:g} V instead of {volts:g} V")
        return found_v

    def _acknowledged(self, request: str) -> None:
        if self.read_bytes(1) != self._acknowledgement:
            raise InstrumentError(f"it did not accept {request!r}")

    def _ask_until_quiet(self, request: str) -> str:
        self.write(request)
        return str((self.read_bytes(1) + self.read_bytes(-1, timeout_s=QUIET_S)).decode("ascii"))


def _confirm(answer: object, ask: Callable[[], object]) -> None:
    """A reply that only silence ends may have been cut short, so one alone refuses nothing."""
    if ask() != answer:
        raise InstrumentError("it gives two answers to one question")


Level = Annotated[Volts, Field(ge=0, le=150)]


class MDT693BDriver(ShifterDriver):
    emulator = "labseq.mock_instruments.shifters.mdt693b:MDT693BEmulator"
    hysteretic = True

    limits: Annotated[tuple[Level, Level], Pair]
    channel: Literal["x", "y", "z"] = "x"
    safe: Level = 0.0

    @model_validator(mode="after")
    def _safe_is_safe(self) -> Self:
        if self.safe > self.limits[1]:
            raise Mistake(f"safe is {self.safe:g} V, which is above the limits; lower it.", "safe")
        return self

    def open(self, station: Station) -> MDT693B:
        controller = MDT693B(station.link(self, **LINE), self.channel, self.limits)
        controller.skip_late_replies()
        station.identify(self, self._identity(controller))
        lowest_v, highest_v = controller.allowed_v()
        if lowest_v > min(self.limits[0], self.safe) or highest_v < self.limits[1]:
            _confirm((lowest_v, highest_v), controller.allowed_v)
            raise Unavailable(
                f"The {self.label} allows only {lowest_v:g} to {highest_v:g} V; keep limits and "
                f"safe within that, or change its rear switch, {self.channel}min or "
                f"{self.channel}max."
            )
        station.on_close(self, f"return to {self.safe:g} V", lambda: controller.rest_at(self.safe))
        return controller

    def _identity(self, controller: MDT693B) -> str:
        identity = controller.identity()
        if "MDT69" not in identity.upper():
            _confirm(identity, controller.identity)
            raise WrongModel(f"it answers {identity[:80]!r} to 'id?', so it is no MDT693B")
        if "MDT694" in identity.upper() and self.channel != "x":
            raise Unavailable(
                f'The {self.label} is an MDT694B, with one output; set channel = "x".'
            )
        return identity

    @property
    def apply_s(self) -> float:
        return 2 * EXCHANGE_S

    @property
    def check_s(self) -> float:
        return EXCHANGE_S
