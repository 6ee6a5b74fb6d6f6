"""Detections and moves of the auto policy, with the visibility and the imbalance unknown."""

import numpy as np
from common import each_seed, error_of, mean, percent, phase_of, table

from labseq.studies import Scenario
from labseq.theory import fisher_stopping_time


def one_run(visibility, imbalance, delta, seed):
    scenario = Scenario("phase", delta, "auto", visibility=visibility, imbalance=imbalance)
    rng = np.random.default_rng(seed)
    result = scenario.play(scenario.controller(rng), phase_of(seed), rng)
    certified = result.status == "certified"
    floor = fisher_stopping_time(delta, information=visibility**2)
    missed = certified and error_of(result, phase_of(seed)) > delta
    return result.detections / floor, result.moves, missed, certified


def main():
    def rows():
        for case in [
            *((0.95, 1.15, delta) for delta in (0.1, 0.02, 0.005, 0.0001)),
            (0.15, 1, 0.05),
        ]:
            cost, moves, missed, certified = np.array(each_seed(one_run, 2000, *case)).T
            yield (
                f"{case[0]}, {case[1]}",
                case[2],
                mean(cost),
                f"{moves.mean():.1f}",
                percent(missed),
                percent(certified),
            )

    header = "V, g", "δ", "detections ÷ floor", "moves", "wrong", "certified"
    table("Cost, 2,000 runs a row", header, rows())

    imbalances, everything = (0.4, 1, 2.5), []

    def sweep():
        for visibility in (0.05, 0.1, 0.3, 0.6, 0.9, 1):
            cells = [np.array(each_seed(one_run, 200, visibility, g, 0.02)) for g in imbalances]
            everything.extend(cells)
            yield (
                visibility,
                *(f"{cell[:, 0].mean():.2f} ({cell[:, 1].mean():.1f})" for cell in cells),
            )

    table(
        "Detections ÷ floor (moves) at δ = 0.02, 200 runs a cell",
        ("V", *(f"g = {g}" for g in imbalances)),
        sweep(),
    )
    _, _, missed, certified = np.concatenate(everything).T
    print(f"\nOver the sweep: {percent(missed)} wrong, {percent(certified)} certified.")
