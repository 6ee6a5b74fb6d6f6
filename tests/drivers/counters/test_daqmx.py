import sys
from unittest import mock

import pytest
from counter_bench import ACROSS, bench, emulator

from labseq.drivers.clock import StoppableClock
from labseq.drivers.counters.base import Tally
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.station import Station
from labseq.mock_instruments.timeline import Timeline

CARD = {"driver": "NI-DAQmx", "resource": "Dev1"}


def opened(**keys):
    station = Station(StoppableClock(Timeline(simulated=True), lambda: False))
    return bench(CARD | keys).file.counter.open(station)


@pytest.fixture
def nidaqmx():
    return pytest.importorskip("nidaqmx")


@pytest.fixture
def c_library(nidaqmx, monkeypatch):
    """NI's own Python package runs, down to the calls that it would make to NI's driver."""
    library = mock.create_autospec(nidaqmx._base_interpreter.BaseInterpreter, instance=True)
    library.create_task.side_effect = lambda name: (object(), True)
    library.get_device_attribute_uint32.return_value = 1
    library.get_task_attribute_string.return_value = "Dev1/ctr0"
    library.get_chan_attribute_int32.side_effect = lambda task, channel, attribute: {
        0x187F: nidaqmx.constants.ChannelType.COUNTER_INPUT.value,
        0x18A0: nidaqmx.constants.UsageTypeCI.COUNT_EDGES.value,
    }[attribute]
    library.get_timing_attribute_int32.return_value = nidaqmx.constants.AcquisitionType.FINITE.value

    def read(task, samples, timeout, *rest):
        rest[-1][:] = 4_000_000_000  # beyond 31 bits
        return rest[-1], 1

    library.read_counter_u32_ex.side_effect = library.read_counter_f64_ex.side_effect = read
    monkeypatch.setattr("nidaqmx.utils._select_interpreter", lambda *arguments: library)
    return library


def test_nis_own_package_accepts_every_call(nidaqmx, c_library):
    assert opened().count(0.25, lambda seconds: None) == Tally(0.25, (4_000_000_000,) * 2)
    assert c_library.create_co_pulse_chan_time.call_args.args[1] == "Dev1/ctr2"
    assert c_library.create_co_pulse_chan_time.call_args.args[-1] == 0.25
    pins = [call.args[-1] for call in c_library.set_chan_attribute_string.call_args_list]
    gates = [call.args[-1] for call in c_library.set_trig_attribute_string.call_args_list]
    assert (pins, gates) == (["/Dev1/PFI8", "/Dev1/PFI3"], ["/Dev1/Ctr2InternalOutput"] * 2)
    paused_when = c_library.set_trig_attribute_int32.call_args.args[-1]
    assert paused_when == nidaqmx.constants.Level.LOW.value
    assert c_library.start_task.call_count == c_library.clear_task.call_count == 3


@pytest.mark.parametrize(("code", "message"), [(-200077, "USB-6008"), (-50103, "reserved")])
def test_a_refusal_is_put_in_plain_words_and_frees_the_tasks(nidaqmx, c_library, code, message):
    c_library.start_task.side_effect = nidaqmx.DaqError("Many\nlines", code)
    with pytest.raises(InstrumentError, match=message):
        opened().count(0.25, lambda seconds: None)
    assert c_library.clear_task.call_count == c_library.create_task.call_count


def test_a_missing_driver_gets_the_remedy(nidaqmx, c_library):
    c_library.get_device_attribute_string.side_effect = nidaqmx.errors.DaqNotFoundError()
    with pytest.raises(Unavailable, match="NI's own NI-DAQmx driver"):
        opened()


def test_a_missing_package_gets_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "nidaqmx", None)
    with pytest.raises(Unavailable, match="pip install nidaqmx"):
        opened()


def test_counts_do_not_pile_up_and_the_first_is_not_zero():
    with bench(CARD).connect() as connection:
        readings = [connection.bench.measure(ACROSS, 0.1).counts for _ in range(3)]
        assert emulator(connection, CARD).running == {}
    assert readings == [exposure.counts for exposure in connection.mock.log]


def test_the_32_bits_never_wrap():
    with bench(CARD, rate=2e8).connect() as connection:
        plus, _ = connection.bench.measure(ACROSS, 60).counts
    assert plus == sum(exposure.counts[0] for exposure in connection.mock.log) > 2**32


def test_a_card_with_two_counters_serves_one_detector():
    with bench(CARD | {"counters": [1, 0], "detectors": 1}).connect() as connection:
        assert min(connection.bench.measure(ACROSS, 0.1).counts) > 0
    for counters in ([0, 1], [0, 1, 1]):
        with pytest.raises(ValueError, match="at least 3 different"):
            bench(CARD | {"counters": counters})
