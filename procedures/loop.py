"""The one run loop: ask, measure, tell. It knows nothing of files, windows or wires."""

import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence

from labseq.drivers.interfaces import HIGH_RATE_HZ, Bench, Observation, Setting
from labseq.policies.base import Opener
from labseq.procedures.columns import Row, row_of
from labseq.procedures.quantities.base import Pace, Quantity
from labseq.result import Status, format_duration
from labseq.rounds import Request

log = logging.getLogger(__name__)

_GUESSED_RATE_HZ = 5e3
_LONGEST_FIRST_DWELL_S = 0.1
_LONGEST_SILENCE_S = 20.0


class Loop:
    """Iterate for each round's row. Afterwards, `ending` says why it stopped if the controller
    did not. The rounds of the `opening` come before those that the controller asks for."""

    def __init__(
        self,
        job: Quantity,
        bench: Bench,
        max_seconds: float,
        earlier_s: float = 0.0,
        opening: Sequence[Request] = (),
    ) -> None:
        self._opening = iter(opening)
        self.job, self.bench, self.max_seconds = job, bench, max_seconds
        self.ending: tuple[Status, str] | None = None
        self._earlier_s = earlier_s
        self._start_s = bench.clock.now_s()
        self._recent: deque[tuple[float, float]] = deque(maxlen=32)  # detections, and dwell
        self._silence_s = self._counted_s = 0.0
        self._warned = False
        self._last: tuple[object, Setting] | None = None  # as the model saw it, and as asked

    @property
    def elapsed_s(self) -> float:
        """Bench time, that of earlier sittings included. A count takes its dwell at the least."""
        return self._earlier_s + max(self.bench.clock.now_s() - self._start_s, self._counted_s)

    @property
    def rate_hz(self) -> float:
        """Detections per second of dwell, lately."""
        if not self._recent:
            return _GUESSED_RATE_HZ
        detections, dwells_s = zip(*self._recent, strict=True)
        return float((sum(detections) + 0.5) / sum(dwells_s))

    @property
    def seconds_left(self) -> float:
        """A forecast, which never exceeds the budget."""
        detections = self.job.controller.quick_analysis.detections_left
        counting_s = detections / self.rate_hz * self.job.traits.dwell_factor
        counted_s = self.job.controller.quick_analysis.history.detections / self.rate_hz
        # Moves and replies are taken to slow the rest as they have slowed the run so far, at most
        # doubling it: the short rounds of the survey would make that look far worse.
        slowdown = min(max(self.elapsed_s / max(counted_s, 1e-9), 1), 2)
        return min(counting_s * slowdown, self._budget_left_s)

    def __iter__(self) -> Iterator[Row]:
        controller = self.job.controller
        controller.costs = self.job.costs(self._pace)
        while not controller.done:
            if ending := self._own_ending():
                self.ending = ending
                return
            request = next(self._opening, None) or controller.ask()
            setting = self._setting(request.setting)
            yield self._tell(setting, self.bench.observe(setting, self._dwell_s(request)))

    def opening_near(self, expected: float) -> list[Request]:
        """How another run like this one may begin, if its value should be near `expected`."""
        controller, rounds = self.job.controller, []
        # A verdict may need far fewer counts than an opening would spend.
        if isinstance(controller.policy, Opener) and not controller.goal.specification:
            for whole in controller.policy.opening(controller.analysis, controller.costs, expected):
                dwell_s = whole.exposure or whole.detections / self.rate_hz
                pieces = math.ceil(dwell_s / self._pace.longest_dwell_s)
                piece = Request(whole.setting, whole.detections // pieces, dwell_s / pieces)
                rounds += [piece] * pieces
        return rounds

    def _own_ending(self) -> tuple[Status, str] | None:
        if self._silence_s >= _LONGEST_SILENCE_S:
            return "misfit", (
                f"No fringe: nothing was counted for {format_duration(self._silence_s)}, so the "
                "beam is blocked or the detectors are off; `labseq check` shows their rates."
            )
        if self._budget_left_s <= 0:
            return "budget", (
                f"The time budget of {format_duration(self.max_seconds)} is spent; "
                "`labseq resume` carries on with a new one."
            )
        return None

    @property
    def _budget_left_s(self) -> float:
        return max(self._earlier_s + self.max_seconds - self.elapsed_s, 0.0)

    @property
    def _pace(self) -> Pace:
        # Long counts are cut into rounds, which reach the disk and show progress, at 2 % in time.
        longest_s = max(1.0, 50 * self.job.traits.overhead_s, min(self.elapsed_s / 100, 60))
        longest_s = max(longest_s, self.job.bearable_dwell_s)
        if self._recent:
            return Pace(self.rate_hz, self.max_seconds, longest_s)
        return Pace(None, self.max_seconds, longest_s, self.bench.resting)

    def _setting(self, requested: object) -> Setting:
        # A policy stays put by asking for the setting as applied, which is a little off the one
        # that was asked for. The knobs must not chase that difference.
        if self._last and self._last[0] == requested:
            return self._last[1]
        return {**self.job.held, **self.job.setting(requested)}

    def _dwell_s(self, request: Request) -> float:
        traits, longest_s = self.job.traits, self._pace.longest_dwell_s
        if not (self._recent or request.exposure):  # the rate is a guess
            longest_s = max(_LONGEST_FIRST_DWELL_S, traits.overhead_s / 2)
        wanted_s = request.exposure or request.detections / self.rate_hz
        affordable_s = self._budget_left_s / traits.dwell_factor
        return max(min(wanted_s, longest_s, affordable_s), traits.min_dwell_s)

    def _warn_of_saturation(self, seen: Observation) -> None:
        most = max(channel.counts for channel in seen.channels.values())
        if most / seen.dwell_s > HIGH_RATE_HZ and not self._warned:
            self._warned = True
            log.warning(
                "A detector counts over %.0f million a second, where an error in its declared dead "
                "time can shift the result unseen; attenuate the beam.",
                HIGH_RATE_HZ / 1e6,
            )

    def _tell(self, asked: Setting, seen: Observation) -> Row:
        controller = self.job.controller
        self._counted_s += seen.dwell_s
        row = {"time (s)": float(self.elapsed_s), **row_of(seen, self.job.traits)}
        rounds = self.job.rounds(row)
        controller.tell_all(rounds)

        applied, detections = rounds.settings[0].tolist(), float(rounds.totals[0])
        self._last = tuple(applied) if isinstance(applied, list) else applied, asked
        self._warn_of_saturation(seen)
        self._recent.append((detections, seen.dwell_s))
        self._silence_s = 0.0 if detections else self._silence_s + seen.dwell_s
        controller.costs = self.job.costs(self._pace)
        analysis = controller.quick_analysis
        return row | {
            "round": len(analysis.rounds),
            "estimate": float(self.job.si_value(analysis.assessment.estimate)),
            "log_evidence": float(analysis.assessment.log_evidence),
        }
