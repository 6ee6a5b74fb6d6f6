"""Swabian Pulse Streamer 8/2. Checked against an emulator only, not on hardware."""

import ipaddress
from typing import Annotated, Any

from pydantic import Field, field_validator

from labseq.drivers.interfaces import Clock, InstrumentError
from labseq.drivers.nv.sequence import Grid, Step
from labseq.drivers.nv.sequencer import SequencerDriver
from labseq.drivers.station import Station
from labseq.drivers.tables import Seconds
from labseq.drivers.waiting import await_end

POLL_S = 0.005


class PulseStreamer:
    def __init__(self, client: Any, clock: Clock) -> None:
        self._client, self._clock = client, clock

    def play(self, steps: list[Step], cycles: int) -> None:
        if cycles < 1:  # which it would take for "for ever"
            raise ValueError(f"Cannot play {cycles} cycles; ask for 1 or more.")
        length_s = cycles * sum(step[0] for step in steps) / 1e9
        self._client.stream(steps, cycles, ([], 0, 0))
        self._clock.sleep(length_s)
        trouble = "its sequence never ended"
        await_end(self._client.hasFinished, self._clock, trouble, poll_s=POLL_S, lasted_s=length_s)

    def hold(self, *channels: int) -> None:
        self._client.constant((list(channels), 0, 0))
        if self._client.isStreaming():
            raise InstrumentError("it is still streaming")


class PulseStreamerDriver(SequencerDriver):
    emulator = "labseq.mock_instruments.nv.pulse_streamer:PulseStreamerEmulator"
    remedy = "check its power, its network cable and its IP address in the bench file"

    timeout: Annotated[Seconds, Field(gt=0, le=600)] = 5.0

    @field_validator("resource")
    @classmethod
    def _one_device(cls, resource: str) -> str:
        try:
            address = ipaddress.IPv4Address(resource)
            if not (address.is_multicast or address.is_unspecified or address.is_reserved):
                return resource
        except ValueError:
            pass
        raise ValueError(
            f"{resource!r} is not one device's IP address, and labseq searches no network; "
            'give the address, such as "192.0.2.8".'
        )

    def open(self, station: Station) -> PulseStreamer:
        station.library(self, "pulsestreamer", 'in the labseq folder, run pip install ".[nv]"')
        from labseq.drivers.nv.streamer_client import Client

        client = Client(station.address(self), self.timeout)
        client = station.tap(self).library(client, "PulseStreamer")
        station.on_release(self, client.close)
        streamer = PulseStreamer(client, station.clock)
        station.on_close(self, "switch the laser off", streamer.hold)
        streamer.hold()
        client.start_on_upload()
        client.end_square_waves()
        station.identify(
            self, f"Swabian Pulse Streamer 8/2, {client.getSerial()}, firmware {client.firmware}"
        )
        return streamer

    @property
    def grid(self) -> Grid:
        return Grid()

    @property
    def overhead_s(self) -> float:
        return 0.004
