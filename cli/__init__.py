"""The command line. Commands import their machinery when called, so that --help is quick."""

from labseq.cli.app import main

__all__ = ["main"]
