"""A replay as a figure: the fringe, the residuals and the evidence."""

from pathlib import Path

import numpy as np

from labseq.procedures.replaying.analyse import Replay
from labseq.studies.figures import figure

_MOST_RESIDUALS = 2000


def draw_replay(replay: Replay, path: Path) -> None:
    result, picture, analysis = replay.result, replay.picture, replay.controller.analysis
    if picture is None or not len(analysis.likelihood.sums):
        raise ValueError("Nothing was counted, so there is nothing to draw; leave out --figure.")
    title = f"{result.headline}  [{result.state}]{'  SIMULATED' * result.simulated}"
    with figure(path, columns=3, title=title) as (first, residuals, evidence):
        if fringe := picture.fringe:
            first.errorbar(*fringe.points, fringe.errors, fmt="o", markersize=4, label="measured")
            first.plot(*fringe.fit, label="fit")
            first.set(xlabel=fringe.x_label, ylabel=fringe.y_label)
            first.legend()
        else:
            first.plot(*picture.likelihood)
            first.set(xlabel=picture.value_label, ylabel="likelihood ÷ peak")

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
        residuals.legend()

        evidence.plot(*picture.evidence, label="evidence")
        evidence.axhline(picture.log_threshold, color="black", linestyle="--", label="threshold")
        evidence.set(xlabel="detections", ylabel="ln evidence")
        evidence.locator_params(axis="x", nbins=5)
        evidence.legend()
