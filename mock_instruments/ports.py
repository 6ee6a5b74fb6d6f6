"""Where clients reach an emulator: a loopback socket or, where the system has them, a pty."""

import contextlib
import os
import socket
import struct
import sys

from labseq.mock_instruments.emulator import WireEmulator

HAS_PTY = sys.platform != "win32"
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
_PATIENCE_S = 10.0  # for loopback traffic that is known to be under way


class SocketPort:
    """Serves one client at a time. A new one takes the place of the last."""

    def __init__(self, emulator: WireEmulator) -> None:
        self._emulator = emulator
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(_PATIENCE_S)
        self._client: socket.socket | None = None
        self.resource = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self.bytes_sent = 0  # to the present client
        self._free_s = 0.0  # when a port that was closed can be opened again
        emulator.transmit, emulator.hang_up = self._send, self._hang_up

    def descriptors(self) -> list[int]:
        return [each.fileno() for each in (self._client, self._listener) if each is not None]

    def attend(self, descriptor: int) -> None:
        if descriptor == self._listener.fileno():
            self.accept()
        elif self._client is not None and descriptor == self._client.fileno():
            self._receive(4096)

    @property
    def refuses(self) -> bool:
        return self._emulator.is_cut_off or self._emulator.now_s < self._free_s

    def note_closed(self) -> None:
        site = self._emulator.site
        self._free_s = self._emulator.now_s + site.faults.reopening_s(site.table["driver"])

    def accept(self) -> None:
        self._hang_up()
        self._client, _ = self._listener.accept()
        self._client.settimeout(_PATIENCE_S)
        self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Close by reset: thousands of runs a minute would use up the ports in TIME_WAIT.
        self._client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        self.bytes_sent = 0
        self._emulator.forget_partial_request()
        if self.refuses:
            self._hang_up()

    def take(self, count: int) -> None:
        """Receive `count` bytes that the client is known to have sent."""
        while count > 0 and self._client is not None:
            count -= self._receive(count)

    def close(self) -> None:
        self._hang_up()
        self._listener.close()

    def _receive(self, most: int) -> int:
        data = b""
        if self._client is not None:
            with contextlib.suppress(OSError):
                data = self._client.recv(most)
                if sys.platform == "linux":  # spares other people's clients Nagle's delay
                    self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        if data:
            self._emulator.receive(data)
        else:
            self.note_closed()
            self._hang_up()
        return len(data)

    def _send(self, data: bytes) -> None:
        if self._client is not None:
            with contextlib.suppress(OSError):  # the client has left, and the reply is lost
                self._client.sendall(data)
                self.bytes_sent += len(data)

    def _hang_up(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None


class PtyPort:
    """Looks like a serial port. It cannot hang up, so a disconnection only loses the request."""

    path: str
    resource: str
    _emulator: WireEmulator
    _near: int
    _far: int

    def __init__(self, emulator: WireEmulator) -> None:
        if sys.platform == "win32":
            raise OSError("Windows has no pty")
        import tty

        self._emulator = emulator
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)
        self.resource = f"ASRL{self.path}::INSTR"
        emulator.transmit = self._send

    def descriptors(self) -> list[int]:
        return [self._near]

    def attend(self, descriptor: int) -> None:
        with contextlib.suppress(BlockingIOError):
            self._emulator.receive(os.read(descriptor, 4096))

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)

    def _send(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # nobody reads, and the buffer is full
            os.write(self._near, data)
