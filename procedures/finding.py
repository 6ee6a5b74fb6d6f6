"""One line of a connection check."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    ok: bool
    subject: str
    text: str
    advice: str = ""  # empty if all is well
