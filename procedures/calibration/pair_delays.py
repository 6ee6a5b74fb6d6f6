"""The delays that put every coincidence in the middle of its window."""

import functools
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.bench import OpenBench
from labseq.drivers.counters.coincidences import Histogram
from labseq.drivers.counters.time_tagger import TimeTaggerDriver
from labseq.drivers.interfaces import Setting, Traits
from labseq.drivers.knobs import DELAY
from labseq.drivers.pairs.apparatus import PairApparatus
from labseq.drivers.pairs.experiments import Experiment
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.setup import Setup

DWELLS_S = (1.0, 10.0)  # the longer only if the shorter shows too little
PEAK_SIGMAS = 4
BASELINE_WIDTHS = 3  # from a dip's centre to where it has ended


@dataclass(frozen=True)
class Peak:
    lag_s: float
    panel: Panel


def lit_setting(traits: Traits) -> Setting:
    """One at which every channel has coincidences, from any Bell state or from HH."""
    if traits.arms:
        return {"alice": math.pi / 4, "bob": math.pi / 2}
    if traits.dip_width_m is None:
        return {}
    knob = traits.knob(DELAY)
    (low_m, high_m), centre_m = knob.limits or (-math.inf, math.inf), knob.hold or 0.0
    away_m = BASELINE_WIDTHS * traits.dip_width_m
    sides_m = max(low_m, centre_m - away_m), min(high_m, centre_m + away_m)
    return {DELAY: max(sides_m, key=lambda side_m: abs(side_m - centre_m))}


def find_peaks(setup: Setup, bench: OpenBench) -> dict[str, Peak | None]:
    """By channel of two detectors. Empty if the counter makes no histograms."""
    if not isinstance(setup.file.counter, TimeTaggerDriver):
        return {}
    setting, window_s = lit_setting(setup.traits), setup.file.counter.coincidence_window
    peaks: dict[str, Peak | None] = {}
    for dwell_s in DWELLS_S:
        histograms = bench.attempt_at(setting, functools.partial(_histograms, dwell_s))
        peaks = {name: _peak(name, each, window_s) for name, each in histograms.items()}
        if all(peaks.values()):
            break
    return peaks


def calibrate(setup: Setup, bench: OpenBench) -> Calibration:
    peaks = find_peaks(setup, bench)
    if not peaks:
        finding = "This counter shows no delays, so match them yourself; labseq check tests them."
        return Calibration((finding,), {}, ())
    found = {name: peak for name, peak in peaks.items() if peak}
    if missing := [name for name in peaks if name not in found]:
        raise ValueError(
            f"The clicks of {', '.join(missing)} show no coincidence peak; check that pairs reach "
            "these detectors, and enter any delay of more than 500 ns roughly in [counter]."
        )
    findings = tuple(
        f"The coincidences of {name} lie {1e9 * peak.lag_s:+z.2f} ns from the window's middle."
        for name, peak in found.items()
    )
    return Calibration(findings, _changes(setup, found), (next(iter(found.values())).panel,))


def _histograms(dwell_s: float, apparatus: Apparatus) -> dict[str, Histogram]:
    return cast(PairApparatus, apparatus).histograms(dwell_s)


def _peak(name: str, histogram: Histogram, window_s: float) -> Peak | None:
    """The fullest window, if it stands clear of the fullest elsewhere.

    That rival allows for the number of bins, and for the side peaks of a pulsed source.
    """
    lags_s, counts = np.array(histogram.lags_s), np.array(histogram.counts, float)
    bins = max(3, round(window_s / (lags_s[1] - lags_s[0])) | 1)
    sums = np.convolve(counts, np.ones(bins), "same")
    best = int(sums.argmax())
    distances = np.abs(np.arange(len(sums)) - best)
    rival = sums[distances > 2 * bins].max()
    if sums[best] - rival <= PEAK_SIGMAS * math.sqrt(sums[best] + rival):
        return None
    near, shown = distances <= bins, distances <= 5 * bins
    lag_s = float(np.average(lags_s[near], weights=counts[near] - np.median(counts)))
    lags_ns, height = 1e9 * lags_s[shown], counts[near].max()
    window_ns = 1e9 * (lag_s + window_s / 2 * np.array([-1, -1, 1, 1]))
    panel = Panel(
        f"Lag within {name} (ns)",
        "Coincidences",
        lags_ns,
        counts[shown],
        np.sqrt(counts[shown]),
        window_ns,
        np.array([0, height, height, 0]),
        "window",
    )
    return Peak(lag_s, panel)


def _changes(setup: Setup, peaks: dict[str, Peak]) -> dict[str, Any]:
    """The first detector keeps its delay, and the others follow it."""
    counter = cast(TimeTaggerDriver, setup.file.counter)
    layout = cast(Experiment, setup.file.optics).layout(counter)
    groups = [layout.channels[name] for name in peaks]
    signs = [[(d == last) - (d == first) for d in layout.detectors[1:]] for first, last in groups]
    late_s = np.linalg.lstsq(signs, [peak.lag_s for peak in peaks.values()], rcond=None)[0]
    delays: dict[str, list[str]] = {}
    for detector, lateness_s in zip(layout.detectors, [0.0, *late_s], strict=True):
        if detector.side != "herald":
            key = "counter.bob_delay" if detector.side == "bob" else "counter.delay"
            delay_ns = 1e9 * (counter.delay_s(detector) - lateness_s)
            delays.setdefault(key, []).append(f"{delay_ns:z.2f} ns")
    return {key: values if len(values) > 1 else values[0] for key, values in delays.items()}
