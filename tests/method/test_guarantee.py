"""The guaranteed rule, verdicts, and purity with an unknown direction."""

import math

import numpy as np
import pytest
from plain import at_most, fringe, played, told
from scipy.special import logsumexp

from labseq import Controller, Phase, PhaseScan, Purity
from labseq.confidence import ConfidenceSet
from labseq.studies import Scenario, study


def along(purity):
    return lambda setting, spent: (1 + purity * math.cos(setting)) / 2


def exact_outcomes(delta, **options):
    """Every way that a run in batches of 8 can end, with its number of paths."""
    alive, copies = {0: 1}, 0
    while alive:
        copies += 8
        reached = {}
        for plus, paths in alive.items():
            for more in range(9):
                reached[plus + more] = reached.get(plus + more, 0) + paths * math.comb(8, more)
        alive = {}
        for plus, paths in reached.items():
            result = told(
                Controller(Purity(imbalance=1), delta, **options), [(0, (plus, copies - plus))]
            )
            if result.status == "running":
                alive[plus] = paths
            else:
                yield (
                    result,
                    lambda r, w=paths, k=plus, n=copies: (
                        w * (1 + r) ** k * (1 - r) ** (n - k) / 2**n
                    ),
                )


def test_guaranteed_misses_at_most_epsilon_at_every_true_value():
    endings = list(exact_outcomes(0.2, rule="guaranteed"))
    for r in [*np.linspace(0, 1, 41).tolist(), 0.799, 0.201]:
        assert sum(chance(r) for _, chance in endings) == pytest.approx(1)
        assert sum(chance(r) for end, chance in endings if abs(end.estimate - r) > 0.2) <= 0.05


def test_a_value_just_outside_the_specification_rarely_passes():
    endings = list(exact_outcomes(0.2, spec=(0.7071, None)))
    assert sum(chance(0.707) for end, chance in endings if end.verdict == "pass") <= 0.05
    assert sum(chance(0.708) for end, chance in endings if end.verdict == "fail") <= 0.05
    assert sum(chance(0.2) for end, chance in endings if end.verdict == "fail") > 0.9


def test_a_clear_verdict_takes_a_tenth_of_a_full_run():
    rng = np.random.default_rng(0)
    early = [
        played(Controller(Purity(), 0.01, spec=(0.7071, None)), along(0.95), rng) for _ in range(10)
    ]
    full = [played(Controller(Purity(), 0.01), along(0.95), rng) for _ in range(5)]
    assert {(result.status, result.verdict) for result in early} == {("decided", "pass")}
    assert np.mean([r.detections for r in early]) < np.mean([r.detections for r in full]) / 10


@pytest.mark.parametrize(
    ("theta", "spec", "verdict"),
    [
        (6.2, (-0.5, 0.5), "pass"),
        (3.0, (-0.5, 0.5), "fail"),
        (0.5, (-0.5, 0.5), "undecided"),
        (4.0, (3.0, None), "pass"),
    ],
)
def test_verdicts_on_the_circle(theta, spec, verdict):
    result = played(Controller(Phase(), 0.05, spec=spec), fringe(theta), np.random.default_rng(1))
    assert result.verdict == verdict
    assert result.status == ("certified" if verdict == "undecided" else "decided")


def test_a_declared_uncertainty_widens_what_a_verdict_must_clear():
    rounds = [(0, (90_000, 10_000))]
    verdicts = [
        told(Controller(Purity(imbalance=1), 0.05, spec=(0.78, None), systematic=s), rounds).verdict
        for s in (0, 0.02)
    ]
    assert verdicts == ["pass", "undecided"]


def test_bures_does_not_certify_a_pure_state_on_a_few_lucky_outcomes():
    assert told(Controller(Purity("bures", 1), 0.05), [(0, (30, 0))]).status == "running"


@pytest.mark.long
@pytest.mark.parametrize("direction", ["plane", "sphere"])
@pytest.mark.parametrize("purity", [0.1, 0.9])
def test_direction_first_finds_the_length(direction, purity):
    scenario = Scenario("purity", 0.05, "auto", truth=purity, direction=direction, imbalance=1.2)
    (summary,) = study([scenario], 20)
    assert summary.capped == summary.misfit == 0
    assert at_most(summary.miss_rate * 20, 20, 0.03)
    assert summary.mean_detections < 2.5 * 2 * math.log(19) / 0.05**2


def test_one_axis_cannot_tell_purity_from_imbalance():
    assert told(Controller(Purity(), 0.05), [(0, (900_000, 100_000))]).status == "running"


def test_the_least_e_over_the_nuisances_is_that_of_a_full_search():
    rng = np.random.default_rng(0)
    controller = Controller(Phase(), 0.03, rule="guaranteed")
    played(controller, fringe(2.0, 0.9, 1.3), rng)
    analysis, model = controller.analysis, controller.model
    pool, best = analysis.pool, analysis.nuisance
    grid = best + np.stack(np.meshgrid(*[np.linspace(-1, 1, 161)] * 2), -1).reshape(-1, 2) * [
        0.09,
        0.15,
    ]

    grid = grid[grid[:, 0] < 1]

    def heights(value):
        return model.log_likelihood(np.full(len(grid), value), grid, pool)

    values = analysis.value + np.linspace(-0.06, 0.06, 61)
    cell = 0.002 * (0.18 / 160) * (0.3 / 160) / (math.tau * 2 * math.log(4))
    far = logsumexp([heights(value) for value in values]) + math.log(cell)
    confidence = ConfidenceSet(analysis.posterior, 0.03, 0.05)
    for edge in confidence.hull():
        near = np.logaddexp(heights(edge - 0.03), heights(edge + 0.03)) + math.log(0.45)
        least = (np.logaddexp(near, far + math.log(0.1)) - heights(edge)).min()
        assert math.log(20) - 0.01 < least < math.log(20) + 0.6  # it errs on the safe side


@pytest.mark.long
def test_guaranteed_with_a_fitted_fringe_costs_under_two_floors():
    scenario = Scenario("phase", 0.02, "auto", "guaranteed", visibility=0.95, imbalance=1.15)
    runs = scenario.looped(np.random.default_rng(0), 20)
    assert runs.copies.mean() < 2.0 * 2 * math.log(19) / (0.95 * 0.02) ** 2  # 1.8 +/- 0.05


def test_one_detector_counts_in_batches():
    rng, moves, errors = np.random.default_rng(0), [], []
    for theta in range(12):
        controller = Controller(PhaseScan(), 0.05)
        while not controller.done:
            request = controller.ask()
            mean = request.detections * (1 + 0.8 * math.cos(theta - request.setting))
            controller.tell(request.setting, rng.poisson(mean), exposure=request.detections)
        result = controller.result()
        assert result.detections < 2 * 2 * math.log(19) / (0.8 * 0.05) ** 2
        moves.append(result.moves)
        errors.append(abs(math.remainder(result.estimate - theta, math.tau)))
    assert max(moves) < 20
    assert max(errors) < 0.08  # four standard errors
