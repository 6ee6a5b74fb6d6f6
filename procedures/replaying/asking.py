"""Every open question about a count file in one refusal, with complete answers to choose from."""

from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd

from labseq.procedures.replaying.layout import Doubt, Reading
from labseq.procedures.replaying.numbers import is_blank

Options = dict[str, Any]
_MOST_ANSWERS = 4
_MOST_ROWS_READ = 400_000  # over all the trials
_MOST_TRIALS = 40
_MOST_COLUMNS_SHOWN = 60


class Question(ValueError):
    """`answers` are further options with which the file can be read, the likeliest first."""

    def __init__(self, message: str, answers: list[Options]) -> None:
        super().__init__(message)
        self.answers = answers


def read_or_ask(read: Callable[[Options], Reading], table: pd.DataFrame) -> Reading:
    """Each doubt is settled on trial in its likeliest way, to find the ones behind it."""
    try:
        return read({})
    except Doubt as error:
        first = error
    budget = iter(range(min(_MOST_TRIALS, max(_MOST_ROWS_READ // max(len(table), 1), 4))))

    def settled(doubts: list[Doubt], given: Options) -> Iterator[tuple[list[Doubt], Options, int]]:
        for rank, (choice, _) in enumerate(zip(doubts[-1].choices, budget, strict=False)):
            try:
                read(given | choice)
                yield doubts, given | choice, rank
            except Doubt as doubt:
                for path, answer, later in settled([*doubts, doubt], given | choice):
                    yield path, answer, rank + later
            except ValueError:
                pass  # that guess leads nowhere

    found = sorted(settled([first], {}), key=lambda each: each[2])[:_MOST_ANSWERS]
    doubts = found[0][0] if found else [first]
    message = "\n".join([*dict.fromkeys(map(str, doubts)), *_columns(table)])
    raise Question(message, [answer for _, answer, _ in found]) from None


def _columns(table: pd.DataFrame) -> Iterator[str]:
    yield "The columns begin:"
    head = table.iloc[:4, :_MOST_COLUMNS_SHOWN]
    for number, (name, cells) in enumerate(head.items(), 1):
        if shown := [" ".join(str(cell).split())[:22] for cell in cells if not is_blank(cell)]:
            yield f"  {number:>2}  {str(name)[:40]:<24} {'  '.join(shown)}"
