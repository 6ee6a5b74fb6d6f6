"""When a run cannot give a true certificate, and the likely cause in words."""

import numpy as np

from labseq.analysis import Analysis
from labseq.rules import TwinPeaks

SCATTER_DOF = 12  # needed before a scale factor that is always applied can be trusted
_EMPTY_ROUNDS = 1000


def too_early(analysis: Analysis) -> bool:
    """Whether the rounds cannot yet tell a working bench from a broken one."""
    goal = analysis.goal
    if goal.scatter == "scale" and analysis.check.dof < SCATTER_DOF:
        return True
    if goal.min_settings == 1 and not goal.model.is_cycled:
        return analysis.history.detections == 0
    return analysis.settings_seen < goal.min_settings or not analysis.has_signal


def diagnose(analysis: Analysis, affordable_detections: float) -> str | None:
    """The reason to end as `misfit`, if there is one."""
    goal = analysis.goal
    if goal.scatter == "ignore":
        return None
    least_information = 2 * goal.effort / (affordable_detections * goal.tolerance**2)
    return (
        _no_light(analysis)
        or goal.model.broken(analysis)
        or _stale_scale(analysis)
        or _moving_value(analysis)
        or goal.model.hopeless(analysis, least_information)
        or _stalled(analysis)
    )


def _no_light(analysis: Analysis) -> str | None:
    history = analysis.history
    remedy = "the beam is blocked or the source is off; check the light path"
    if history.empty_streak >= _EMPTY_ROUNDS:
        return f"No fringe: the last {history.empty_streak} rounds counted nothing, so {remedy}."
    if not (history.corrected and analysis.goal.model.is_always_lit):
        return None
    # Looking back from the last round, is any stretch surely within a fifth of the background?
    recent = analysis.rounds[:-1000:-1]
    expected, seen = np.cumsum(recent.background.sum(axis=1)), np.cumsum(recent.totals)
    if (seen + 3 * np.sqrt(expected) < 1.2 * expected)[expected >= 100].any():
        return f"No fringe: the counts are little more than the background, so {remedy}."
    return None


def _stale_scale(analysis: Analysis) -> str | None:
    positions = analysis.positions
    return (
        positions.staleness(analysis.goal.tolerance) if positions and analysis.has_signal else None
    )


def _moving_value(analysis: Analysis) -> str | None:
    change, goal = analysis.check.change, analysis.goal
    if change is None or abs(change.size) <= 2 * goal.tolerance:
        return None
    when = f"near round {change.round}" if change.kind == "jumped" else "over the run"
    # The size is a straight-line estimate, and means nothing once it is a good part of the range.
    size = (
        f"about {abs(change.size):.2g} {goal.model.unit}".rstrip()
        if abs(change.size) < goal.model.space.span / 4
        else "a lot"
    )
    return (
        f"The {goal.model.subject} {change.kind} by {size} {when}, over twice the tolerance; cure "
        "the drift, or ask for a wider tolerance and so a shorter run. "
        f"{goal.model.drift_lookalike}"
    ).rstrip()


def _stalled(analysis: Analysis) -> str | None:
    check, goal = analysis.check, analysis.goal
    if check.scale == 1 or analysis.assessment.met or (check.p_value > 0.01 and check.scale < 50):
        return None
    unscaled = TwinPeaks().assess(analysis.unscaled, goal.tolerance, goal.epsilon)
    spent = unscaled.log_evidence / goal.effort
    # Scatter that grows with the counts cancels all that they add. Steady scatter only slows a
    # run by the scale factor, and is borne up to a point.
    growing = (check.chi2_per_dof or 1) > 1.5 * check.early_chi2_per_dof
    if spent < 10 or not (growing or check.scale > 50):
        return None
    return (
        f"The scatter is far beyond photon noise (chi2/dof = {check.scale:.3g}) and the evidence "
        f"has stopped growing; look for a wandering {goal.model.subject}, a flickering source, or "
        "a wrong axis calibration or model, or ask for a wider tolerance."
    )
