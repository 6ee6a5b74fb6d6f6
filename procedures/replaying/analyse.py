"""Telling saved rounds to a controller again."""

import os
import re
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from labseq.controller import Controller
from labseq.models import Curve
from labseq.procedures.options import as_text
from labseq.procedures.pictures import Painter, Picture
from labseq.procedures.quantities import quantity_named
from labseq.procedures.quantities.own_curve import curve_named
from labseq.procedures.records import Record, is_record
from labseq.procedures.replaying.asking import read_or_ask
from labseq.procedures.replaying.bases import IN_BASES, angled, lettered, read_bases
from labseq.procedures.replaying.columns import Columns
from labseq.procedures.replaying.fringes import Fringe
from labseq.procedures.replaying.layout import Doubt, Layout, Reading
from labseq.procedures.replaying.shapes import SHAPES
from labseq.procedures.replaying.sweeps import read_sweep
from labseq.procedures.replaying.table import read_table
from labseq.procedures.report import RunResult
from labseq.result import Status
from labseq.rounds import Rounds
from labseq.rules import Assessment
from labseq.validation import unknown_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EVERY_ROW_UP_TO = 100
_TEST_OPTIONS = ("tolerance", "epsilon", "rule", "spec")


@dataclass(frozen=True)
class Replay:
    """What saved rounds give when they are told again."""

    result: RunResult
    controller: Controller  # told every row
    picture: Picture | None
    ending: tuple[Status, str] | None = None  # as a record states it

    def plot(self, path: str | Path | None = None) -> "Figure":
        """Draw it, and save that if given a path. The replay needs `pictures=True`."""
        from labseq.procedures.replaying.figure import draw_replay

        return draw_replay(self, Path(path) if path else None)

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
    One of the user's own curve needs that `model` again, and a count file may be fitted with one.
    What the file leaves open raises a `Question`.
    """
    given = zip(_TEST_OPTIONS, (tolerance, epsilon, rule, spec and as_text(spec)), strict=True)
    options = {name: value for name, value in given if value is not None}
    columns = Layout(**layout)
    if isinstance(source, pd.DataFrame):
        return _replay_table(source, columns, [], options, model, pictures)
    path, notes = Path(source), list[str]()
    if not is_record(path):
        table = read_table(path, columns.transpose, notes, columns.sheet)
        return _replay_table(table, columns, notes, options, model, pictures)
    if columns != Layout():
        raise ValueError(
            f"{path} is a record, which knows its own columns; leave those options out."
        )
    return replay_record(Record.load(path), options | ({"model": model} if model else {}), pictures)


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
    table: pd.DataFrame,
    layout: Layout,
    notes: list[str],
    options: dict[str, Any],
    model: Curve | str | None,
    pictures: bool,
) -> Replay:
    own = None if model is None else curve_named(model)
    opened: list[Columns] = []

    def read(more: dict[str, Any]) -> Reading:
        tolerance = {name: more.pop(name) for name in more.keys() & {"tolerance"}}
        opened[:] = [Columns(table, replace(layout, **more), [*notes])]
        return _reading(opened[0], options | tolerance, own)

    reading, columns = read_or_ask(read, table), opened[0]
    # All rows at once, so that no early and wrong fit can lead the last one astray.
    controller, walker = reading.new_controller(), reading.new_controller()
    controller.tell_all(reading.rounds)
    result, first_stop, picture = reading.result(controller), None, None
    if pictures or result.status != "budget":
        first_stop, picture = _walk(
            reading.new_controller, walker, reading.rounds, pictures, controller
        )
    if reading.places is None or result.status in ("budget", "misfit"):
        first_stop = None
    elif first_stop and (unit := reading.places.name):
        columns.notes.append(
            f"Row {first_stop} of the data is {unit} {reading.places[first_stop - 1]}."
        )
    if result.derived and columns.counting_s:
        result = replace(result, derived=result.derived | {"counting_seconds": columns.counting_s})
    result = replace(result, first_stop_row=first_stop, assumptions=tuple(columns.notes))
    picture = picture and reading.picture(picture, controller.analysis)
    return Replay(_out_of_rows(result), controller, picture)


def _reading(columns: Columns, options: dict[str, Any], own: Curve | None) -> Reading:
    layout = columns.layout
    name = "curve" if own else layout.quantity or _likely_quantity(columns)
    if name not in (known := ("phase", *SHAPES, *IN_BASES)) and not own:
        raise unknown_name("quantity for a count file", name, known)
    if "tolerance" not in options:
        usual = str(quantity_named(name).defaults.get("tolerance", 0.05))
        raise Doubt(
            f"A count file needs a tolerance; give one such as --tolerance {usual}.",
            [{"tolerance": usual}],
        )
    if name == "phase":
        return Fringe(columns, options).reading()
    return read_bases(columns, options) if name in IN_BASES else read_sweep(columns, options, own)


def _likely_quantity(columns: Columns) -> str:
    """A fringe, unless the table clearly looks like something else."""
    layout, header, likely = columns.layout, columns.header, []
    if layout.axis is not None or layout.setting is not None or not header.numeric:
        return "phase"
    first, words = header.names[header.numeric[0]].text, " ".join(n.words for n in header.names)
    if lettered(columns) and not header.suggested("setting"):
        likely = ["fidelity", "state"]
    elif len(angled(columns)) == 2 and not layout.where and len(columns.rows.table) % 16 == 0:
        likely = ["chsh"]
    elif not header.suggested("setting") and re.search(r"[(\[_/ ][kMG]?Hz\b|freq", first, re.I):
        likely = ["resonance"]
    elif not header.suggested("setting") and re.search(r"[(\[_/ ][pnuµμm]?s\b", first):
        likely = ["g2"] if "g2" in words else ["rabi", "t2", "t1", "t2-star"]
    if not likely:
        return "phase"
    raise Doubt(
        "This does not look like a fringe; say what was measured, with --quantity.",
        [{"quantity": name} for name in likely],
    )


def _out_of_rows(result: RunResult) -> RunResult:
    if result.status != "running":
        return result
    return replace(result, status="budget", message=f"The rows ran out. {result.message}")


def _walk(
    new_controller: Callable[[], Controller],
    controller: Controller,
    rounds: Rounds,
    pictures: bool,
    final: Controller | None = None,
) -> tuple[int | None, Picture | None]:
    """Tell all rounds, and find the row (from 1) at which the test would first have stopped.

    Each of the first rows is tested. Later the test is made less often the further the evidence
    is from the threshold, and the crossing is then found by bisection. The picture ends as
    `final` does, if one is given.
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
            assessment = _at_best(controller)
            gap = abs(1 - assessment.log_evidence / assessment.log_threshold)
            closest = 1 if told < 1000 else told / 50
            stride = int(max(told * min((gap - 0.1) / 2, 0.25), closest))
    drawable = pictures and controller.analysis.history.detections
    return first_stop, painter.picture((final or controller).analysis) if drawable else None


def _at_best(controller: Controller) -> Assessment:
    """The fit check reads every row and can only lower the evidence, so it waits until needed."""
    goal, analysis = controller.goal, controller.analysis
    unchecked = goal.rule.assess(analysis.unscaled, goal.tolerance, goal.epsilon)
    return analysis.assessment if unchecked.met else unchecked


def _stops(controller: Controller) -> bool:
    if not (controller.goal.specification or _at_best(controller).met):
        return False
    return controller.done and controller.result().status != "misfit"
