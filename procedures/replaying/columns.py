"""From a table's columns to numbers: dwells in seconds, and raw counts."""

import re

import numpy as np
import pandas as pd

from labseq.drivers.quantities import parse_quantity, read_quantity
from labseq.procedures.replaying.layout import Doubt, Layout
from labseq.procedures.replaying.names import HERTZ, SECONDS, Name
from labseq.procedures.replaying.roles import Header
from labseq.procedures.replaying.values import Rows
from labseq.space import Array


class Columns:
    """What was assumed goes into `notes`."""

    def __init__(self, table: pd.DataFrame, layout: Layout, notes: list[str]) -> None:
        self.layout, self.notes, self.facts = layout, notes, table.attrs.get("facts", {})
        self.header, self.counting_s = Header(table), 0.0
        self.rows = Rows(table, self.header, layout.decimal, notes)
        wanted = Rows(table, self.header, layout.decimal, []) if layout.where else self.rows
        for name, value in layout.where.items():
            wanted.keep_where(name, str(value))
        self.header.look_at(wanted.table)

    def name(self, column: int) -> str:
        return self.header.names[column].text

    def keep(self, columns: list[int]) -> None:
        """Only the rows that are rounds of these columns, and that the user wants."""
        self.rows.keep_rounds(columns)
        for name, wanted in self.layout.where.items():
            self.rows.keep_where(name, str(wanted))
        if self.layout.rows:
            self.rows.keep_numbered(self.layout.rows)

    def settings(self, column: int, spreads: float) -> Array:
        """One that lies more than so many `spreads` from the others is refused."""
        values = self.rows.numbers(column)
        if len(distinct := np.unique(values)) > 4:
            low, middle, high = np.quantile(distinct / 4, [0.25, 0.5, 0.75], method="nearest")
            junk = np.abs(values / 4 - middle) / spreads > high - low
            self.rows.offer_to_drop(junk, column, "lies far from all the other settings")
        return values

    def dwell_s(self, taken: list[int]) -> Array | None:
        found = self._dwell_s(taken)
        self.counting_s = 0.0 if found is None else float(found.sum())
        return found

    def _dwell_s(self, taken: list[int]) -> Array | None:
        spare = [column for column in self.header.numeric if column not in taken]
        given = self.layout.dwell
        if "*" in str(given):
            factors = [self.header.find(name, "dwell") for name in str(given).split("*")]
            self.notes.append(f"The dwell is {given}, in seconds.")
            return np.asarray(np.prod([self._dwell_column_s(c) for c in factors], axis=0))
        column = self._suggested_dwell(spare) if given is None else self._given_dwell(spare)
        if column is not None:
            unit = self.rows.unit(column) or "s"
            self.notes.append(f"The dwell is column {self.name(column)!r}, in {unit}.")
            return self._dwell_column_s(column)
        seconds = self._stated_dwell_s() if given is None else read_quantity("dwell", given, "s")
        if seconds is None:
            return None
        if seconds <= 0:
            raise ValueError(f"The dwell is {given!r}; give a time above zero, or a column.")
        self.notes.append(f"The dwell is {seconds:g} s{', by the header' * (given is None)}.")
        return np.full(len(self.rows.table), seconds)

    def holds_rates(self, column: int) -> bool:
        name = self.header.names[column]
        return self.layout.rates or name.is_rate or self.rows.unit(column) in HERTZ

    def counts(self, column: int, dwell_s: Array | None) -> Array:
        name, unit = self.header.names[column], self.rows.unit(column)
        if name.is_scaled:
            raise ValueError(
                f"{name.text!r} holds neither raw counts nor counts per second; convert it, or "
                "mend its header."
            )
        rates = self.holds_rates(column)
        values = self.rows.numbers(column, whole=not rates)
        impossible = "cannot be a count; give raw counts, with nothing subtracted"
        self.rows.refuse((values < 0) | (values > 2**53), column, impossible)
        if not rates:
            fractional = "is not a whole count; if these are rates, add --rates and --dwell"
            mostly = np.mean(values % 1 != 0) > 0.3
            self.rows.refuse(values % 1 != 0, column, fractional, [{"rates": True}] * int(mostly))
            return values
        if dwell_s is None:
            raise Doubt(
                f"{name.text!r} holds rates, whose errors depend on the counting time; "
                "give --dwell. The one offered is a guess.",
                [{"dwell": guess} for guess in self._guessed_dwells()],
            )
        unit = unit if unit in HERTZ else "Hz"
        self.notes.append(f"{name.text!r} holds rates in {unit}.")
        return np.round(values * HERTZ[unit] * dwell_s)

    def _stated_dwell_s(self) -> float | None:
        def stated(words: str, unit: str) -> float | None:
            for key, value in self.facts.items():
                if re.fullmatch(words, (name := Name.of(key)).words):
                    own = name.unit if name.unit in SECONDS | HERTZ else ""
                    for text in (f"{value} {own}", value):
                        try:
                            return parse_quantity(text.replace(",", "."), unit) or None
                        except ValueError:
                            continue
            return None

        sweeps = stated(r"(number of|elapsed)( frequency)? sweeps", "")
        clock_hz = stated(r"clock frequenc(y|ies)|data rate", "Hz")
        if sweeps and clock_hz:
            return sweeps / clock_hz
        return stated(r"dwell( time)?|(integration|exposure|gate|counting) time", "s")

    def _guessed_dwells(self) -> list[str]:
        steady = {
            self.header.names[column].words: self.name(column)
            for column in self.header.numeric
            if column not in self.header.moving
        }
        times = [name for words, name in steady.items() if re.search(r"\b(time|t)\b", words)]
        repeats = [n for words, n in steady.items() if re.search("samples|repeats|sweeps", words)]
        return [*(f"{n}*{time}" for n in repeats for time in times), *times, "1s"]

    def _suggested_dwell(self, spare: list[int]) -> int | None:
        found = [column for column in self.header.suggested("dwell") if column in spare]
        if not found:
            return None
        names = " or ".join(repr(self.name(column)) for column in found)
        if len(found) > 1:
            choices = [{"dwell": self.name(column)} for column in found]
            raise Doubt(f"The dwell may be {names}; choose with --dwell.", choices)
        values = self.rows.numbers(found[0])
        if len(values) > 3 and (np.diff(values) > 0).all():
            raise ValueError(
                f"{names} rises in every row, as a clock does; give the counting time, or its "
                "column, with --dwell."
            )
        return found[0]

    def _given_dwell(self, spare: list[int]) -> int | None:
        """The column that --dwell names, or None if it gives a time."""
        given = str(self.layout.dwell)
        if not re.match(r"[-+.\d]", given):
            return self.header.find(given, "dwell")
        if not (given.isdecimal() and int(given) - 1 in spare):
            return None
        name = self.header.names[int(given) - 1]
        if not (name.text.isdecimal() or name.suggests("dwell")):
            raise ValueError(
                f"--dwell {given} may be a time or a column; write {given}s or {name.text!r}."
            )
        return int(given) - 1

    def _dwell_column_s(self, column: int) -> Array:
        name, unit = self.name(column), self.rows.unit(column) or "s"
        if unit not in SECONDS:
            raise ValueError(f"The dwell {name!r} is in {unit}; give it in {', '.join(SECONDS)}.")
        values = self.rows.numbers(column)
        self.rows.refuse(values <= 0, column, "is no dwell; mend it or delete its row")
        return values * SECONDS[unit]
