"""The ask/tell loop's brain: it proposes rounds, takes counts, and says when to stop."""

import math
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from labseq.analysis import Analysis, Goal, Scatter
from labseq.fit_check import FitCheck
from labseq.misfit import diagnose, too_early
from labseq.models import Model
from labseq.peaks import likelihood_of
from labseq.policies import Costs, Policy, make_policy
from labseq.result import Result, Status
from labseq.rounds import History, Request, Rounds
from labseq.rules import Rule, make_rule
from labseq.specification import Specification, Verdict
from labseq.tours import Tour
from labseq.validation import between, checked_counts, finite, unknown_name, whole

_SMALLEST_TOLERANCE = 1e-9  # of the range; below it rounding errors would decide


class Controller:
    """Certify the parameter of `model` to ± `tolerance`.

    `epsilon` sets the evidence threshold; only under the rule "guaranteed", and for verdicts, is
    it a bound on the chance of error. `spec=(low, high)` asks for a verdict, and either limit may
    be None. `systematic` is an error that no count can show, such as that of the axis zero, and
    comes off the tolerance. `scatter` says what to do with scatter beyond photon noise: "check"
    for it, always "scale" the evidence by it, or "ignore" it along with the whole fit check.
    Nothing is certified from fewer than `min_settings` distinct settings. With a `tour`, settings
    are unwrapped phases, and a run goes through the analyser's equivalent positions.

    Set `costs` at any time to tell the policy what a move and a round cost on your bench.
    """

    def __init__(
        self,
        model: Model,
        tolerance: float,
        *,
        epsilon: float = 0.05,
        rule: str | Rule = "twin-peaks",
        policy: str | Policy = "auto",
        spec: tuple[float | None, float | None] | None = None,
        max_detections: int | None = None,
        seed: int | np.random.SeedSequence | None = None,
        systematic: float = 0.0,
        scatter: Scatter = "check",
        min_settings: int = 1,
        tour: Tour | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ValueError(f"The model is {model!r}; give one such as Phase() or Purity().")
        self.model = model
        self.tolerance = _checked_tolerance(tolerance, systematic, model.space.span)
        if scatter not in get_args(Scatter):
            raise unknown_name("scatter", scatter, get_args(Scatter))
        self.goal = Goal(
            model=model,
            rule=make_rule(rule),
            tolerance=self.tolerance - systematic,
            systematic=systematic,
            epsilon=between("epsilon", epsilon, 0, 0.5),
            specification=None if spec is None else Specification.of(spec, model.space),
            scatter=scatter,
            min_settings=max(whole("min_settings", min_settings, 1), model.least_settings),
            tour=tour,
        )
        self.policy = make_policy(policy, model)
        if tour is not None:
            model.first_position(0.0, np.zeros(len(model.nuisances)))  # refuses what cannot tour
            if policy != "auto":
                raise ValueError("Only the policy auto makes tours; use it, or leave out the tour.")
        self.max_detections = (
            math.inf if max_detections is None else whole("max_detections", max_detections, 1)
        )
        self.costs = Costs()
        self._rng = np.random.default_rng(seed)
        self._history = History(model.outcomes, model.setting_size)
        self._likelihood = likelihood_of(model, self._history)
        self._request: Request | None = None
        self._analysis: Analysis | None = None
        self._quick_analysis: Analysis | None = None
        self._check, self._rounds_checked, self._detections_checked = FitCheck(), 0, 0

    def ask(self) -> Request:
        """The next round. It stays the same until something is told."""
        if self._request is None:
            request = self.policy.next_request(self.quick_analysis, self.costs, self._rng)
            left = self.max_detections - self._history.detections
            detections = int(max(min(request.detections, left), 1))
            share = min(left / max(request.detections, 1), 1) if left > 0 else 1
            self._request = Request(
                request.setting, detections, request.exposure and request.exposure * share
            )
        return self._request

    def tell(
        self,
        setting: ArrayLike,
        counts: ArrayLike,
        *,
        background: ArrayLike | None = None,
        live_fraction: ArrayLike | None = None,
        exposure: float | None = None,
    ) -> None:
        """Add the `counts` of each outcome at the `setting` really applied, asked for or not.

        For each outcome, `background` is the expected number of dark and accidental counts, and
        `live_fraction` the share of the time outside dead time. `Curve` and `PhaseScan` use
        the `exposure`, in seconds. A round that is refused changes nothing.
        """
        outcomes = self.model.outcomes
        if exposure is None and self.model.needs_exposure:
            raise ValueError("A count on a curve needs its time; add exposure=seconds.")
        self.tell_all(
            Rounds.of(
                finite("setting", setting, self.model.setting_size)[None],
                checked_counts(counts, outcomes)[None],
                0.0 if background is None else _checked_background(background, outcomes),
                1.0 if live_fraction is None else _checked_live_fraction(live_fraction, outcomes),
                1.0 if exposure is None else between("exposure", exposure, 0, math.inf),
            )
        )

    def tell_all(self, rounds: Rounds) -> None:
        """Add many rounds at once. The caller vouches that their counts are counts."""
        self.model.check(rounds)
        self._likelihood.admit(rounds)
        self._history.extend(rounds)
        self._request = self._analysis = self._quick_analysis = None

    @property
    def done(self) -> bool:
        """Whether the run has ended, with or without a certificate."""
        if self._outcome(self.quick_analysis)[0] == "running":
            return False
        self._renew_check()  # a run never ends on a stale one
        return self._outcome(self.analysis)[0] != "running"

    @property
    def analysis(self) -> Analysis:
        """The posterior, the fit and its check, for all that was told."""
        if self._analysis is None:
            self._analysis = Analysis(self.goal, self._history, self._likelihood)
        return self._analysis

    def result(self) -> Result:
        """A description of all that was told, before or after `done`."""
        analysis, history = self.analysis, self._history
        status, message, verdict = self._outcome(analysis)
        assessment = analysis.assessment
        found: dict[str, Any] = {"estimate": None}
        if history.detections:
            found |= analysis.fitted
        if analysis.is_lit and analysis.has_signal:  # or it would be a fit to noise
            found |= {"estimate": assessment.estimate, "rival": assessment.rival}
        return Result(
            status=status,
            message=message,
            verdict=verdict,
            tolerance=self.tolerance,
            systematic=self.goal.systematic,
            epsilon=self.goal.epsilon,
            rule=getattr(self.goal.rule, "name", type(self.goal.rule).__name__),
            log_evidence=assessment.log_evidence,
            log_threshold=assessment.log_threshold,
            detections=history.detections,
            copies=history.detections * self.model.copies,
            rounds=len(history.rounds),
            moves=history.moves,
            chi2_per_dof=analysis.check.chi2_per_dof,
            scale=analysis.check.scale,
            **found,
        )

    @property
    def quick_analysis(self) -> Analysis:
        """`analysis`, but with a fit check that may be a little old.

        The check reads every round, so on single copies it is renewed only as the run grows.
        Looking at `analysis` does not renew it: a display must not change a seeded run.
        """
        if self._quick_analysis is None:
            rounds, added = (
                len(self._history.rounds),
                self._history.detections - self._detections_checked,
            )
            if rounds > 1.25 * self._rounds_checked or added > rounds or self.model.is_cycled:
                return self._renew_check()
            self._quick_analysis = Analysis(self.goal, self._history, self._likelihood, self._check)
        return self._quick_analysis

    def _renew_check(self) -> Analysis:
        self._quick_analysis, self._check = self.analysis, self.analysis.check
        self._rounds_checked = len(self._history.rounds)
        self._detections_checked = self._history.detections
        return self.analysis

    def _outcome(self, analysis: Analysis) -> tuple[Status, str, Verdict | None]:
        open_verdict: Verdict | None = "undecided" if self.goal.specification else None
        affordable = min(self.max_detections, self.costs.budget_detections)
        if cause := diagnose(analysis, affordable):
            return "misfit", cause, open_verdict
        waiting = "The evidence is still short of the threshold."
        if too_early(analysis):
            waiting = "The rounds are too few, too alike or too flat to show that the bench works."
        elif (verdict := analysis.verdict) in ("pass", "fail"):
            side = "inside" if verdict == "pass" else "outside"
            message = f"The value lies {side} the specification."
            is_certain = analysis.assessment.met and analysis.is_toured
            return "certified" if is_certain else "decided", message, verdict
        elif analysis.assessment.met and not analysis.is_toured:
            waiting = "The analyser's positions have not all had their turn."
        elif analysis.assessment.met:
            if verdict is None:
                return "certified", "The evidence reached the threshold.", None
            if analysis.too_close_to_call:
                remedy = "ask for a smaller tolerance"
                return (
                    "certified",
                    f"The value is too near a limit for a verdict; {remedy}.",
                    verdict,
                )
            waiting = "The verdict is still open."
        if self._history.detections >= self.max_detections:
            message = f"The budget of {self.max_detections:,} detections is spent. {waiting}"
            return "budget", message, open_verdict
        return "running", waiting, open_verdict


def _checked_tolerance(tolerance: float, systematic: float, span: float) -> float:
    tolerance = between("tolerance", tolerance, 0, span / 2)
    if systematic != 0:
        between("systematic error", systematic, 0, math.inf)
    least = systematic + _SMALLEST_TOLERANCE * span
    if tolerance < least:
        cause = (
            f"the declared uncertainty takes {systematic:.3g}" if systematic else "it is too fine"
        )
        # Rounded up, so that the figure can be typed as it stands.
        digit = 10 ** (math.floor(math.log10(least)) - 2)
        raise ValueError(
            f"The tolerance {tolerance:.6g} leaves nothing to test, as {cause}; the smallest "
            f"that would work is {math.ceil(least / digit) * digit:.3g}, and twice that is far "
            "quicker."
        )
    return tolerance


def _checked_background(background: ArrayLike, outcomes: int) -> ArrayLike:
    expected = finite("background", background, outcomes)
    if (expected < 0).any():
        raise ValueError(f"Got {background!r} as the background; give counts of 0 or more.")
    return expected


def _checked_live_fraction(live_fraction: ArrayLike, outcomes: int) -> ArrayLike:
    shares = finite("live fraction", live_fraction, outcomes).tolist()
    return [between("live fraction", share, 0, 1, or_high=True) for share in shares]
