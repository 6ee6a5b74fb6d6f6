"""What a detection tells of the phase, by its place on the fringe."""

from labseq.space import Values

_SHARPEST = 0.97  # a fitted visibility of 1 would make the very top look as good as a slope
_FARTHEST_COSINE = 0.3  # nearer a dark port, background that nobody declared begins to matter


class FittedFringe:
    """A place is given as cos(φ − θ), which is 0 in quadrature."""

    def __init__(self, visibility: float, imbalance: float) -> None:
        self._mismatch = (imbalance - 1) / (imbalance + 1)
        self._peak = visibility**2 * (1 - self._mismatch**2)
        self._contrast = min(visibility, _SHARPEST)

    @property
    def best_cosine(self) -> float:
        """Where a second tells most. Unequal ports move it toward the weaker one's bright side."""
        best = -self._mismatch * self._contrast / (2 * (1 - self._contrast**2))
        return min(max(best, -_FARTHEST_COSINE), _FARTHEST_COSINE)

    def information(self, cosines: Values) -> Values:
        """The Fisher information of one detection."""
        sharpness = (1 - cosines**2) / (1 - (self._contrast * cosines) ** 2)
        return self._peak * sharpness / self._rate(cosines) ** 2

    def time_wasted(self, cosine: float) -> float:
        """The share of the counting time that is lost here, against the best place."""
        here, best = (self.information(at) * self._rate(at) for at in (cosine, self.best_cosine))
        return 1 - here / best

    def _rate(self, cosines: Values) -> Values:
        """Of both ports together, relative to quadrature."""
        return 1 + self._mismatch * self._contrast * cosines
