"""Finding a PyMeasure class, and a property of it, by the names in a bench file.

Only PyMeasure's own packages are imported: a bench file, or the copy in a record, runs no code.
"""

import importlib
import inspect
import pkgutil
from typing import Any

import pymeasure.instruments
from pymeasure.instruments import Instrument
from pymeasure.instruments.common_base import CommonBase, DynamicProperty

from labseq.drivers.tables import unknown

_ROOT = "pymeasure.instruments."


def instrument_class(name: str) -> Any:
    maker, dot, model = name.removeprefix(_ROOT).partition(".")
    if not dot:
        raise ValueError(f'{name!r} names no maker; write it like "keithley.Keithley2260B".')
    makers = [
        each.name for each in pkgutil.iter_modules(pymeasure.instruments.__path__) if each.ispkg
    ]
    if maker not in makers:
        raise unknown("maker in PyMeasure named", maker, makers)
    try:
        members = vars(importlib.import_module(_ROOT + maker))
    except ImportError as error:
        raise ValueError(f"{maker} cannot be loaded ({error}); install what it needs.") from error
    classes = [
        key
        for key, each in members.items()
        if inspect.isclass(each) and issubclass(each, Instrument)
    ]
    if model not in classes:
        raise unknown(f"instrument in PyMeasure's {maker} named", model, classes)
    return members[model]


def require_settable(owner: type, name: str) -> None:
    """PyMeasure would take a misspelt name for a new attribute, and send nothing."""
    settable = [
        key
        for key, each in inspect.getmembers_static(owner)
        if isinstance(each, property) and not key.startswith("_") and _works(each, "set")
    ]
    if not settable:
        raise ValueError(f"{owner.__name__} has nothing to set; name a channel, as in ch_1.{name}.")
    if name not in settable:
        raise unknown(f"settable property of {owner.__name__} named", name, settable)


class Control:
    """A property of an open instrument, or of one of its channels, as in "ch_1.voltage"."""

    def __init__(self, instrument: Any, path: str) -> None:
        *steps, self._name = path.split(".")
        self.path = path
        self._owner = instrument
        for step in steps:
            channels = {k: v for k, v in vars(self._owner).items() if isinstance(v, CommonBase)}
            channels.pop("parent", None)
            if not channels:
                raise ValueError(f"{type(self._owner).__name__} has no channels; drop {step!r}.")
            if step not in channels:
                raise unknown("channel", step, channels)
            self._owner = channels[step]
        require_settable(type(self._owner), self._name)
        self.readable = _works(getattr(type(self._owner), self._name), "get")

    def get(self) -> Any:
        return getattr(self._owner, self._name)

    def set(self, value: object) -> None:
        setattr(self._owner, self._name, value)


def _works(member: property, verb: str) -> bool:
    """PyMeasure gives every property both accessors, and leaves the command of one empty."""
    accessor = getattr(member, f"f{verb}")
    if accessor is None:
        return False
    command = inspect.signature(accessor).parameters.get(f"{verb}_command")
    may_come_later = verb == "set" and isinstance(member, DynamicProperty)
    return command is None or command.default is not None or may_come_later
