"""Each statistic against a slow, plain evaluation, and the symmetries that it must have."""

import math

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import around, fringe, scan, told
from scipy.special import logsumexp, xlogy

from labseq import Controller, CustomModel, Phase, Purity
from labseq.rounds import Rounds

pytestmark = pytest.mark.filterwarnings("ignore:The concentration rule")
rng = np.random.default_rng(1)

IDEAL_DATA = {
    "sparse": ([(0.3, (1, 0)), (2.0, (0, 1)), (4.4, (1, 0))], 0.5),
    "many-peaked": (scan(rng, fringe(2, 0, 1), rng.uniform(0, 7, 14), 1), 0.3),
    "wrapping": (scan(rng, fringe(6.27, 1, 1), rng.uniform(0, 7, 60), 1), 0.3),
    "mirrored": ([(1.0, (140, 60)), (2.5, (1, 0))], 0.2),
    "narrow": (scan(rng, fringe(0.004, 1, 1), [1.5, 4.0, 5.0], 4000), 0.02),
}


def assert_rules_agree(model, rounds, delta, expected):
    for rule, value in expected.items():
        found = told(Controller(model, delta, rule=rule, scatter="ignore"), rounds).log_evidence
        if rule == "variance":  # the one evidence that is no logarithm
            found, value = math.log(found), math.log(value)
        assert found == pytest.approx(value, abs=0.01), rule


@pytest.mark.parametrize("name", IDEAL_DATA)
@pytest.mark.parametrize("prior", [None, lambda theta: 1.2 + np.cos(theta - 1)])
def test_every_rule_on_a_phase(name, prior):
    rounds, delta = IDEAL_DATA[name]
    expected = plain.statistics(
        lambda theta: plain.phase_log_likelihood(theta, rounds),
        lambda theta: np.log(prior(theta)) if prior else 0,
        math.tau,
        True,
        delta,
    )
    assert_rules_agree(Phase(1, 1, prior=prior or "flat"), rounds, delta, expected)


@pytest.mark.parametrize("counts", [(3, 1), (40, 0), (20, 30), (300, 100), (199, 1)])
@pytest.mark.parametrize(("prior", "power"), [("flat", 0), ("hilbert-schmidt", 2)])
def test_every_rule_on_a_purity(counts, prior, power):
    expected = plain.statistics(
        lambda r: xlogy(counts[0], 1 + r) + xlogy(counts[1], 1 - r),
        lambda r: power * np.log(r),
        1,
        False,
        0.1,
    )
    assert_rules_agree(Purity(prior, imbalance=1), [(0, counts)], 0.1, expected)


def test_every_rule_where_the_rival_is_another_peak():
    def chances(x, t):
        return 0.5 + 0.45 * np.cos(x * t), 0.5 - 0.45 * np.cos(x * t)

    rounds = [(20.0, (25, 12)), (3.0, (4, 3))]
    expected = plain.statistics(
        lambda x: sum(np.log(chances(x, t)).T @ counts for t, counts in rounds),
        lambda x: 0,
        3,
        False,
        0.06,
    )
    assert_rules_agree(CustomModel(chances, (0, 3), [3, 20]), rounds, 0.06, expected)


def test_bures_masses_keep_the_pole_that_its_peaks_lose():
    angle = (np.arange(200_000) + 0.5) * (math.pi / 2 / 200_000)
    r = np.sin(angle)
    heights = 30 * np.log1p(r) + 2 * np.log(r)
    odds = logsumexp(heights[r > 0.8]) - logsumexp(heights[r <= 0.8])
    found = told(Controller(Purity("bures", 1), 0.1, rule="complement"), [(0, (30, 0))])
    assert found.log_evidence == pytest.approx(odds, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("theta", "visibility", "detections", "delta"),
    [(1.0, 0.95, 3000, 0.02), (6.28, 0.4, 400, 0.2), (3.0, 1.0, 12, 0.5), (0.1, 0.9, 10**7, 0.001)],
)
def test_fitted_estimate_and_evidence_agree_within_a_thousandth(
    theta, visibility, detections, delta
):
    axes = [0, 2.1, 4.2, theta + 1.5, theta - 1.6]
    rounds = scan(np.random.default_rng(2), fringe(theta, visibility), axes, detections)
    estimate, evidence = plain.profiled_twin_peaks(rounds, delta)
    found = told(Controller(Phase(), delta, scatter="ignore"), rounds)
    assert around(found.estimate - estimate) < 1e-3 * delta
    assert found.log_evidence == pytest.approx(evidence, rel=1e-3)


def test_the_average_over_nuisance_parameters_matches_a_plain_sum():
    rounds = scan(np.random.default_rng(3), fringe(1.0, 0.97), [0, 1.0, 2.1, 4.2], 60)
    middles = (np.arange(600) + 0.5) / 600
    visibility, imbalance = np.meshgrid(middles, 4 ** (2 * middles - 1))
    expected = logsumexp(
        plain.phase_log_likelihood(1.1, rounds, visibility, imbalance)
    ) - 2 * math.log(600)
    table = Rounds.of(
        np.array([[phi] for phi, _ in rounds]), np.array([c for _, c in rounds], float)
    )
    assert Phase().log_averaged(np.array([1.1]), table)[0] == pytest.approx(expected, abs=0.02)


def test_a_mirror_peak_is_a_rival():
    result = told(Controller(Phase(1, 1), 0.05), [(0.0, (70_000, 30_000))])
    assert result.log_evidence < 1e-3
    assert around(result.estimate + result.rival) < 1e-4


def test_many_distinct_settings_are_pooled_without_moving_the_answer():
    generator = np.random.default_rng(4)
    rounds = scan(generator, fringe(2.0), generator.uniform(0, 7, 1500), 20)
    found = told(Controller(Phase(), 0.02, scatter="ignore"), rounds)
    settings_, counts = np.array([r[0] for r in rounds]), np.array([r[1] for r in rounds], float)
    values = found.estimate + np.array([0, -0.02, 0.02])
    exact = Phase().profile(values, Rounds.of(settings_[:, None], counts))[0]
    assert found.log_evidence == pytest.approx(exact[0] - exact[1:].max(), rel=1e-3)


QUICK = settings(max_examples=25, derandomize=True, deadline=None, database=None)
MODELS = st.sampled_from([Phase(), Phase(0.9, 1.15)])


@QUICK
@given(MODELS, st.floats(0, math.tau), st.floats(-20, 20), st.integers(0, 999))
def test_rotating_every_axis_rotates_the_estimate(model, theta, turn, seed):
    rounds = scan(np.random.default_rng(seed), fringe(theta, 0.9), [0, 1.3, 2.9, 4.4], 300)
    before = told(Controller(model, 0.1), rounds)
    after = told(Controller(model, 0.1), [(phi + turn, counts) for phi, counts in rounds])
    assert around(after.estimate - before.estimate - turn) < 1e-4
    assert after.log_evidence == pytest.approx(before.log_evidence, rel=1e-3)


@QUICK
@given(MODELS, st.floats(0, math.tau), st.integers(0, 999))
def test_order_and_batching_do_not_change_the_likelihood(model, theta, seed):
    generator = np.random.default_rng(seed)
    rounds = scan(generator, fringe(theta, 0.9), [0, 1.3, 2.9, 4.4], 300)
    pieces = [(phi, part) for phi, (p, m) in rounds for part in ((p // 3, m), (p - p // 3, 0))]
    whole = told(Controller(model, 0.1, scatter="ignore"), rounds)
    watched = Controller(model, 0.1, scatter="ignore")
    for index in generator.permutation(len(pieces)):
        split = told(watched, [pieces[index]])
    assert around(split.estimate - whole.estimate) < 1e-7
    assert split.log_evidence == pytest.approx(whole.log_evidence, rel=1e-6)
