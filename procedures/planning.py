"""Predicting what a run will cost, without touching an instrument."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labseq.drivers.interfaces import Traits
from labseq.drivers.quantities import read_quantity
from labseq.procedures.options import COMMON, Option, as_text, number
from labseq.procedures.quantities import Quantity, quantity_named
from labseq.procedures.quantities.base import Earlier
from labseq.procedures.report import Display
from labseq.studies.forecast import Forecast
from labseq.validation import between, unknown_name

_OPTIONS = {
    "tolerance": number("Tolerance", "", COMMON["tolerance"].help, "DELTA"),
    "time": number("Time", "", "Instead: the tolerance that this time reaches", "TIME"),
    "record": Option("Record", "", "Expect what this earlier run found", "RECORD"),
    "bench": Option("Bench", "", "Take the times of moves and rounds from this bench", "BENCH"),
    "epsilon": COMMON["epsilon"],
    "rule": COMMON["rule"],
}


@dataclass(frozen=True)
class Plan:
    forecast: Forecast
    display: Display


def plan_options(kind: type[Quantity]) -> dict[str, Option]:
    """Of a run's own options, a plan takes those that a user usually has to give."""
    usual = {name: each for name, each in kind.all_options().items() if each.is_usual}
    return _OPTIONS | {n: usual[n] for n in kind.options if n in usual} | dict(kind.plan_options)


def plan(quantity: str, **given: Any) -> Plan:
    """`given` are the options of `labseq plan`, as keywords."""
    kind = quantity_named(quantity)
    for name in given.keys() - (options := plan_options(kind)).keys():
        raise unknown_name("option", name, options)
    if ("tolerance" in given) == ("time" in given):
        raise ValueError(
            "Give either --tolerance, to learn the time, or --time, to learn the tolerance."
        )
    given = {n: v if options[n].is_code else as_text(v) for n, v in given.items()}
    parameters = {n: o.default for n, o in {**kind.plan_options, **kind.all_options()}.items()}
    earlier, traits = None, Traits(0.0, 0.0, 0.0)
    if "record" in given:
        earlier = _earlier(Path(given["record"]), {n: given[n] for n in kind.options if n in given})
        traits = earlier.quantity.traits
        if earlier.quantity.name == kind.name:
            kept = ["tolerance", *(options.keys() & kind.options.keys() - kind.plan_options.keys())]
            parameters |= {name: earlier.quantity.parameters[name] for name in kept}
    if "bench" in given:
        from labseq.drivers.bench_file import parse_bench, read_bench_text  # slow to load

        file = parse_bench(read_bench_text(given["bench"]), given["bench"])
        file.axis.require_calibrated()
        traits = file.traits
    job = kind(parameters | given | {"seed": 0}, traits)
    seconds = None
    if "time" in given:
        seconds = between("time", read_quantity("time", given["time"], "s"), 0, float("inf"))
    forecast = job.plan(seconds, earlier)
    return Plan(forecast, job.display(forecast.tolerance))


def _earlier(path: Path, given: dict[str, Any]) -> Earlier:
    from labseq.procedures.records import Record  # pandas is slow to load

    record = Record.load(path)
    kind = quantity_named(record.sidecar.quantity)
    code = {n: given[n] for n, option in kind.options.items() if option.is_code and n in given}
    job = kind(kind.restored(record.sidecar.parameters, code), record.sidecar.traits)
    if job.told(record.rows).result().estimate is None:
        raise ValueError(f"{path} holds no counts of a signal; give another record.")
    return Earlier(job, record.rows)
