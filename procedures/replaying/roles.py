"""Which column of a table is which. Where the names leave a doubt, it asks."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from labseq.procedures.replaying.layout import Column, Doubt
from labseq.procedures.replaying.names import Name
from labseq.procedures.replaying.numbers import decimal_mark, is_number, read_numbers
from labseq.space import Array

_SAMPLED_ROWS = 400
_MOST_CHOICES = 3
_NO_SIGNAL = re.compile(r"\b(sem|err(or)?|std|accidentals?|corrected|norm|time|samples|index)\b")


class Header:
    """A table's names. The columns that it finds are positions, from 0."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.names = [Name.of(str(name)) for name in table.columns]
        head = table.head(200)
        self.numeric = [
            i for i in range(head.shape[1]) if head.iloc[:, i].map(is_number).sum() > len(head) / 3
        ]
        self._is_wide = len(self.numeric) > 2 * len(table)
        self.sample: dict[int, Array] = {}

    def look_at(self, table: pd.DataFrame) -> None:
        """Take the data's word on roles from these rows."""
        for column in self.numeric:
            cells = table.iloc[:_SAMPLED_ROWS, column]
            values = read_numbers(cells, decimal_mark(cells) or ".")
            self.sample[column] = values[np.abs(values) < 1e150]

    @property
    def moving(self) -> list[int]:
        """A mount that stands still may yet read a little differently each time."""
        return [
            column
            for column, values in self.sample.items()
            if not len(values) or np.ptp(values) > (0.05 if self._is_angle(column) else 0)
        ]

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

    def setting_and_ports(
        self,
        setting: Column,
        plus: Column,
        minus: Column,
        *,
        aside: Sequence[int] = (),
        is_sweep: bool = False,
    ) -> tuple[int, list[int]]:
        """The setting's column, and those of the one or two detectors."""
        if minus is not None and plus is None:
            raise ValueError("--minus names the second detector; name the first with --plus.")
        given = {"plus": plus, "minus": minus}
        ports = [self.find(name, option) for option, name in given.items() if name is not None]
        ports = ports or self._suggested_ports()
        settings = self.suggested("setting") if setting is None else [self.find(setting, "setting")]
        free = [column for column in self.numeric if column not in aside]

        if len(free) == 2:  # one is the setting, and the other the counts
            if len(settings) != 1:
                settings = [column for column in free if column not in ports][:1]
            others = [column for column in free if column not in settings]
            ports = ports or [column for column in others if column not in self.suggested("dwell")]
        if len(settings) != 1:
            settings = self._stepping(settings or free, ports, is_sweep)
        if not ports:
            signals = self._signals([*settings, *aside])
            choices = [{"plus": self._spelt(column)} for column in signals]
            if not is_sweep and self._are_opposite(pair := sorted(signals[:2])):
                both = (pair, pair[::-1])
                choices[:0] = [{"plus": self._spelt(p), "minus": self._spelt(m)} for p, m in both]
            raise self._doubt(
                "the counts; name them with --plus, and --minus for a second detector", choices
            )
        if len({*settings, *ports}) <= len(ports):
            raise ValueError(
                "One column is given two roles; --setting, --plus and --minus must differ."
            )
        return settings[0], ports

    def coincidences(self, taken: list[int]) -> int:
        found = [c for c in self.numeric if re.search(r"coinc|\bpairs", self.names[c].words)]
        if len(found := found or self.suggested("counts")) == 1:
            return found[0]
        choices = [{"plus": self._spelt(column)} for column in self._signals(taken)]
        raise self._doubt("the coincidences; name them with --plus", choices)

    def _stepping(self, candidates: list[int], ports: list[int], is_sweep: bool) -> list[int]:
        """The one column that moves as a setting does, or else a doubt."""
        moving = [c for c in candidates if c in self.moving and c not in ports]
        steady = [c for c in moving if self._steadiness(c) >= 0.8]
        if (
            is_sweep
            and steady
            and all(np.array_equal(self.sample[c], self.sample[steady[0]]) for c in steady)
        ):
            return steady[:1]
        if len(moving) == 1:
            return moving
        choices: list[dict[str, Any]] = []
        blocks = [c for c in moving if 1 < len(set(self.sample[c])) <= len(self.sample[c]) / 5]
        slowest = min(blocks, key=lambda c: np.count_nonzero(np.diff(self.sample[c])), default=None)
        for column in sorted(moving, key=self._steadiness, reverse=True)[:_MOST_CHOICES]:
            where = (
                {}
                if slowest is None
                else {"where": {self._spelt(slowest): f"{self.sample[slowest][0]:g}"}}
            )
            choices += [{"setting": self._spelt(column)} | where] * (column != slowest)
        advice = (
            "" if slowest is None else f", and pick one {self.names[slowest].text} with --where"
        )
        raise self._doubt(f"the setting; name it with --setting{advice}", choices)

    def _steadiness(self, column: int) -> float:
        """The share of its steps that go one way."""
        steps = np.sign(np.diff(self.sample[column]))
        return float(abs(steps.sum()) / max(np.count_nonzero(steps), 1))

    def _signals(self, taken: list[int]) -> list[int]:
        """The columns that might be the signal, the most clearly modulated first."""

        def clearness(column: int) -> float:
            values, words = self.sample[column], self.names[column].words
            if len(values) < 3 or self._steadiness(column) > 0.95 or _NO_SIGNAL.search(words):
                return 0.0
            if (values % 1).any():
                return float(values.std() / (np.abs(np.diff(values)).mean() + 1e-300))
            return float(values.std() / (abs(values.mean()) + 30) * np.log1p(abs(values.mean())))

        left = [column for column in self.moving if column not in taken]
        return sorted(left, key=clearness, reverse=True)[:_MOST_CHOICES]

    def _are_opposite(self, columns: list[int]) -> bool:
        """Whether they are two counts of which one rises as the other falls, as two ports do."""
        samples = [self.sample[column] for column in columns]
        if len(samples) != 2 or not 3 < len(samples[0]) == len(samples[1]):
            return False
        return bool(np.min(samples) >= 0 and np.corrcoef(samples[0], samples[1])[0, 1] < -0.8)

    def _is_angle(self, column: int) -> bool:
        name = self.names[column]
        return name.axis in ("half-wave-plate", "polariser") and name.unit in ("", "deg")

    def _spelt(self, column: int) -> str:
        text = self.names[column].text
        is_plain = [name.text for name in self.names].count(text) == 1
        return text if is_plain and re.fullmatch(r"\w[\w ()/.+-]*", text) else str(column + 1)

    def _suggested_ports(self) -> list[int]:
        named = [column for column in self.numeric if not self.names[column].text.isdecimal()]
        pairs = [[p, m] for p in named for m in named if self.names[p].pairs_with(self.names[m])]
        choices = pairs or [[column] for column in self.suggested("counts")]
        return choices[0] if len(choices) == 1 else []

    def _doubt(self, wanted: str, choices: list[dict[str, Any]]) -> Doubt:
        return Doubt(f"Cannot tell which column holds {wanted} ({self._listing()}).", choices)

    def _listing(self) -> str:
        shown = ", ".join(self.names[column].text for column in self.numeric[:60])
        across = "; if each line is one whole scan, add --transpose" if self._is_wide else ""
        return f"the columns of numbers are {shown or 'none'}{across}"
