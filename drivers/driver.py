"""What every driver is: a table of settings that knows how to open its instrument."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar

from pydantic import Field, field_validator

from labseq.drivers.blame import Fault
from labseq.drivers.clock import Interrupted
from labseq.drivers.link import Unavailable, WrongModel, resolve_alias
from labseq.drivers.registry import DRIVERS, named_in, registered
from labseq.drivers.station import Station
from labseq.drivers.tables import Mistake, Seconds, Table, refuse_unknown_keys, spelt_as

__all__ = ["Driven", "Driver", "Fault", "VisaDriver", "drivers_in"]


class Driver(Table):
    """One instrument's keys in the bench file."""

    role: ClassVar[str] = "instrument"
    emulator: ClassVar[str | None] = None  # "module:Class", imported only on a mock bench
    remedy: ClassVar[str] = "check its power, its cable and its address in the bench file"
    connection_keys = frozenset({"resource", "visa_library", "timeout", "baud_rate"})

    driver: str
    resource: Annotated[str, Field(min_length=1)]

    @field_validator("driver")
    @classmethod
    def _usual_spelling(cls, name: str) -> str:
        return _driver_name(name)

    @abstractmethod
    def open(self, station: Station) -> Any:
        """Connect, and set the instrument up from whatever state it is in.

        This runs again after every fault. Check a reply that no earlier request could have
        earned, an earlier set-up's included, so that late replies show. Pass the instrument's
        identity to the station.
        """

    @property
    def has_safe_off(self) -> bool:
        """Whether `labseq safe` should open it."""
        return True

    def open_for_safe_off(self, station: Station) -> None:
        """Register every safe-off step. `labseq safe` cuts this short once the first are in.

        Override it if `open` moves anything before then, or registers a further step later.
        """
        self.open(station)

    @property
    def full_resource(self) -> str:
        """The address, with any alias resolved."""
        return self.resource

    @property
    def label(self) -> str:
        """Tells this instrument from every other, those on the same port included."""
        return f"{self.driver} at {self.resource}"

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn whatever goes wrong inside into a fault of this instrument."""
        try:
            yield
        except WrongModel as error:
            raise Unavailable(
                f"The {self.label} is the wrong instrument: {error}; correct driver or resource "
                "in the bench file."
            ) from error
        except (Fault, Unavailable, Interrupted):
            raise
        except Exception as error:  # VISA, pyserial, vendors and parsers share no base class
            raise Fault(self, error) from error

    @classmethod
    def named_in(cls, table: dict[str, Any]) -> type["Driver"]:
        """The driver that `table` names, which must be able to play this class's role."""
        if "driver" in table:
            table = table | {"driver": _driver_name(table["driver"])}
        driver: type[Driver] = named_in(table, "driver")
        if not issubclass(driver, cls):
            raise Mistake(
                f"{table['driver']!r} drives a {driver.role}; name the driver of a {cls.role}.",
                "driver",
            )
        return driver

    @classmethod
    def select(cls, table: Any) -> Any:
        """A `BeforeValidator` for a field that holds any driver of this role."""
        return cls.named_in(table).model_validate(table) if isinstance(table, dict) else table


def _driver_name(typed: Any) -> Any:
    # Entry points take a while to list.
    return typed if str(typed) in DRIVERS else spelt_as(typed, registered("driver"))


class VisaDriver(Driver):
    visa_library: str = ""  # PyVISA's choice: a vendor's VISA if installed, or else PyVISA-py
    timeout: Annotated[Seconds, Field(gt=0, le=600)] = 1.0

    @property
    def full_resource(self) -> str:
        return resolve_alias(self.resource, self.visa_library)


class Driven(Table):
    """A part and the instrument that drives it, whose keys share one table.

    A subclass narrows the type of `instrument` to the role that it needs.
    """

    instrument: Driver

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        own_keys = cls.model_fields.keys() - {"instrument"}
        role: Any = cls.model_fields["instrument"].annotation
        driver = role.named_in(table)
        refuse_unknown_keys(table, own_keys | driver.model_fields.keys())
        instrument = {key: value for key, value in table.items() if key not in own_keys}
        own = {key: value for key, value in table.items() if key in own_keys}
        return own | {"instrument": driver.model_validate(instrument)}

    def plain(self, *, connections: bool) -> dict[str, Any]:
        table = super().plain(connections=connections)
        table.update(table.pop("instrument"))
        return table


def drivers_in(table: Table) -> Iterator[Driver]:
    if isinstance(table, Driver):
        yield table
    for _, value in table:
        if isinstance(value, Table):
            yield from drivers_in(value)
