"""Telling saved rounds to a controller again."""

import os
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from labseq.controller import Controller
from labseq.drivers.quantities import read_angle, read_quantity
from labseq.models import Curve, Phase, PhaseScan
from labseq.procedures.options import as_text, read_limits
from labseq.procedures.pictures import Painter, Picture
from labseq.procedures.quantities import quantity_named
from labseq.procedures.quantities.phase import PhaseQuantity
from labseq.procedures.records import Record, is_record
from labseq.procedures.replaying.columns import Layout, to_rounds
from labseq.procedures.replaying.table import read_table
from labseq.procedures.report import Display, Look, RunResult
from labseq.result import Status
from labseq.rounds import Rounds

_EVERY_ROW_UP_TO = 100
_TEST_OPTIONS = ("tolerance", "epsilon", "rule", "spec")


@dataclass(frozen=True)
class Replay:
    """What saved rounds give when they are told again."""

    result: RunResult
    controller: Controller  # told every row
    picture: Picture | None
    ending: tuple[Status, str] | None = None  # as a record states it

    @property
    def as_recorded(self) -> RunResult:
        """The result, but ending as the run did: a replay cannot know of an abort or a failure."""
        if self.ending is None:
            return self.result
        return replace(self.result, status=self.ending[0], message=self.ending[1])


def replay(
    source: str | os.PathLike[str] | pd.DataFrame,
    tolerance: float | str | None = None,
    *,
    epsilon: float | str | None = None,
    rule: str | None = None,
    spec: tuple[float | None, float | None] | str | None = None,
    model: Curve | str | None = None,
    pictures: bool = False,
    **layout: Any,
) -> Replay:
    """Analyse a record, a count file or a DataFrame. `layout` takes the fields of `Layout`.

    A record keeps its own tolerance, epsilon, rule and specification unless others are given.
    One of the user's own curve needs that `model` again.
    """
    given = zip(_TEST_OPTIONS, (tolerance, epsilon, rule, spec and as_text(spec)), strict=True)
    options = {name: value for name, value in given if value is not None}
    columns = Layout(**layout)
    if isinstance(source, pd.DataFrame):
        _refuse(model)
        return _replay_table(source, columns, [], options, pictures)
    path, notes = Path(source), list[str]()
    if not is_record(path):
        _refuse(model)
        table = read_table(path, columns.transpose, notes)
        return _replay_table(table, columns, notes, options, pictures)
    if columns != Layout():
        raise ValueError(
            f"{path} is a record, which knows its own columns; leave those options out."
        )
    return replay_record(Record.load(path), options | ({"model": model} if model else {}), pictures)


def _refuse(model: object) -> None:
    if model is not None:
        raise ValueError("A count file is read as a fringe; leave out the model.")


def replay_record(record: Record, options: dict[str, Any], pictures: bool = False) -> Replay:
    sidecar, rows, kind = record.sidecar, record.rows, quantity_named(record.sidecar.quantity)
    for name in options.keys() - kind.all_options().keys():
        raise ValueError(f"A {kind.name} record takes no {name}; leave it out.")
    parameters = kind.restored(sidecar.parameters, options) | {"max_detections": ""}
    try:
        job = kind(parameters, sidecar.traits)
        none = job.controller.analysis.rounds
        rounds = job.rounds(rows) if len(rows) else none
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"The parameters or columns of {record.path} are damaged ({error}); restore them."
        ) from None
    first_stop, picture = _walk(job.new_controller, job.controller, rounds, pictures)
    picture = picture and job.picture(picture, job.controller.analysis)
    outcome = sidecar.outcome or {}
    result = job.result(
        moves=int(rows["moves"].sum()),
        bench_seconds=outcome.get("bench_seconds") or record.seconds or None,
        record=str(record.path),
        simulated=sidecar.simulated,
        truth=outcome.get("truth"),
        first_stop_row=first_stop,
        assumptions=("A torn last line was left out.",) * bool(record.torn_line),
    )
    # Some misfits are seen by the bench alone, such as a long time without any count.
    as_run = options.keys().isdisjoint(_TEST_OPTIONS)
    if result.status == "running" and outcome.get("status") == "misfit" and as_run:
        result = replace(result, status="misfit", message=outcome["message"])
    ending = (outcome["status"], outcome["message"]) if outcome else None
    return Replay(_out_of_rows(result), job.controller, picture, ending)


def _replay_table(
    table: pd.DataFrame, layout: Layout, notes: list[str], options: dict[str, Any], pictures: bool
) -> Replay:
    if "tolerance" not in options:
        raise ValueError("A count file needs a tolerance; give one such as --tolerance 0.05.")
    rounds, places = to_rounds(table, layout, notes)
    if rounds.outcomes == 1:
        notes.append("The source is taken to be steady: one that fades shifts this phase unseen.")

    limits = read_limits(options.get("spec", ""), lambda limit: read_angle("limit", limit))

    def new_controller() -> Controller:
        return Controller(
            Phase() if rounds.outcomes == 2 else PhaseScan(),
            read_angle("tolerance", options["tolerance"]),
            epsilon=read_quantity("epsilon", options.get("epsilon", 0.05), ""),
            rule=options.get("rule", "twin-peaks"),
            min_settings=PhaseQuantity.min_settings,
            spec=limits,
        )

    controller = new_controller()
    first_stop, picture = _walk(new_controller, controller, rounds, pictures)
    if first_stop and places.name:
        notes.append(f"Row {first_stop} of the data is {places.name} {places[first_stop - 1]}.")
    result = RunResult.of(
        controller.result(),
        quantity="phase",
        unit="rad",
        limits=limits,
        first_stop_row=first_stop,
        assumptions=tuple(notes),
        look=Look("Phase", Display.as_typed(options["tolerance"], "rad")),
    )
    return Replay(_out_of_rows(result), controller, picture)


def _out_of_rows(result: RunResult) -> RunResult:
    if result.status != "running":
        return result
    return replace(result, status="budget", message=f"The rows ran out. {result.message}")


def _walk(
    new_controller: Callable[[], Controller], controller: Controller, rounds: Rounds, pictures: bool
) -> tuple[int | None, Picture | None]:
    """Tell all rounds, and find the row (from 1) at which the test would first have stopped.

    Each of the first rows is tested. Later the test is made less often the further the evidence
    is from the threshold, and the crossing is then found by bisection.
    """
    painter, told, first_stop = Painter(), 0, None

    def stops_at(row: int) -> bool:
        trial = new_controller()
        trial.tell_all(rounds[:row])
        return _stops(trial)

    stride = 1
    while told < len(rounds):
        before, told = told, min(told + stride, len(rounds))
        controller.tell_all(rounds[before:told])
        if first_stop is None and _stops(controller):
            first_stop = before + 1 + bisect_left(range(before + 1, told), True, key=stops_at)
        if pictures:
            painter.watch(controller.analysis)
        elif first_stop:
            controller.tell_all(rounds[told:])
            break
        if told >= _EVERY_ROW_UP_TO:
            assessment = controller.analysis.assessment
            gap = abs(1 - assessment.log_evidence / assessment.log_threshold)
            closest = 1 if told < 1000 else told / 50
            stride = int(max(told * min((gap - 0.1) / 2, 0.25), closest))
    drawable = pictures and controller.analysis.history.detections
    return first_stop, painter.picture(controller.analysis) if drawable else None


def _stops(controller: Controller) -> bool:
    return controller.done and controller.result().status != "misfit"
