"""Laying a fault at the door of one instrument."""

from contextlib import AbstractContextManager
from typing import Protocol

from labseq.drivers.interfaces import InstrumentError


class Named(Protocol):
    """What a station and a fault need to know of a driver."""

    @property
    def label(self) -> str: ...

    @property
    def resource(self) -> str: ...

    @property
    def remedy(self) -> str: ...

    def blamed(self) -> AbstractContextManager[None]: ...


class Fault(InstrumentError):
    """A doubtful exchange with one instrument, which may well pass."""

    def __init__(self, driver: Named, cause: Exception) -> None:
        self.driver = driver
        self.reason = " ".join(str(cause).split()).rstrip(".") or type(cause).__name__
        super().__init__(f"{driver.label}: {self.reason}")
