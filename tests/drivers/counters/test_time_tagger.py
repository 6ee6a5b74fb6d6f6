import sys

import pytest
from counter_bench import ACROSS, bench, emulator

from labseq.drivers.clock import StoppableClock, WallClock
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import Unavailable
from labseq.drivers.station import Station

SINGLES = {"driver": "TimeTagger", "resource": "1740000JG2"}
HERALDED = SINGLES | {"herald": 3, "coincidence_window": "3 ns"}


def test_settings_reach_the_library_in_its_units():
    keys = {"threshold": [0.3, 0.4], "herald_threshold": 0.6, "delay": ["-1.5 ns", "2 ns"]}
    with bench(HERALDED | keys | {"edge": "falling"}).connect() as connection:
        tagger = emulator(connection, SINGLES).tagger
        assert [tagger.levels_v[number] for number in (1, 2, 3)] == [0.3, 0.4, 0.6]
        assert tagger.delays_ps == {-1: -1500, -2: 2000}
        assert [each.channels for each in tagger.virtual.values()] == [[-3, -1], [-3, -2]]
        # The library's window reaches to either side.
        assert [each.full_width_s for each in tagger.virtual.values()] == pytest.approx([3e-9] * 2)


def test_singles_are_those_of_the_dwell_alone():
    with bench(SINGLES | {"channels": [7, 4]}).connect() as connection:
        connection.bench.clock.sleep(5)
        reading = connection.bench.measure(ACROSS, 0.1)
    (exposure,) = connection.mock.log
    assert (reading.counts, reading.background) == (exposure.counts, (0, 0))


def test_more_tags_than_the_cable_carries_are_no_count():
    with (
        bench(SINGLES, rate=1e7).connect() as connection,
        pytest.raises(InstrumentError, match=r"overflowed.*count rates"),
    ):
        connection.bench.measure(ACROSS, 0.1)


def test_the_unit_is_freed_after_a_fault_and_after_an_error():
    with pytest.raises(KeyError), bench(SINGLES, overflow=0.3).connect() as connection:
        for _ in range(10):
            connection.bench.measure(ACROSS, 0.1)
        raise KeyError
    assert connection.bench.faults
    assert emulator(connection, SINGLES).tagger is None


def test_it_opens_only_the_unit_named():
    with pytest.raises(ValueError, match="resource"):
        bench(SINGLES | {"resource": " "})
    with bench(SINGLES).connect() as connection:
        unit = emulator(connection, SINGLES)
        unit.reset()  # unplugged, and another put in its place
        unit.site.table["resource"] = "another"
        with pytest.raises(InstrumentError, match=r"No Time Tagger.*serial number"):
            connection.bench.measure(ACROSS, 0.1)


def test_a_missing_library_gets_one_sentence(monkeypatch):
    monkeypatch.setitem(sys.modules, "Swabian.TimeTagger", None)
    with pytest.raises(Unavailable) as refusal:
        bench(SINGLES).file.counter.open(Station(StoppableClock(WallClock(), lambda: False)))
    assert str(refusal.value) == (
        "The TimeTagger at 1740000JG2 needs the module Swabian.TimeTagger; "
        "install it with `pip install Swabian-TimeTagger`."
    )
