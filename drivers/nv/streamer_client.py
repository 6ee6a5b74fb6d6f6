"""The vendor's Pulse Streamer client, kept to one address and off standard output.

Its own constructor may broadcast a search, and posts through `requests`, which hands the call to
any proxy that the environment names and follows redirects. So this one brings its own transport.
"""

import contextlib
import http.client
import logging

import pulsestreamer
from pulsestreamer import pulse_streamer_base
from tinyrpc import RPCClient, RPCError
from tinyrpc.protocols.jsonrpc import JSONRPCProtocol

log = logging.getLogger(__name__)

RPC_PORT = 8050
LONGEST_REPLY_BYTES = 4096

# It prints as it connects and reconnects, which would spoil --json. Redirecting standard output
# instead would silence every other thread too.
pulse_streamer_base.print = log.debug


class DirectPost:
    def __init__(self, address: str, timeout_s: float) -> None:
        self._address, self._timeout_s = address, timeout_s

    def send_message(self, message: bytes) -> bytes:
        connection = http.client.HTTPConnection(self._address, RPC_PORT, timeout=self._timeout_s)
        with contextlib.closing(connection):
            connection.request("POST", "/json-rpc", message)
            with connection.getresponse() as response:
                return response.read(LONGEST_REPLY_BYTES)


class Client(pulsestreamer.PulseStreamer):
    _has_binary = False  # its finaliser reads this even if connecting failed

    def __init__(self, address: str, timeout_s: float) -> None:
        self.proxy = RPCClient(JSONRPCProtocol(), DirectPost(address, timeout_s)).get_proxy()
        self.firmware = str(self.getFirmwareVersion())
        pulse_streamer_base.PulseStreamerBase.__init__(self, address, self.firmware)

    def start_on_upload(self) -> None:
        self.setTrigger(pulsestreamer.TriggerStart.IMMEDIATE)

    def end_square_waves(self) -> None:
        """One left on by another program overrides its channel, whatever is streamed or held."""
        with contextlib.suppress(RPCError):  # old firmware has none
            self.setSquareWave125MHz([])

    def close(self) -> None:
        """Close the upload connection. Other calls still work."""
        if self._socket is not None:
            self._socket.close()
