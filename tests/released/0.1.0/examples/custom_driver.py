"""A complete driver for a made-up photon counter, the Acme PC2, and an emulator to try it on.

The PC2's whole protocol, in lines that end in LF:

    ID? 7        ->  7 ACME PC2       (the number is any tag, sent back)
    COUNT? 100   ->  5012,4877        (after 100 ms; 1 to 500 ms; a full counter reads 65535)

To use it as `driver = "PC2"` in a bench file, install a package whose pyproject.toml has:

    [project.entry-points."labseq.drivers"]
    PC2 = "custom_driver:PC2Driver"
"""

from collections.abc import Callable

from labseq.drivers.counters.base import CounterDriver, Tally
from labseq.drivers.counters.timing import equal_gates, total
from labseq.drivers.driver import VisaDriver
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link
from labseq.drivers.station import Station
from labseq.mock_instruments.emulator import WireEmulator


class PC2:
    """The open instrument. It raises on any doubt, and leaves the retrying to labseq."""

    def __init__(self, link: Link, detectors: int) -> None:
        self.link = link
        self.detectors = detectors

    def count(self, dwell_s: float, wait: Callable[[float], None]) -> Tally:
        gates_ms = equal_gates(dwell_s, tick_s=1e-3, shortest=1, longest=500)
        return total([self._count(gate_ms, wait) for gate_ms in gates_ms])

    def _count(self, gate_ms: int, wait: Callable[[float], None]) -> Tally:
        self.link.write(f"COUNT? {gate_ms}")
        wait(gate_ms / 1000)  # not time.sleep: this one can be interrupted, and simulated
        plus, minus = (int(field) for field in self.link.read().split(","))
        if max(plus, minus) >= 65535:
            raise InstrumentError("the counter overflowed")
        return Tally(gate_ms / 1000, (plus, minus)[: self.detectors])


class PC2Driver(CounterDriver, VisaDriver):
    """The [counter] table. Each field is a key, beside those that all counters have."""

    emulator = "custom_driver:PC2Emulator"
    remedy = "check its USB cable and its port"

    baud_rate: int = 115200

    def open(self, station: Station) -> PC2:
        link = station.link(self, asrl={"baud_rate": self.baud_rate})
        # This runs again after every fault. A new tag tells our reply from any that come late.
        tag = f"{link.times_abandoned} "
        link.write(f"ID? {tag}")
        for _ in range(5):
            if (reply := link.read()).startswith(tag):
                station.identify(self, reply.removeprefix(tag))
                return PC2(link, self.detectors)
        raise InstrumentError("its replies make no sense")

    @property
    def min_dwell_s(self) -> float:
        return 1e-3

    @property
    def overhead_s(self) -> float:
        return 0.002


class PC2Emulator(WireEmulator):
    """Optional. With it, a bench file that has a [mock] table runs without the instrument."""

    request_s = 0.002

    def handle(self, request: bytes) -> None:
        match request.split():
            case [b"ID?", tag]:
                self.reply(tag + b" ACME PC2\n")
            case [b"COUNT?", gate_ms] if gate_ms.isdigit() and 1 <= int(gate_ms) <= 500:
                start_s, gate_s = self.now_s, int(gate_ms) / 1000
                self.after(gate_s, lambda: self._report(start_s, gate_s))

    def _report(self, start_s: float, gate_s: float) -> None:
        plus, minus = self.site.physics.count(start_s, gate_s).counts
        if self.strikes("overflow"):
            plus = 65535
        self.reply(b"%d,%d\n" % (min(plus, 65535), min(minus, 65535)))
