"""Finding, decoding and validating a bench file."""

import codecs
import dataclasses
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from labseq.drivers.axes.base import AxisTable
from labseq.drivers.counters.base import CounterDriver
from labseq.drivers.driver import drivers_in
from labseq.drivers.interfaces import Traits
from labseq.drivers.tables import Number, Table, unknown

_SHIPPED = Path(__file__).with_name("benches")
_LARGEST_FILE_BYTES = 1_000_000


class Analyser(Table):
    visibility: Annotated[Number, Field(gt=0, le=1)] = 1.0
    uncertainty: Annotated[Number, Field(ge=0, lt=1)] = 0.0


class BenchFile(Table):
    connection_keys = frozenset({"mock", "emulated"})

    format: Literal[1] = 1
    emulated: bool = False  # the addresses lead to the emulators of `labseq mock`
    axis: Annotated[AxisTable, BeforeValidator(AxisTable.select)]
    counter: Annotated[CounterDriver, BeforeValidator(CounterDriver.select)]
    analyser: Analyser = Analyser()
    mock: dict[str, Any] | None = None

    @property
    def traits(self) -> Traits:
        return dataclasses.replace(
            self.axis.traits(self.counter),
            analyser_visibility=self.analyser.visibility,
            analyser_visibility_uncertainty=self.analyser.uncertainty,
        )

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        self.axis.traits(self.counter)
        labels = [driver.label for driver in drivers_in(self)]
        for label in labels:
            if labels.count(label) > 1:
                raise ValueError(f"the {label} appears twice; give each its own address.")
        return self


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


def parse_bench(text: str, name: str) -> BenchFile:
    try:
        return BenchFile.model_validate(tomllib.loads(text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{name} is not valid TOML: {error}; note that text and values with units need quotes."
        ) from None
    except ValidationError as error:
        raise ValueError(f"In {name}, {_explain(error)}") from None


def _shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def _decode(data: bytes, path: Path) -> str:
    if len(data) > _LARGEST_FILE_BYTES:
        raise ValueError(f"{path} is over 1 MB, so it is no bench file; check the path.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return data.decode(encoding).replace("\r\n", "\n")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is not a text file; save it as UTF-8.")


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
