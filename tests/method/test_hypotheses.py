import math

import numpy as np
import pytest
from plain import at_most, played, told
from scipy.linalg import logm

from labseq import HypothesisTest, QubitTest
from labseq.theory import measured_relative_entropy, quantum_relative_entropy

THREE = [(0.5, 0.5), (0.7, 0.3), (0.9, 0.1)]


def test_the_sprt_stops_at_walds_boundary():
    test = HypothesisTest([(0.75, 0.25), (0.25, 0.75)], rule="sprt")
    assert told(test, [(0, (3, 1))]).status == "running"  # a ratio of 9
    result = told(test, [(0, (1, 0))])
    assert (result.status, result.estimate) == ("certified", 0)
    assert result.log_evidence == pytest.approx(math.log(27))


def test_the_sum_and_the_largest_rival():
    likelihoods = [p**14 * q**6 for p, q in THREE]
    for rule, rival in (("sum", sum), ("largest-rival", max)):
        result = told(HypothesisTest(THREE, rule=rule), [(0, (14, 6))])
        assert result.log_evidence == pytest.approx(
            math.log(likelihoods[1] / rival(likelihoods[::2]))
        )


def test_refusals():
    with pytest.raises(ValueError, match="two hypotheses, not 3"):
        HypothesisTest(THREE, rule="sprt")
    with pytest.raises(ValueError, match="sum to"):
        HypothesisTest([(0.5, 0.6), (0.5, 0.5)])
    with pytest.raises(ValueError, match="no mass"):
        HypothesisTest(THREE, prior=(0, 0, 0))
    test = HypothesisTest([(0.5, 0.5, 0), (0.2, 0.8, 0)])
    with pytest.raises(ValueError, match="impossible"):
        test.tell(0, (1, 0, 1))
    assert test.result().rounds == 0


def test_two_qubit_states_cost_about_ln_a_over_the_measured_relative_entropy():
    first, second = np.array([0.8, 0, 0.1]), np.array([0.6, 0.3, 0])
    rng = np.random.default_rng(0)
    results = [
        played(QubitTest(first, second, epsilon=1e-3), lambda axis, _: (1 + first @ axis) / 2, rng)
        for _ in range(80)
    ]
    costs = np.array([result.detections for result in results])
    expected = math.log(999) / measured_relative_entropy(first, second)
    assert abs(costs.mean() - expected) < 0.06 * expected + 3 * costs.std() / math.sqrt(80)
    assert at_most(sum(result.estimate for result in results), 80, 1e-3)


def test_relative_entropies_against_matrices():
    paulis = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    first, second = np.array([0.8, 0, 0.1]), np.array([0.2, 0.6, -0.3])
    rho, sigma = ((np.eye(2) + np.tensordot(v, paulis, 1)) / 2 for v in (first, second))
    quantum = quantum_relative_entropy(first, second)
    assert quantum == pytest.approx(np.trace(rho @ (logm(rho) - logm(sigma))).real)

    axes = np.random.default_rng(0).normal(size=(200_000, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    p, q = (1 + axes @ first) / 2, (1 + axes @ second) / 2
    best = (p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))).max()
    assert best <= measured_relative_entropy(first, second) < min(best + 1e-4, quantum)
