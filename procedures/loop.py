"""The one run loop: ask, measure, tell. It knows nothing of files, windows or wires."""

import logging
import math
from collections import deque
from collections.abc import Iterator

from labseq.drivers.interfaces import HIGH_RATE_HZ, Bench, Direction, Reading
from labseq.policies import Costs
from labseq.procedures.jobs import Job
from labseq.result import Status, format_duration

log = logging.getLogger(__name__)

Row = dict[str, float]

_GUESSED_RATE_HZ = 5e3
_LONGEST_FIRST_DWELL_S = 0.1
_LONGEST_SILENCE_S = 20.0


class Loop:
    """Iterate for each round's row. Afterwards, `ending` says why it stopped if the controller
    did not."""

    def __init__(self, job: Job, bench: Bench, max_seconds: float, earlier_s: float = 0.0) -> None:
        self.job, self.bench, self.max_seconds = job, bench, max_seconds
        self.ending: tuple[Status, str] | None = None
        self._earlier_s = earlier_s
        self._start_s = bench.clock.now_s()
        self._recent: deque[Reading] = deque(maxlen=32)
        self._silence_s = 0.0
        self._warned = False
        self._held: tuple[object, Direction] | None = None

    @property
    def elapsed_s(self) -> float:
        """Bench time, that of earlier sittings included."""
        return self._earlier_s + self.bench.clock.now_s() - self._start_s

    @property
    def rate_hz(self) -> float:
        """Detections per second of dwell, lately."""
        if not self._recent:
            return _GUESSED_RATE_HZ
        counts = sum(sum(reading.counts) for reading in self._recent)
        return (counts + 0.5) / sum(reading.dwell_s for reading in self._recent)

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
        if resting := self.bench.resting:
            controller.costs = Costs(free_setting=resting.azimuth_rad)
        while not controller.done:
            if self._silence_s >= _LONGEST_SILENCE_S:
                self.ending = (
                    "misfit",
                    (
                        "No fringe: nothing was counted for "
                        f"{format_duration(self._silence_s)}, so the "
                        "beam is blocked or the detectors are off; `labseq "
                        "check` shows their rates."
                    ),
                )
                return
            if self._budget_left_s <= 0:
                self.ending = (
                    "budget",
                    (
                        f"The time budget of {format_duration(self.max_seconds)} is spent; "
                        "`labseq resume` carries on with a new one."
                    ),
                )
                return
            request = controller.ask()
            direction = self._direction(request.setting)
            yield self._tell(
                direction, self.bench.measure(direction, self._dwell_s(request.detections))
            )

    @property
    def _budget_left_s(self) -> float:
        return max(self._earlier_s + self.max_seconds - self.elapsed_s, 0.0)

    def _direction(self, setting: object) -> Direction:
        # A policy stays put by asking for the setting as applied, which is a little off the one
        # that was asked for. The axis must not chase that difference.
        if self._held and self._held[0] == setting:
            return self._held[1]
        return self.job.direction(setting)

    def _dwell_s(self, detections: int) -> float:
        traits = self.job.traits
        # Long counts are cut into rounds, which reach the disk and show progress, at 2 % in time.
        longest_s = max(1.0, 50 * traits.overhead_s, min(self.elapsed_s / 100, 60))
        if not self._recent:
            longest_s = max(_LONGEST_FIRST_DWELL_S, traits.overhead_s / 2)
        wanted_s = min(
            detections / self.rate_hz, longest_s, self._budget_left_s / traits.dwell_factor
        )
        return max(wanted_s, traits.min_dwell_s)

    def _warn_of_saturation(self, reading: Reading) -> None:
        if max(reading.counts) / reading.dwell_s > HIGH_RATE_HZ and not self._warned:
            self._warned = True
            log.warning(
                "A detector counts over %.0f million a second, where an error in its declared dead "
                "time can shift the result unseen; attenuate the beam.",
                HIGH_RATE_HZ / 1e6,
            )

    def _tell(self, asked: Direction, reading: Reading) -> Row:
        controller, traits = self.job.controller, self.job.traits
        row: Row = {
            "time (s)": float(self.elapsed_s),
            "setting (rad)": float(reading.direction.azimuth_rad),
            "polar (rad)": float(reading.direction.polar_rad),
            "dwell (s)": float(reading.dwell_s),
            "moves": int(reading.moves),
        }
        for port, name in enumerate(("plus", "minus")):
            row[name] = int(reading.counts[port])
            row[f"{name}_background"] = float(reading.background[port])
            row[f"{name}_live"] = float(reading.live_fraction[port])
        rounds = self.job.rounds(row)
        controller.tell_all(rounds)

        applied = rounds.settings[0].tolist()
        self._held = tuple(applied) if isinstance(applied, list) else applied, asked
        self._warn_of_saturation(reading)
        self._recent.append(reading)
        self._silence_s = 0.0 if any(reading.counts) else self._silence_s + reading.dwell_s
        per_second = self.rate_hz / traits.dwell_factor
        controller.costs = Costs(
            move_detections=traits.move_s * per_second,
            round_detections=traits.overhead_s * per_second,
            budget_detections=math.ceil(self.max_seconds * per_second),
        )
        analysis = controller.quick_analysis
        return row | {
            "round": len(analysis.rounds),
            "estimate": float(analysis.assessment.estimate),
            "log_evidence": float(analysis.assessment.log_evidence),
        }
