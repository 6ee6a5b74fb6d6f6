"""A replay as a figure: the counts, the likelihood, the residuals and the evidence."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from labseq.procedures.replaying.analyse import Replay
from labseq.studies.figures import figure, legend_above

_MOST_RESIDUALS = 2000


def draw_replay(replay: Replay, path: Path | None = None) -> Figure:
    result, picture, analysis = replay.as_recorded, replay.picture, replay.controller.analysis
    if picture is None or not len(analysis.likelihood.sums):
        raise ValueError("Too little was counted, so there is nothing to draw; leave out --figure.")
    title = f"{result.headline}  [{result.state}]{'  SIMULATED' * result.simulated}"
    with figure(path, 2, 2, title) as (first, peak, residuals, evidence):
        if fringe := picture.fringe:
            first.errorbar(*fringe.points, fringe.errors, fmt="o", markersize=4, label="measured")
            first.plot(*fringe.fit, label="fit")
            first.set(xlabel=fringe.x_label, ylabel=fringe.y_label)
            legend_above(first)
        else:
            first.plot(np.cumsum(analysis.rounds.totals), ".")
            first.set(xlabel="row", ylabel="detections so far")

        ends = picture.estimate + np.array([-1, 1]) * picture.tolerance
        peak.axvspan(*ends, color="0.9", label="tolerance, less what is declared")
        peak.plot(*picture.likelihood)
        for number, limit in enumerate(picture.limits):
            peak.axvline(limit, color="black", linestyle="--", label="_" * number + "limit")
        peak.set(xlabel=picture.value_label, ylabel="likelihood ÷ peak", ylim=(0, 1.3))
        peak.locator_params(axis="x", nbins=5)
        peak.ticklabel_format(axis="x", useOffset=False)
        peak.legend(loc="upper left", ncols=2)

        value, rows = analysis.unscaled.peak.value, analysis.likelihood.sums
        moments = analysis.goal.model.moments(value, analysis.nuisance, rows)
        assert moments is not None
        group = -(-len(rows) // _MOST_RESIDUALS)
        firsts = np.arange(0, len(rows), group)
        excess = np.add.reduceat(moments.observed - moments.mean, firsts)
        sigmas = np.sqrt(np.maximum(np.add.reduceat(moments.variance, firsts), 1e-12))
        residuals.axhspan(-2, 2, color="0.9", label="±2σ of photon noise")
        residuals.plot(firsts + 1, excess / sigmas, ".")
        residuals.set(xlabel="row", ylabel="residual (σ)")
        residuals.locator_params(axis="x", integer=True)
        legend_above(residuals)

        evidence.plot(*picture.evidence, label="evidence")
        evidence.axhline(picture.log_threshold, color="black", linestyle="--", label="threshold")
        evidence.set(xlabel="detections", ylabel="ln evidence")
        evidence.locator_params(axis="x", nbins=5)
        evidence.legend()
    return first.figure
