"""One line of a report on a bench."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    ok: bool
    subject: str
    text: str
    advice: str = ""  # empty if all is well

    def line(self) -> str:
        text = f"{'ok' if self.ok else 'PROBLEM':<9}{self.subject}: {self.text}"
        return f"{text}\n{'':<9}{self.advice}" if self.advice else text


def sentence(text: str) -> str:
    starts_with_a_name = not text.partition(" ")[0].rstrip(",:").isalpha()  # such as lab.py:count
    return (text if starts_with_a_name else text[:1].upper() + text[1:]).rstrip(".") + "."
