"""Cost and honesty of the default policy. The benchmarks make the same measurements at length."""

import math

import numpy as np
import pytest
from plain import around, at_most, fringe, played, scan, told

from labseq import Controller, Phase
from labseq.policies import Costs
from labseq.policies.fringe import FittedFringe
from labseq.studies import Scenario


def many(runs, delta, chance, costs=None, **options):
    rng = np.random.default_rng(5)
    for theta in rng.uniform(0, math.tau, runs):
        controller = Controller(Phase(), delta, **options)
        controller.costs = costs or Costs()
        yield theta, played(controller, chance(theta), rng)


@pytest.mark.long
@pytest.mark.parametrize(
    ("visibility", "imbalance", "delta", "cost", "moves"),
    [
        (0.95, 1.15, 0.1, 1.20, 6),
        (0.95, 1.15, 0.02, 1.06, 6),
        (0.95, 1.15, 0.0001, 1.04, 6),
        (0.15, 1, 0.05, 1.25, 11),
    ],
)
def test_cost_is_near_the_floor(visibility, imbalance, delta, cost, moves):
    runs = list(many(60, delta, lambda theta: fringe(theta, visibility, imbalance)))
    ratios = (
        np.array([r.detections for _, r in runs]) * (visibility * delta) ** 2 / (2 * math.log(19))
    )
    assert ratios.mean() <= cost + 3 * ratios.std() / math.sqrt(len(runs))
    assert np.mean([result.moves for _, result in runs]) <= moves
    assert at_most(sum(around(r.estimate - theta) > delta for theta, r in runs), len(runs), 0.02)
    assert at_most(sum(r.status != "certified" for _, r in runs), len(runs), 0.01)


@pytest.mark.parametrize("imbalance", [0.4, 1, 2.5])
def test_the_planned_information_is_that_of_the_fringe(imbalance):
    for phi in (0.4, 1.5, 2.0, 4.4):
        low, share, high = (fringe(theta, 0.9, imbalance)(phi, 0) for theta in (-1e-6, 0, 1e-6))
        fisher = ((high - low) / 2e-6) ** 2 / (share * (1 - share))
        assert FittedFringe(0.9, imbalance).information(math.cos(phi)) == pytest.approx(fisher)


@pytest.mark.long
@pytest.mark.parametrize("imbalance", [0.4, 2.5])
def test_unequal_ports_cost_less_than_in_quadrature_and_stay_honest(imbalance):
    runs = list(many(60, 0.02, lambda theta: fringe(theta, 0.95, imbalance)))
    in_quadrature = 2 * math.log(19) / (0.95 * 0.02) ** 2 * (1 + imbalance) ** 2 / (4 * imbalance)
    detections = np.array([result.detections for _, result in runs])
    assert detections.mean() + 3 * detections.std() / math.sqrt(len(runs)) < in_quadrature
    assert at_most(sum(around(r.estimate - theta) > 0.02 for theta, r in runs), len(runs), 0.02)


def test_dear_moves_are_few_and_cheap_ones_alternate():
    dear = [r.moves for _, r in many(10, 0.02, fringe, Costs(move_detections=25_000))]
    cheap = [r.moves for _, r in many(10, 0.02, fringe, Costs(move_detections=0.01))]
    assert max(dear) <= 5
    assert min(cheap) >= 12


def test_dear_moves_never_strand_the_policy_on_the_top_of_the_fringe():
    for theta in np.arange(6) * math.pi / 3:
        controller = Controller(Phase(), 0.05, max_detections=20_000)
        controller.costs = Costs(move_detections=10**6)
        assert played(controller, fringe(theta), np.random.default_rng(0)).status == "certified"


@pytest.mark.parametrize("delta", [0.02, 1.0])
def test_no_fringe_never_certifies_and_ends_by_itself(delta):
    for _, result in many(12, delta, lambda theta: fringe(theta, visibility=0)):
        assert result.status == "misfit"
        assert "No fringe" in result.message
        assert result.detections < 2e6


def test_counting_nothing_at_all_ends_by_itself():
    controller = Controller(Phase(1, 1), 0.1, policy="random")
    while not controller.done:
        controller.tell(controller.ask().setting, (0, 0))
    assert "blocked" in controller.result().message


@pytest.mark.parametrize(("share", "port"), [(1.0, "minus"), (0.02, "plus")])
def test_a_dead_detector_is_named(share, port):
    for _, result in many(5, 0.02, lambda theta: lambda phi, spent: share):
        assert result.status == "misfit"
        assert f"The {port} detector" in result.message


@pytest.mark.parametrize("when", [600, 4000, 9000, 14_000])
def test_a_jump_is_caught_or_the_answer_is_right_for_one_side(when):
    runs = list(many(15, 0.02, lambda theta: fringe(lambda spent: theta + 0.5 * (spent > when))))
    wrong = sum(
        r.status != "misfit" and min(around(r.estimate - theta - np.array([0, 0.5]))) > 0.02
        for theta, r in runs
    )
    assert at_most(wrong, len(runs), 0.02)


@pytest.mark.long
def test_scatter_is_divided_out_and_hopeless_scatter_is_named():
    noise = np.random.default_rng(6)

    def wobbling(size):
        return lambda theta: fringe(lambda spent: theta + noise.normal(0, size))

    mild = [r for _, r in many(10, 0.02, wobbling(0.06)) if r.scale > 1]
    assert len(mild) >= 5
    assert all(result.scale == pytest.approx(result.chi2_per_dof) for result in mild)
    wild = [result for _, result in many(4, 0.005, wobbling(0.3))]
    assert all(result.status == "misfit" for result in wild)
    saved = scan(noise, wobbling(0.3)(1.0), noise.uniform(0, 7, 40), 10**6)
    assert "scatter is far beyond photon noise" in told(Controller(Phase(), 0.005), saved).message


def purity_runs(runs, purity, move_detections):
    scenario = Scenario("purity", 0.02, "auto", visibility=0.95, imbalance=1.15, direction="sphere")
    rng = np.random.default_rng(7)
    for _ in range(runs):
        controller = scenario.controller(rng)
        controller.costs = Costs(move_detections)
        yield scenario.play(controller, purity, rng)


def test_dear_moves_take_a_purity_round_the_axes_once():
    assert max(result.moves for result in purity_runs(5, 0.8, 25_000)) <= 6 + 2
    assert min(result.moves for result in purity_runs(5, 0.8, None)) > 12


@pytest.mark.long
def test_dear_moves_do_not_leave_a_short_vector_half_seen():
    results = list(purity_runs(30, 0.1, 25_000))
    errors = np.array([result.estimate - 0.1 for result in results])
    assert min(result.moves for result in results) > 6 + 2
    assert at_most((abs(errors) > 0.02).sum(), len(errors), 0.03)
