"""A live progress bar, for a run in a Jupyter notebook."""

import html
import sys
from collections.abc import Callable

from labseq.procedures.certify import Progress


def progress_bar() -> Callable[[Progress], None] | None:
    """None anywhere but in a notebook."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return None
    handle = ipython.display.display({"text/plain": ""}, raw=True, display_id=True)

    def show(now: Progress) -> None:
        words = html.escape(now.result.headline + "  SIMULATED" * now.result.simulated)
        bar = f'<progress value="{now.fraction:.3f}"></progress> {words}'
        handle.update({"text/html": bar, "text/plain": now.result.headline}, raw=True)

    return show
