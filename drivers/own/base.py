"""What these drivers share. They have no address, so they go by their place in the bench file."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from labseq.drivers.driver import Driver
from labseq.drivers.functions import Function
from labseq.drivers.own.person import Ask
from labseq.drivers.rotators.base import RotatorDriver
from labseq.drivers.tables import Mistake, Pair, Radians, Seconds

_CODE_KEYS = ("call", "refocus")
_DEEPEST = 4  # of tables in tables; no instrument lies deeper


class OwnDriver(Driver):
    connection_keys = Driver.connection_keys | {"place", "move_time", "travel", "ask"}

    place: Annotated[str, Field(min_length=1)]  # the name of its table, such as "axis.half"

    @property
    def label(self) -> str:
        return f"{self.driver} of [{self.place}]"

    @property
    def has_safe_off(self) -> bool:
        return False


class OwnMountDriver(OwnDriver, RotatorDriver):
    """It cannot be asked where it stands, and every move is taken to last as long."""

    move_time: Seconds
    travel: Annotated[tuple[Radians, Radians], Pair] = (0.0, math.tau)

    def move_s(self, angle_rad: float) -> float:
        return self.move_time

    @property
    def query_s(self) -> float:
        return 0.0

    @property
    def travel_rad(self) -> tuple[float, float]:
        return self.travel


def placed(table: Mapping[str, Any], folder: Path, ask: Ask | None, place: str = "") -> Any:
    """A bench's tables, with what "function" and "by-hand" leave to their context filled in."""
    filled = dict(table)
    for key, value in table.items():
        name = f"{place}.{key}".lstrip(".")
        if isinstance(value, Mapping) and name != "mock" and name.count(".") < _DEEPEST:
            filled[key] = placed(value, folder, ask, name)
        elif key in _CODE_KEYS:
            try:
                filled[key] = Function.of(value, folder)
            except ValueError as error:
                raise Mistake(f"{name}: {error}", *name.split(".")) from None
    family = str(table.get("driver")).casefold()
    if family not in ("function", "by-hand"):
        return filled
    role = _role(place, table)
    if (family, role) == ("by-hand", "source"):
        raise Mistake(
            f'{place}: "by-hand" turns a mount or counts; use "function" for this.',
            *place.split("."),
            "driver",
        )
    filled |= {"driver": f"{family} {role}", "place": place}
    if role == "source" and not place.startswith("knobs."):
        filled.setdefault("settling", 0)
    call = filled.get("call")
    if isinstance(call, Function) and call.path.is_file():  # two runs must not share its hardware
        return filled | {"resource": f"{call.path}:{call.rpartition(':')[2]}"}
    filled["resource"] = f"[{place}] of process {os.getpid()}"
    return filled | ({"ask": ask} if family == "by-hand" else {})


def _role(place: str, table: Mapping[str, Any]) -> str:
    if place == "counter":
        return "counter"
    if place.startswith("knobs."):
        return "source" if str(table["driver"]).casefold() == "function" else "mount"
    return "source" if str(table.get("kind")).casefold() == "phase-shifter" else "mount"
