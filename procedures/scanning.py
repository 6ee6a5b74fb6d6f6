"""Running a series: a certificate for each value of a knob, or one after another for a time."""

import json
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from labseq.drivers.interfaces import check_limits
from labseq.drivers.quantities import read_quantity
from labseq.drivers.stopping import stopping_on_signals
from labseq.files import write_whole
from labseq.procedures.certify import CertifyProcedure, procedure_for
from labseq.procedures.options import as_text, parse_keys
from labseq.procedures.quantities import quantity_named
from labseq.procedures.quantities.base import read_in
from labseq.procedures.records import Record
from labseq.procedures.replaying.analyse import replay_record
from labseq.procedures.runner import refuse_code, run
from labseq.procedures.series import Point, Series
from labseq.procedures.setup import Connection, Setup
from labseq.rounds import Request
from labseq.validation import between, whole

PLAN_FILE, TABLE_FILE = "series.json", "series.csv"
MOST_POINTS = 10_000
_NEAR_TOLERANCES = 5
OnPoint = Callable[[Series], object]


@dataclass
class _Plan:
    """What a series is to do, and how far it got."""

    quantity: str
    parameters: dict[str, Any]
    over: str
    unit: str
    values: list[float] | None  # None for a track
    seconds: float = math.inf
    done: list[tuple[float, str]] = field(default_factory=list)  # each point's place and record
    spent_s: float = 0.0
    started_s: float = field(default_factory=time.time)
    format: int = 1


def scan(
    quantity: str,
    over: str,
    *,
    directory: str | Path = "runs",
    on_point: OnPoint | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    **options: Any,
) -> Series:
    """Certify a quantity at each value of a knob. `over` is "KNOB=FROM:TO:POINTS"."""
    name, _, text = (part.strip() for part in over.partition("="))
    if text.count(":") != 2:
        raise ValueError(f"Cannot scan over {over!r}; write KNOB=FROM:TO:POINTS.")
    first = procedure_for(quantity)(**options)
    knob, (*ends, count) = first.prepare().traits.knob(name), text.split(":")
    size = whole("number of points", read_quantity("number of points", count, ""), 2)
    if size > MOST_POINTS:
        raise ValueError(f"A scan takes {MOST_POINTS:,} points at most; give fewer.")
    start, stop = (read_in(name, end, knob.unit) for end in ends)
    for end in (start, stop):
        check_limits(knob, end)
    values = np.linspace(start, stop, size).tolist()
    plan = _Plan(quantity, first.prepared_values, name, knob.unit, values, 0.0)
    return _Sitting(plan, options, on_point, should_stop).begun_in(Path(directory), "scan")


def track(
    quantity: str,
    duration: str | float,
    *,
    directory: str | Path = "runs",
    on_point: OnPoint | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    **options: Any,
) -> Series:
    """Certify a quantity again and again. The run under way when the time is up is finished."""
    seconds = between("duration", read_quantity("duration", duration, "s"), 0, math.inf)
    plan = _Plan(
        quantity, procedure_for(quantity)(**options).prepared_values, "time", "s", None, seconds
    )
    return _Sitting(plan, options, on_point, should_stop).begun_in(Path(directory), "track")


def resume_series(
    folder: str | Path,
    on_point: OnPoint | None = None,
    should_stop: Callable[[], bool] = lambda: False,
    **changes: Any,
) -> Series:
    """Carry on after the last point that ended. One that was cut short is taken afresh."""
    folder = Path(folder)
    try:
        plan = _Plan(**json.loads((folder / PLAN_FILE).read_text("utf-8")))
        names = [Path(name).name for _, name in plan.done]
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"{folder} holds no series ({error}); give a series' folder.") from None
    options = quantity_named(plan.quantity).restored(plan.parameters, changes)
    if "bench" not in changes:
        refuse_code(str(options["bench"]))
    sitting = _Sitting(plan, options, on_point, should_stop)
    first = sitting.procedure(0)
    for (at, _), name in zip(plan.done, names, strict=True):
        replayed = replay_record(Record.load(folder / name), first.own_code)
        sitting.points.append(Point(at, replayed.as_recorded))
    return sitting.carried_on_in(folder, first)


class _Sitting:
    """The instruments stay open from point to point, and are left safe once, at the end."""

    def __init__(
        self,
        plan: _Plan,
        options: dict[str, Any],
        on_point: OnPoint | None,
        should_stop: Callable[[], bool],
    ) -> None:
        self.plan, self.options, self.on_point = plan, options, on_point
        self.points: list[Point] = []
        self._open = ExitStack()
        self._connection: Connection | None = None
        self._clock_s = 0.0
        self._values: list[float] = []  # as the model has them, since the last point that failed
        self._should_stop = self._run_should_stop = should_stop

    def procedure(self, number: int) -> CertifyProcedure:
        plan, held = self.plan, parse_keys(as_text(self.options.get("set")))
        if plan.values:
            held[plan.over] = f"{plan.values[number]!r} {plan.unit}".rstrip()
        seed = (int(plan.parameters["seed"]) + number) % 2**31
        own: dict[str, Any] = {"set": held, "seed": seed}
        procedure = procedure_for(plan.quantity)(**self.options | own)
        procedure.connect = self._connect
        procedure.prepare()
        return procedure

    def begun_in(self, directory: Path, kind: str) -> Series:
        first = self.procedure(0)  # which refuses a knob that the quantity steers
        stem = f"{time.strftime('%Y-%m-%d_%H%M%S')}_{self.plan.quantity}_{kind}"
        folder = directory / stem
        for number in range(2, MOST_POINTS):
            if not folder.exists():
                break
            folder = directory / f"{stem}_{number}"
        folder.mkdir(parents=True)
        return self.carried_on_in(folder, first)

    def carried_on_in(self, folder: Path, first: CertifyProcedure) -> Series:
        plan = self.plan
        space = first.job.model().space
        series = Series(
            plan.over, plan.unit, self.points, folder, space.span if space.circular else None
        )
        is_real = not first.prepare().simulated
        paused_s = time.time() - plan.started_s - plan.spent_s if is_real and plan.done else 0.0
        self._save(series)
        opening: list[Request] = []
        with stopping_on_signals() as is_told_to_end, self._open:
            while not (is_told_to_end() or self._should_stop() or self._is_complete):
                number = len(self.points)
                procedure = self.procedure(number) if number else first
                procedure.opening = opening
                result = run(procedure, folder)
                if result.status == "aborted":
                    break
                opening = self._opening_after(procedure)
                seconds = result.bench_seconds or 0.0
                at = plan.values[number] if plan.values else paused_s + plan.spent_s + seconds / 2
                plan.spent_s = self._spent_s(seconds)
                self.points.append(Point(at, result))
                plan.done.append((at, Path(result.record or "").name))
                self._save(series)
                if self.on_point:
                    self.on_point(series)
        return replace(series, is_complete=self._is_complete)

    def _opening_after(self, last: CertifyProcedure) -> list[Request]:
        """None unless the last points have shown where the next will lie."""
        controller = last.job.controller
        if not (last.loop and last.result and last.result.status == "certified"):
            self._values = []
            return []
        self._values = [*self._values[-2:], controller.analysis.value]
        space, near = controller.model.space, _NEAR_TOLERANCES * controller.tolerance
        steps = [float(space.offset(new, old)) for old, new in pairwise(self._values)]
        if steps and abs(steps[-1]) < near:
            return last.loop.opening_near(self._values[-1])
        if space.circular and len(steps) == 2 and abs(steps[1] - steps[0]) < near:
            return last.loop.opening_near(self._values[-1] + steps[1])
        return []

    @property
    def _is_complete(self) -> bool:
        if self.plan.values:
            return len(self.points) >= len(self.plan.values)
        return self.plan.spent_s >= self.plan.seconds or len(self.points) >= MOST_POINTS

    def _spent_s(self, seconds: float) -> float:
        """By the bench's clock, which also counts the time between points."""
        assert self._connection is not None
        now_s, last_s = self._connection.bench.clock.now_s(), self._clock_s
        self._clock_s = now_s
        return self.plan.spent_s + max(now_s - last_s, seconds)

    @contextmanager
    def _connect(self, setup: Setup, should_stop: Callable[[], bool]) -> Iterator[Connection]:
        self._run_should_stop = should_stop
        if self._connection is None:
            opening = setup.connect(lambda: self._should_stop() or self._run_should_stop())
            self._connection = self._open.enter_context(opening)
            self._clock_s = self._connection.bench.clock.now_s()
        elif self._connection.mock:
            self._connection.mock.physics.begin_run()
        yield self._connection

    def _save(self, series: Series) -> None:
        write_whole(series.folder / PLAN_FILE, json.dumps(asdict(self.plan), indent=1))
        write_whole(
            series.folder / TABLE_FILE, series.to_frame().to_csv(index=False, lineterminator="\n")
        )
