"""One blocking call that runs a procedure, or resumes a record, and returns the result."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pymeasure.experiment import Results, Worker

from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.locks import holding
from labseq.procedures.certify import PROCEDURES, CertifyProcedure
from labseq.procedures.parameters import as_text, parse_keys
from labseq.procedures.recording import new_record_path
from labseq.procedures.records import Record
from labseq.procedures.replaying import replay
from labseq.procedures.report import RunResult
from labseq.procedures.setup import Interrupted

_STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]


def run(procedure: CertifyProcedure, directory: str | Path = "runs") -> RunResult:
    """Run `procedure` in this thread, and leave its record in `directory`.

    Bad input raises ValueError before anything moves or is written. A failed run raises its
    InstrumentError or OSError, and Ctrl-C its KeyboardInterrupt, each only once the bench is safe
    and the record complete; `procedure.result` then says how far the run got.
    """
    if procedure.result is not None:
        raise ValueError("This procedure has already run; make a new one for each run.")
    setup = procedure.prepare()
    if procedure.resumes:
        path = procedure.resumes.path
        if procedure.resumes.sidecar.outcome and procedure.is_done:
            procedure.result = replay(path).result  # nothing to add, so nothing is rewritten
            return procedure.result
    else:
        if Path(directory).exists() and not Path(directory).is_dir():
            raise ValueError(f"{directory} is a file; give a folder for the records.")
        sample = procedure.parameter_values()["sample"]
        path = new_record_path(Path(directory), procedure.quantity, sample, setup.simulated)
    with holding([f"record {path.resolve()}"]):
        if procedure.resumes:
            _drop_torn_line(procedure.resumes)
        worker = Worker(Results(procedure, str(path)))
        with stopping_on_signals(worker.stop):
            try:
                worker.run()
            except OSError as error:  # PyMeasure closing a file on a full disk
                procedure.error = procedure.error or error
    if procedure.error:
        raise procedure.error
    if procedure.result is None:
        raise InstrumentError(f"The run left no result; see the log, and the record {path}.")
    return procedure.result


def resume(record: str | Path, **changes: Any) -> RunResult:
    """Carry on a run in its own record. `changes` are parameters, such as a new `max_seconds`."""
    return run(resuming(record, **changes))


def resuming(path: str | Path, **changes: Any) -> CertifyProcedure:
    """The procedure that carries on a record, once sure that the bench is still the same."""
    record = Record.load(path)
    sidecar = record.sidecar
    # Mock settings add to the earlier ones, so that the simulated table stays the same one.
    keys = [parse_keys(as_text(each.get("mock"))) for each in (sidecar.parameters, changes)]
    parameters: dict[str, Any] = sidecar.parameters | changes | {"mock": keys[0] | keys[1]}
    procedure = PROCEDURES[sidecar.quantity](**parameters)
    procedure.resumes = record
    setup = procedure.prepare()
    changed = _differences(sidecar.calibration, setup.calibration)
    if changed or setup.simulated != sidecar.simulated:
        raise ValueError(
            f"The bench {setup.name} has changed since this record was made "
            f"({', '.join(changed) or 'its [mock] table'}), so its counts would not fit the "
            "earlier ones; restore the bench file, which the record's .json "
            "holds, or start a new run."
        )
    return procedure


def _differences(old: object, new: object, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old.keys() | new.keys())
        return [d for k in keys for d in _differences(old.get(k), new.get(k), f"{name}.{k}")]
    return [] if old == new else [name.lstrip(".")]


def _drop_torn_line(record: Record) -> None:
    current = Record.load(record.path)
    if len(current.rows) != len(record.rows):
        raise ValueError(f"{record.path} has grown since it was read; resume it again.")
    os.truncate(record.path, record.path.stat().st_size - len(current.torn_line))


@contextmanager
def stopping_on_signals(stop: Callable[[], None] = lambda: None) -> Iterator[Callable[[], bool]]:
    """Turn Ctrl-C and its kin into a request to stop, and raise them only afterwards, so that
    neither a first nor a second can land in the middle of a row or of a safe-off.

    Yields `should_stop`.
    """
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        received.append(number)
        stop()

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [n for n in _STOP_SIGNALS if signal.getsignal(n) not in (signal.SIG_IGN, None)]
    previous = {number: signal.signal(number, note) for number in numbers if in_main_thread}
    try:
        with suppress(Interrupted):
            yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if received:
        raise KeyboardInterrupt
