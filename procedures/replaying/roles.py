"""Which column of a table is which. Where the names leave a doubt, it asks."""

import pandas as pd

from labseq.procedures.replaying.names import Name
from labseq.procedures.replaying.numbers import is_number

Given = str | int | None  # a column's name, or its number from 1


class Header:
    """A table's names. The columns that it finds are positions, from 0."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.names = [Name.of(str(name)) for name in table.columns]
        head = table.head(200)
        self.numeric = [
            i for i in range(head.shape[1]) if head.iloc[:, i].map(is_number).sum() > len(head) / 3
        ]
        self._is_wide = len(self.numeric) > len(table)

    def find(self, given: str | int, option: str) -> int:
        """The column that the user gave with `--option`."""
        text = " ".join(str(given).split())
        words = None if text.isdecimal() else Name.of(text).words
        for same in (
            [name.text == text for name in self.names],
            [name.text.casefold().strip() == text.casefold() for name in self.names],
            [name.words == words for name in self.names],
        ):
            if sum(same) > 1:
                raise ValueError(
                    f"Several columns are called {text!r}; give --{option} a number from 1."
                )
            if any(same):
                return same.index(True)
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        raise ValueError(f"There is no column {text!r} for --{option} ({self._listing()}).")

    def suggested(self, role: str) -> list[int]:
        return [column for column in self.numeric if self.names[column].suggests(role)]

    def setting_and_ports(self, setting: Given, plus: Given, minus: Given) -> tuple[int, list[int]]:
        """The setting's column, and those of the one or two detectors."""
        if minus is not None and plus is None:
            raise ValueError("--minus names the second detector; name the first with --plus.")
        given = {"plus": plus, "minus": minus}
        ports = [self.find(name, option) for option, name in given.items() if name is not None]
        ports = ports or self._suggested_ports()
        settings = self.suggested("setting") if setting is None else [self.find(setting, "setting")]

        if len(self.numeric) == 2:  # one is the setting, and the other the counts
            if len(settings) != 1:
                settings = [column for column in self.numeric if column not in ports][:1]
            others = [column for column in self.numeric if column not in settings]
            ports = ports or [column for column in others if column not in self.suggested("dwell")]
        if len(settings) != 1:
            raise self._doubt("the setting; name it with --setting")
        if not ports:
            raise self._doubt(
                "the counts; name them with --plus, and --minus for a second detector"
            )
        if len({*settings, *ports}) <= len(ports):
            raise ValueError(
                "One column is given two roles; --setting, --plus and --minus must differ."
            )
        return settings[0], ports

    def _suggested_ports(self) -> list[int]:
        named = [column for column in self.numeric if not self.names[column].text.isdecimal()]
        pairs = [[p, m] for p in named for m in named if self.names[p].pairs_with(self.names[m])]
        choices = pairs or [[column] for column in self.suggested("counts")]
        return choices[0] if len(choices) == 1 else []

    def _doubt(self, wanted: str) -> ValueError:
        return ValueError(f"Cannot tell which column holds {wanted} ({self._listing()}).")

    def _listing(self) -> str:
        shown = ", ".join(self.names[column].text for column in self.numeric[:15])
        across = "; if each line is one whole scan, add --transpose" if self._is_wide else ""
        return f"the columns of numbers are {shown or 'none'}{across}"
