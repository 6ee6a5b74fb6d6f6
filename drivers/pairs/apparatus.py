"""One count of every channel, at one setting of the arms."""

from collections.abc import Mapping

from labseq.drivers.counters.coincidences import CoincidenceDriver, Correlator, Histogram, Layout
from labseq.drivers.interfaces import Direction, Observation, Reading, Setting
from labseq.drivers.pairs.arms import Arms, ArmTable
from labseq.drivers.station import Station
from labseq.drivers.waiting import checking_wait


class PairApparatus:
    def __init__(
        self,
        station: Station,
        arms: Mapping[str, ArmTable],
        driver: CoincidenceDriver,
        layout: Layout,
    ) -> None:
        self.arms = Arms(arms, station)
        check_s = sum(table.check_s for table in arms.values())
        self._wait = checking_wait(station.clock, self.arms.check, check_s)
        self._driver, self._layout = driver, layout
        with driver.blamed():
            self._counter = driver.open_for(station, layout)

    @property
    def resting(self) -> Direction | None:
        return None

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        raise ValueError("This bench counts pairs and has no single analyser; use one with [axis].")

    def observe(self, setting: Setting, dwell_s: float) -> Observation:
        applied, moves = self.arms.turn(setting)
        with self._driver.blamed():
            tally = self._counter.count(dwell_s, self._wait)
            channels = self._driver.channels_of(tally, self._layout)
        return Observation(applied, self.arms.positions, tally.dwell_s, channels, moves)

    def histograms(self, dwell_s: float) -> dict[str, Histogram]:
        """Empty if the counter makes none."""
        if not isinstance(self._counter, Correlator):
            return {}
        with self._driver.blamed():
            return self._counter.histograms(dwell_s, self._wait)
