"""What an NV bench asks of the instrument that plays its pulses."""

from abc import abstractmethod
from typing import Protocol

from labseq.drivers.driver import Driver
from labseq.drivers.nv.sequence import Grid, Step
from labseq.drivers.station import Station


class Sequencer(Protocol):
    def play(self, steps: list[Step], cycles: int) -> None:
        """Play to the end. The device then drops every output itself, even if we have died."""
        ...

    def hold(self, *channels: int) -> None:
        """Stop any sequence. Keep these channels high, and every other output at 0 V."""
        ...


class SequencerDriver(Driver):
    role = "pulse sequencer"

    @abstractmethod
    def open(self, station: Station) -> Sequencer:
        """Every output is low when this returns."""

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @property
    @abstractmethod
    def overhead_s(self) -> float:
        """The time that `play` takes beyond the sequence."""
