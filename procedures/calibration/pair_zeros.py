"""The zeros of Alice's and Bob's optics, from the coincidences of their "+" ports.

A Bell state looks the same when both arms are turned, so it shows only Bob's zeros relative to
Alice's. Polarised pairs show those of each arm.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from labseq.drivers.axes.base import Apparatus
from labseq.drivers.axes.mount import MountTable
from labseq.drivers.axes.pair import PlatePair
from labseq.drivers.bench import OpenBench
from labseq.drivers.pairs.apparatus import PairApparatus
from labseq.drivers.pairs.experiments import Experiment
from labseq.procedures.calibration.outcome import Calibration, Panel
from labseq.procedures.setup import Setup
from labseq.space import Array

POINTS = 36  # in a turn; the other arm's laps then beat at 9 a turn, clear of every fringe
COINCIDENCES_A_POINT = 10_000
SHORTEST_DWELL_S, LONGEST_DWELL_S = 0.2, 5.0
FRINGE_SIGMAS = 8
AGREEING_SIGMAS = 3
LEAST_POLARISATION = 0.5

NO_FRINGE = (
    "Turning {}'s optics shows no fringe in the coincidences; check that pairs arrive, entangled "
    "or linearly polarised, and that kind names the optics that are in the mounts."
)


@dataclass(frozen=True)
class Scan:
    arm: str
    angles_rad: Array  # as the file has them; a column for each mount, the quarter-wave plate first
    counts: Array  # two columns: with the other arm at H, and at V
    dwell_s: float


@dataclass(frozen=True)
class Fringes:
    mean: float
    phasors: list[complex]  # of the last optic's own fringe, and of that between two plates
    error: float  # of each part of a phasor
    panel: Panel


def calibrate(
    setup: Setup, bench: OpenBench, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    bob = _scan(setup, bench, "bob", lambda fraction: on_progress(fraction / 2))
    alone = _fit(setup, bob, polarised=True)
    if sum(map(abs, alone.phasors)) > LEAST_POLARISATION * alone.mean:
        alice = _scan(setup, bench, "alice", lambda fraction: on_progress(0.5 + fraction / 2))
        fits = {"alice": _fit(setup, alice, polarised=True), "bob": alone}
        basis = (
            "The pairs are polarised, and both photons were taken to have the phase "
            f"{math.degrees(reference_rad):g} deg."
        )
    else:
        fits = {"bob": _fit(setup, bob, polarised=False)}
        reference_rad = 0.0 if fits["bob"].phasors[0].real > 0 else math.pi  # as for Φ, or for Ψ
        basis = (
            "Each photon alone is unpolarised, so Bob's zeros were found relative to Alice's, "
            f"with like polarisations {'absent' if reference_rad else 'coinciding'}; to find hers "
            "too, send in HH."
        )
    findings, changes = [basis], {}
    for arm, fringes in fits.items():
        for name, (table, shift_rad, error_rad) in _shifts(
            setup, arm, fringes, reference_rad
        ).items():
            zero_deg = math.degrees(math.remainder(table.zero + table.sign * shift_rad, math.tau))
            error_deg = math.degrees(error_rad)
            is_kept = (
                0 < table.uncertainty < error_rad and abs(shift_rad) < AGREEING_SIGMAS * error_rad
            )
            if not is_kept:
                changes[f"{name}.zero"] = f"{zero_deg:.3f} deg"
                changes[f"{name}.uncertainty"] = f"{error_deg:.3f} deg"
            findings.append(
                f"The zero of [{name}] is {zero_deg:.3f} deg with a fit error of "
                f"{error_deg:.3f} deg, which is "
                f"{math.degrees(table.sign * shift_rad):+.3f} deg from the file's."
                + " The file's agrees and is declared to be finer, so it stays."
                * is_kept
            )
    findings.append(
        "The signs, and which axis of a quarter-wave plate is the fast one, are as in the file."
    )
    return Calibration(tuple(findings), changes, tuple(each.panel for each in fits.values()))


def _tables(setup: Setup, arm: str) -> dict[str, MountTable]:
    table = cast(Experiment, setup.file.optics).arms[arm]
    if isinstance(table, PlatePair):
        return {f"{arm}.quarter": table.quarter, f"{arm}.half": table.half}
    return {arm: table}


def _scan(setup: Setup, bench: OpenBench, arm: str, on_progress: Callable[[float], object]) -> Scan:
    """A whole turn of every mount, in both arms, so that their own errors average away."""
    tables = list(_tables(setup, arm).values())
    other = next(each for each in setup.traits.arms if each.name != arm)
    laps = other.optic.laps if other.optic and other.optic.span_rad is None else 1

    def count(point: int, dwell_s: float) -> tuple[list[float], list[int], float]:
        turn_rad = tables[-1].sign * (tables[-1].sense or 1) * math.tau * point / POINTS

        def action(opened: Apparatus) -> tuple[list[float], list[int], float]:
            apparatus = cast(PairApparatus, opened)
            angles_rad = [
                mount.turn_to(angle_rad, math.tau if table.turns_fully else math.pi)
                for mount, table, angle_rad in zip(
                    apparatus.arms.borrow(arm),
                    tables,
                    (-turn_rad, turn_rad)[-len(tables) :],
                    strict=True,
                )
            ]
            lap = {f"{other.name}_lap": point % laps} if laps > 1 else {}
            seen = [apparatus.observe({other.name: side, **lap}, dwell_s) for side in (0, math.pi)]
            return angles_rad, [each.channels["++"].counts for each in seen], seen[0].dwell_s

        return bench.attempt(action, "point")

    looks = [count(point, SHORTEST_DWELL_S) for point in (-7, -4, -1)]
    rate_hz = (1 + sum(sum(counts) for _, counts, _ in looks)) / sum(look[2] for look in looks)
    dwell_s = min(max(COINCIDENCES_A_POINT / rate_hz, SHORTEST_DWELL_S), LONGEST_DWELL_S)
    points = []
    for point in range(POINTS):
        points.append(count(point, dwell_s))
        on_progress(len(points) / POINTS)
        if point == POINTS // 4 and not any(any(counts) for _, counts, _ in points):
            raise ValueError(NO_FRINGE.format(arm.title()))
    angles_rad, counts, dwells_s = zip(*points, strict=True)
    return Scan(arm, np.array(angles_rad), np.array(counts, float), dwells_s[0])


def _gear(setup: Setup, arm: str) -> int:
    return int(getattr(list(_tables(setup, arm).values())[-1], "phase_per_angle", 4))


def _fit(setup: Setup, scan: Scan, *, polarised: bool) -> Fringes:
    """Behind plates at q and h, linear light of phase φ makes cos(4h − φ) + cos(4q − 4h − φ)."""
    totals = scan.counts.sum(axis=1)
    if polarised:
        label, signal = "Coincidences (1/s)", totals / scan.dwell_s
        errors = np.sqrt(totals + 1) / scan.dwell_s
    else:  # in this ratio the source's brightness cancels
        label, signal = "Correlation", (scan.counts[:, 0] - scan.counts[:, 1]) / (totals + 1)
        errors = np.sqrt((1 - signal**2) / (totals + 1))
    first_rad, last_rad = scan.angles_rad[:, 0], scan.angles_rad[:, -1]
    phases_rad = [_gear(setup, scan.arm) * last_rad]
    if scan.angles_rad.shape[1] == 2:  # the last is the fringe of any circular part
        phases_rad += [4 * first_rad - 4 * last_rad, 2 * first_rad - 4 * last_rad]
    waves = [wave(each) for each in phases_rad for wave in (np.cos, np.sin)]
    design = np.column_stack([np.ones(POINTS), *waves])
    sizes = np.linalg.lstsq(design, signal, rcond=None)[0]
    fitted = design @ sizes
    variance = max(np.sum((signal - fitted) ** 2) / (POINTS - len(sizes)), np.mean(errors**2))
    turned_deg = np.arange(POINTS) * 360 / POINTS
    panel = Panel(
        f"Turn of {scan.arm.title()}'s optics (deg)",
        label,
        turned_deg,
        signal,
        errors,
        turned_deg,
        fitted,
    )
    phasors = [complex(*pair) for pair in sizes[1:].reshape(-1, 2)[:2]]
    return Fringes(float(sizes[0]), phasors, math.sqrt(2 * variance / POINTS), panel)


def _shifts(
    setup: Setup, arm: str, fringes: Fringes, reference_rad: float
) -> dict[str, tuple[MountTable, float, float]]:
    """For each mount: its table, the file's angle at the true zero, and the error of that."""
    if min(map(abs, fringes.phasors)) < FRINGE_SIGMAS * fringes.error:
        raise ValueError(NO_FRINGE.format(arm.title()))
    shifts, phase_rad, variance, gear = {}, 0.0, 0.0, _gear(setup, arm)
    mounts = reversed(_tables(setup, arm).items())
    for (name, table), phasor in zip(mounts, fringes.phasors, strict=True):
        phase_rad = math.remainder(phase_rad + float(np.angle(phasor)) - reference_rad, math.tau)
        variance += (fringes.error / abs(phasor)) ** 2
        shifts[name] = table, phase_rad / gear, math.sqrt(variance) / gear
    return shifts
