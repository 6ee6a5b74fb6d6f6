"""What stands in for the axis on a bench that has only knobs."""

from labseq.drivers.axes.steered import Axis, SteeredAxisTable
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.interfaces import Direction, Traits
from labseq.drivers.station import Station


class NoAxisTable(SteeredAxisTable):
    kind: str = "none"

    def open(self, station: Station) -> Axis:
        return _NoAxis()

    def traits(self, counter: CounterDriver) -> Traits:
        factor = 2.0 if counter.counts_in_turn else 1.0
        return Traits(0.0, counter.overhead_s, counter.min_dwell_s, factor, knobs=())

    @property
    def uncertainty_rad(self) -> float:
        return 0.0

    def move_s(self, phase_rad: float) -> float:
        return 0.0

    @property
    def check_s(self) -> float:
        return 0.0


class _NoAxis(Axis):
    def point(self, direction: Direction) -> Direction:
        raise ValueError("This bench has no analyser to point; add an [axis] to its file.")

    def check(self) -> None:
        """Nothing is there to stray."""
