"""How fast two qubit states can be told apart. States are Bloch vectors (x, y, z)."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy.special import rel_entr, xlogy

from labseq.space import Array
from labseq.validation import finite


def checked_bloch_vector(state: ArrayLike) -> Array:
    vector = finite("Bloch vector", state, 3)
    length = float(np.linalg.norm(vector))
    if length > 1 + 1e-9:
        raise ValueError(f"The Bloch vector {state!r} has length {length:.6g}; give 1 or less.")
    return vector / max(length, 1)


def quantum_relative_entropy(state: ArrayLike, rival: ArrayLike) -> float:
    """tr ρ(ln ρ − ln σ): the evidence per copy that no measurement can beat."""
    ours, theirs = checked_bloch_vector(state), checked_bloch_vector(rival)
    length, rival_length = np.linalg.norm(ours), np.linalg.norm(theirs)
    own = _shares(length)
    projected = _shares(ours @ theirs / rival_length if rival_length else 0.0)
    return float(xlogy(own, own).sum() - xlogy(projected, _shares(rival_length)).sum())


def measured_relative_entropy(state: ArrayLike, rival: ArrayLike) -> float:
    """The most evidence per copy for `state` that a measurement on single copies gives."""
    ours, theirs = checked_bloch_vector(state), checked_bloch_vector(rival)
    return float(_along(best_axis(ours, theirs), ours, theirs))


def best_axis(state: Array, rival: Array) -> Array:
    """The axis that reaches the measured relative entropy. It lies in the plane of the states."""
    if np.linalg.norm(rival) > 1 - 1e-12:
        return np.asarray(
            rival / np.linalg.norm(rival)
        )  # one outcome refutes a pure rival outright
    plane = np.linalg.svd(np.array([state, rival]))[2][:2]

    def axis(angle: Array) -> Array:
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ plane

    angles, step = np.linspace(0, math.pi, 721, retstep=True)
    rough = angles[_along(axis(angles), state, rival).argmax()]
    found = scipy.optimize.minimize_scalar(
        lambda angle: -_along(axis(angle), state, rival),
        bounds=(rough - step, rough + step),
        options={"xatol": 1e-10},
    )
    return axis(found.x)


def _along(axes: Array, state: Array, rival: Array) -> Array:
    return rel_entr(_shares(axes @ state), _shares(axes @ rival)).sum(axis=0)


def _shares(contrast: ArrayLike) -> Array:
    rounded = np.clip(np.round(np.asarray(contrast, dtype=float), 15), -1, 1)
    return np.array([1 + rounded, 1 - rounded]) / 2
