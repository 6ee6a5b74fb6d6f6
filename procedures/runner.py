"""One blocking call that runs a procedure, or resumes a record, and returns the result."""

import os
from pathlib import Path
from typing import Any

from pymeasure.experiment import Results, Worker

from labseq.drivers.bench_file import parse_bench
from labseq.drivers.interfaces import InstrumentError
from labseq.drivers.locks import holding
from labseq.drivers.stopping import stopping_on_signals
from labseq.procedures.certify import CertifyProcedure, procedure_for
from labseq.procedures.notebook import progress_bar
from labseq.procedures.options import as_text, parse_keys
from labseq.procedures.quantities import quantity_named
from labseq.procedures.recording import new_record_path
from labseq.procedures.records import Record
from labseq.procedures.replaying.analyse import replay_record
from labseq.procedures.report import RunResult
from labseq.procedures.setup import IN_PYTHON, Setup


def measure(quantity: str, *, directory: str | Path = "runs", **options: Any) -> RunResult:
    """Run a quantity. `options` are those of `labseq run`, as keywords."""
    directory = options.pop("out", directory)
    return run(procedure_for(quantity)(**options), directory)


def run(procedure: CertifyProcedure, directory: str | Path = "runs") -> RunResult:
    """Run `procedure` in this thread, and leave its record in `directory`.

    Bad input raises ValueError before anything moves or is written. A failed run raises its
    InstrumentError or OSError, and Ctrl-C its KeyboardInterrupt, each only once the bench is safe
    and the record complete; `procedure.result` then says how far the run got.
    """
    if procedure.result is not None:
        raise ValueError("This procedure has already run; make a new one for each run.")
    setup = procedure.prepare()
    procedure.on_progress = procedure.on_progress or progress_bar()
    if procedure.resumes:
        path = procedure.resumes.path
        if procedure.resumes.sidecar.outcome and procedure.is_done:
            # Nothing is to be added, so nothing is rewritten.
            procedure.result = replay_record(procedure.resumes, procedure.own_code).result
            return procedure.result
    else:
        if Path(directory).exists() and not Path(directory).is_dir():
            raise ValueError(f"{directory} is a file; give a folder for the records.")
        sample = procedure.parameter_values()["sample"]
        path = new_record_path(Path(directory), procedure.quantity, sample, setup.simulated)
    with holding([f"record {path.resolve()}"]):
        if procedure.resumes:
            drop_torn_line(procedure.resumes)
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
    parameters = quantity_named(sidecar.quantity).restored(sidecar.parameters, changes)
    if "bench" not in changes:
        refuse_code(str(parameters.get("bench")))
    parameters["mock"] = keys[0] | keys[1]
    procedure = procedure_for(sidecar.quantity)(**parameters)
    if parse_keys(procedure.set) != parse_keys(sidecar.parameters.get("set", "")):
        raise ValueError("A resumed run holds its knobs as before; start a new run to move one.")
    procedure.resumes = record
    setup = procedure.prepare()
    # Both are read by today's code, so that a key which was added since is no change.
    then = parse_bench(sidecar.bench_file, f"the bench of {record.path.name}")
    changed = _differences(then.plain(connections=False), setup.calibration)
    if changed or setup.simulated != sidecar.simulated:
        raise ValueError(
            f"The bench {setup.name} has changed since this record was made "
            f"({', '.join(changed) or 'its [mock] table'}), so its counts would not fit the "
            "earlier ones; restore the bench file, which the record's .json "
            "holds, or start a new run."
        )
    return procedure


def refuse_code(bench: str) -> None:
    if bench == IN_PYTHON:
        raise ValueError("This run's bench was given in Python; give it again, as bench=.")
    if functions := Setup(bench).file.functions:
        raise ValueError(
            f"labseq runs no code because a record names it, and this one's bench calls "
            f"{functions[0]}; if you trust it, name it: --bench {bench}"
        )


def _differences(old: object, new: object, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old.keys() | new.keys())
        return [d for k in keys for d in _differences(old.get(k), new.get(k), f"{name}.{k}")]
    return [] if old == new else [name.lstrip(".")]


def drop_torn_line(record: Record) -> None:
    current = Record.load(record.path)
    if len(current.rows) != len(record.rows):
        raise ValueError(f"{record.path} has grown since it was read; resume it again.")
    os.truncate(record.path, record.path.stat().st_size - len(current.torn_line))
