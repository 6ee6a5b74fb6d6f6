"""Collective probes of a phase under the covariant measurement.

Amplitudes ψ₀…ψ_N give the likelihood |Σ ψₙ e^{in(θ−φ)}|², whose shape no outcome changes. So the
number of copies that passes the twin-peaks test is fixed in advance.
"""

import math
import warnings
from bisect import bisect_left
from itertools import count

import numpy as np
import scipy

from labseq.models.blocks import product_probe
from labseq.rules import log_odds
from labseq.space import Array
from labseq.validation import between, unknown_name

PROBES = ("product", "sine", "flat", "chebyshev", "slepian")


def probe(kind: str, copies: int, tolerance: float) -> Array:
    """Normalised amplitudes. Only the Chebyshev and Slepian probes depend on the tolerance."""
    levels = np.arange(copies + 1)
    if kind == "product":
        amplitudes = product_probe(copies)
    elif kind == "sine":
        amplitudes = np.sin((levels + 1) * math.pi / (copies + 2))
    elif kind == "flat":
        amplitudes = np.ones(copies + 1)
    elif kind == "chebyshev":
        from scipy.signal import windows  # slow to load, and needed here alone

        # The main lobe falls to the level of the side lobes just at the tolerance.
        peak = math.cosh(copies * math.acosh(1 / math.cos(tolerance / 2)))
        with warnings.catch_warnings(action="ignore"):  # about its use in spectral analysis
            amplitudes = windows.chebwin(copies + 1, 20 * math.log10(peak))
    elif kind == "slepian":
        best = scipy.linalg.eigh(
            _window_operator(copies, tolerance), subset_by_index=[copies, copies]
        )[1]
        amplitudes = np.abs(best[:, 0])
    else:
        raise unknown_name("probe", kind, PROBES)
    return amplitudes / np.linalg.norm(amplitudes)


def probe_likelihood(amplitudes: Array, errors: Array) -> Array:
    """The density of the outcome's error θ − φ."""
    waves = np.exp(1j * np.outer(errors, np.arange(len(amplitudes)))) @ amplitudes
    return np.abs(waves) ** 2 / math.tau


def probe_log_evidence(amplitudes: Array, tolerance: float) -> float:
    """The twin-peaks evidence, which is the same for every outcome."""
    size = 2 ** math.ceil(math.log2(64 * len(amplitudes)))
    densities = np.abs(np.fft.rfft(amplitudes, size)) ** 2 / math.tau
    edge = probe_likelihood(amplitudes, np.array([tolerance]))[0]
    return math.log(
        densities[0] / densities[math.ceil(tolerance / math.tau * size) :].max(initial=edge)
    )


def probe_miss_rate(amplitudes: Array, tolerance: float) -> float:
    """The true chance that the outcome is further than the tolerance from the phase."""
    return float(1 - amplitudes @ _window_operator(len(amplitudes) - 1, tolerance) @ amplitudes)


def probe_copies(kind: str, tolerance: float, epsilon: float = 0.05) -> int:
    """The fewest copies that pass. For "product" this is N_cov.

    The Slepian probe is held to a true miss rate of ε, the others to the twin-peaks test.
    """
    between("tolerance", tolerance, 0, math.pi)
    threshold = log_odds(between("epsilon", epsilon, 0, 0.5))

    def passes(copies: int) -> bool:
        amplitudes = probe(kind, copies, tolerance)
        if kind == "slepian":
            return probe_miss_rate(amplitudes, tolerance) <= epsilon
        return probe_log_evidence(amplitudes, tolerance) >= threshold

    if kind == "chebyshev":
        return math.ceil(
            math.acosh(math.exp(threshold / 2)) / math.acosh(1 / math.cos(tolerance / 2))
        )
    if kind == "product":
        return 1 + bisect_left(
            range(1, math.ceil(4 * threshold / tolerance**2) + 40), True, key=passes
        )
    # Side lobes make passing uneven in N, so count up. Each falls with N, so the count ends.
    return next(copies for copies in count(1) if passes(copies))


def _window_operator(copies: int, tolerance: float) -> Array:
    """ψ·W·ψ is the chance that the error is within the tolerance."""
    return np.asarray(
        scipy.linalg.toeplitz(np.sinc(np.arange(copies + 1) * tolerance / math.pi))
        * tolerance
        / math.pi
    )
