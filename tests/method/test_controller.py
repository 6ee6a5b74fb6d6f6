"""The controller's promises to its caller: refusals, edges, budgets and plug-ins."""

import json
import math

import numpy as np
import pytest
from plain import around, fringe, played, told

from labseq import Controller, CustomModel, Phase, PhaseBlocks, Purity, PurityBlocks, Request
from labseq.rules import RULES, Assessment

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 0}, "tolerance is 0"),
        ({"tolerance": math.nan}, "tolerance is nan"),
        ({"tolerance": math.pi}, "below 3.14159"),
        ({"tolerance": "0.1"}, "give a number"),
        ({"epsilon": 0.5}, "epsilon is 0.5"),
        ({"rule": "twinpeaks"}, "did you mean 'twin-peaks'"),
        ({"policy": "gready"}, "did you mean 'greedy'"),
        ({"policy": "povm5"}, "even number"),
        ({"policy": "povm2"}, "mirror"),
        ({"spec": (None, None)}, "empty"),
        ({"spec": (0.4, 0.4)}, "empty"),
        ({"model": Purity(), "spec": (1.2, None)}, "empty"),
        ({"model": Purity(), "policy": "povm4"}, "does not suit Purity"),
        ({"max_detections": 0}, "whole number of 1 or more"),
        ({"systematic": 0.1}, "smallest that would work is 0.101"),
        ({"model": Phase}, r"such as Phase\(\)"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(ValueError, match=words):
        Controller(**{"model": Phase(), "tolerance": 0.1} | options)


@pytest.mark.parametrize(
    ("setting", "counts"),
    [
        (0, (-1, 2)), (0, (1.5, 2)), (0, (math.nan, 2)), (0, (math.inf, 2)), (0, (1, 2, 3)),
        (0, ("1", "2")), (0, None), (math.nan, (1, 2)), ("0", (1, 2)), (0, (10**400, 1)),
    ],
)  # fmt: skip
def test_a_refused_round_changes_nothing(setting, counts):
    controller = Controller(Phase(), 0.1)
    before, request = told(controller, [(0, (5, 9))]), controller.ask()
    with pytest.raises(ValueError, match="Got"):
        controller.tell(setting, counts)
    assert (controller.result(), controller.ask()) == (before, request)


@pytest.mark.parametrize(
    "prior", [lambda r: r - 0.5, lambda r: 0 * r, lambda r: 1 / (1 - r), "bure"]
)
def test_a_prior_that_is_no_density_is_refused(prior):
    with pytest.raises(ValueError, match="prior"):
        Purity(prior)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, s: (x, x), "sum to"),
        (lambda x, s: (2 * x, 1 - 2 * x), "negative"),
        (lambda x, s: x, "one array for each outcome"),
    ],
)
def test_a_model_that_gives_no_probabilities_is_refused(function, words):
    with pytest.raises(ValueError, match=words):
        CustomModel(function, (0, 1), [0])


def test_an_outcome_that_no_value_allows_is_refused():
    controller = Controller(CustomModel(lambda x, s: (x * s, 1 - x * s), (0, 1), [1]), 0.1)
    with pytest.raises(ValueError, match="impossible"):
        controller.tell(0, (1, 5))
    assert controller.result().rounds == 0


EDGES = {
    "nothing": (Phase(), []),
    "no counts": (Phase(), [(0, (0, 0)), (2, (0, 0)), (4, (0, 0))]),
    "r = 0": (Purity(), [(0, (500, 500)), (math.pi, (500, 500))]),
    "r = 1": (Purity("bures"), [(0, (900, 0)), (math.pi, (0, 900))]),
    "empty port": (Phase(), [(0, (900, 0)), (math.pi, (0, 900)), (1.57, (450, 450))]),
    "ideal, contradicted": (Phase(1, 1), [(0, (900, 0)), (0, (0, 900))]),
    "a trillion": (
        Phase(),
        [(p, (round(1e12 * (q := fringe(1.0)(p))), round(1e12 * (1 - q)))) for p in range(5)],
    ),
    "a trillion, pure": (Purity(imbalance=1), [(0, (10**12, 0))]),
    "blocks, pure": (PurityBlocks(6), [(0, (50, 0, 0, 0))]),
    "pole": (Purity(direction="sphere"), [((0, 0), (99, 0)), ((0, math.pi), (0, 99))]),
}


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", EDGES)
@pytest.mark.filterwarnings("ignore:The concentration rule")
def test_edges_give_finite_results(name, rule):
    model, rounds = EDGES[name]
    controller = Controller(model, 0.05, rule=rule)
    result = told(controller, rounds)
    assert math.isfinite(result.log_evidence)
    assert (result.estimate is None) == (result.detections == 0)
    assert controller.ask().detections >= 1
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["status"] == result.status


def test_a_trillion_counts_fix_the_phase_to_a_microradian():
    result = told(Controller(Phase(), 1e-5), EDGES["a trillion"][1])
    assert result.status == "certified"
    assert result.estimate == pytest.approx(1.0, abs=1e-7)


def test_the_result_describes_all_that_was_told_even_after_done():
    controller = Controller(Phase(), 0.1)
    first = played(controller, fringe(1.0), np.random.default_rng(0))
    later = told(controller, [(1.0, (97, 3))])
    assert (later.detections, later.rounds) == (first.detections + 100, first.rounds + 1)
    assert later.moves == first.moves + 1


def test_the_budget_is_never_overdrawn():
    result = played(
        Controller(Phase(), 0.001, max_detections=5000), fringe(1.0), np.random.default_rng(0)
    )
    assert (result.status, result.detections) == ("budget", 5000)


def test_the_declared_uncertainty_comes_off_the_tolerance():
    rounds = [
        (p, (round(1e4 * fringe(1.0)(p)), round(1e4 * (1 - fringe(1.0)(p))))) for p in range(5)
    ]
    narrowed = told(Controller(Phase(), 0.05, systematic=0.02), rounds)
    assert narrowed.log_evidence == pytest.approx(
        told(Controller(Phase(), 0.03), rounds).log_evidence
    )
    assert (narrowed.tolerance, narrowed.systematic) == (0.05, 0.02)


def test_declared_background_and_dead_time_are_taken_out_of_a_purity():
    controller = Controller(Purity(), 0.01)
    for setting, arrivals in ((0, (9e5, 1e5)), (math.pi, (1e5, 9e5))):
        background = np.array([8e4, 2e4])
        live = 1 / (1 + (arrivals + background) * 2e-7)
        counts = ((arrivals + background) * live).round()
        controller.tell(setting, counts, background=background * live, live_fraction=live)
    assert controller.result().estimate == pytest.approx(0.8, abs=1e-4)
    assert controller.result().trace_rho_squared == pytest.approx(0.82, abs=1e-4)


def test_concentration_warns_whoever_picks_it():
    with pytest.warns(UserWarning, match="does not certify"):
        Controller(Phase(), 0.1, rule="concentration")


def test_a_rule_and_a_policy_of_ones_own_plug_in():
    class Narrow:
        def assess(self, posterior, tolerance, epsilon):
            return Assessment(posterior.peak.value, tolerance / posterior.peak.width, 3)

    class Stepping:
        def next_request(self, analysis, costs, rng):
            return Request(1.0 * len(analysis.rounds), 50)

    controller = Controller(Phase(), 0.1, rule=Narrow(), policy=Stepping())
    result = played(controller, fringe(2.0), np.random.default_rng(0))
    assert (result.status, result.rule, result.moves) == ("certified", "Narrow", result.rounds)
    assert around(result.estimate - 2.0) < 0.1


@pytest.mark.parametrize("policy", ["auto", "greedy", "random", "povm6"])
@pytest.mark.parametrize("rule", ["twin-peaks", "complement", "variance", "guaranteed"])
def test_rules_and_policies_combine_on_a_fitted_phase(rule, policy):
    controller = Controller(Phase(), 0.4, rule=rule, policy=policy, seed=1)
    generator = np.random.default_rng(1)
    while not controller.done:  # ten copies a request, to keep this quick
        setting, detections = controller.ask().setting, max(controller.ask().detections, 10)
        plus = generator.binomial(detections, fringe(5.0)(setting))
        controller.tell(setting, (plus, detections - plus))
    assert controller.result().status == "certified"
    assert around(controller.result().estimate - 5.0) < 0.4


def test_a_block_counts_its_copies():
    assert told(Controller(PhaseBlocks(4), 0.3), [(1.0, 1), (1.2, 1)]).copies == 8


def test_a_step_of_a_known_model_does_not_read_all_earlier_rounds(monkeypatch):
    model, rng, poolings = Phase(1, 1), np.random.default_rng(0), []
    controller = Controller(model, 0.001, policy="greedy")
    for phi in rng.uniform(0, math.tau, 2000):
        controller.tell(*model.sample(1.0, Request(phi, 1), rng))
    monkeypatch.setattr(model, "pool", lambda rounds: poolings.append(len(rounds)) or rounds.pooled)
    for _ in range(100):
        controller.tell(*model.sample(1.0, controller.ask(), rng))
        assert not controller.done
    assert len(poolings) < 10
