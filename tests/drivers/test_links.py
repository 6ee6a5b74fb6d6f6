"""Links on buses and under aliases, against a stand-in for a vendor's VISA."""

from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
from pyvisa import VisaIOError
from pyvisa.constants import StatusCode

from labseq.drivers.clock import Interrupted, StoppableClock
from labseq.drivers.counters.sr400 import SR400Driver
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Link
from labseq.drivers.locks import holding
from labseq.mock_instruments.timeline import Timeline

ALIASES = {"Rotor": "ASRL7::INSTR", "Compensator": "GPIB0::5::INSTR"}


class Bus:
    """A read blocks for its whole time-out, and then loses what it has read."""

    session = last_status = None
    visalib = SimpleNamespace()

    def __init__(self, time, reply, due_s, byte_s=0.01):
        self.time, self.timeout = time, None
        self.pending = [(due_s + index * byte_s, byte) for index, byte in enumerate(reply)]

    def read_bytes(self, count):
        data, end_s = b"", self.time.now_s() + self.timeout / 1000
        while self.pending and self.pending[0][0] <= end_s:
            due_s, byte = self.pending.pop(0)
            self.time.run_until(due_s)
            data += bytes([byte])
            if len(data) == count or data.endswith(b"\n"):
                return data
        self.time.run_until(end_s)
        raise VisaIOError(StatusCode.error_timeout)

    def read_raw(self):
        return self.read_bytes(-1)

    def close(self):
        self.pending.clear()


@pytest.fixture
def visa(monkeypatch):
    manager = MagicMock()
    manager.resource_info = lambda name: SimpleNamespace(resource_name=ALIASES.get(name))
    monkeypatch.setattr("labseq.drivers.link._resource_manager", lambda name: manager)
    return manager


def bus_link(visa, reply, due_s, stop_s=1e9):
    time = Timeline(simulated=True)
    bus = Bus(time, reply, due_s)
    visa.open_resource = lambda address, timeout, **_: setattr(bus, "timeout", timeout) or bus
    clock = StoppableClock(time, lambda: time.now_s() > stop_s)
    return Link("GPIB0::23::INSTR", clock, timeout_s=600), time


def test_a_stop_does_not_wait_for_a_long_time_out(visa):
    link, time = bus_link(visa, b"", 0, stop_s=3)
    with pytest.raises(Interrupted):
        link.read()
    assert time.now_s() < 3.3


@pytest.mark.parametrize("due_s", [0, 0.17, 0.199, 0.98, 123.39])
def test_a_reply_is_whole_whenever_it_comes(visa, due_s):
    assert bus_link(visa, b"123456\n", due_s)[0].read() == "123456"


def test_a_reply_that_breaks_off_is_no_number(visa):
    with pytest.raises(InstrumentError, match="unfinished"):
        bus_link(visa, b"123", 1)[0].read()


def test_draining_does_not_wait_for_a_long_time_out(visa):
    link, time = bus_link(visa, b"", 0)
    link.drain()
    assert time.now_s() < 0.2


@pytest.mark.parametrize(("alias", "baud_rate"), [("Rotor", 300), ("Compensator", None)])
def test_an_alias_is_treated_as_what_it_stands_for(visa, alias, baud_rate):
    link = Link(alias, Timeline(simulated=True), asrl={"baud_rate": 300})
    link.write("CR")
    assert link.is_serial == bool(baud_rate)
    assert visa.open_resource.call_args.kwargs.get("baud_rate") == baud_rate


def test_an_alias_shares_the_lock_of_its_address(visa):
    driver = SR400Driver(driver="SR400", resource="Rotor")
    with (
        holding(["COM7"]),
        pytest.raises(InstrumentError, match="Another labseq run"),
        holding([driver.full_resource]),
    ):
        pass
