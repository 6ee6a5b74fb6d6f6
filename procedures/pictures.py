"""What the plots show, as bounded arrays. The window and the saved figures both draw these."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from labseq.analysis import Analysis
from labseq.models import Phase, PhaseScan
from labseq.rounds import Rounds
from labseq.space import Array

_MOST_POINTS = 1000
_MOST_RINGS = 30
_MOST_SETTINGS = 72


class Trace(NamedTuple):
    x: Array
    y: Array


@dataclass(frozen=True)
class Fringe:
    """What was counted against the setting, and the fit."""

    points: Trace
    errors: Array
    fit: Trace
    x_label: str = "setting φ (rad)"
    y_label: str = "share at plus port"


@dataclass(frozen=True)
class Picture:
    circular: bool
    tolerance: float  # the part that the test works with
    log_threshold: float
    estimate: float
    rival: float | None  # on a circle, the turn of it that is nearest the estimate
    evidence: Trace  # against detections
    likelihood: Trace  # relative to its peak; on a circle, x runs on through 0 and 2π
    rival_likelihood: float
    fringe: Fringe | None
    rings: tuple[Trace, ...]  # the polar picture, oldest first; see `magnification`
    next_setting: float | None = None
    value_label: str = "value"
    limits: tuple[float, ...] = ()  # of a verdict

    def on_scale(self, shown: Callable[[Any], Any]) -> Self:
        """With each value of the parameter turned into the one that is to be shown."""
        return replace(
            self,
            estimate=shown(self.estimate),
            tolerance=shown(self.estimate + self.tolerance) - shown(self.estimate),
            rival=None if self.rival is None else shown(self.rival),
            likelihood=Trace(shown(self.likelihood.x), self.likelihood.y),
            limits=tuple(map(shown, self.limits)),
        )

    @property
    def magnification(self) -> float:
        """Of the rings' angles about the estimate. Without it a narrow peak is a bare line."""
        return max(0.5 / self.tolerance, 1.0)


class Painter:
    """Watches a run round by round, in memory that does not grow."""

    def __init__(self) -> None:
        self._trace: list[tuple[int, float]] = [(0, 0.0)]
        self._stride = self._seen = 1
        self._rings: deque[Trace] = deque(maxlen=_MOST_RINGS)
        self._next_ring = 1.0

    def watch(self, analysis: Analysis) -> None:
        self._seen += 1
        if self._seen % self._stride == 0:
            self._trace.append((analysis.history.detections, analysis.assessment.log_evidence))
        if len(self._trace) > _MOST_POINTS:
            self._trace, self._stride = self._trace[::2], 2 * self._stride
        if analysis.goal.model.space.circular and len(analysis.rounds) >= self._next_ring:
            self._next_ring = 1.08 * len(analysis.rounds)
            self._rings.append(_ratio_to_rival(analysis))

    def picture(self, analysis: Analysis) -> Picture:
        assessment, posterior = analysis.assessment, analysis.posterior
        model, spec = analysis.goal.model, analysis.goal.specification
        space, tolerance = posterior.space, analysis.goal.tolerance
        estimate, rival = assessment.estimate, posterior.rival(tolerance)
        near_rival = estimate + space.offset(rival.value, estimate)
        values = _view(analysis, max(abs(near_rival - estimate), tolerance))
        top = posterior.peak.height
        heights = posterior.heights(values, top - 12) - top
        trace = np.array([*self._trace, (analysis.history.detections, assessment.log_evidence)])
        picture = Picture(
            circular=space.circular,
            tolerance=tolerance,
            log_threshold=assessment.log_threshold,
            estimate=estimate,
            rival=near_rival,
            evidence=Trace(trace[:, 0], trace[:, 1]),
            likelihood=Trace(values, np.exp(np.minimum(heights, 0))),
            rival_likelihood=math.exp(min(rival.height - top, 0)),
            fringe=_fringe(analysis),
            rings=(),
            value_label=f"{model.subject} ({model.unit})" if model.unit else model.subject,
            limits=tuple(
                estimate + space.offset(limit, estimate)
                for limit in ((spec.low, spec.high) if spec else ())
                if math.isfinite(limit)
            ),
        )
        if not space.circular:
            return picture
        ratios = [*self._rings, _ratio_to_rival(analysis)]
        return replace(picture, rings=tuple(_ring(ratio, picture) for ratio in ratios))


def _view(analysis: Analysis, reach: float) -> Array:
    """Values that take in the rival and all that is still plausible, so the view narrows."""
    posterior, estimate = analysis.posterior, analysis.assessment.estimate
    space, mesh = posterior.space, posterior.mesh(analysis.goal.tolerance)
    plausible = mesh.values[mesh.heights > posterior.peak.height - 5]
    half = max(1.6 * reach, 1.1 * np.abs(space.offset(plausible, estimate)).max(initial=0))
    if space.circular:
        return estimate + np.linspace(-1, 1, 301) * min(half, space.span / 2)
    return np.linspace(max(estimate - half, space.low), min(estimate + half, space.high), 301)


def _ratio_to_rival(analysis: Analysis) -> Trace:
    posterior, tolerance = analysis.posterior, analysis.goal.tolerance
    rival = posterior.rival(tolerance)
    values = posterior.peak.value + np.linspace(-1, 1, 181) * min(math.pi, 3 * math.pi * tolerance)
    return Trace(values, posterior.heights(values, rival.height - 6) - rival.height)


def _ring(ratio: Trace, picture: Picture) -> Trace:
    turns = np.linspace(-math.pi, math.pi, 241)
    values = picture.estimate + turns / picture.magnification
    log_ratio = np.interp(values, ratio.x, ratio.y, period=math.tau)
    radius = np.exp(np.minimum(log_ratio, picture.log_threshold + 0.3))
    angles = np.append(picture.estimate + turns, picture.estimate + turns[0])
    radius = np.append(radius, radius[0])
    return Trace(radius * np.cos(angles), radius * np.sin(angles))


def _fringe(analysis: Analysis) -> Fringe | None:
    model, pool = analysis.goal.model, analysis.likelihood.pool
    if not isinstance(model, Phase | PhaseScan):
        return None
    angles = pool.settings % math.tau
    table = np.column_stack([angles, pool.table[:, 1:]])
    if len(pool) > _MOST_SETTINGS:
        table[:, 0] = (
            (np.floor(angles / math.tau * _MOST_SETTINGS) + 0.5) * math.tau / _MOST_SETTINGS
        )
    pool = pool.like(table).pooled
    if isinstance(model, Phase):
        pool = pool.like(pool.table[pool.totals > 0])
        trials, blurred = pool.totals, (pool.counts[:, 0] + 1) / (pool.totals + 2)
        errors = np.sqrt(blurred * (1 - blurred) / trials)
    else:
        trials = pool.exposure
        errors = np.sqrt(pool.totals + 1) / trials

    # The mean of an average round, background and dead time included, at each angle.
    average = pool.table.sum(axis=0) / max(trials.sum(), 1e-300)
    settings = np.linspace(0, math.tau, 181)
    weight = max(trials.sum(), 1.0)
    probes: Rounds = pool.like(np.column_stack([settings, np.tile(average[1:] * weight, (181, 1))]))
    fit = model.moments(analysis.unscaled.peak.value, analysis.nuisance, probes).mean / weight
    fringe = Fringe(Trace(pool.settings, pool.counts[:, 0] / trials), errors, Trace(settings, fit))
    return fringe if isinstance(model, Phase) else replace(fringe, y_label="counts per dwell")
