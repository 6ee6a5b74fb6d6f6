"""The `auto` policy for a curve: a brief sweep, then whatever tells most for each second.

It ends on a few settings, so about a tenth of the time goes on sweeping. That feeds the fit check
and the plot, and finds what the fit has overlooked.
"""

import math
from dataclasses import dataclass

import numpy as np

from labseq.analysis import Analysis
from labseq.models import Curve
from labseq.peaks import CurvePosterior
from labseq.policies.base import Costs
from labseq.rounds import Request
from labseq.space import Array

_GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this share cover a range evenly, and alias nothing
_FIRST_DETECTIONS = 50  # at each point of the first sweep
_GROWTH = 0.08  # of the exposure so far, for one round
_SWEEP_EVERY = 5  # rounds
_SWEEP_GROWTH = 0.035
_OPENING_SHARE = 0.4  # of the earlier run's exposure at each setting


@dataclass(frozen=True)
class Telling:
    model: Curve

    def next_request(self, analysis: Analysis, costs: Costs, rng: np.random.Generator) -> Request:
        model, pool, told = self.model, analysis.pool, len(analysis.rounds)
        spent_s = float(pool.exposure.sum())
        overheads_s = np.full(len(model.settings), costs.round_s)
        if told and costs.moves_s:
            overheads_s += costs.moves_s(analysis.rounds.settings[-1], model.settings)

        first = self._first_sweep()
        if told < len(first):
            index = first[told]
            pace_hz = self._pace_hz(analysis, index)
            exposure_s = max(_FIRST_DETECTIONS / pace_hz, overheads_s[index] / 2)
            return self._request(index, exposure_s, pace_hz)

        has_signal = analysis.has_signal
        every = _SWEEP_EVERY if has_signal else 2
        too_alike = analysis.settings_seen < analysis.goal.min_settings
        if told % every == 0 or too_alike or (analysis.assessment.met and not has_signal):
            index = self._swept(told if too_alike else len(first) + told // every)
            exposure_s = max(
                min(_SWEEP_GROWTH * spent_s, costs.longest_round_s / 3), overheads_s[index] / 2
            )
            return self._request(index, exposure_s, self._pace_hz(analysis, index))
        return self._most_telling(analysis, spent_s, overheads_s, costs.longest_round_s)

    def opening(self, earlier: Analysis, costs: Costs, expected: float) -> list[Request]:
        """In place of the first sweep: the settings on which the earlier run spent most."""
        pool = earlier.pool
        chosen = np.argsort(-pool.exposure)[: len(self._first_sweep())]
        chosen = chosen[np.argsort(pool.table[chosen, 0], kind="stable")]
        return [
            Request(
                tuple(setting) if isinstance(setting, list) else setting,
                math.ceil(_OPENING_SHARE * detections),
                _OPENING_SHARE * exposure_s,
            )
            for setting, detections, exposure_s in zip(
                pool.settings[chosen].tolist(),
                pool.totals[chosen],
                pool.exposure[chosen],
                strict=True,
            )
        ]

    def _most_telling(
        self, analysis: Analysis, spent_s: float, overheads_s: Array, longest_s: float
    ) -> Request:
        model, posterior, goal = self.model, analysis.posterior, analysis.goal
        assert isinstance(posterior, CurvePosterior)
        rivals, heights = posterior.rivals(goal.tolerance)
        best = np.append(posterior.peak.value, posterior.peak.nuisance)
        predictions = model.predict(np.vstack([best, rivals]), model.settings)
        rates = model.divergence(predictions[0], predictions[1:], model.settings, analysis.pool)
        rates /= analysis.scale

        # Rounds grow with the run, and are the longer the more time passes between them.
        usual_overhead_s = float(np.median(overheads_s))
        growth = _GROWTH if analysis.has_signal else _SWEEP_GROWTH
        exposure_s = max(growth * spent_s, math.sqrt(usual_overhead_s * spent_s) / 2)
        exposure_s = min(exposure_s, longest_s)
        weights = np.exp(heights - heights.max())
        gains = weights @ -np.expm1(-rates * exposure_s)
        index = int((gains / (exposure_s + overheads_s)).argmax())

        assessment = analysis.assessment
        short = assessment.log_threshold - assessment.log_evidence
        if short > 0 and analysis.has_signal:
            enough_s = 1.2 * short / (rates[heights.argmax(), index] + 1e-300)
            exposure_s = min(exposure_s, max(enough_s, exposure_s / 3))
        pace_hz = model.pace(predictions[0], model.settings, analysis.pool)[index]
        return self._request(index, exposure_s, pace_hz)

    def _first_sweep(self) -> list[int]:
        """In order, so that its moves are short."""
        points = min(max(6 + 2 * len(self.model.unknown), self.model.resolution // 16), 32)
        return sorted({self._swept(number) for number in range(points)})

    def _swept(self, number: int) -> int:
        return int(number * _GOLDEN % 1 * len(self.model.settings))

    def _pace_hz(self, analysis: Analysis, index: int) -> float:
        """Before any fit can be trusted."""
        model, pool = self.model, analysis.pool
        middle = model.point(model.space.low + model.space.span / 2)
        usual = model.predict(middle[None], model.settings[:: len(model.settings) // 16 + 1]).mean()
        if len(pool):
            usual = (pool.totals.sum() + 1) / pool.exposure.sum()
        return float(model.pace(np.array([usual]), model.settings[index : index + 1], pool)[0])

    def _request(self, index: int, exposure_s: float, pace_hz: float) -> Request:
        setting = self.model.settings[index].tolist()
        return Request(
            tuple(setting) if isinstance(setting, list) else setting,
            max(math.ceil(exposure_s * pace_hz), 1),
            float(exposure_s),
        )
