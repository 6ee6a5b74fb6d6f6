"""Exact reference values, computed independently of this package, to the digits known."""

import math
from functools import reduce

import numpy as np
import pytest
from plain import told

from labseq import Controller, Phase, Purity, PurityBlocks, theory
from labseq.theory.purity import twin_peaks


@pytest.mark.parametrize(
    ("delta", "collective", "kl", "fisher"),
    [(0.5, 24, 24.05, 23.56), (0.3, 66, 65.92, 65.43), (0.1, 589, 589.38, 588.89)],
)
def test_phase_predictions(delta, collective, kl, fisher):
    assert theory.probe_copies("product", delta) == collective
    assert round(theory.covariant_stopping_time(delta), 2) == kl
    assert round(theory.fisher_stopping_time(delta), 2) == fisher
    axes = np.linspace(0, math.tau, 700, endpoint=False) + 0.001
    assert theory.kl_stopping_time(Phase(1, 1), 1.0, delta, settings=axes) == pytest.approx(
        kl, rel=0.03
    )


@pytest.mark.parametrize(
    ("kind", "delta", "copies", "miss_rate"),
    [
        ("sine", 0.5, 13, 0.011), ("sine", 0.3, 22, None), ("sine", 0.1, 69, None),
        ("flat", 0.5, 10, 0.096), ("flat", 0.3, 16, 0.102), ("flat", 0.1, 50, None),
        ("chebyshev", 0.5, 9, 0.166), ("chebyshev", 0.3, 15, 0.269), ("chebyshev", 0.1, 44, 0.567),
        ("slepian", 0.5, 10, None), ("slepian", 0.3, 17, None), ("slepian", 0.1, 51, None),
    ],
)  # fmt: skip
def test_entangled_probes(kind, delta, copies, miss_rate):
    assert theory.probe_copies(kind, delta) == copies
    amplitudes = theory.probe(kind, copies, delta)
    missed = theory.probe_miss_rate(amplitudes, delta)
    assert miss_rate in (None, round(missed, 3))
    if kind == "slepian":
        assert missed <= 0.05
    else:
        assert theory.probe_log_evidence(amplitudes, delta) >= math.log(19)


def test_the_flat_probe_passes_a_strict_test_only_once_a_side_lobe_is_inside_the_tolerance():
    copies = theory.probe_copies("flat", 0.3, epsilon=0.04)
    assert 3 * math.pi / (copies + 1) < 0.3


@pytest.mark.parametrize(
    ("delta", "expected", "sizes"),
    [
        (
            0.2,
            [(103.11, 38.55), (127.73, 26.56), (125.93, 9.19), (51.97, 16.53), (30.27, 5.98)],
            (116, 141),
        ),
        (
            0.1,
            [(419.29, 161.87), (573.43, 50.97), (476.49, 20.70), (165.51, 41.60), (67.80, 17.67)],
            (454, 583),
        ),
    ],
)
def test_exact_purity_costs(delta, expected, sizes):
    for purity, (mean, sd) in zip((0, 0.1, 0.5, 0.9, 0.99), expected, strict=True):
        chances = theory.purity_stopping_distribution(purity, delta)
        copies = np.arange(len(chances))
        assert round(chances @ copies, 2) == mean
        assert round(math.sqrt(chances @ copies**2 - (chances @ copies) ** 2), 2) == sd
    assert (theory.average_case_size(delta), theory.worst_case_size(delta)) == sizes


def test_the_spread_formula_is_the_limit_of_the_exact_one():
    chances = theory.purity_stopping_distribution(0.5, 0.05)
    copies = np.arange(len(chances))
    sd = math.sqrt(chances @ copies**2 - (chances @ copies) ** 2)
    assert theory.purity_spread(0.5, 0.05) == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("prior", ["flat", "hilbert-schmidt", "bures"])
def test_the_closed_form_is_the_live_controllers_statistic(prior):
    for copies, plus in [(1, 1), (10, 6), (30, 30), (50, 20), (120, 72), (400, 399)]:
        live = told(Controller(Purity(prior, 1), 0.2), [(0, (plus, copies - plus))])
        assert twin_peaks(copies, plus, 0.2, prior) == pytest.approx(
            (live.estimate, live.log_evidence), abs=2e-4
        )


@pytest.mark.parametrize(
    ("prior", "factor"), [("flat", 2 / 3), ("hilbert-schmidt", 2 / 5), ("bures", 1 / 4)]
)
def test_prior_factors(prior, factor):
    assert theory.prior_factor(prior) == pytest.approx(factor, abs=1e-6)
    model = Purity(prior, 1)
    values, masses = model.prior.cells(model.space, 200)
    mean = masses @ [theory.kl_stopping_time(model, r, 1e-4) for r in values]
    assert mean / theory.fisher_stopping_time(1e-4) == pytest.approx(factor, abs=2e-3)


def test_the_bayesian_time_and_the_scan():
    assert theory.bayesian_stopping_time(0.1) == pytest.approx(384.15, abs=0.01)
    for visibility, ratio in ((0.95, 1.31), (0.15, 1.99)):
        floor = theory.fisher_stopping_time(0.1, information=visibility**2)
        assert round(theory.scan_detections(0.1, visibility) / floor, 2) == ratio


def test_schur_information():
    ratios = [
        [round(theory.schur_information_ratio(r, m), 6) for m in (2, 3, 4, 8)] for r in (0.5, 0.9)
    ]
    assert ratios == [
        [0.153846, 0.266667, 0.354736, 0.573221],
        [0.425197, 0.596685, 0.693734, 0.845701],
    ]


@pytest.mark.parametrize("copies", [2, 3, 4, 5])
def test_schur_probabilities_are_traces_of_projectors(copies):
    halves = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    totals = [
        sum(
            reduce(np.kron, [half if i == k else np.eye(2) for i in range(copies)])
            for k in range(copies)
        )
        for half in halves
    ]
    squares, vectors = np.linalg.eigh(sum(total @ total for total in totals))
    spins = copies / 2 - np.arange(copies // 2 + 1)
    for r in (0, 0.3, 0.9, 1):
        state = reduce(np.kron, [np.eye(2) / 2 + r * (0.6 * halves[0] + 0.8 * halves[1])] * copies)
        weights = np.diag(vectors.conj().T @ state @ vectors).real
        expected = [weights[np.isclose(squares, j * (j + 1))].sum() for j in spins]
        found = PurityBlocks(copies).probabilities(np.array([r], float), np.zeros(1))[0, 0]
        assert found == pytest.approx(expected, abs=1e-12)
