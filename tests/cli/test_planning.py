"""`labseq plan`, beside the runs that it predicts."""

import math

import numpy as np
import pytest

RUN = "run phase --bench mock-waveplate --fast --seed 1"


@pytest.mark.long
@pytest.mark.parametrize("bench", ["mock-waveplate", "mock-heralded", "mock-tomography"])
def test_a_purity_plan_matches_the_mock(labseq, bench):
    run = f"run purity --bench {bench} --fast --tolerance 0.02 --json --mock purity=0.8"
    runs = [labseq(f"{run} --mock phase={seed / 2} --seed {seed}").json for seed in range(12)]
    seconds = np.array([each["bench_seconds"] for each in runs])
    plan = labseq("plan purity --tolerance 0.02 --json --record", runs[0]["record"]).json
    error = seconds.std(ddof=1) / math.sqrt(len(runs))
    assert abs(plan["seconds"] - seconds.mean()) < 0.1 * seconds.mean() + 2 * error


@pytest.mark.long
def test_a_plan_matches_the_mock_and_its_own_reverse(labseq):
    runs = [labseq(f"{RUN} --tolerance 0.02 --json --seed {seed}").json for seed in range(15)]
    known = "--rate 5000 --visibility 0.95 --imbalance 1.15 --bench mock-waveplate --json"
    plan = labseq(f"plan phase --tolerance 0.02 {known}").json
    assert plan["seconds"] == pytest.approx(np.mean([r["bench_seconds"] for r in runs]), rel=0.1)
    assert plan["seconds_range"][0] < plan["seconds"] < plan["seconds_range"][1]
    assert plan["seconds"] < plan["fixed_seconds"]
    reverse = labseq(f"plan phase --time {plan['seconds']} {known}").json
    assert reverse["tolerance"] == pytest.approx(0.02, rel=0.1)
    assert "9 runs in 10" in labseq("plan purity --tolerance 0.1 --record", runs[0]["record"]).out
    assert "--rate" in labseq("plan phase --tolerance 0.1").err
