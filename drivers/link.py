"""A VISA connection whose reads end on time, can be interrupted, and never lose bytes."""

import contextlib
import functools
import socket
from collections.abc import Iterator, Mapping
from typing import Any

import pyvisa
from pymeasure.adapters import Adapter
from pyvisa.constants import StatusCode

from labseq.drivers.addresses import is_serial, is_spelt_out, without_com_alias
from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.transcript import EVENT, RECEIVED, SENT, Tap

_SOCKET_GLANCE_S = 0.04
_SERIAL_GLANCE_S = 0.001
_BUS_GLANCE_S = 0.2
_LONGEST_BUS_READ_S = 1.0
_LONGEST_BLOCK_S = 5.0  # in a call that cannot be interrupted: opening, or writing
_BITS_A_CHARACTER = 11
_LONGEST_REPLY = 80  # characters, for which a slow line is given time
_QUIET_S = 0.1
_LONGEST_DRAIN_S = 2.0


class Unavailable(InstrumentError):
    """Something is missing that no second attempt will bring."""


class WrongModel(Unavailable):
    """Another instrument answers. The message is a clause, such as "it is an X, not a Y"."""


class Link(Adapter):
    """A PyMeasure adapter that connects on first use, and again after `abandon`."""

    def __init__(
        self,
        resource: str,
        clock: Clock,
        *,
        visa_library: str = "",
        timeout_s: float = 1.0,
        read_termination: str = "\n",
        write_termination: str = "\n",
        asrl: Mapping[str, Any] | None = None,  # PyVISA attributes, for a serial port only
    ) -> None:
        self._connection: Any = None
        super().__init__()
        self.resource_name = resource
        self.clock = clock
        self.timeout_s = timeout_s
        self.read_termination = read_termination
        self.write_termination = write_termination
        in_full = resolve_alias(resource, visa_library)
        self.is_serial = is_serial(in_full)
        self._is_socket = in_full.upper().endswith("::SOCKET")
        self.times_abandoned = 0  # lets a set-up tell its own replies from an earlier one's
        self.tap = Tap(resource, clock)
        self.refusal: BaseException | None = None  # raised in place of any exchange
        self._visa_library = visa_library
        self._character_s = 0.0
        self._sent_s = 0.0  # when all that was written will have left a slow line
        self._serial_options = dict(asrl or {})
        self._received = bytearray()
        self._may_hold_stale_replies = False

    @property
    def connection(self) -> Any:
        """The PyVISA resource."""
        if self.refusal:
            raise self.refusal
        if self._connection is None:
            self.tap(EVENT, f"opening {self._serial_options if self.is_serial else ''}")
            with self._noting_errors():
                self._connection = self._open()
        if self._may_hold_stale_replies:
            self._may_hold_stale_replies = False
            self.drain()
        return self._connection

    @connection.setter
    def connection(self, resource: Any) -> None:
        self._connection = resource

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            self.tap(EVENT, "closing")
            with contextlib.suppress(OSError, pyvisa.Error):  # the cable may be out already
                connection.close()

    def abandon(self) -> None:
        """Give up on every reply still owed. VISA's own clear can hang, or reset a device."""
        self.close()
        self._received.clear()
        self._may_hold_stale_replies = True
        self.times_abandoned += 1

    def allow_for_baud_rate(self) -> None:
        """Add the characters' own time to the time-out. At 300 baud, 30 take a second."""
        self._character_s = _BITS_A_CHARACTER / self._serial_options.get("baud_rate", 9600)

    def drain(self, quiet_s: float = _QUIET_S) -> None:
        """Discard input until there has been none for `quiet_s`."""
        give_up_s = self.clock.now_s() + _LONGEST_DRAIN_S
        while self._receive(min(self.clock.now_s() + quiet_s, give_up_s)):
            pass
        self._received.clear()

    def flush_read_buffer(self) -> None:
        self.drain()

    def _open(self) -> Any:
        block_ms = round(1000 * min(self.timeout_s, _LONGEST_BLOCK_S))
        if self.is_serial:  # a write may block until its characters have left
            line_ms = 1000 * _LONGEST_REPLY * self._character_s
            options = {"timeout": block_ms + line_ms, **self._serial_options}
        elif self._is_socket:
            options = {"timeout": 1000 * _SOCKET_GLANCE_S}
        else:
            options = {"timeout": block_ms, "read_termination": "\n"}
        try:
            manager = _resource_manager(self._visa_library)
        except (OSError, ValueError) as error:
            raise Unavailable(
                f"The VISA library {self._visa_library!r} cannot be loaded; install it, or set "
                'visa_library = "@py" in the bench file.'
            ) from error
        address = self.resource_name
        if manager.visalib.library_path == "py":
            address = without_com_alias(address)
        try:
            resource = manager.open_resource(address, open_timeout=block_ms, **options)
        except ValueError as error:
            reason = " ".join(str(error).split()).rstrip(".")
            raise Unavailable(
                f"No VISA back end here can open {self.resource_name} ({reason}); check the "
                "address, and for GPIB or USB install NI-VISA or Keysight IO Libraries."
            ) from error
        _send_without_delay(resource)
        return resource

    def _write(self, command: str, **kwargs: Any) -> None:
        self._write_bytes((command + self.write_termination).encode("ascii"))

    def _write_bytes(self, content: bytes, **kwargs: Any) -> None:
        connection = self.connection
        self.tap(SENT, content)
        self._sent_s = max(self._sent_s, self.clock.now_s()) + len(content) * self._character_s
        with self._noting_errors():
            connection.write_raw(content)

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pyvisa.Error, InstrumentError) as error:
            self.tap(EVENT, repr(error))
            raise

    def _read(
        self, *, timeout_s: float | None = None, termination: str | None = None, **kwargs: Any
    ) -> str:
        end = (termination or self.read_termination).encode("ascii")
        deadline_s = self._deadline_s(timeout_s)
        while end not in self._received:
            self._receive_or_fail(deadline_s)
            if not (self.is_serial or self._is_socket or end in self._received):
                self._received += end  # GPIB and USB can mark the end of a message out of band
        reply, _, self._received = self._received.partition(end)
        if not reply.isascii():
            raise InstrumentError(f"garbled reply {bytes(reply[:40])!r}")
        return reply.decode("ascii")

    def _read_bytes(
        self,
        count: int,
        break_on_termchar: bool = False,
        *,
        timeout_s: float | None = None,
        **kwargs: Any,
    ) -> bytes:
        if break_on_termchar:
            return (self._read(timeout_s=timeout_s) + self.read_termination).encode("ascii")
        deadline_s = self._deadline_s(timeout_s)
        if count < 0:  # PyMeasure's way to ask for all there is
            while self._receive(deadline_s):
                pass
            count = len(self._received)
        while len(self._received) < count:
            self._receive_or_fail(deadline_s)
        reply, self._received = self._received[:count], self._received[count:]
        return bytes(reply)

    def _deadline_s(self, timeout_s: float | None) -> float:
        asked_s = max(self.clock.now_s(), self._sent_s)
        if timeout_s is None:
            return asked_s + self.timeout_s + _LONGEST_REPLY * self._character_s
        return asked_s + timeout_s

    def _receive_or_fail(self, deadline_s: float) -> None:
        if not self._receive(deadline_s):
            self.tap(EVENT, "time-out")
            part = bytes(self._received[:40]).strip()
            raise InstrumentError(f"unfinished reply {part!r}" if part else "no reply")

    def _receive(self, deadline_s: float) -> bool:
        """Wait for more input, and say whether any came in time."""
        while self.clock.now_s() < deadline_s:
            self.clock.sleep(0)
            with self._noting_errors():
                data = self._poll(deadline_s)
            if data:
                self.tap(RECEIVED, data)
                self._received += data
                return True
        return False

    def _poll(self, deadline_s: float) -> bytes:
        """Wait briefly for input. VISA drops a partial read, so ask only for what comes whole."""
        try:
            if self._is_socket:
                return bytes(self.connection.read_bytes(1))
            if not self.is_serial:
                return self._poll_bus(deadline_s - self.clock.now_s())
            if waiting := self.connection.bytes_in_buffer:
                return bytes(self.connection.read_bytes(waiting))
            self.clock.sleep(_SERIAL_GLANCE_S)
        except pyvisa.VisaIOError as error:
            if error.error_code != StatusCode.error_timeout:
                raise
        return b""

    def _poll_bus(self, left_s: float) -> bytes:
        """On GPIB, USB and VXI-11 a read blocks, and one that times out loses what it has read.

        So a long wait is spent in glances at the first byte, which cannot be cut in two.
        """
        if left_s <= _LONGEST_BUS_READ_S:
            with self._blocking_for(left_s) as connection:
                return bytes(connection.read_raw())
        with self._blocking_for(_BUS_GLANCE_S) as connection:
            first = bytes(connection.read_bytes(1))
        if first == b"\n":
            return first
        is_whole = connection.last_status == StatusCode.success  # some back ends always say so
        try:
            return first + bytes(connection.read_raw())
        except pyvisa.VisaIOError as error:
            if error.error_code != StatusCode.error_timeout:
                raise
            if not is_whole:
                raise InstrumentError(f"unfinished reply {first!r}") from error
        return first

    @contextlib.contextmanager
    def _blocking_for(self, seconds: float) -> Iterator[Any]:
        connection = self.connection
        usual_ms, connection.timeout = connection.timeout, max(1, round(1000 * seconds))
        try:
            yield connection
        finally:
            connection.timeout = usual_ms


@contextlib.contextmanager
def patience(adapter: object, timeout_s: float) -> Iterator[None]:
    """Wait at least this long for each reply. PyMeasure's own adapters keep their time-out."""
    if not isinstance(adapter, Link):
        yield
        return
    usual_s, adapter.timeout_s = adapter.timeout_s, max(adapter.timeout_s, timeout_s)
    try:
        yield
    finally:
        adapter.timeout_s = usual_s


def resolve_alias(resource: str, visa_library: str = "") -> str:
    """The address behind a name from NI MAX or the like. VISA looks it up, and opens nothing."""
    if is_spelt_out(resource):
        return resource
    try:
        in_full = _resource_manager(visa_library).resource_info(resource).resource_name
    except (OSError, ValueError, pyvisa.Error):  # opening it will say what is wrong
        return resource
    return in_full if isinstance(in_full, str) and in_full else resource


@functools.cache
def _resource_manager(visa_library: str) -> pyvisa.ResourceManager:
    return pyvisa.ResourceManager(visa_library)


def _send_without_delay(resource: Any) -> None:
    """Spare a query after a write Nagle's 44 ms. PyVISA-py refuses the VISA attribute for it."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    interface = getattr(session, "interface", None)
    if isinstance(interface, socket.socket):
        interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
