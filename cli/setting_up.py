"""Commands that get a bench ready."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from labseq.cli import options as o
from labseq.cli.output import Exit, alarm, check_new_file, print_json, print_table, progress, say

if TYPE_CHECKING:
    from labseq.procedures.setup import Setup

_Name = Annotated[str, Argument(help="A name from `labseq benches`.")]
_NewBench = Annotated[Path, Option(help="The bench file to write.", metavar="FILE")]


def benches(json: o.Json = False) -> None:
    """List the shipped benches."""
    from labseq.drivers.bench_file import shipped_benches

    if json:
        print_json(
            [{"name": name, "description": text} for name, text in shipped_benches().items()]
        )
    else:
        print_table(list(shipped_benches().items()))


def init(name: _Name, out: _NewBench = Path("bench.toml")) -> None:
    """Write out a shipped bench, to edit."""
    from labseq.drivers.bench_file import shipped_text
    from labseq.files import write_whole

    text = shipped_text(name)
    check_new_file(out)
    write_whole(out, text)
    print(
        f"Wrote {out}. It is simulated until you delete its [mock] table and fill in your "
        f"addresses.\nThen: labseq check --bench {out}"
    )


def check(
    bench: o.Bench,
    seed: o.Seed = None,
    fast: o.Fast = False,
    mock: o.Mock = None,
    json: o.Json = False,
    transcript: Annotated[
        Path | None, o.text("Save every byte exchanged, with timings.", "FILE")
    ] = None,
) -> None:
    """Test each instrument, and advise on what is off."""
    from labseq.drivers.stopping import stopping_on_signals
    from labseq.procedures.check import check as check_bench

    setup = _setup(bench, seed, fast, mock)
    check_new_file(transcript)
    with stopping_on_signals() as should_stop, _transcribing(transcript, setup) as comment:
        report = check_bench(setup, should_stop)
        comment("\n".join(report.lines()))
    if json:
        findings = [asdict(finding) for finding in report.findings]
        print_json({"ok": report.ok, "simulated": report.simulated, "findings": findings})
    else:
        print(f"Check of {bench}{'  SIMULATED' * report.simulated}", *report.lines(), sep="\n")
    raise typer.Exit(Exit.SUCCESS if report.ok else Exit.FAILURE)


@contextmanager
def _transcribing(path: Path | None, setup: "Setup") -> Iterator[Callable[[str], None]]:
    """Yields a function that adds a comment."""
    if path is None:
        yield lambda text: None
        return
    import platform
    from importlib.metadata import version

    from labseq.drivers.transcript import transcribing

    versions = [
        f"{name} {version(name)}" for name in ("labseq", "pymeasure", "pyvisa", "pyvisa-py")
    ]
    with transcribing(path) as transcript:
        transcript.comment(f"Check of {setup.name}{'  SIMULATED' * setup.simulated}")
        transcript.comment(f"{', '.join(versions)}, Python {platform.python_version()}")
        transcript.comment(f"{platform.platform()}\n\n{setup.text}\n")
        transcript.comment(
            "Seconds, address, and what was sent (>), was received (<) or befell (!)"
        )
        yield transcript.comment
    say(f"Wrote {path}.")


def safe(bench: o.Bench, fast: o.Fast = False, mock: o.Mock = None, json: o.Json = False) -> None:
    """Put every output into its safe state, after a crash or a kill."""
    from labseq.drivers.stopping import stopping_on_signals
    from labseq.procedures.safe import make_safe

    setup = _setup(bench, None, fast, mock)
    with stopping_on_signals():  # Ctrl-C waits for the work, and for its report
        outcomes = make_safe(setup)
        ok = all(outcome.ok for outcome in outcomes)
        if json:
            findings = [asdict(outcome) for outcome in outcomes]
            print_json({"ok": ok, "simulated": setup.simulated, "findings": findings})
        else:
            print(f"Safe-off of {bench}{'  SIMULATED' * setup.simulated}")
            print(*(outcome.line() for outcome in outcomes), sep="\n")
        if not ok:
            alarm("\n".join(f"{each.subject}: {each.text}" for each in outcomes if not each.ok))
    raise typer.Exit(Exit.SUCCESS if ok else Exit.FAILURE)


def calibrate(
    bench: o.Bench,
    reference: Annotated[str, Option(help="The phase of the input.", metavar="ANGLE")] = "0",
    write: Annotated[
        bool, Option("--write", help="Update the bench file, keeping its comments.")
    ] = False,
    figure: o.Figure = None,
    seed: o.Seed = None,
    fast: o.Fast = False,
    mock: o.Mock = None,
    json: o.Json = False,
) -> None:
    """Find a plate's zero, a shifter's curve, an NV's pulses, or the delays and zeros for pairs.

    Send in a state of known phase first. On a mock bench, add --mock phase=0.
    """
    from labseq.drivers.quantities import read_angle
    from labseq.drivers.stopping import stopping_on_signals
    from labseq.procedures import calibration
    from labseq.procedures.calibration.saving import draw_calibration, write_changes

    setup, reference_rad = (
        _setup(bench, seed, fast, mock),
        read_angle("reference", reference),
    )
    check_new_file(figure, figure=True)
    if write and not Path(bench).is_file():
        raise ValueError(
            f"{bench} is shipped and cannot be changed; copy it with `labseq init {bench}`."
        )
    with stopping_on_signals() as should_stop, progress() as show:
        found = calibration.calibrate(
            setup,
            reference_rad=reference_rad,
            on_progress=lambda fraction: show(fraction, "calibrating"),
            should_stop=should_stop,
        )
    if json:
        shown = {"findings": found.findings, "changes": dict(found.changes)}
        print_json({**shown, "written": write, "simulated": setup.simulated})
    else:
        print(
            f"Calibration of {bench}{'  SIMULATED' * setup.simulated}", *found.findings, sep="\n  "
        )
        print("For the bench file:" if write else "For the bench file (--write puts them there):")
        print(*(f"  {key} = {value!r}" for key, value in found.changes.items()), sep="\n")
    if write:
        write_changes(Path(bench), found.changes)
        say(f"Updated {bench}.")
    if figure:
        draw_calibration(found, figure, simulated=setup.simulated)


def sequence(
    bench: o.Bench, figure: Annotated[Path, o.text("The figure to save.", "FILE")]
) -> None:
    """Draw an NV bench's pulse sequence, to compare with an oscilloscope."""
    from labseq.procedures.sequence_figure import draw_sequence

    check_new_file(figure, figure=True)
    draw_sequence(_setup(bench, None, False, None), figure)
    print(f"Wrote {figure}.")


def mock(
    name: Annotated[str, Argument(help="A shipped bench, or a file with a [mock] table.")],
    out: _NewBench,
    seed: o.Seed = None,
    mock: o.Mock = None,
) -> None:
    """Serve a bench's emulators until Ctrl-C, with a bench file that points at them."""
    from labseq.drivers.stopping import stopping_on_signals
    from labseq.files import write_whole
    from labseq.procedures.setup import serve

    check_new_file(out)
    keys = o.pairs("mock", mock)
    with (
        stopping_on_signals() as should_stop,
        serve(name, mock=keys, seed=seed or 0) as (text, emulated),
    ):
        write_whole(out, text)
        print(f"Serving {name} (SIMULATED) until Ctrl-C.")
        print_table(
            [("  " + shipped, "is now", served) for shipped, served in emulated.addresses.items()]
        )
        print(f"In another terminal: labseq check --bench {out}", flush=True)
        while not should_stop():
            time.sleep(0.1)


def _setup(bench: str, seed: int | None, fast: bool, mock: list[str] | None) -> "Setup":
    from labseq.procedures.setup import Setup

    return Setup(bench, mock=o.pairs("mock", mock), seed=seed or 0, fast=fast)
