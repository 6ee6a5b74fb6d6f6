"""A curve with unknowns, behind the controller."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from labseq import Controller, Curve
from labseq.policies import Costs


def dip(x, centre, level, depth, width):
    return level * (1 - depth / (1 + ((x - centre) / width) ** 2))


def beat(t, frequency, level, contrast):
    return level * (1 - contrast * np.sin(np.pi * frequency * t) ** 2)


UNKNOWN = {"level": (1e4, 1e6), "depth": (0, 0.5), "width": (1, 10)}
DIP = Curve(dip, (0, 60), np.linspace(0, 60, 301), UNKNOWN)
BEAT = Curve(
    beat, (1, 9), np.linspace(0.02, 3, 150), {"level": (1e3, 1e5), "contrast": (0.05, 0.6)}
)


def played(controller, rate, seed=0):
    rng = np.random.default_rng(seed)
    controller.costs = Costs(round_s=0.02)
    while not controller.done:
        request = controller.ask()
        counts = rng.poisson(rate(request.setting) * request.exposure)
        controller.tell(request.setting, counts, exposure=request.exposure)
    return controller.result()


def a_dip(x):
    return dip(x, 23.4, 1e5, 0.2, 3)


@pytest.mark.parametrize("rule", ["twin-peaks", "guaranteed", "complement", "variance"])
def test_each_rule_finds_the_centre(rule):
    result = played(Controller(DIP, 0.1, rule=rule, epsilon=1e-3), a_dip)
    assert result.status == "certified"
    assert result.estimate == pytest.approx(23.4, abs=0.1)
    assert result.fitted == pytest.approx({"level": 1e5, "depth": 0.2, "width": 3}, rel=0.2)


def test_the_evidence_is_that_of_an_independent_fit():
    x = np.linspace(0, 60, 41)
    counts = np.random.default_rng(1).poisson(a_dip(x) * 0.05)
    controller = Controller(DIP, 0.3)
    for setting, count in zip(x, counts, strict=True):
        controller.tell(setting, count, exposure=0.05)
    result = controller.result()

    def height(centre):
        def loss(p):
            mean = 0.05 * dip(x, centre, 1e5 * p[0], p[1], p[2])
            return mean.sum() - counts @ np.log(mean)

        return -minimize(loss, [1, 0.2, 3], method="Nelder-Mead", tol=1e-9).fun

    rival = max(height(result.estimate + side * 0.3) for side in (-1, 1))
    assert result.log_evidence == pytest.approx(height(result.estimate) - rival, abs=0.02)


def test_an_alias_blocks_the_stop_however_many_the_counts():
    controller = Controller(BEAT, 0.01)
    for t in np.arange(1, 13) / 4:  # on this lattice, 2.3 and 6.3 and more look alike
        controller.tell(t, round(beat(t, 2.3, 2e4, 0.3) * 100), exposure=100)
    result = controller.result()
    assert (result.status, result.log_evidence) == ("running", pytest.approx(0, abs=0.01))
    assert abs(result.rival - result.estimate) > 0.5
    assert played(controller, lambda t: beat(t, 2.3, 2e4, 0.3)).estimate == pytest.approx(
        2.3, abs=0.01
    )


def test_runs_on_a_curve_with_aliases_rarely_miss():
    truths = np.random.default_rng(0).uniform(1.2, 8.8, 20)
    errors = [
        abs(played(Controller(BEAT, 0.01), lambda t, f=f: beat(t, f, 2e4, 0.3), seed).estimate - f)
        for seed, f in enumerate(truths)
    ]
    assert sum(error > 0.01 for error in errors) <= 3  # at 2 %, four in 20 has a chance of 6e-4
    assert max(errors) < 0.03


@pytest.mark.parametrize(("spec", "verdict"), [((22, 25), "pass"), ((24, None), "fail")])
def test_a_verdict_comes_before_the_tolerance(spec, verdict):
    result = played(Controller(DIP, 0.01, spec=spec), a_dip)
    assert (result.status, result.verdict) == ("decided", verdict)


def test_a_flat_line_is_never_certified():
    result = played(Controller(DIP, 5, max_detections=10**6), lambda x: 1e5)
    assert (result.status, result.estimate) == ("budget", None)


def test_a_dip_beyond_the_range_is_named():
    result = played(Controller(DIP, 0.1), lambda x: dip(x, 61, 1e5, 0.3, 3))
    assert result.status == "misfit"
    assert "high end of the range" in result.message


def test_a_jump_is_seen():
    controller = Controller(DIP, 0.03)
    result = played(controller, lambda x: a_dip(x - (controller.result().detections > 5e5)))
    assert result.status == "misfit"


def test_dear_moves_are_made_less_often():
    def moves(move_s):
        controller, rng = Controller(DIP, 0.05), np.random.default_rng(0)
        controller.costs = Costs(moves_s=lambda start, ends: move_s * (ends != start))
        while not controller.done:
            r = controller.ask()
            controller.tell(
                r.setting, rng.poisson(a_dip(r.setting) * r.exposure), exposure=r.exposure
            )
        return controller.result().moves

    assert moves(2.0) < moves(0.0) / 2


def test_background_and_dead_time_are_taken_into_account():
    controller = Controller(DIP, 1)
    for x in np.linspace(0, 60, 31):
        live = 1 / (1 + a_dip(x) * 2e-6)
        counts = round(a_dip(x) * live + 5e4)
        controller.tell(x, counts, exposure=1, background=5e4, live_fraction=live)
    assert controller.result().fitted == pytest.approx(
        {"level": 1e5, "depth": 0.2, "width": 3}, rel=2e-3
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Curve(dip, (0, 60), [1, 2], {"level": (1, 2)}), "by its name"),
        (lambda: Curve(lambda x, v: math.cos(x * v), (0, 1), [1, 2]), "numpy"),
        (lambda: Curve(lambda x, v: -x * v, (0, 1), [1, 2]), "nowhere positive"),
        (lambda: Curve(dip, (60, 0), [1, 2], UNKNOWN), "low below high"),
        (lambda: Curve(dip, (0, 60), [], UNKNOWN), "candidate settings"),
        (lambda: Controller(DIP, 1).tell(3, 100), "exposure"),
        (lambda: Controller(DIP, 1, policy="greedy"), "use auto"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(make, words):
    with pytest.raises(ValueError, match=words):
        make()
