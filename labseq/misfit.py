"""When a run cannot give a true certificate, and the likely cause in words."""

import math

import numpy as np

from labseq.analysis import Analysis
from labseq.models.phase import VISIBILITY, Phase
from labseq.models.two_port import LOG_IMBALANCE, MAX_IMBALANCE
from labseq.rules import TwinPeaks

FRINGE_EVIDENCE = 10.0  # noise alone reaches this in 5 looks of 100,000
SCATTER_DOF = 12  # needed before a scale factor that is always applied can be trusted
_EMPTY_ROUNDS = 1000
_FAINTEST_VISIBILITY = 0.02
_GIVEN_VISIBILITY = " A wrong visibility, given as known, looks the same."


def too_early(analysis: Analysis) -> bool:
    """Whether the rounds cannot yet tell a working bench from a broken one."""
    goal = analysis.goal
    if goal.scatter == "scale" and analysis.check.dof < SCATTER_DOF:
        return True
    if goal.min_settings == 1:
        return analysis.history.detections == 0
    return analysis.settings_seen < goal.min_settings or analysis.fringe_evidence < FRINGE_EVIDENCE


def diagnose(analysis: Analysis, affordable_detections: float) -> str | None:
    """The reason to end as `misfit`, if there is one."""
    if analysis.goal.scatter == "ignore":
        return None
    return (
        _no_light(analysis)
        or _dead_detector(analysis)
        or _moving_value(analysis)
        or _no_fringe(analysis, affordable_detections)
        or _stalled(analysis)
    )


def _no_light(analysis: Analysis) -> str | None:
    history = analysis.history
    remedy = "the beam is blocked or the source is off; check the light path"
    if history.empty_streak >= _EMPTY_ROUNDS:
        return f"No fringe: the last {history.empty_streak} rounds counted nothing, so {remedy}."
    if not history.corrected:
        return None
    # Looking back from the last round, is any stretch surely within a fifth of the background?
    recent = analysis.rounds[:-1000:-1]
    expected, seen = np.cumsum(recent.background.sum(axis=1)), np.cumsum(recent.totals)
    if (seen + 3 * np.sqrt(expected) < 1.2 * expected)[expected >= 100].any():
        return f"No fringe: the counts are little more than the background, so {remedy}."
    return None


def _dead_detector(analysis: Analysis) -> str | None:
    if LOG_IMBALANCE not in analysis.goal.model.nuisances or analysis.check.p_value > 1e-6:
        return None
    log_imbalance = analysis.nuisance[-1]
    if abs(log_imbalance) < LOG_IMBALANCE.high - 1e-9:
        return None
    weak = 1 if log_imbalance > 0 else 0
    pool = analysis.likelihood.pool
    if (pool.counts[:, weak] > 0.5 * pool.totals + 1).any() or analysis.settings_seen < 2:
        return None
    return (
        f"The {('plus', 'minus')[weak]} detector counts over {MAX_IMBALANCE:g} times less than "
        "the other: it looks dead, unplugged or misaligned; check its power, cable and threshold."
    )


def _moving_value(analysis: Analysis) -> str | None:
    change, goal = analysis.check.change, analysis.goal
    if change is None or abs(change.size) <= 2 * goal.tolerance:
        return None
    name, unit = ("phase", " rad") if goal.model.space.circular else ("value", "")
    when = f"near round {change.round}" if change.kind == "jumped" else "over the run"
    # The size is a straight-line estimate, and means nothing once it is a good part of the range.
    size = (
        f"about {abs(change.size):.2g}{unit}"
        if abs(change.size) < goal.model.space.span / 4
        else "a lot"
    )
    given = isinstance(goal.model, Phase) and goal.model.visibility is not None
    return (
        f"The {name} {change.kind} by {size} {when}, over twice the tolerance; cure the drift, or "
        f"ask for a wider tolerance and so a shorter run.{_GIVEN_VISIBILITY * given}"
    )


def _no_fringe(analysis: Analysis, affordable_detections: float) -> str | None:
    if VISIBILITY not in analysis.goal.model.nuisances or analysis.settings_seen < 3:
        return None
    if analysis.fringe_evidence >= FRINGE_EVIDENCE:
        return None
    # A fringe V at the worst phase would give evidence V²·spread/2, where spread is the least
    # variance of cos(θ − φ) over the rounds. Bound V by three standard deviations above the fit.
    pool = analysis.likelihood.pool
    axes = np.stack([np.cos(pool.settings), np.sin(pool.settings)])
    spread = np.linalg.eigvalsh(np.cov(axes, aweights=pool.totals, ddof=0))[0] * pool.totals.sum()
    sigmas = math.sqrt(2 * max(analysis.fringe_evidence, 0)) + 3
    at_most = sigmas * math.sqrt(analysis.check.scale / max(spread, 1e-9))
    affordable = (
        math.sqrt(2 * analysis.goal.effort / affordable_detections) / analysis.goal.tolerance
    )
    if at_most > max(_FAINTEST_VISIBILITY, min(affordable, 0.1)):
        return None
    return (
        f"No fringe: the visibility is below {at_most:.2g}, so the beam is blocked, the axis does "
        "not act on it, or the state has no coherence; check the light path and the alignment."
    )


def _stalled(analysis: Analysis) -> str | None:
    check, goal = analysis.check, analysis.goal
    if check.scale == 1 or analysis.assessment.met:
        return None
    unscaled = TwinPeaks().assess(analysis.unscaled, goal.tolerance, goal.epsilon)
    spent = unscaled.log_evidence / goal.effort
    # Scatter that grows with the counts cancels all that they add. Steady scatter only slows a
    # run by the scale factor, and is borne up to a point.
    growing = check.scale > 1.5 * check.early_chi2_per_dof
    if spent < 10 or not (growing or check.scale > 50):
        return None
    return (
        f"The scatter is far beyond photon noise (chi2/dof = {check.scale:.3g}) and the evidence "
        "has stopped growing; look for a wandering phase, a flickering source or a wrong axis "
        "calibration, or ask for a wider tolerance."
    )
