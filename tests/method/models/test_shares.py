"""Binomial blocks: their likelihood, their bets and their cycles."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import binom

from labseq import Controller
from labseq.bets import confidence_set
from labseq.models.shares import Dip, Shares, Triples
from labseq.rounds import Rounds
from labseq.studies.cycle_forecast import play_cycles


def two_blocks(**options):
    return Shares(0, [0.5, 0.5], [0, 1], (0, 1), **options)


@pytest.mark.parametrize("counts", [[[90, 10], [30, 20]], [[40, 0], [0, 7]], [[5, 1], [0, 0]]])
@pytest.mark.parametrize("value", [0.2, 0.5, 0.93])
def test_the_profile_is_the_constrained_maximum(counts, value):
    counts = np.array(counts, dtype=float)

    def cost(first):
        shares = np.array([first, 2 * value - first]).clip(1e-300, 1 - 1e-16)
        return -(counts[:, 0] @ np.log(shares) + counts[:, 1] @ np.log1p(-shares))

    bounds = max(2 * value - 1, 0), min(2 * value, 1)
    best = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10})
    found = two_blocks().profile(np.array([value]), Rounds.of(np.array([[0], [1]]), counts))[0]
    assert found[0] == pytest.approx(-best.fun, abs=1e-4)


def test_bets_hold_the_truth_at_all_times_whatever_the_brightness():
    runs, epsilon, shares, lost = 60, 0.3, np.array([0.99, 0.7]), 0
    for seed in range(runs):
        rng, controller = np.random.default_rng(seed), Controller(two_blocks(), 0.02)
        for _ in range(8):
            totals = rng.integers(1, 300, 2)
            agree = rng.binomial(totals, shares)
            counts = np.column_stack([agree, totals - agree])
            controller.tell_all(Rounds.of(np.array([[0], [1]]), counts))
            low, high = confidence_set(controller.analysis.unscaled, 0.02, epsilon).hull()
            if not low <= shares.mean() <= high:
                lost += 1
                break
    assert lost <= binom.ppf(0.999, runs, epsilon)
    assert high - low < 0.1


def test_half_a_cycle_is_no_evidence_and_a_wrong_one_changes_nothing():
    controller = Controller(two_blocks(), 0.05)
    controller.tell(0, (9000, 1000), exposure=1)
    assert (controller.done, controller.result().estimate) == (False, None)
    with pytest.raises(ValueError, match="in order"):
        controller.tell(0, (9000, 1000), exposure=1)
    controller.tell(1, (70, 30), exposure=1)
    assert controller.result().estimate == pytest.approx(0.8, abs=1e-4)


def test_a_swap_that_was_counted_for_longer_weighs_no_more():
    controller = Controller(Shares(0, [1], [0, 0], (0, 1)), 0.05)
    controller.tell(0, (1200, 200), exposure=1)  # ports unequal by 1.5, at a share of 0.8
    controller.tell(1, (2400, 900), exposure=3)
    assert controller.result().estimate == pytest.approx(0.8, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "truth", "floor_s"),
    [(Dip, 0.95, 5104), (lambda: Triples(efficiency=0.1), 0.2, 121_700)],
)
def test_ratios_cost_about_their_floors(model, truth, floor_s):
    controller = Controller(model(), 0.01)
    seconds = play_cycles(controller, truth, 1.0, np.random.default_rng(0))
    assert controller.result().estimate == pytest.approx(truth, abs=4 * 0.01 / 2.43)
    assert seconds == pytest.approx(floor_s, rel=0.35)
