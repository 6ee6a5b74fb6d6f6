"""What every model offers, worked out from its outcome probabilities."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from labseq.priors import Prior
from labseq.rounds import Request, Rounds
from labseq.space import Array, Space, safe_log


class Nuisance(NamedTuple):
    """A parameter that is fitted and not certified. Its prior is flat between the limits."""

    name: str
    low: float
    high: float
    wraps: bool = False


class Moments(NamedTuple):
    """One number that sums up each round, with its mean and variance under the model."""

    observed: Array
    mean: Array
    variance: Array


class Fit(Protocol):
    """The best fit so far, for a model to judge."""

    @property
    def pool(self) -> Rounds: ...

    @property
    def value(self) -> float: ...

    @property
    def nuisance(self) -> Array: ...

    @property
    def log_likelihood(self) -> float: ...

    @property
    def scale(self) -> float:
        """What scatter beyond photon noise divides the evidence by."""
        ...

    @property
    def p_value(self) -> float:
        """Of that scatter."""
        ...

    @property
    def fringe_evidence(self) -> float: ...

    @property
    def is_conclusive(self) -> bool:
        """Whether the stopping rule is met."""
        ...


class Model:
    """A subclass sets `space` and `prior`, and gives `probabilities`."""

    space: Space
    prior: Prior
    outcomes = 2
    setting_size = 1
    copies = 1  # used up by one detection
    resolution = 512  # nodes of the first search for peaks, which must see each one
    nuisances: tuple[Nuisance, ...] = ()

    subject, unit = "value", ""  # for messages
    drift_lookalike = ""  # a sentence on what else would pass for a drifting value
    least_signal = 10.0  # of `signal_evidence`; noise alone reaches this in 5 looks of 100,000
    is_always_lit = True  # at every setting, so that counts at the background mean no light
    needs_exposure = False
    is_cycled = False  # so that a round alone is no evidence

    @property
    def least_settings(self) -> int:
        return len(self.nuisances) + 1

    def probabilities(self, values: Array, settings: Array) -> Array:
        """Indexed [value, setting, outcome]."""
        raise NotImplementedError

    def profile(
        self, values: Array, rounds: Rounds, start: Array | None = None
    ) -> tuple[Array, Array]:
        """At each value, the largest log-likelihood and the nuisance parameters that give it."""
        logs = safe_log(self.probabilities(values, rounds.settings))
        return logs.reshape(len(values), -1) @ rounds.counts.ravel(), np.empty((len(values), 0))

    def log_averaged(self, values: Array, rounds: Rounds) -> Array:
        """The log of the likelihood averaged over the nuisance parameters."""
        return self.profile(values, rounds)[0]

    def pool(self, rounds: Rounds) -> Rounds:
        """Fewer rows with the same likelihood, from more than a thousand distinct settings."""
        return rounds.pooled

    def moments(self, value: float, nuisance: Array, rounds: Rounds) -> Moments | None:
        """What the fit check compares, or None if this model has nothing to compare."""
        probabilities = self.probabilities(np.array([value]), rounds.settings)[0]
        labels = np.arange(self.outcomes, dtype=float)
        mean = probabilities @ labels
        variance = np.maximum(probabilities @ labels**2 - mean**2, 0)
        return Moments(rounds.counts @ labels, rounds.totals * mean, rounds.totals * variance)

    def check(self, rounds: Rounds) -> None:
        """Refuse rounds that this model cannot have produced."""
        if rounds.corrected:
            raise ValueError(
                f"{type(self).__name__} has no place for background or dead time; leave them "
                "out, or put them into the outcome probabilities."
            )

    def signal_evidence(self, fit: Fit) -> float:
        """ln L of the fit, less that of no signal at all. Infinite where a signal is certain."""
        return math.inf

    def broken(self, fit: Fit) -> str | None:
        """A fault of the bench that the fit shows, with its remedy."""
        return None

    def hopeless(self, fit: Fit, least_information: float) -> str | None:
        """Why more counts will not help. The budget needs so much information a detection."""
        return None

    def information(self, fit: Fit) -> float | None:
        """Of one well-placed detection, for a model whose evidence is no guide to its progress."""
        return None

    def first_position(self, value: float, nuisance: Array) -> float:
        """For a tour: an azimuth at which a count tells most. So does each half turn from it."""
        raise ValueError(f"{type(self).__name__} has no analyser to tour; leave out the tour.")

    def worth(self, value: float, nuisance: Array, settings: Array) -> Array:
        """For a tour: what a count at each setting tells, against one at such an azimuth."""
        raise NotImplementedError

    def describe(self, value: float, nuisance: Array) -> dict[str, Any]:
        """The fields of a result that belong to this model."""
        return {}

    def sample(self, value: float, request: Request, rng: np.random.Generator) -> tuple[Any, Any]:
        """Simulate `request` at the true `value`: the arguments for `Controller.tell`."""
        settings = np.array([request.setting], dtype=float)
        probabilities = self.probabilities(np.array([value]), settings)[0, 0]
        return request.setting, rng.multinomial(request.detections, probabilities)
