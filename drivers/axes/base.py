"""What every kind of axis is: a table that assembles the apparatus of a bench."""

from abc import abstractmethod
from typing import Any, ClassVar, Protocol, runtime_checkable

from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.interfaces import Direction, Observation, Reading, Setting, Traits
from labseq.drivers.registry import AXIS_KINDS, named_in
from labseq.drivers.station import Station
from labseq.drivers.tables import Table, spelt_as


class Apparatus(Protocol):
    """Open instruments that take rounds together. After a fault a new one is assembled."""

    @property
    def resting(self) -> Direction | None: ...

    def measure(self, direction: Direction, dwell_s: float) -> Reading: ...


@runtime_checkable
class Observer(Protocol):
    """An apparatus that also takes settings which are no direction."""

    def observe(self, setting: Setting, dwell_s: float) -> Observation: ...


class AxisTable(Table):
    """The `[axis]` table. An axis that stands still during a count is a `SteeredAxisTable`."""

    physics: ClassVar[str | None] = None  # "module:Class", imported only on a mock bench

    kind: str

    @abstractmethod
    def traits(self, counter: CounterDriver) -> Traits:
        """Describe the bench, or raise ValueError if this axis cannot work with the counter."""

    @abstractmethod
    def assemble(self, station: Station, counter: CounterDriver) -> Apparatus:
        """Open the instruments. Every call to one of them belongs in its driver's `blamed`."""

    @property
    def steered_knob(self) -> str | None:
        """The one among `[knobs]` that this axis turns, if it has no instrument of its own."""
        return None

    def require_calibrated(self) -> None:
        """Raise ValueError if the table says enough for a calibration, but not for a run."""

    @staticmethod
    def select(table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        if "kind" in table:
            table = table | {"kind": spelt_as(table["kind"], AXIS_KINDS)}
        return named_in(table, "kind").model_validate(table)
