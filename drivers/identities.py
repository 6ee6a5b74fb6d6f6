"""Telling another instrument's answer from noise on the line."""

import re
from collections.abc import Callable

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.link import WrongModel

_LEGIBLE = re.compile(r"(?=.*[A-Za-z]{3})[\w ,./()+:#-]{8,}", re.ASCII)


def unwanted(
    identity: str, wanted: str, ask_again: Callable[[], str] | None = None
) -> InstrumentError:
    """A legible name is refused for good. Anything else may be noise, and is an ordinary fault.

    Give `ask_again` if the name could be the tail of a late reply.
    """
    is_sure = _LEGIBLE.fullmatch(identity) and (ask_again is None or ask_again() == identity)
    kind = WrongModel if is_sure else InstrumentError
    return kind(f"it calls itself {identity[:80]!r}, which is no {wanted}")
