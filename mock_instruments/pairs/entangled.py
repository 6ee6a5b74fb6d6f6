"""A polarisation-entangled source between two analysers. Kets are in the order HH, HV, VH, VV."""

import cmath
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labseq.mock_instruments.keys import choice, plus_or_minus, quantity
from labseq.mock_instruments.pairs.source import Array, Inputs, PairSource, SourceKeys
from labseq.mock_instruments.physics.mounts import FlawKeys, MountedOptic

Matrix = NDArray[np.complex128]

ARMS = ("alice", "bob")
BELL_KETS = {
    "phi+": (1, 0, 0, 1),
    "phi-": (1, 0, 0, -1),
    "psi+": (0, 1, 1, 0),
    "psi-": (0, 1, -1, 0),
}
KETS = BELL_KETS | {"hh": (1, 0, 0, 0)}  # as with one crystal of two pumped


@dataclass(frozen=True)
class EntangledKeys(FlawKeys, SourceKeys):
    state: str = choice("phi+", tuple(KETS))
    phase: float = quantity(0, "rad")  # added to the terms in which Alice's photon is V
    visibility_z: float = quantity(1, "", 0, 1)
    visibility_xy: float = quantity(1, "", 0, 1)
    visibility: float = quantity(math.nan, "", 0, 1)  # white noise, in place of those two
    alice_zero: float = quantity(0, "rad")  # of the half-wave plate or the polariser
    bob_zero: float = quantity(0, "rad")
    alice_quarter_zero: float = quantity(0, "rad")
    bob_quarter_zero: float = quantity(0, "rad")
    alice_sign: int = plus_or_minus()
    bob_sign: int = plus_or_minus()
    half_retardance: float = quantity(0.5, "waves", 0, 100)
    quarter_retardance: float = quantity(0.25, "waves", 0, 100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if math.isnan(self.visibility) and 2 * self.visibility_xy > 1 + self.visibility_z:
            raise ValueError(
                "No state has these visibilities; keep visibility_xy within (1 + visibility_z) / 2."
            )

    @property
    def density(self) -> Matrix:
        is_white = not math.isnan(self.visibility)
        z, xy = (self.visibility,) * 2 if is_white else (self.visibility_z, self.visibility_xy)
        shift = cmath.exp(1j * self.phase)
        pure = _projector(np.array(KETS[self.state]) * [1, 1, shift, shift])
        populations = np.diag(np.diag(pure))
        return z * populations + xy * (pure - populations) + (1 - z) * np.eye(4) / 4


def _projector(ket: Any) -> Matrix:
    return np.outer(ket, np.conj(ket)) / np.vdot(ket, ket)


def _axes(angle_rad: float) -> Matrix:
    """Its rows are the polarisations along an angle and across it."""
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    return np.array([[cos, sin], [-sin, cos]], complex)


def retarder(angle_rad: float, waves: float) -> Matrix:
    """Fields go as exp(-iωt), so the slow axis gains phase."""
    axes = _axes(angle_rad)
    return axes.T * [1, cmath.exp(1j * math.tau * waves)] @ axes


def _ports(density: Matrix, alice: Matrix, bob: Matrix) -> Array:
    """The chance of each pair of ports, behind these Jones matrices."""
    both = (alice[:, None, :, None] * bob[None, :, None, :]).reshape(4, 4)
    return np.maximum(0.0, ((both @ density) * both.conj()).sum(axis=1).real.reshape(2, 2))


def _correlation(density: Matrix, alice: Matrix, bob: Matrix) -> float:
    return float(2 * _ports(density, alice, bob).trace() - 1)


_Z, _X, _Y = _axes(0), _axes(math.pi / 4), retarder(math.pi / 4, 0.25)
_CHSH = list(itertools.product((_Z, _X), (_axes(math.pi / 8), _axes(3 * math.pi / 8))))


class EntangledPairs(PairSource):
    Keys = EntangledKeys
    keys: EntangledKeys

    def __init__(
        self, keys: Any, tables: Mapping[str, Any], rng: np.random.Generator, elapsed_s: float
    ) -> None:
        super().__init__(keys, tables, rng, elapsed_s)
        self.density = keys.density
        counter, ports = tables["counter"], tables["counter"]["detectors"]
        self._inputs = [counter[key][:ports] for key in ("channels", "bob_channels")]
        self._efficiencies = keys.port_efficiencies if ports == 2 else (keys.efficiency,)
        self.mounts: dict[str, MountedOptic] = {}
        for arm in ARMS:
            is_pair = tables[arm]["kind"] == "plate-pair"
            for name in (f"{arm}.half", f"{arm}.quarter") if is_pair else (arm,):
                self.mounts[name] = MountedOptic(keys, rng, turned_rad=len(self.mounts))
        self.actuators.update(self.mounts)

    @property
    def emitted_hz(self) -> float:
        return self.keys.rate / self.keys.efficiency**2

    def jones(self, arm: str, time_s: float) -> Matrix:
        """From a photon's polarisation to its amplitudes at the "+" and the "-" port."""
        keys, kind = self.keys, self.tables[arm]["kind"]

        def angle_rad(mount: str, zero: str) -> float:
            reading_rad = self.mounts[mount].true_rad(time_s)
            return getattr(keys, f"{arm}_sign") * (reading_rad - getattr(keys, f"{arm}_{zero}"))

        if kind == "polariser":
            return _axes(angle_rad(arm, "zero"))
        if kind == "half-wave-plate":
            return retarder(angle_rad(arm, "zero"), keys.half_retardance)
        quarter = retarder(angle_rad(f"{arm}.quarter", "quarter_zero"), keys.quarter_retardance)
        return retarder(angle_rad(f"{arm}.half", "zero"), keys.half_retardance) @ quarter

    def chances(self, time_s: float) -> dict[Inputs, float]:
        gains = [
            math.prod(m.gain(time_s) for name, m in self.mounts.items() if name.startswith(arm))
            for arm in ARMS
        ]
        return self._detected(_ports(self.density, *(self.jones(a, time_s) for a in ARMS)), gains)

    def truth(self) -> dict[str, float]:
        truth = {}
        for suffix, measured in (("", self._raw), (" corrected", self._corrected)):
            z, x, y = (measured(basis, basis) for basis in (_Z, _X, _Y))
            chsh = np.array([measured(*bases) for bases in _CHSH])
            for target, ket in BELL_KETS.items():
                ideal = _projector(ket)
                sz, sx, sy = (round(_correlation(ideal, each, each)) for each in (_Z, _X, _Y))
                signs = np.sign([_correlation(ideal, *bases) for bases in _CHSH])
                truth[f"chsh {target}{suffix}"] = float(signs @ chsh)
                truth[f"fidelity {target}{suffix}"] = (1 + sz * z + sx * x + sy * y) / 4
                truth[f"qber {target}{suffix}"] = (2 - sz * z - sx * x) / 4
        return truth

    def _corrected(self, alice: Matrix, bob: Matrix) -> float:
        return _correlation(self.density, alice, bob)

    def _raw(self, alice: Matrix, bob: Matrix) -> float:
        """The correlation of the counts behind perfect analysers, over all four port swaps."""
        ports, signed_hz, total_hz = _ports(self.density, alice, bob), 0.0, 0.0
        for a, b in itertools.product((1, -1), repeat=2):
            rates = self.rates(self._detected(ports[::a, ::b], [1.0, 1.0]))
            for (i, first), (j, last) in itertools.product(*map(enumerate, self._inputs)):
                rate_hz = self.true_hz(rates, first, last) + self.accidental_hz(rates, first, last)
                signed_hz += a * b * (-1) ** (i + j) * rate_hz
                total_hz += rate_hz
        return signed_hz / total_hz if total_hz else 0.0

    def _detected(self, ports: Array, plus_gains: list[float]) -> dict[Inputs, float]:
        alice, bob = (
            [
                (port, n, self._efficiencies[port] * (1 if port else gain))
                for port, n in enumerate(inputs)
            ]
            for inputs, gain in zip(self._inputs, plus_gains, strict=True)
        )
        joint = ports.tolist()
        chances = {frozenset([n]): share * sum(joint[i]) for i, n, share in alice}
        chances |= {frozenset([n]): share * (joint[0][j] + joint[1][j]) for j, n, share in bob}
        for (i, first, a), (j, last, b) in itertools.product(alice, bob):
            chances[frozenset([first, last])] = a * b * joint[i][j]
        return chances
