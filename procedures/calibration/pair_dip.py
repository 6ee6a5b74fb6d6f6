"""The centre and the width of a Hong-Ou-Mandel dip."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from labseq.drivers.bench import OpenBench
from labseq.drivers.knobs import DELAY
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.setup import Setup
from labseq.space import Array

STEPS_A_WIDTH = 3
SEARCHED_WIDTHS = (8, 40, 200)  # to either side of hold, until a dip shows
FITTED_WIDTHS = 4
FITTED_POINTS = 41
SEARCH_COINCIDENCES, FIT_COINCIDENCES = 400, 4000  # at each point
SHORTEST_DWELL_S, LONGEST_DWELL_S = 0.05, 5.0
DIP_SIGMAS = 6


def calibrate(
    setup: Setup, bench: OpenBench, on_progress: Callable[[float], object]
) -> Calibration:
    knob, width_m = setup.traits.knob(DELAY), setup.traits.dip_width_m
    assert knob.limits and knob.hold is not None and width_m
    (low_m, high_m), hold_m = knob.limits, knob.hold
    looks = [bench.observe({DELAY: at}, 0.5) for at in _span(hold_m, 3 * width_m, 2, knob.limits)]
    rate_hz = max((1 + look.channels["pairs"].counts) / look.dwell_s for look in looks)

    def scan(targets_m: Array, coincidences: int, begun: float) -> tuple[Array, Array, float]:
        dwell_s = min(max(coincidences / rate_hz, SHORTEST_DWELL_S), LONGEST_DWELL_S)
        rows = []
        for target_m in targets_m:
            seen = bench.observe({DELAY: float(target_m)}, dwell_s)
            rows.append((seen.applied[DELAY], seen.channels["pairs"].counts))
            on_progress(begun + len(rows) / len(targets_m) / 2)
        positions_m, counts = np.array(rows).T
        return positions_m, counts, seen.dwell_s

    for widths in SEARCHED_WIDTHS:
        targets_m = _span(hold_m, widths * width_m, 2 * widths * STEPS_A_WIDTH + 1, knob.limits)
        positions_m, counts, _ = scan(targets_m, SEARCH_COINCIDENCES, 0.0)
        rough = _rough_dip(positions_m, counts, width_m)
        if rough or not counts.any() or (targets_m[0] <= low_m and targets_m[-1] >= high_m):
            break
    if rough is None:
        raise ValueError(
            f"The coincidences show no dip from {1e3 * targets_m[0]:.3f} to "
            f"{1e3 * targets_m[-1]:.3f} mm; run labseq check, see that the photons overlap in "
            "polarisation and spectrum, or move hold in [knobs.delay] to search elsewhere."
        )
    targets_m = _span(rough[0], FITTED_WIDTHS * rough[1], FITTED_POINTS, knob.limits)
    return _fit(*scan(targets_m, FIT_COINCIDENCES, 0.5), *rough)


def _span(centre_m: float, reach_m: float, points: int, limits_m: tuple[float, float]) -> Array:
    low_m, high_m = max(centre_m - reach_m, limits_m[0]), min(centre_m + reach_m, limits_m[1])
    return np.linspace(low_m, high_m, points)


def _rough_dip(positions_m: Array, counts: Array, guess_m: float) -> tuple[float, float] | None:
    """Its centre and width, if it is deep beyond doubt and both of its flanks were seen."""
    smooth, level = np.convolve(counts, np.ones(3) / 3, "valid"), float(np.median(counts))
    scatter = max(math.sqrt(level + 1), 1.48 * float(np.median(np.abs(counts - level))))
    lowest = int(smooth.argmin())
    if level - smooth[lowest] < DIP_SIGMAS * scatter / math.sqrt(3):
        return None
    outside = np.flatnonzero(smooth > (level + smooth[lowest]) / 2)
    below, above = outside[outside < lowest], outside[outside > lowest]
    if not (below.size and above.size):
        return None
    start_m, end_m = positions_m[below[-1] + 1], positions_m[above[0] + 1]
    return (start_m + end_m) / 2, max(end_m - start_m - guess_m / STEPS_A_WIDTH, guess_m / 2)


def _dip(offsets: Array, level: float, depth: float, centre: float, width: float) -> Array:
    return level * (1 - depth * 0.5 ** ((2 * (offsets - centre) / width) ** 2))


def _fit(
    positions_m: Array, counts: Array, dwell_s: float, about_m: float, scale_m: float
) -> Calibration:
    offsets, errors = (positions_m - about_m) / scale_m, np.sqrt(counts + 1)
    level = float(np.median(counts)) + 1
    fit = least_squares(
        lambda values: (_dip(offsets, *values) - counts) / errors,
        [level, 1 - counts.min() / level, 0.0, 1.0],
        x_scale="jac",
    )
    chi2_per_dof = 2 * fit.cost / (len(counts) - len(fit.x))
    sigmas = np.sqrt(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)) * max(1, chi2_per_dof))
    _, depth, centre, width = fit.x
    if not (depth > DIP_SIGMAS * sigmas[1] and offsets[0] < centre < offsets[-1]):
        raise ValueError(
            f"The dip at {1e3 * about_m:.3f} mm did not show again; steady the source, and repeat."
        )
    centre_mm, width_um = 1e3 * (about_m + centre * scale_m), 1e6 * abs(width) * scale_m
    findings = (
        f"The dip's centre is {centre_mm:.4f} mm with a fit error of "
        f"{1e6 * sigmas[2] * scale_m:.2f} um.",
        f"As a Gaussian it is {width_um:.1f} um wide and {depth:.1%} deep "
        f"(chi2/dof {chi2_per_dof:.1f}); only a run, on fresh counts, certifies that depth.",
    )
    fine = np.linspace(offsets[0], offsets[-1], 400)
    panel = Panel(
        "Stage position (mm)",
        "Coincidences (1/s)",
        1e3 * positions_m,
        counts / dwell_s,
        errors / dwell_s,
        1e3 * (about_m + fine * scale_m),
        _dip(fine, *fit.x) / dwell_s,
    )
    changes = {"hold": f"{centre_mm:.4f} mm", "dip_width": f"{width_um:.1f} um"}
    return Calibration(findings, {f"knobs.{DELAY}.{k}": v for k, v in changes.items()}, (panel,))
