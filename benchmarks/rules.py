"""What each stopping rule costs and how often it misses; verdicts; an unknown direction."""

import warnings

import numpy as np
from common import each_seed, table

from labseq.studies import Scenario, local_processes, study
from labseq.theory import fisher_stopping_time

PURITIES = [0, 0.05, 0.095, 0.105, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88]
PURITIES += [0.895, 0.905, 0.95, 0.99, 1]


def verdict(purity, delta, spec, seed):
    scenario, rng = Scenario("purity", delta, "auto", imbalance=1.15), np.random.default_rng(seed)
    result = scenario.play(scenario.controller(rng, spec=spec), purity, rng)
    return result.detections, result.verdict == "pass"


def main():
    warnings.simplefilter("ignore")
    floor = fisher_stopping_time(0.1)
    with local_processes() as executor:

        def rows():
            base = None
            for rule in ("twin-peaks", "guaranteed", "complement", "variance", "concentration"):
                phases = [
                    Scenario("phase", 0.1, "auto", rule),
                    Scenario("phase", 0.1, "auto", rule, visibility=0.95, imbalance=1.15),
                ]
                known, fitted = study(phases, 1000, executor=executor)
                purities = study(
                    [Scenario("purity", 0.1, "auto", rule, truth=r) for r in PURITIES],
                    200,
                    executor=executor,
                )
                cost = np.mean([each.mean_detections for each in purities])
                base = base or cost
                worst = max(purities, key=lambda each: each.miss_rate)
                yield (
                    f"`{rule}`",
                    f"{known.mean_detections / floor:.2f}, {known.miss_rate:.1%}",
                    f"{fitted.mean_detections * 0.95**2 / floor:.2f}, {fitted.miss_rate:.1%}",
                    f"{cost / base:.2f}, {worst.miss_rate:.1%} at r = {worst.scenario.truth}",
                )

        header = (
            "rule",
            "ideal phase: ÷ floor, misses",
            "V and g fitted: ÷ floor, misses",
            "purity: ÷ twin-peaks, worst misses",
        )
        table("Rules at δ = 0.1; 1,000 runs a phase, 200 at each of 20 purities", header, rows())

        def directions():
            for r in (0.1, 0.3, 0.5, 0.7, 0.9):
                scenarios = [
                    Scenario("purity", 0.05, "auto", truth=r, imbalance=1.15, direction=d)
                    for d in ("known", "plane", "sphere")
                ]
                yield (
                    r,
                    *(
                        f"{s.mean_detections:,.0f}, {s.miss_rate:.1%}"
                        for s in study(scenarios, 200, executor=executor)
                    ),
                )

        table(
            "Purity at δ = 0.05: detections, misses; 200 runs a cell",
            ("r", "direction known", "found in the plane", "found on the sphere"),
            directions(),
        )

    early = np.array(each_seed(verdict, 200, 0.95, 0.01, (0.7071, None)))
    full = np.array(each_seed(verdict, 200, 0.95, 0.01, None))
    outside = np.array(each_seed(verdict, 200, 0.706, 0.05, (0.7071, None)))
    print(
        "\nAgainst a limit of 0.7071, 200 runs each: r = 0.95 passes in "
        f"{early[:, 1].mean():.1%} on "
        f"{early[:, 0].mean() / full[:, 0].mean():.3f} of a full run's detections at δ = 0.01; "
        f"r = 0.706 passes in {outside[:, 1].mean():.1%} at δ = 0.05."
    )
