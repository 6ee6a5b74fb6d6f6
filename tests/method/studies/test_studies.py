"""Sampled reference values, through the live controller and through the fast path."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from plain import at_most

from labseq.studies import Scenario, local_processes, study
from labseq.studies.vectorised import PhaseBatch

pytestmark = pytest.mark.filterwarnings("ignore:The concentration rule")

with pytest.warns(UserWarning, match="concentration rule"):
    OTHER_RULES = [
        Scenario("phase", 0.5, "povm8", rule)
        for rule in ("complement", "concentration", "variance")
    ]

# Mean copies, computed independently of this package and good to 0.5 %.
REFERENCE = [
    *(
        (Scenario("phase", delta, policy), mean)
        for delta, means in ((0.5, (30.4, 29.2, 29.1, 25.0)), (0.3, (77.5, 75.0, 74.7, 67.0)))
        for policy, mean in zip(("povm4", "povm8", "random", "greedy"), means, strict=True)
    ),
    (Scenario("phase", 0.5, rule="complement"), 16.6),
    (Scenario("phase", 0.3, rule="complement"), 43.5),
    *((Scenario("phase", 0.3, block=m), mean) for m, mean in ((2, 74.9), (4, 73.3), (8, 70.7))),
    *(
        (Scenario("purity", 0.2, truth=r), mean)
        for r, mean in ((0, 103.11), (0.1, 127.73), (0.5, 125.93), (0.9, 51.97), (0.99, 30.27))
    ),
]


def name(case):
    return (
        f"{case.quantity}-{case.tolerance}-{case.policy}-{case.rule}-{case.block}"
        if isinstance(case, Scenario)
        else None
    )


@pytest.mark.long
@pytest.mark.parametrize(("scenario", "mean"), REFERENCE, ids=name)
def test_reference_costs_live_and_vectorised(scenario, mean):
    (fast,) = study([scenario], 1000)
    assert abs(fast.mean_detections - mean) < 3.5 * fast.mean_detections_error + 0.005 * mean
    assert at_most(
        fast.miss_rate * 1000,
        1000,
        0.02 if name(scenario).count("phase-") and scenario.rule == "twin-peaks" else 0.055,
    )
    live = scenario.looped(np.random.default_rng(0), 20).copies
    assert abs(live.mean() - mean) < 3.5 * fast.sd_detections / math.sqrt(20) + 0.005 * mean


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "runs"),
    [
        (Scenario("phase", 0.5, "random"), 100),
        (Scenario("phase", 0.5, "greedy"), 100),
        (Scenario("phase", 0.3, block=4), 100),
        *((scenario, 30) for scenario in OTHER_RULES),
    ],
    ids=name,
)
def test_the_same_outcomes_stop_both_paths_in_the_same_round(scenario, runs):
    rng, source, differing = np.random.default_rng(7), scenario.true_model(), 0
    for truth in scenario.truths(rng, runs):
        live, batch = scenario.controller(rng), PhaseBatch(scenario, 1)
        while True:
            setting, counts = source.sample(truth, live.ask(), rng)
            live.tell(setting, counts)
            angle = setting if scenario.block > 1 else setting + math.pi * counts[1]
            stops = bool(batch.tell(np.array([angle]))[1][0])
            if stops or live.done:
                differing += stops != live.done
                break
    assert differing <= runs // 100


def test_a_seed_gives_the_same_numbers_however_the_work_is_split():
    scenarios = [Scenario("phase", 0.5, "random"), Scenario("purity", 0.2)]
    alone = study(scenarios, 450, seed=3)
    with ThreadPoolExecutor(3) as threads:
        assert study(scenarios, 450, seed=3, executor=threads) == alone
    with local_processes(2) as processes:
        assert study(scenarios[::-1], 450, seed=3, executor=processes) == alone[::-1]
    assert study(scenarios, 450, seed=4) != alone


def test_capped_runs_are_counted_and_left_out():
    some, every = study([Scenario("phase", 0.5, "random", max_detections=n) for n in (28, 3)], 300)
    assert 0 < some.capped < 300
    assert some.mean_detections <= 28
    assert (every.capped, every.mean_detections) == (300, None)


def test_summaries_match_numpy_on_the_same_runs():
    scenario = Scenario("phase", 0.2, "auto")
    runs = scenario.looped(np.random.default_rng([0, 0]), 5)
    (summary,) = study([scenario], 5)
    assert summary.mean_detections == pytest.approx(runs.copies.mean())
    assert summary.sd_detections == pytest.approx(runs.copies.std(ddof=1))
    assert summary.mse_error == pytest.approx((runs.errors**2).std(ddof=1) / math.sqrt(5))
