"""The statistics written out slowly and plainly, sharing no code with the package."""

import math

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import logsumexp, xlogy
from scipy.stats import binom

from labseq.drivers.bench_file import shipped_text

TAU = math.tau


def around(difference):
    return np.abs((np.asarray(difference) + math.pi) % TAU - math.pi)


def phase_log_likelihood(theta, rounds, visibility=1.0, imbalance=1.0):
    total = 0.0
    for phi, (plus, minus) in rounds:
        c = visibility * np.cos(theta - phi)
        p = imbalance * (1 + c) / (imbalance * (1 + c) + 1 - c)
        total = total + xlogy(plus, p) + xlogy(minus, 1 - p)
    return total


def profiled(theta, rounds):
    def cost(x):
        return -phase_log_likelihood(theta, rounds, x[0], math.exp(x[1]))

    bounds = [(0, 1 - 1e-10), (-math.log(4), math.log(4))]
    options = {"xatol": 1e-7, "fatol": 1e-7}
    return -min(
        minimize(cost, [start, 0.1], method="Nelder-Mead", bounds=bounds, options=options).fun
        for start in (0.3, 0.9)
    )


def profiled_twin_peaks(rounds, delta):
    def highest(start, end):
        grid = np.linspace(start, end, 25)
        heights = [profiled(theta, rounds) for theta in grid]
        best = int(np.argmax(heights))
        found = minimize_scalar(
            lambda theta: -profiled(theta, rounds),
            bounds=(grid[max(best - 1, 0)], grid[min(best + 1, 24)]),
            options={"xatol": 1e-7},
        )
        return max((heights[best], grid[best]), (-found.fun, found.x))

    top, estimate = max(highest(0, TAU), highest(-1, 1))
    return estimate % TAU, top - highest(estimate + delta, estimate + TAU - delta)[0]


def statistics(log_likelihood, log_prior, span, circular, delta, epsilon=0.05):
    """Each rule's log-evidence, by brute force on one very fine grid."""
    count = 200_000
    step = span / count
    x = (np.arange(count) + 0.5) * step
    distance = around if circular else np.abs
    log_l, log_p = log_likelihood(x), log_prior(x) + np.zeros(count)
    log_p = log_p - logsumexp(log_p)
    height = log_l + log_p
    peak = height.argmax()
    outside = distance(x - x[peak]) >= delta
    weights = np.exp(height - logsumexp(height))

    reach = round(delta / step)
    padded = np.pad(weights, reach, mode="wrap" if circular else "constant")
    running = np.append(0, np.cumsum(padded))
    centre = x[(running[2 * reach + 1 :] - running[: -2 * reach - 1]).argmax()]
    inside = distance(x - centre) < delta

    if circular:
        variance = -2 * math.log(abs(weights @ np.exp(1j * x)))
    else:
        variance = weights @ x**2 - (weights @ x) ** 2

    below, above = np.roll(log_l, reach), np.roll(log_l, -reach)
    if not circular:
        below[:reach], above[-reach:] = above[:reach].copy(), below[-reach:].copy()
    near = np.logaddexp(below, above) + math.log(0.45)
    log_e = np.logaddexp(near, math.log(0.1) + logsumexp(height)) - log_l
    kept = x[log_e < -math.log(epsilon)]
    middle = (kept[0] + kept[-1]) / 2
    gaps = np.diff(kept)
    if circular and gaps.max() > kept[0] + span - kept[-1]:
        middle = (kept[gaps.argmax()] + span + kept[gaps.argmax() + 1]) / 2
    if distance(kept - middle).max() > delta:
        middle = x[peak]

    return {
        "twin-peaks": height[peak] - height[outside].max(),
        "complement": logsumexp(height[inside]) - logsumexp(height[~inside]),
        "concentration": log_l[peak] - logsumexp(height[outside]) + logsumexp(log_p[outside]),
        "variance": delta**2 / (2 * variance),
        "guaranteed": log_e[distance(x - middle) >= delta].min(),
    }


def at_most(count, runs, rate):
    """Whether `count` events in `runs` is no rarer than one in a thousand at this `rate`."""
    return binom.sf(round(count) - 1, runs, rate) > 1e-3


def told(controller, rounds):
    for setting, counts in rounds:
        controller.tell(setting, counts)
    return controller.result()


def played(controller, chance_of_plus, rng):
    """Run to the end against `chance_of_plus(setting, detections so far)`."""
    spent = 0
    while not controller.done:
        request = controller.ask()
        plus = rng.binomial(request.detections, chance_of_plus(request.setting, spent))
        controller.tell(request.setting, (plus, request.detections - plus))
        spent += request.detections
    return controller.result()


def fringe(theta, visibility=0.95, imbalance=1.15):
    def chance(phi, spent=0):
        c = visibility * math.cos((theta(spent) if callable(theta) else theta) - phi)
        return imbalance * (1 + c) / (imbalance * (1 + c) + 1 - c)

    return chance


def scan(rng, chance, settings, detections):
    pluses = [int(rng.binomial(detections, chance(phi))) for phi in settings]
    return [(phi, (plus, detections - plus)) for phi, plus in zip(settings, pluses, strict=True)]


def install_entry_point(monkeypatch, folder, group, line):
    """Make it look as if a package with this entry point were installed."""
    installed = folder / "labseq_extra-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: labseq-extra\n", encoding="utf-8")
    (installed / "entry_points.txt").write_text(f"[{group}]\n{line}", encoding="utf-8")
    monkeypatch.syspath_prepend(folder)


FLAWS = {
    "phase_errors",
    "imbalance_errors",
    "imbalance_drift",
    "backlash",
    "repeatability",
    "scale_error",
}


def exact_text(bench):
    """A shipped bench whose optics are just where their controllers say, to test a driver on."""
    lines = shipped_text(bench).splitlines(keepends=True)
    return "".join(line for line in lines if line.partition(" =")[0] not in FLAWS)
