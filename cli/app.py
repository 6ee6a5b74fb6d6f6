"""The list of commands, and how each kind of error ends the program."""

import io
import logging
import sys
import warnings
from typing import Annotated

import typer

from labseq.cli import analysing, measuring, planning, series, setting_up, studying
from labseq.cli import options as o
from labseq.cli.by_quantity import UNREAD
from labseq.cli.output import Exit, alarm, say
from labseq.cli.paths import expanding_paths

app = typer.Typer(
    help="Certify what a photon counter measures, with as few detections as the data allow.",
    epilog="Try it without hardware: labseq run phase --bench mock-waveplate --tolerance 0.02",
    no_args_is_help=True,
    **o.PLAIN,
)
app.command("run", context_settings=UNREAD)(measuring.run_command)
app.command("scan", context_settings=UNREAD)(series.scan_command)
app.command("track", context_settings=UNREAD)(series.track_command)
app.command("plan", context_settings=UNREAD)(planning.plan_command)
for command in (
    measuring.resume,
    measuring.gui,
    analysing.replay,
    setting_up.benches,
    setting_up.init,
    setting_up.check,
    setting_up.safe,
    setting_up.calibrate,
    setting_up.sequence,
    setting_up.mock,
    studying.study,
):
    app.command()(expanding_paths(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"labseq {version('labseq')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy console cannot print a user's θ
            stream.reconfigure(errors="backslashreplace")
    logging.raiseExceptions = False  # a full disk is reported once, in a sentence
    from labseq.drivers.interfaces import InstrumentError

    handler = _WarningsToTerminal(logging.WARNING)
    logging.getLogger("labseq").addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            # On Windows, Typer would expand every argument: a note of "~5 mW" too.
            app(arguments, prog_name="labseq", windows_expand_args=False)
    except ValueError as error:
        _end(error, Exit.BAD_INPUT)
    except (InstrumentError, OSError) as error:
        _end(error, Exit.FAILURE)
    finally:
        logging.getLogger("labseq").removeHandler(handler)


class _WarningsToTerminal(logging.Handler):
    def __init__(self, level: int) -> None:
        super().__init__(level)
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.CRITICAL:
            alarm(record.getMessage())
        elif record.getMessage() not in self._said:
            self._said.add(record.getMessage())
            say(f"Warning: {record.getMessage()}")


def _end(error: Exception, status: Exit) -> None:
    say(" ".join([f"Error: {error}", *getattr(error, "__notes__", [])]))
    sys.exit(status)
