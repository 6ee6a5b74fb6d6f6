"""The PyMeasure procedures. Records name these classes, so they keep this import path."""

import logging
import math
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from pymeasure.experiment import BooleanParameter, Metadata, Procedure

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.quantities import read_quantity
from labseq.procedures.jobs import JOBS, Job
from labseq.procedures.loop import Loop
from labseq.procedures.parameters import Number, Text, parse_keys
from labseq.procedures.pictures import Painter, Picture
from labseq.procedures.recording import Recording
from labseq.procedures.records import COLUMNS, Record, Segment, Sidecar
from labseq.procedures.report import Quantity, RunResult
from labseq.procedures.setup import Connection, Interrupted, Setup, shipped_benches
from labseq.result import Status
from labseq.validation import between, unknown_name, whole

log = logging.getLogger(__name__)

_PROGRESS_INTERVAL_S = 0.1


@dataclass(frozen=True)
class Progress:
    """A snapshot of a run, which any thread may read."""

    result: RunResult
    seconds_left: float | None = None
    picture: Picture | None = None

    @property
    def fraction(self) -> float:
        """Of the evidence needed."""
        return min(max(self.result.log_evidence / self.result.log_threshold, 0.0), 1.0)


class CertifyProcedure(Procedure):
    """Measure until the controller is done or the time is up.

    Afterwards `result` describes the run however it ended, and `error` holds what ended it, if
    anything did. `between_rounds(procedure)` is called between rounds, to refocus, say.
    """

    quantity: ClassVar[Quantity]
    DATA_COLUMNS = COLUMNS

    bench = Text("Bench", "mock-waveplate", "A bench file, or the name of a shipped bench")
    tolerance = Number("Tolerance", 0.02, "Half-width to certify: 0.02, 1 deg, 20 mrad, 5 kHz")
    sample = Text("Sample", "", "A name for the record")
    notes = Text("Notes", "", "Kept in the record as typed")
    spec = Text("Specification", "", "LOW:HIGH for a pass or fail verdict; either may be left out")
    max_seconds = Number("Time budget", 3600, "Longest run: 600, 10 min, 8 h")
    max_detections = Number("Detection budget", "", "Most detections; empty for no limit")
    epsilon = Number("Epsilon", 0.05, "Sets the evidence threshold; smaller is stricter")
    rule = Text("Rule", "twin-peaks", "When to stop: twin-peaks, guaranteed, complement, variance")
    policy = Text("Policy", "auto", "How to choose settings: auto, greedy, random, povm4, povm8")
    imbalance = Number("Known imbalance", "", "Plus port's efficiency over the minus; empty to fit")
    seed = Number("Seed", "", "Repeats a simulated run; empty for a fresh one")
    mock = Text("Mock settings", "", "On a mock bench: phase=1.2 visibility=0.8")
    fast = BooleanParameter("Simulate time", default=False, description="On a mock bench: no waits")
    source = Metadata("Source", default="unknown")

    def __init__(
        self,
        *,
        between_rounds: Callable[["CertifyProcedure"], object] | None = None,
        **parameters: Any,
    ) -> None:
        super().__init__()
        known = self.parameter_objects()
        for name in parameters.keys() - known.keys():
            raise unknown_name("parameter", name, known)
        self.set_parameters(parameters)
        self.between_rounds = between_rounds
        self.on_progress: Callable[[Progress], object] | None = None
        self.wants_pictures = False
        self.resumes: Record | None = None
        self.progress: Progress | None = None
        self.result: RunResult | None = None
        self.error: BaseException | None = None
        self.connection: Connection | None = None
        self._job: Job | None = None
        self._loop: Loop | None = None
        self._recording: Recording | None = None
        self._cleanup = ExitStack()
        self._resting_until = 0.0

    def prepare(self) -> Setup:
        """Check every parameter and the bench file, touching no instrument and making no file."""
        self._values = values = self.parameter_values()
        drawn = secrets.randbelow(2**31)
        values["seed"] = whole("seed", drawn if values["seed"] == "" else values["seed"], 0)
        self._max_seconds = between(
            "time budget", read_quantity("time budget", values["max_seconds"], "s"), 0, math.inf
        )
        earlier = self.resumes
        self._earlier_s = (
            float(earlier.rows["time (s)"].max()) if earlier and len(earlier.rows) else 0.0
        )
        self._moves = int(earlier.rows["moves"].sum()) if earlier else 0
        # A resumed mock must not count the first sitting's noise all over again.
        seed = values["seed"] + (2**31 * len(earlier.sidecar.segments) if earlier else 0)
        self._setup = Setup(
            values["bench"],
            mock=parse_keys(values["mock"]),
            seed=seed,
            fast=values["fast"],
            elapsed_s=self._earlier_s,
        )
        self._setup.file.axis.require_calibrated()
        if values["bench"] not in shipped_benches():
            values["bench"] = str(Path(values["bench"]).resolve())
        self._job = job = JOBS[self.quantity]({**values, "seed": seed}, self._setup.traits)
        if earlier:
            job.controller.tell_all(job.rounds(earlier.rows))
            if job.controller.result().status == "budget":
                raise ValueError(
                    f"The budget of {job.controller.max_detections:,} detections is already spent; "
                    "give a larger one with --max-detections, which counts the earlier ones too."
                )
        return self._setup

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
            self.connection = self._cleanup.enter_context(setup.connect(self.should_stop))
            if self._recording:
                self._recording.note_instruments(self.connection.bench.identities)

    def execute(self) -> None:
        job, connection = self._job, self.connection
        if job is None or connection is None:
            return
        with self._noting_errors():
            self._loop = loop = Loop(job, connection.bench, self._max_seconds, self._earlier_s)
            if self._recording:
                self._recording.expect_rows()
            next_progress = 0.0
            for row in loop:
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

    def _open_recording(self) -> Recording | None:
        # No worker tells a procedure its file, but each lends it its own `emit`.
        results = getattr(getattr(self.emit, "__self__", None), "results", None)
        if results is None:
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
            traits=setup.traits,
            segments=segments,
        )
        return Recording(Path(results.data_filename).resolve(), sidecar)

    def _bench_facts(self) -> dict[str, Any]:
        mock = self.connection.mock if self.connection else None
        return {
            "bench_seconds": self._loop.elapsed_s if self._loop else None,
            "truth": float(mock.truth()[self.quantity]) if mock else None,
        }

    def _result(self, job: Job, **facts: Any) -> RunResult:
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
        self.progress = Progress(result, seconds_left, picture)
        self.emit("progress", 100 * self.progress.fraction)
        if self.on_progress:
            self.on_progress(self.progress)


class PhaseProcedure(CertifyProcedure):
    """Certify the phase of the state on the bench."""

    quantity = "phase"
    visibility = Number("Known visibility", "", "The fringe's visibility; empty to fit it")


class PurityProcedure(CertifyProcedure):
    """Certify the length r of the state's Bloch vector."""

    quantity = "purity"
    direction = Text(
        "Direction", "", "The Bloch vector's AZIMUTH or AZIMUTH:POLAR; empty to find it"
    )
    prior = Text("Prior", "flat", "flat, hilbert-schmidt or bures")


PROCEDURES: dict[str, type[CertifyProcedure]] = {"phase": PhaseProcedure, "purity": PurityProcedure}
