"""The window, and the widgets that a lab can add to a `ManagedWindow` of its own."""

from labseq.gui.run_plots import RunPlots
from labseq.gui.status import StatusLine
from labseq.gui.window import Window, main

__all__ = ["RunPlots", "StatusLine", "Window", "main"]
