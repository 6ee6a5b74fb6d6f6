"""Counts about any function of a setting, with its unknowns profiled out."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import xlogy

from labseq.models.base import Fit, Moments, Nuisance
from labseq.models.fitted import FittedModel, Terms
from labseq.priors import flat_prior
from labseq.rounds import Request, Rounds
from labseq.space import Array, Space
from labseq.validation import finite, whole

MOST_SETTINGS = 100_000
MOST_UNKNOWNS = 12
_MOST_NODES = 8192
_NUDGE = 1e-7  # of a parameter's range, for its slope
_PROBED_SETTINGS = 200
_SMOOTH_STEP = 0.3  # of the curve's swing, from one node of the search to the next


class Scores(NamedTuple):
    log_likelihood: Array  # [point]
    gradient: Array  # by the prediction, [point, row]
    information: Array  # about the prediction, [point, row]


class Curve(FittedModel):
    """Poisson counts about `rate(setting, value, **unknowns)`, in counts a second.

    The function must broadcast. Its second argument is certified, and lies within `bounds`.
    `unknown` gives the range of each further argument, and `settings` the candidates for the
    policy. The search for peaks is as fine as the function needs, unless `resolution` gives its
    number of nodes.

    A point is a row of the value and then each unknown, these as shares of their ranges.
    """

    outcomes = 1
    needs_exposure = True
    is_always_lit = False
    # Shapes that a subclass tells apart, with the log of each one's prior weight. A point then
    # ends in the number of its shape.
    shapes: tuple[float, ...] = (0.0,)

    def __init__(
        self,
        rate: Callable[..., ArrayLike],
        bounds: tuple[float, float],
        settings: ArrayLike,
        unknown: Mapping[str, tuple[float, float]] | None = None,
        *,
        resolution: int | None = None,
    ) -> None:
        self.function = rate
        self.space = Space(*_range("bounds", bounds))
        self.prior = flat_prior(self.space)
        self.settings = _candidates(settings)
        self.setting_size = 1 if self.settings.ndim == 1 else self.settings.shape[1]
        self.unknown = {
            name: _range(f"range of {name}", given) for name, given in (unknown or {}).items()
        }
        if len(self.unknown) > MOST_UNKNOWNS:
            raise ValueError(f"A curve takes {MOST_UNKNOWNS} unknowns at most; fix some of them.")
        self.nuisances = tuple(Nuisance(name, 0.0, 1.0) for name in self.unknown)
        if len(self.shapes) > 1:
            self.nuisances += (Nuisance("shape", 0.0, len(self.shapes) - 1.0),)
        self._check_function()
        self.resolution = whole("resolution", resolution or self._needed_nodes(), 16)
        self.least_signal = 10 + math.log(self.resolution)  # any node may fit the noise

    @property
    def least_settings(self) -> int:
        """A fit goes through as many as it has parameters, so only more can show it wrong."""
        return min(len(self.unknown) + 3, len(self.settings))

    def on_log_scale(self) -> Self:
        """The same curve, for the logarithm of its value. A tolerance is then relative."""
        if self.space.low <= 0:
            raise ValueError("A relative tolerance needs a range above 0; give one or the other.")
        curve, function = copy.copy(self), self.function
        curve.function = lambda x, value, **unknowns: function(x, np.exp(value), **unknowns)
        curve.space = Space(math.log(self.space.low), math.log(self.space.high))
        curve.prior, curve.resolution = flat_prior(curve.space), curve._needed_nodes()
        return curve

    def unknowns(self, shares: Array) -> dict[str, Array]:
        """From shares [..., unknown]. A range that spans a decade is spaced by its logarithm."""
        return {
            name: low * (high / low) ** share
            if high >= 10 * low > 0
            else low + (high - low) * share
            for (name, (low, high)), share in zip(
                self.unknown.items(), np.moveaxis(shares, -1, 0), strict=False
            )
        }

    def point(self, value: float, **unknowns: float) -> Array:
        """The inverse. An unknown that is not given lies in the middle of its range."""
        point = np.zeros(1 + len(self.nuisances))
        point[0], grid = value, np.linspace(0, 1, 1025)
        table = self.unknowns(np.tile(grid[:, None], len(self.nuisances)))
        for column, name in enumerate(self.unknown, start=1):
            point[column] = (
                np.interp(unknowns[name], table[name], grid) if name in unknowns else 0.5
            )
        return point

    def predict(self, points: Array, settings: Array) -> Array:
        """The function's values, as [point, setting]."""
        return self._call(points[:, None, :1], points[:, None], settings)[:, 0]

    def slopes(self, points: Array, settings: Array, columns: range) -> tuple[Array, Array]:
        """Predictions, and their slopes by a share of the range of each of these columns, as
        [point, column, setting]."""
        moved = np.repeat(points[:, None], len(columns) + 1, axis=1)
        nudges = np.empty((len(points), len(columns), 1))
        for place, column in enumerate(columns):
            low, span = (self.space.low, self.space.span) if column == 0 else (0.0, 1.0)
            nudge = np.where(points[:, column] > low + span / 2, -_NUDGE, _NUDGE)
            moved[:, place + 1, column] += nudge * span
            nudges[:, place, 0] = nudge
        # While the value stays, what depends on it alone is worked out once for all the unknowns.
        found = self._call(moved[:, : None if 0 in columns else 1, :1], moved, settings)
        return found[:, 0], (found[:, 1:] - found[:, :1]) / nudges

    def _call(self, values: Array, points: Array, settings: Array) -> Array:
        """From points [point, variant, column], as [point, variant, setting]."""
        arguments = self.unknowns(points[:, :, None, 1:])
        if len(self.shapes) > 1:
            arguments["shape"] = points[:, :1, -1:].round().astype(int)
        x = settings[None, None] if settings.ndim == 1 else settings.T[:, None, None]
        with np.errstate(all="ignore"):
            found = np.asarray(self.function(x, values, **arguments), dtype=float)
        return np.broadcast_to(np.fmax(found, 1e-30), (*points.shape[:2], len(settings)))

    def scores(self, predictions: Array, rounds: Rounds) -> Scores:
        counts, exposure = rounds.totals, rounds.exposure
        live = rounds.live_fractions[:, 0]
        rates = predictions * live + rounds.background[:, 0] / exposure
        inverse = live / rates
        log_likelihood = np.log(rates) @ counts - rates @ exposure
        return Scores(log_likelihood, counts * inverse - live * exposure, live * exposure * inverse)

    def saturated(self, rounds: Rounds) -> float:
        """The log-likelihood of a curve that goes through every round."""
        return float(np.sum(xlogy(rounds.totals, rounds.totals / rounds.exposure) - rounds.totals))

    def pace(self, predictions: Array, settings: Array, rounds: Rounds) -> Array:
        """Detections a second at each setting."""
        return predictions + rounds.background.sum() / (rounds.exposure.sum() or 1)

    def divergence(self, ours: Array, theirs: Array, settings: Array, rounds: Rounds) -> Array:
        """The evidence that a second at each setting gives for our predictions against theirs.

        Hellinger's distance, unlike the relative entropy, does not bet all on an empty count.
        """
        a, b = (np.sqrt(self.pace(each, settings, rounds)) for each in (ours, theirs))
        return 2 * (a - b) ** 2

    def information_rates(self, point: Array, settings: Array) -> tuple[Array, Array]:
        """Fisher's matrix for a second at each setting, and the detections in that second."""
        predictions, slopes = self.slopes(point[None], settings, range(len(self.unknown) + 1))
        each = slopes[0].T
        return each[:, :, None] * each[:, None] / predictions[0, :, None, None], predictions[0]

    def observed(self, rounds: Rounds) -> tuple[Array, Array]:
        """What the function predicts, as each round measured it, and its standard error."""
        live_s = rounds.exposure * rounds.live_fractions[:, 0]
        return (rounds.totals - rounds.background[:, 0]) / live_s, np.sqrt(
            rounds.totals + 1
        ) / live_s

    def draw(self, point: Array, request: Request, rng: np.random.Generator) -> Any:
        """Simulated counts."""
        rate = self.predict(point[None], np.array([request.setting]))[0, 0]
        return rng.poisson(rate * (request.exposure or 1.0))

    def sample(self, value: float, request: Request, rng: np.random.Generator) -> tuple[Any, Any]:
        if self.unknown:
            raise ValueError("This curve has unknowns; simulate with one that knows them.")
        return request.setting, self.draw(self.point(value), request, rng)

    def terms(self, values: Array, nuisance: Array, rounds: Rounds) -> Terms:
        points = np.column_stack([values, nuisance])
        predictions, slopes = self.slopes(points, rounds.settings, range(1, points.shape[1]))
        return Terms(*self.scores(predictions, rounds), list(slopes.swapaxes(0, 1)))

    def log_likelihood(self, values: Array, nuisance: Array, rounds: Rounds) -> Array:
        predictions = self.predict(np.column_stack([values, nuisance]), rounds.settings)
        weights = np.array(self.shapes)[
            nuisance[:, -1].round().astype(int) if self.shapes[1:] else 0
        ]
        return self.scores(predictions, rounds).log_likelihood + weights

    def first_guess(self, values: Array, rounds: Rounds) -> dict[str, Array | float]:
        return {**dict.fromkeys(self.unknown, 0.5), "shape": 0.0}

    def pool(self, rounds: Rounds) -> Rounds:
        """Settings that land a hair apart are merged, at their mean."""
        if self.setting_size > 1 or len(np.unique(self.settings)) < 2:
            return rounds.pooled
        hair = np.diff(np.unique(self.settings)).min() / 4
        _, groups = np.unique(np.round(rounds.settings / hair), return_inverse=True)
        table = rounds.table.copy()
        table[:, 0] *= rounds.exposure
        sums = np.column_stack([np.bincount(groups, column) for column in table.T]).astype(float)
        sums[:, 0] /= sums[:, -1]
        return rounds.like(sums)

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments:
        rates = self.predict(np.append(value, nuisance)[None], rounds.settings)[0]
        mean = rates * rounds.exposure * rounds.live_fractions[:, 0] + rounds.background[:, 0]
        return Moments(rounds.totals, mean, mean)

    def check(self, rounds: Rounds) -> None:
        pass

    def signal_evidence(self, fit: Fit) -> float:
        if len(self.settings) == 1:
            return math.inf
        pool = fit.pool
        if len(pool) < self.least_settings:  # nothing has been fitted yet
            return 0.0
        return fit.log_likelihood - self.saturated(pool.like(pool.table.sum(axis=0)[None]))

    def hopeless(self, fit: Fit, least_information: float) -> str | None:
        space = self.space
        at_an_end = min(fit.value - space.low, space.high - fit.value) < 1e-9 * space.span
        if not (at_an_end and fit.fringe_evidence >= self.least_signal and fit.is_conclusive):
            return None
        end = "low" if fit.value < space.low + space.span / 2 else "high"
        return (
            f"The best fit lies at the {end} end of the range, so the {self.subject} may lie "
            "beyond it; widen the range."
        )

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        fitted = {name: float(found) for name, found in self.unknowns(nuisance).items()}
        pinned = [name for name, u in zip(fitted, nuisance, strict=False) if u in (0.0, 1.0)]
        caveat = f"The fit put {' and '.join(pinned)} at the end of the range allowed."
        return {"fitted": fitted, "rests_on": (caveat,) * bool(pinned)}

    def _probes(self, count: int) -> Array:
        """Points spread through all the ranges."""
        points = np.random.default_rng(0).random((count, 1 + len(self.nuisances)))
        points[:, 0] = self.space.low + self.space.span * points[:, 0]
        points[:, len(self.unknown) + 1 :] *= len(self.shapes) - 1
        return points

    def _check_function(self) -> None:
        names = [*self.unknown, *["shape"] * (len(self.shapes) > 1)]
        try:
            inspect.signature(self.function).bind(0.0, 0.0, **dict.fromkeys(names, 0.0))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The curve's function does not take a setting, the value and {names} ({error}); "
                "give a range in `unknown` for each argument after the second, by its name."
            ) from None
        try:
            found = self.predict(self._probes(7), self.settings[:2000])
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The curve's function fails on arrays ({error}); write it with numpy, as np.cos "
                "and np.where, so that it broadcasts."
            ) from error
        if not np.isfinite(found).all() or found.max() <= 1e-30:
            raise ValueError(
                "The curve's function is infinite, or nowhere positive, within its ranges; return "
                "counts a second, and narrow the ranges."
            )

    def _needed_nodes(self) -> int:
        """So many that no peak of the likelihood can lie between two of them unseen."""
        points, nodes = self._probes(48), 64
        every = max(len(self.settings) // _PROBED_SETTINGS, 1)
        settings = self.settings[np.append(np.arange(0, len(self.settings), every), -1)]
        here = self.predict(points, settings)
        swing = np.maximum(np.ptp(here, axis=1), 1e-3 * np.ptp(here, axis=1).max() + 1e-300)
        while nodes < _MOST_NODES and len(self.settings) > 1:
            moved = points.copy()
            moved[:, 0] = np.minimum(moved[:, 0] + self.space.span / nodes, self.space.high)
            steps = np.abs(self.predict(moved, settings) - here).max(axis=1)
            if np.quantile(steps / swing, 0.95) <= _SMOOTH_STEP:
                break
            nodes = round(nodes * 1.25)
        return nodes


def _range(name: str, given: ArrayLike) -> tuple[float, float]:
    low, high = finite(name, given, 2).tolist()
    if low >= high:
        raise ValueError(f"Got {given!r} as the {name}; give (low, high) with low below high.")
    return low, high


def _candidates(settings: ArrayLike) -> Array:
    shape = np.shape(settings)
    if not (0 < len(shape) <= 2 and 0 < shape[0] <= MOST_SETTINGS and math.prod(shape)):
        raise ValueError(f"Give a list of 1 to {MOST_SETTINGS:,} candidate settings.")
    return (
        finite("settings", settings, math.prod(shape))
        .reshape(shape)
        .squeeze(axis=(1,) if shape[1:] == (1,) else ())
    )
