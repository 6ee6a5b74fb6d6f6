"""The PyMeasure procedure, and its subclass for each quantity.

Records name those classes as attributes of this module.
"""

import functools
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pymeasure.experiment import Metadata, Procedure

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.own.person import Ask
from labseq.drivers.quantities import read_quantity
from labseq.procedures.columns import Row
from labseq.procedures.loop import Loop
from labseq.procedures.options import COMMON, parse_keys
from labseq.procedures.parameters import parameter_of
from labseq.procedures.pictures import Painter, Picture
from labseq.procedures.quantities import Quantity, quantities, quantity_named
from labseq.procedures.recording import Recording
from labseq.procedures.records import Record, Segment, Sidecar
from labseq.procedures.report import RunResult
from labseq.procedures.setup import (
    IN_PYTHON,
    Connection,
    Interrupted,
    Setup,
    harmless,
    shipped_benches,
)
from labseq.result import Status
from labseq.rounds import Request
from labseq.validation import between, unknown_name, whole

log = logging.getLogger(__name__)

_PROGRESS_INTERVAL_S = 0.1

Connect = Callable[[Setup, Callable[[], bool]], AbstractContextManager[Connection]]


@dataclass(frozen=True)
class Progress:
    """A snapshot of a run, which any thread may read."""

    result: RunResult
    seconds_left: float | None = None
    picture: Picture | None = None

    @property
    def fraction(self) -> float:
        """Of the evidence needed, unless a verdict came first."""
        if self.result.status == "decided":
            return 1.0
        return min(max(self.result.log_evidence / self.result.log_threshold, 0.0), 1.0)


class CertifyProcedure(Procedure):
    """Measure until the controller is done or the time is up.

    Afterwards `result` describes the run however it ended, and `error` holds what ended it, if
    anything did. `between_rounds(procedure)` is called between rounds, to refocus, say.
    `ask(prompt)` returns a person's answer for what is done by hand, in place of the terminal.
    """

    quantity: ClassVar[str]
    DATA_COLUMNS = Quantity.columns

    source = Metadata("Source", default="unknown")

    def __init__(
        self,
        *,
        between_rounds: Callable[["CertifyProcedure"], object] | None = None,
        ask: Ask | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__()
        known = self.parameter_objects()
        for name in parameters.keys() - known.keys():
            raise unknown_name("parameter", name, known)
        # A parameter is text, so what only a program can give is kept beside it.
        self._objects = {n: v for n, v in parameters.items() if self._is_object(n, v)}
        self.set_parameters(parameters | dict.fromkeys(self._objects, IN_PYTHON))
        self.between_rounds, self.ask = between_rounds, ask
        self.on_progress: Callable[[Progress], object] | None = None
        self.connect: Connect = lambda setup, should_stop: setup.connect(should_stop)
        self.wants_pictures = False
        self.resumes: Record | None = None
        self.opening: Sequence[Request] = ()
        self.loop: Loop | None = None
        self.progress: Progress | None = None
        self.result: RunResult | None = None
        self.error: BaseException | None = None
        self.connection: Connection | None = None
        self._prepared_for: object = None
        self._job: Quantity | None = None
        self._recording: Recording | None = None
        self._cleanup = ExitStack()
        self._resting_until = 0.0

    def _is_object(self, name: str, value: object) -> bool:
        if name == "bench":
            return isinstance(value, Mapping)
        own = quantity_named(self.quantity).options if hasattr(self, "quantity") else {}
        return name in own and own[name].is_code and not isinstance(value, str)

    def prepare(self) -> Setup:
        """Check every parameter and the bench file, touching no instrument and making no file.

        The work is done once, unless a parameter changes.
        """
        wanted = self.parameter_values(), id(self.resumes), self.ask
        if wanted != self._prepared_for:
            self._prepare(self.parameter_values())
            self._prepared_for = wanted
        return self._setup

    def _prepare(self, values: dict[str, Any]) -> None:
        drawn = int(np.random.default_rng().integers(2**31))
        values["seed"] = whole("seed", drawn if values["seed"] == "" else values["seed"], 0)
        self._max_seconds = between(
            "time budget", read_quantity("time budget", values["max_seconds"], "s"), 0, math.inf
        )
        earlier = self.resumes
        self._earlier_s = earlier.seconds if earlier else 0.0
        self._moves = int(earlier.rows["moves"].sum()) if earlier else 0
        # A resumed mock must not count the first sitting's noise all over again.
        seed = values["seed"] + (2**31 * len(earlier.sidecar.segments) if earlier else 0)
        objects = {name: each for name, each in self._objects.items() if values[name] == IN_PYTHON}
        is_shipped = values["bench"] in shipped_benches()
        self._setup = setup = Setup(
            objects.pop("bench", values["bench"]),
            mock=parse_keys(values["mock"]),
            seed=seed,
            fast=values["fast"],
            # A shipped bench may have changed with labseq, and the simulated table must not.
            text=harmless(earlier.sidecar.bench_file) if earlier and is_shipped else None,
            elapsed_s=self._earlier_s,
            ask=self.ask,
        )
        setup.file.axis.require_calibrated()
        setup.load_functions()
        if not is_shipped and values["bench"] != IN_PYTHON:
            values["bench"] = str(Path(values["bench"]).expanduser().resolve())
        traits = earlier.sidecar.traits if earlier else setup.traits
        job = quantity_named(self.quantity)(values | objects | {"seed": seed}, traits)
        job.check_bench()
        controller = (job.told(earlier.rows) if earlier else job).controller
        if earlier and controller.result().status == "budget":
            raise ValueError(
                f"The budget of {controller.max_detections:,} detections is already spent; "
                "give a larger one with --max-detections, which counts the earlier ones too."
            )
        self._values, self._job = values, job

    @property
    def job(self) -> Quantity:
        self.prepare()
        assert self._job is not None
        return self._job

    @property
    def prepared_values(self) -> dict[str, Any]:
        """The parameters as a record keeps them, with the seed drawn and the bench's whole path."""
        self.prepare()
        return dict(self._values)

    @property
    def own_code(self) -> dict[str, Any]:
        """The parameters that hold the user's code, as given to a prepared run."""
        job = self._job
        return {n: job.parameters[n] for n, o in job.options.items() if o.is_code} if job else {}

    @property
    def is_done(self) -> bool:
        """Whether the rounds so far already end the run."""
        return self._job is not None and self._job.controller.done

    def make_way(self, seconds: float) -> None:
        """Let a window draw. A run in simulated time never waits, and would starve it."""
        if self.fast:
            self._resting_until = time.monotonic() + seconds

    def startup(self) -> None:
        self._ending: tuple[Status, str] = "aborted", "The run was stopped before it was done."
        self._painter = Painter()
        with self._noting_errors():
            setup = self.prepare()
            self.source = "SIMULATED by a mock bench" if setup.simulated else "instruments"
            self._recording = self._open_recording()
            self.connection = self._cleanup.enter_context(self.connect(setup, self.should_stop))
            if self._recording:
                self._recording.note_instruments(self.connection.bench.identities)

    def execute(self) -> None:
        job, connection = self._job, self.connection
        if job is None or connection is None:
            return
        with self._noting_errors():
            self.loop = loop = Loop(
                job, connection.bench, self._max_seconds, self._earlier_s, self.opening
            )
            next_progress = 0.0
            for number, row in enumerate(loop):
                if number == 0:
                    self._begin_rows(row)
                self._moves += int(row["moves"])
                self.emit("results", row)
                if self._recording:
                    self._recording.confirm_row(sync=not self.fast)
                if self.wants_pictures:
                    self._painter.watch(job.controller.quick_analysis)
                if (began := time.monotonic()) >= next_progress:
                    self._publish(self._result(job), loop.seconds_left)
                    # On a very long run, a snapshot must not take the time meant for counting.
                    now = time.monotonic()
                    next_progress = now + max(_PROGRESS_INTERVAL_S, 10 * (now - began))
                if job.controller.done:
                    break
                if self.should_stop():
                    return
                if (rest_s := self._resting_until - time.monotonic()) > 0:
                    time.sleep(rest_s)
                if self.between_rounds:
                    self.between_rounds(self)
            final = job.controller.result()
            self._ending = loop.ending or (final.status, final.message)

    def shutdown(self) -> None:
        """Never raises: PyMeasure would leave the run marked as running for good."""
        if self.result is not None:
            return
        facts, was_sound = self._bench_facts(), self.error is None
        for step in (self._cleanup.close, lambda: self._conclude(facts)):
            try:
                step()
            except Exception as error:
                self._fail(error)
                if self.result:
                    self.result = replace(self.result, status="failed", message=self._ending[1])
                    self.progress = Progress(self.result)
        if was_sound and self.error:  # the worker knows nothing of this failure
            log.error("%s", self.error)
            self.status = Procedure.FAILED
            self.emit("status", self.status)

    def metadata_objects(self) -> dict[str, Metadata]:
        # PyMeasure would add a second block to a record that is resumed.
        return {} if getattr(self, "resumes", None) else dict(super().metadata_objects())

    @contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except Interrupted:
            pass
        except (KeyboardInterrupt, SystemExit) as interruption:
            self.error = interruption
            raise
        except Exception as error:
            self._fail(error)
            # At once: a window freezes from the moment that it hears of a failure until the end.
            self.shutdown()
            raise

    def _fail(self, error: Exception) -> None:
        expected = isinstance(error, InstrumentError | ValueError | OSError)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        message = " ".join([message, *getattr(error, "__notes__", [])])
        self._ending = "failed", f"{self._ending[1]} Also: {message}" if self.error else message
        self.error = self.error or error

    def _begin_rows(self, first: Row) -> None:
        if self._recording is None:
            return
        if self.resumes and len(self.resumes.rows):
            columns = list(self.resumes.rows)
        else:
            columns = list(dict.fromkeys([*self.DATA_COLUMNS, *first]))
            self._recording.name_columns(columns)
        self.DATA_COLUMNS = self._results.formatter.columns = columns
        self._recording.expect_rows()

    def _open_recording(self) -> Recording | None:
        # No worker tells a procedure its file, but each lends it its own `emit`.
        self._results: Any = getattr(getattr(self.emit, "__self__", None), "results", None)
        if self._results is None or self._job is None:
            return None
        setup, earlier = self._setup, self.resumes
        segments = [Segment(1, self._values)]
        if earlier:
            torn_line = earlier.torn_line.decode("ascii", errors="replace")
            resumed = Segment(len(earlier.rows) + 1, self._values, torn_line=torn_line)
            segments = [*earlier.sidecar.segments, resumed]
        sidecar = Sidecar(
            quantity=self.quantity,
            parameters=self._values,
            simulated=setup.simulated,
            bench_file=earlier.sidecar.bench_file if earlier else setup.text,
            calibration=setup.calibration,
            traits=self._job.traits,
            segments=segments,
        )
        return Recording(Path(self._results.data_filename).resolve(), sidecar)

    def _bench_facts(self) -> dict[str, Any]:
        mock = self.connection.mock if self.connection else None
        truth = self._job.truth(mock.truth()) if mock and self._job else None
        return {
            "bench_seconds": self.loop.elapsed_s if self.loop else None,
            "truth": None if truth is None else float(truth),
        }

    def _result(self, job: Quantity, **facts: Any) -> RunResult:
        return job.result(
            moves=self._moves,
            record=str(self._recording.path) if self._recording else None,
            simulated=self._setup.simulated,
            **self._bench_facts() | facts,
        )

    def _conclude(self, facts: dict[str, Any]) -> None:
        if self._job is None:
            return
        status, message = self._ending
        self.result = self._result(self._job, status=status, message=message, **facts)
        if self.result.verdict and status not in ("certified", "decided"):
            self.result = replace(self.result, verdict="undecided")
        if self._recording:
            self._recording.note_outcome(self.result)
        self._publish(self.result, None)

    def _publish(self, result: RunResult, seconds_left: float | None) -> None:
        assert self._job is not None
        controller, picture = self._job.controller, None
        if self.wants_pictures and result.detections:
            picture = self._painter.picture(controller.analysis)
            if result.status == "running" and picture.fringe:
                picture = replace(picture, next_setting=controller.ask().setting % math.tau)
            picture = self._job.picture(picture, controller.analysis)
        self.progress = Progress(result, seconds_left, picture)
        self.emit("progress", 100 * self.progress.fraction)
        if self.on_progress:
            self.on_progress(self.progress)


for _name, _option in COMMON.items():
    setattr(CertifyProcedure, _name, parameter_of(_option))


def procedure_for(quantity: str) -> type[CertifyProcedure]:
    """The procedure of a quantity, with a parameter for each of its options."""
    return _procedure_of(quantity_named(quantity))


@functools.cache
def _procedure_of(kind: type[Quantity]) -> type[CertifyProcedure]:
    parameters = {name: parameter_of(option) for name, option in kind.all_options().items()}
    facts = {"quantity": kind.name, "DATA_COLUMNS": kind.columns, "__module__": __name__}
    facts["__doc__"] = kind.description()
    return type(_class_name(kind.name), (CertifyProcedure,), parameters | facts)


def _class_name(quantity: str) -> str:
    return "".join(filter(str.isalnum, quantity.title())) + "Procedure"


def __getattr__(name: str) -> Any:
    for quantity in quantities() if name.endswith("Procedure") else ():
        if _class_name(quantity) == name:
            return procedure_for(quantity)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
