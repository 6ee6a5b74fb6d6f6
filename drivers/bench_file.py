"""Finding, decoding and validating a bench file."""

import dataclasses
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from labseq.drivers.addresses import canonical
from labseq.drivers.axes.absent import NoAxisTable
from labseq.drivers.axes.base import AxisTable
from labseq.drivers.axes.steered import SteeredAxisTable
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.decoding import decode_text
from labseq.drivers.driver import Driver
from labseq.drivers.functions import Function
from labseq.drivers.interfaces import Traits
from labseq.drivers.key_lines import line_of
from labseq.drivers.knobs import DELAY, Knobs, LevelKnob
from labseq.drivers.own.base import OwnDriver, placed
from labseq.drivers.own.person import Ask
from labseq.drivers.pairs.experiments import Dip, HeraldedSplitter, TwoAnalysers, select_arm
from labseq.drivers.tables import Mistake, Number, Table, unknown

_SHIPPED = Path(__file__).with_name("benches")
_LARGEST_FILE_BYTES = 1_000_000
# What pasting from a web page or a word processor brings, as patterns for a line up to its comment.
_PASTED = {
    r"^\s*```": "delete that line, which is the fence of a code block",
    r"[^\S \t\r]|[\u200b\ufeff]": "retype that line, which has a no-break or an invisible space",
    "[“”„‘’]": 'replace its curly quotes with straight ones, as in "5 ms"',
}


class Analyser(Table):
    visibility: Annotated[Number, Field(gt=0, le=1)] = 1.0
    uncertainty: Annotated[Number, Field(ge=0, lt=1)] = 0.0


class BenchFile(Table):
    connection_keys = frozenset({"mock", "emulated"})
    later_keys = frozenset({"knobs", "alice", "bob"})

    format: Literal[1] = 1
    emulated: bool = False  # the addresses lead to the emulators of `labseq mock`
    axis: Annotated[AxisTable, BeforeValidator(AxisTable.select)] = NoAxisTable()
    alice: Annotated[SteeredAxisTable | None, BeforeValidator(select_arm)] = None
    bob: Annotated[SteeredAxisTable | None, BeforeValidator(select_arm)] = None
    counter: Annotated[CounterDriver, BeforeValidator(CounterDriver.select)]
    knobs: Knobs | None = None
    analyser: Analyser = Analyser()
    mock: dict[str, Any] | None = None

    @classmethod
    def arrange(cls, table: dict[str, Any]) -> dict[str, Any]:
        """An axis that names a knob borrows that knob's instrument."""
        table = super().arrange(table)
        axis, knobs = table.get("axis"), table.get("knobs")
        if not (isinstance(axis, dict) and "knob" in axis):
            return table
        name = str(axis["knob"])
        if not isinstance(knobs, dict) or name not in knobs:
            raise Mistake(f"axis.knob is {name!r}; add the table [knobs.{name}].", "axis", "knob")
        try:
            knob = dict(Knobs.model_validate({name: knobs[name]}))[name]
        except ValidationError as error:
            raise Mistake(f"knobs.{_explain(error)}", "knobs", *_keys(error)) from None
        if not isinstance(knob, LevelKnob):
            raise Mistake(f"axis.knob is {name!r}, a mount; name a source's knob.", "axis", "knob")
        lent = {"settling": knob.settling, **axis, "instrument": knob.instrument}
        return table | {"axis": lent, "knobs": knobs | {name: knob}}

    @property
    def functions(self) -> list[Function]:
        """The user's code that this file names. None of it is imported by reading the file."""
        return [value for _, value in _values_in(self) if isinstance(value, Function)]

    @property
    def optics(self) -> AxisTable:
        """What takes the rounds: the axis, or on a bench for pairs what stands in its place."""
        if self.alice and self.bob:
            return TwoAnalysers.model_construct(alice=self.alice, bob=self.bob)
        if not isinstance(self.axis, NoAxisTable):
            return self.axis
        if self._dip_width_m:
            return Dip()
        has_herald = getattr(self.counter, "herald", None) is not None
        is_bare = not dict(self.knobs or ())
        if is_bare and (has_herald or isinstance(self.counter, OwnDriver)):
            return HeraldedSplitter()
        if is_bare:
            raise ValueError(
                "axis is missing; add it as labseq init writes it, or add [alice] and [bob], or "
                "[knobs], or for g2 a herald in [counter]."
            )
        return self.axis

    @property
    def _dip_width_m(self) -> float | None:
        return getattr(dict(self.knobs or ()).get(DELAY), "dip_width", None)

    @property
    def traits(self) -> Traits:
        traits = self.optics.traits(self.counter)
        return dataclasses.replace(
            traits,
            knobs=(*traits.knobs, *(table.knob(name) for name, table in self.knobs or ())),
            analyser_visibility=self.analyser.visibility,
            analyser_visibility_uncertainty=self.analyser.uncertainty,
            dip_width_m=self._dip_width_m,
        )

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        has_axis = not isinstance(self.axis, NoAxisTable)
        if (self.alice is None) != (self.bob is None):
            missing = "alice" if self.bob else "bob"
            raise Mistake(
                f"{missing} is missing; a bench for pairs needs [alice] and [bob].",
                "bob" if self.bob else "alice",
            )
        if self.alice and has_axis:
            raise Mistake("[axis] stands beside [alice] and [bob]; keep one or the other.", "axis")
        for name, knob in self.knobs or ():
            if self.alice and name.partition("_")[0] in ("alice", "bob"):
                raise Mistake(
                    f"knobs.{name} is named like an arm's own knobs; rename it.", "knobs", name
                )
            if knob.dip_width and (name != DELAY or has_axis or self.alice):
                raise Mistake(
                    f"knobs.{name} has a dip_width, which suits only [knobs.{DELAY}] on a bench "
                    "without analysers; leave it out.",
                    "knobs",
                    name,
                    "dip_width",
                )
        self.optics.traits(self.counter)
        seen: set[str] = set()
        for keys, driver in _values_in(self):
            if isinstance(driver, Driver):
                name = driver.label.replace(driver.resource, canonical(driver.resource))
                if name in seen:
                    raise Mistake(
                        f"the {driver.label} appears twice; give each its own address.",
                        *keys,
                        "resource",
                    )
                seen.add(name)
        return self


def _values_in(table: Table, *keys: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Those of inner tables too, each with the keys that lead to it."""
    for key, value in table:
        yield (*keys, key), value
        if isinstance(value, Table):
            yield from _values_in(value, *keys, key)


def shipped_benches() -> dict[str, str]:
    """The name and the description of each bench that comes with labseq."""
    return {
        name: shipped_text(name).partition("\n")[0].removeprefix("#").strip()
        for name in _shipped_names()
    }


def shipped_text(name: str) -> str:
    if name not in _shipped_names():
        raise ValueError(_sentence(unknown("shipped bench", name, _shipped_names())))
    return (_SHIPPED / f"{name}.toml").read_text(encoding="utf-8")


def read_bench_text(bench: str | Path) -> str:
    """The text of a shipped bench, or of a file as any Windows editor may have saved it."""
    if isinstance(bench, str) and bench in _shipped_names():
        return shipped_text(bench)
    path = Path(bench).expanduser()
    try:
        if path.is_file():
            with path.open("rb") as file:
                return _decode(file.read(_LARGEST_FILE_BYTES + 1), path)
    except OSError as error:
        raise ValueError(f"{path} cannot be read ({error.strerror}); check its path.") from error
    if path.suffix or path.name != str(bench):
        raise ValueError(
            f"There is no bench file {str(bench)!r}; check the path, or write one with labseq init."
        )
    raise ValueError(
        _sentence(unknown("bench file or shipped bench", str(bench), _shipped_names()))
    )


def parse_bench(text: str, name: str, ask: Ask | None = None) -> BenchFile:
    """The paths of functions are taken from the folder in `name`."""
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{name} is not valid TOML: {error}; {_remedy(error, text)}.") from None
    if not text.strip():
        raise ValueError(f"{name} is empty; write a bench file with labseq init.")
    return bench_of(tables, name, ask, text)


def bench_of(
    tables: Mapping[str, Any], name: str, ask: Ask | None = None, text: str = ""
) -> BenchFile:
    """If the tables were read from a `text`, a refusal names its line."""
    try:
        return BenchFile.model_validate(placed(tables, Path(name).expanduser().parent, ask))
    except ValueError as error:
        problem = _explain(error) if isinstance(error, ValidationError) else error
        raise ValueError(f"In {place_of(_keys(error), text, name)}, {problem}") from None


def place_of(keys: Iterable[str], text: str, name: str) -> str:
    """Such as "bench.toml at line 5"."""
    line = line_of(text, keys)
    return f"{name} at line {line}" if line else name


def _shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def _decode(data: bytes, path: Path) -> str:
    if len(data) > _LARGEST_FILE_BYTES:
        raise ValueError(f"{path} is over 1 MB, so it is no bench file; check the path.")
    return decode_text(data, path)


def _remedy(syntax_error: Exception, text: str) -> str:
    if number := re.search(r"at line (\d+)", str(syntax_error)):
        line = text.split("\n")[int(number[1]) - 1].partition("#")[0]
        for pattern, remedy in _PASTED.items():
            if re.search(pattern, line):
                return remedy
    return "note that text and values with units need quotes"


def _keys(error: object) -> tuple[str, ...]:
    """The way to the key that is at fault, or to its table."""
    if not isinstance(error, ValidationError):
        return error.keys if isinstance(error, Mistake) else ()
    problem = error.errors()[0]
    return *map(str, problem["loc"]), *_keys(problem.get("ctx", {}).get("error"))


def _explain(error: ValidationError) -> str:
    problem = error.errors()[0]
    key = ".".join(part for part in problem["loc"] if isinstance(part, str))
    if problem["type"] == "missing":
        return f"{key} is missing; add it, as in the file that labseq init writes."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}" if key else str(problem["ctx"]["error"])
    if problem["type"] in ("model_type", "dict_type"):
        return f"{key} is {problem['input']!r}; it should be a table, headed [{key}]."
    remedy = problem["msg"].replace("Input", "it", 1)
    if problem["type"] == "less_than_equal" and isinstance(problem["ctx"]["le"], float):
        remedy += ", and a number without a unit counts in SI units"
    return f"{key} is {problem['input']!r}; {remedy}."


def _sentence(error: ValueError) -> str:
    return str(error)[0].upper() + str(error)[1:]
