"""A Swabian Pulse Streamer 8/2: JSON-RPC over HTTP, and the binary port for sequences."""

import base64
import http.client
import json
import math
import socket
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

from labseq.mock_instruments.emulator import LATE_S, Emulator, Site
from labseq.mock_instruments.nv.centre import Step
from labseq.mock_instruments.nv.loopback import own_address

RPC_PORT, BINARY_PORT = 8050, 21328
MAGIC, STREAM = 0x53504953, 0
COMMAND = struct.Struct("<4I2Q")  # magic, identifier, command or error, -, length, -
STREAM_HEADER = struct.Struct("<qQ2hB11x")  # runs, steps, and the final a0, a1 and mask
STEP = struct.Struct("<IBhh")
LONGEST_REQUEST_BYTES = 25_000_000
REQUEST_S = 0.002
HELD_NS = 10**6
IMMEDIATE = 0


class PulseStreamerEmulator(Emulator):
    firmware = "2.1.0"  # before 1.1.0 the client sends sequences by JSON-RPC too

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.power_on()

    def power_on(self) -> None:
        self.trigger_start = IMMEDIATE
        self.square_waves = 0  # a mask of outputs that toggle at 125 MHz, and so count as high
        self._hold([0, 0, 0, 0])

    def serve(self, cleanup: ExitStack) -> str:
        handlers = {RPC_PORT: self._serve_rpc, BINARY_PORT: self._serve_binary}
        return cleanup.enter_context(own_address(handlers))

    def _serve_rpc(self, client: socket.socket) -> None:
        with client.makefile("rb") as stream:
            if not stream.readline(200).startswith(b"POST /json-rpc "):
                return
            try:
                length = int(http.client.parse_headers(stream).get("Content-Length", ""))
                request = dict(json.loads(stream.read(min(abs(length), LONGEST_REQUEST_BYTES))))
            except (ValueError, TypeError, http.client.HTTPException):
                return
        self._exchange(client, lambda: self._answer(request))

    def _answer(self, request: dict[str, Any]) -> bytes:
        reply = {"jsonrpc": "2.0", "id": request.get("id")}
        try:
            reply["result"] = self._call(request["method"], request.get("params", []))
        except (KeyError, ValueError, TypeError, struct.error) as error:
            reply["error"] = {"code": -32600, "message": f"Invalid request: {error}"}
        body = json.dumps(reply).encode("ascii")
        return b"HTTP/1.0 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body)

    def _call(self, method: str, params: list[Any]) -> object:
        match method, params:
            case "getSerial", _:
                return "simulated"
            case "getFirmwareVersion", []:
                return self.firmware
            case "isStreaming", []:
                return int(self._end_s is not None and self.now_s < self._end_s)
            case "hasFinished", []:
                return int(self._end_s is not None and self.now_s >= self._end_s)
            case "setTrigger", [start, _]:
                self.trigger_start = start
            case "setSquareWave125MHz", [mask] if self.firmware != "1.0.0":
                self.square_waves = mask
            case "constant", [state]:
                self._hold(state)
            case "reset", []:
                self.power_on()
            case "stream", [steps, runs, final]:
                self._stream(base64.b64decode(steps), runs, final)
            case _:
                raise ValueError(method)
        return 0

    def _serve_binary(self, client: socket.socket) -> None:
        with client.makefile("rb") as stream:
            while len(head := stream.read(COMMAND.size)) == COMMAND.size:
                magic, identifier, command, _, length, _ = COMMAND.unpack(head)
                if (magic, command) != (MAGIC, STREAM) or length > LONGEST_REQUEST_BYTES:
                    return
                if not self._upload(client, identifier, stream.read(length)):
                    return

    def _upload(self, client: socket.socket, identifier: int, body: bytes) -> bool:
        def answer() -> bytes:
            try:
                runs, steps, a0, a1, mask = STREAM_HEADER.unpack_from(body)
                data = body[STREAM_HEADER.size :][: steps * STEP.size]
                self._stream(data, runs, [0, mask, a0, a1])
            except (ValueError, struct.error):
                return COMMAND.pack(MAGIC, identifier, 1, 0, 0, 0)
            return COMMAND.pack(MAGIC, identifier, 0, 0, 0, 0)

        return self._exchange(client, answer)

    def _exchange(self, client: socket.socket, answer: Callable[[], bytes]) -> bool:
        """Act and reply, faults permitting, and say whether the connection lives on.

        The client waits in real time, so a lost reply ends with a hang-up. All else is done by
        then, which keeps simulated time free of races.
        """
        timeline, rng = self.site.timeline, self.site.faults.rng
        timeline.sleep(REQUEST_S)
        with timeline.present():
            if self.strikes("reset"):
                self.reset()
            if self.strikes("disconnect"):
                return False
            whole = reply = answer()
            if self.strikes("garbage"):
                reply = rng.bytes(len(reply))
            if self.strikes("half_reply"):
                reply = reply[: len(reply) // 2]
            if self.strikes("no_reply"):
                reply = b""
            stalls = self.strikes("late_reply") or len(reply) < len(whole)
            delay_s = rng.uniform(*LATE_S) if stalls else 0.0
        timeline.sleep(delay_s)
        client.sendall(reply)
        return reply == whole

    def _stream(self, data: bytes, runs: int, final: Sequence[int]) -> None:
        steps = [self._step(*each) for each in STEP.iter_unpack(data) if each[0]]
        if not steps or self.trigger_start != IMMEDIATE:  # nothing is wired to its trigger input
            self._hold([0, 0, 0, 0])
            return
        padding_ns = -sum(step.length_ns for step in steps) % 8
        steps[-1] = steps[-1]._replace(length_ns=steps[-1].length_ns + padding_ns)
        cycle_s = sum(step.length_ns for step in steps) / 1e9
        end_s = self.now_s + runs * cycle_s if runs >= 0 else math.inf
        self.site.physics.play(steps, self.now_s, end_s)
        self.site.physics.play([self._step(HELD_NS, *final[1:])], end_s)
        self._end_s: float | None = end_s

    def _hold(self, state: Sequence[int]) -> None:
        self.site.physics.play([self._step(HELD_NS, *state[1:])], self.now_s)
        self._end_s = None

    def _step(self, length_ns: int, mask: int, a0: int, a1: int) -> Step:
        analog_v = (a0 >> 2 << 2) / 32767, (a1 >> 2 << 2) / 32767  # 14 bits
        return Step(length_ns, mask | self.square_waves, analog_v)
