"""What an axis asks of a rotation mount."""

import inspect
import math
from abc import abstractmethod
from typing import Protocol

from labseq.drivers.driver import Driver
from labseq.drivers.station import Station

LANDING_RAD = math.radians(0.15)  # the landing is recorded, so this only has to catch a failure


class Rotator(Protocol):
    def angle_rad(self) -> float:
        """Ask the mount where it stands."""
        ...

    def turn_to(self, angle_rad: float) -> float:
        """Turn, wait until the mount is still, and return the angle that it reports."""
        ...


class RotatorDriver(Driver):
    role = "rotator"

    @abstractmethod
    def open(self, station: Station) -> Rotator: ...

    @property
    def has_safe_off(self) -> bool:
        """A mount may home as it opens, so it is opened only if a step is registered there."""
        opens = [
            inspect.unwrap(vars(each)["open"])
            for each in type(self).__mro__
            if "open" in vars(each)
        ]
        own_way = type(self).open_for_safe_off is not Driver.open_for_safe_off
        return own_way or any("on_close" in each.__code__.co_names for each in opens)

    @abstractmethod
    def move_s(self, angle_rad: float) -> float:
        """The time that a turn through this angle takes."""

    @property
    @abstractmethod
    def query_s(self) -> float:
        """The time that `Rotator.angle_rad` takes."""

    @property
    def rest_s(self) -> float:
        """The pause that the mount needs between two moves."""
        return 0.0

    @property
    def landing_rad(self) -> float:
        """A move that ends further than this from its target has failed."""
        return LANDING_RAD

    @property
    def step_rad(self) -> float:
        """Between the angles that the mount can reach, where that is coarse."""
        return 0.0

    @property
    def travel_rad(self) -> tuple[float, float] | None:
        """The limits of a mount that cannot turn for ever."""
        return None
