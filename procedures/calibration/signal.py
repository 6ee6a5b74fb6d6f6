"""From counts to what peaks with a fringe, and from a fringe to the analyser's table."""

import math
from collections.abc import Sequence

import numpy as np

from labseq.drivers.counters.base import CounterDriver, Tally
from labseq.space import Array


def signal_of(tallies: Sequence[Tally], counter: CounterDriver) -> tuple[Array, Array]:
    """The share of "+", or one detector's rate, and its errors. The declared background and dead
    time are taken out, as a run takes them out."""
    ports = range(counter.detectors)
    counts = np.array([tally.counts[: counter.detectors] for tally in tallies])
    background = np.array([[counter.background(t, port) for port in ports] for t in tallies])
    live_s = np.array([[t.dwell_s * counter.live_fraction(t, p) for p in ports] for t in tallies])
    rates, errors = ((counts - background) / live_s).T, (np.sqrt(counts + 1) / live_s).T
    if counter.detectors == 1:
        return rates[0], errors[0]
    rates = np.maximum(rates, errors / 10)
    total = rates.sum(axis=0)
    return rates[0] / total, np.hypot(*(np.maximum(rates, errors)[::-1] * errors)) / total**2


def analyser_of(visibility: float, sigma: float) -> tuple[str, dict[str, float]]:
    """The finding, and the changes to the file. The uncertainty is two standard errors."""
    uncertainty = min(math.ceil(2e4 * sigma) / 1e4, 0.5)
    visibility = round(min(abs(float(visibility)), 1.0), 4)
    finding = (
        f"The visibility is {visibility:.4f} +/- {uncertainty:.4f}. A purity run divides it out, "
        "so the reference must be pure, and on the analyser's equator."
    )
    return finding, {"analyser.visibility": visibility, "analyser.uncertainty": uncertainty}
