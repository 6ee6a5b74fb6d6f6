"""Mock benches with one counter table or another, for the counters' tests."""

import tomlkit

from labseq.drivers.interfaces import Direction
from labseq.procedures.setup import Setup

AXIS = {"kind": "half-wave-plate", "driver": "ELL14", "resource": "ASRL3::INSTR"}
ACROSS = Direction(1.5)  # both detectors see the default state


def bench_text(counter, **tables):
    return tomlkit.dumps({"axis": AXIS, "counter": counter, **tables})


def bench(counter, **mock):
    return Setup("bench.toml", text=bench_text(counter, mock=mock), fast=True)


def emulator(connection, counter):
    return connection.mock.emulators[counter["resource"]]


def talk_to(counter):
    """A function that sends bytes to the emulator, with no driver, and returns what comes back."""
    mock, heard = bench(counter).new_mock(), []
    instrument = mock.emulators[counter["resource"]]
    instrument.transmit = heard.append

    def ask(request, wait_s=0.5):
        heard.clear()
        instrument.receive(request)
        mock.timeline.sleep(wait_s)
        return b"".join(heard)

    return ask
