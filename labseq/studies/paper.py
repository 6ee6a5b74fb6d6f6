"""Every figure of the paper, computed afresh, each with its data in a CSV file beside it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from labseq import theory
from labseq.models import Purity
from labseq.space import Array
from labseq.studies.figures import COLOURS, MARKERS, draw_against_tolerance, figure, plain_log_axis
from labseq.studies.monte_carlo import Summary, study, write_rows
from labseq.studies.one_run import PHASE, TOLERANCE, OneRun
from labseq.studies.scenario import Scenario
from labseq.theory.probes import probe_likelihood

Rows = list[dict[str, Any]]
_PURITY_RUNS = 100
_PURITY_CAP = 15_000


def reproduce(
    directory: Path,
    *,
    quick: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
    on_progress: Callable[[str], object] = lambda name: None,
) -> list[Path]:
    """Write each figure as NAME.png with NAME.csv. `quick` takes fewer runs and points."""
    directory.mkdir(parents=True, exist_ok=True)
    paper, written = _Paper(quick, seed, executor), []
    for name in FIGURES:
        on_progress(name)
        image, data = directory / f"{name}.png", directory / f"{name}.csv"
        write_rows(data, getattr(paper, name.replace("-", "_"))(image))
        written += [image, data]
    return written


FIGURES = (
    "three-tests",
    "polar",
    "phase-cost",
    "phase-precision",
    "entangled-probes",
    "purity-cost-by-purity",
    "purity-cost-by-tolerance",
    "sequential-and-fixed",
    "schur-blocks",
)


@dataclass
class _Paper:
    """One method a figure. Each draws to `path` and returns the rows that it drew."""

    quick: bool
    seed: int
    executor: Executor | None

    def three_tests(self, path: Path) -> Rows:
        run = self._one_run
        title = f"Three tests on one run: random axes, δ = {TOLERANCE}, true phase {PHASE} (dotted)"
        with figure(path, 2, 2, title) as (overview, *panels):
            for curve in run.likelihoods:
                overview.plot(run.values, curve, color="0.8", linewidth=0.6)
            overview.set_title("every round")
            for axes, colour, (rule, stop) in zip(panels, COLOURS, run.stops.items(), strict=False):
                curve = run.likelihoods[stop.rounds - 1]
                overview.plot(run.values, curve, color=colour, label=f"{rule}, round {stop.rounds}")
                run.draw_test(axes, rule, colour)
            overview.legend(loc="upper right")
            for axes in (overview, *panels):
                axes.axvline(PHASE, color="black", linestyle=":")
                axes.set(xlabel="phase θ (rad)", ylabel="likelihood ÷ peak", xlim=(0, math.tau))
        curves = {f"round_{n}": curve for n, curve in enumerate(run.likelihoods, 1)}
        return _rows(phase=run.values, **curves)

    def polar(self, path: Path) -> Rows:
        run = self._one_run
        last = run.stops["twin-peaks"].rounds
        ratios, shade = (
            run.ratios[:last],
            ScalarMappable(Normalize(1, last), colormaps["viridis_r"]),
        )
        around = np.stack([np.cos(run.values), np.sin(run.values)])
        with figure(path, title="Likelihood over that of the rival, round by round") as (axes,):
            for number, ratio in enumerate(ratios, 1):
                colour = shade.to_rgba(np.array(number))
                axes.plot(*ratio * around, color=colour, linewidth=1)
                axes.plot(*(ratio * around)[:, ratio.argmax()], ".", color=colour)
            axes.plot(*19 * around, color="black", label="threshold A = 19")
            axes.plot(
                [0, 23 * math.cos(PHASE)], [0, 23 * math.sin(PHASE)], "k:", label="true phase"
            )
            axes.set(xlabel="ratio × cos θ", ylabel="ratio × sin θ", aspect="equal")
            axes.set(xlim=(-20, 12), ylim=(-2, 29))
            axes.legend(loc="upper right")
            axes.figure.colorbar(shade, ax=axes, label="round")
        return _rows(phase=run.values, **{f"round_{n}": r for n, r in enumerate(ratios, 1)})

    def phase_cost(self, path: Path) -> Rows:
        deltas = np.array(self._phase_tolerances)
        lines: dict[str, list[float]] = {
            "collective": [theory.probe_copies("product", delta) for delta in deltas],
            "kl": [theory.covariant_stopping_time(delta) for delta in deltas],
            "fisher": [theory.fisher_stopping_time(delta) for delta in deltas],
        }
        with figure(path, columns=2, title=self._phase_title) as (cost, excess):
            draw_against_tolerance(cost, self._phase_study, "mean_detections", band=True)
            cost.plot(
                deltas, lines["collective"], "k-", linewidth=1, label="collective, fixed size"
            )
            cost.plot(deltas, lines["kl"], "--", color=COLOURS[4], label="KL prediction")
            cost.plot(deltas, lines["fisher"], "k:", label="Fisher prediction")
            cost.set(ylabel="copies, mean ± sd", yscale="log")
            plain_log_axis(cost.yaxis)
            cost.legend()
            for line in cost.get_lines():
                excess.plot(deltas, line.get_ydata() / np.array(lines["fisher"]))[0].update_from(
                    line
                )
                excess.get_lines()[-1].set(transform=excess.transData, clip_on=False)
            excess.set(xlabel="tolerance δ (rad)", ylabel="mean copies ÷ Fisher prediction")
        predicted = {row["tolerance"]: row for row in _rows(tolerance=deltas, **lines)}
        return [s.to_dict() | predicted[s.scenario.tolerance] for s in self._phase_study]

    def phase_precision(self, path: Path) -> Rows:
        with figure(path, columns=2, title=self._phase_title) as (error, misses):
            draw_against_tolerance(error, self._phase_study, "mse")
            error.set_ylabel("mean squared error (rad²)")
            error.legend()
            draw_against_tolerance(misses, self._phase_study, "miss_rate")
            misses.axhline(0.05, color="black", linestyle=":", label="ε")
            misses.set(ylabel="miss rate", ylim=(0, 0.06))
            misses.legend(ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0.8))
        return [summary.to_dict() for summary in self._phase_study]

    def entangled_probes(self, path: Path) -> Rows:
        errors, deltas, rows = np.linspace(-math.pi, math.pi, 601), np.linspace(0.1, 0.5, 17), []
        with figure(path, columns=3, title="Entangled probes at ε = 0.05") as (shape, cost, misses):
            for marker, kind in zip(
                MARKERS, ("sine", "flat", "chebyshev", "slepian"), strict=False
            ):
                density = probe_likelihood(theory.probe(kind, 10, 0.5), errors)
                copies = [theory.probe_copies(kind, delta) for delta in deltas]
                missed = [
                    theory.probe_miss_rate(theory.probe(kind, n, delta), delta)
                    for n, delta in zip(copies, deltas, strict=True)
                ]
                shape.plot(errors, density, label=kind)
                cost.plot(deltas, copies, marker=marker, markersize=4, label=kind)
                misses.plot(deltas, missed, marker=marker, markersize=4)
                rows += _rows(probe=kind, tolerance=deltas, copies=copies, miss_rate=missed)
                rows += _rows(probe=kind, error=errors, density=density)
            shape.set(xlabel="error θ − φ (rad)", ylabel="density (1/rad)", title="N = 10, δ = 0.5")
            cost.set(xlabel="tolerance δ (rad)", ylabel="copies needed")
            misses.axhline(0.05, color="black", linestyle=":", label="ε")
            misses.set(xlabel="tolerance δ (rad)", ylabel="true miss rate")
            for axes in (shape, cost, misses):
                axes.legend()
        return rows

    def purity_cost_by_purity(self, path: Path) -> Rows:
        purities = np.linspace(0, 1, 11).tolist()
        series = {f"δ = {d}": [(r, d) for r in purities] for d in (0.025, 0.05, 0.1)}
        return self._purity_figure(path, series, along=0, label="purity r")

    def purity_cost_by_tolerance(self, path: Path) -> Rows:
        deltas = (0.01, 0.015, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2)
        series = {f"r = {r}": [(r, d) for d in deltas] for r in (0.1, 0.5, 0.9, 0.99)}
        return self._purity_figure(path, series, along=1, label="tolerance δ")

    def sequential_and_fixed(self, path: Path) -> Rows:
        epsilons = [0.1, 0.01, 0.001] if self.quick else [0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5]
        worst, rows = [theory.worst_case_size(0.05, epsilon) for epsilon in epsilons], []
        with figure(path, title="Purity to δ = 0.05: sequential against fixed size") as (axes,):
            axes.plot(epsilons, worst, "k--", label="fixed, worst case")
            for colour, prior in zip(COLOURS, ("flat", "hilbert-schmidt", "bures"), strict=False):
                scenarios = [Scenario("purity", 0.05, epsilon=e, prior=prior) for e in epsilons]
                summaries = self._study(scenarios, 400 if self.quick else 2000)
                fixed = [theory.average_case_size(0.05, epsilon, prior) for epsilon in epsilons]
                means = [summary.mean_detections for summary in summaries]
                axes.plot(epsilons, fixed, ":", color=colour, label=f"fixed, {prior} average")
                axes.plot(epsilons, means, "o-", color=colour, label=f"sequential, {prior}")
                sizes = _rows(average_case_size=fixed, worst_case_size=worst)
                rows += [s.to_dict() | size for s, size in zip(summaries, sizes, strict=True)]
            axes.set(
                xlabel="calibration ε", ylabel="copies", xscale="log", ylim=(0, 1.3 * max(worst))
            )
            axes.legend()
        return rows

    def schur_blocks(self, path: Path) -> Rows:
        purities, rows = np.linspace(0.01, 0.99, 99), []
        with figure(path, columns=2, title="Weak Schur blocks against a known direction") as panels:
            for copies in (2, 4, 8):
                ratios = np.array([theory.schur_information_ratio(r, copies) for r in purities])
                panels[0].plot(purities, ratios, label=f"M = {copies}")
                panels[1].plot(purities, 1 / ratios)
                rows += _rows(block=copies, purity=purities, information_ratio=ratios)
            panels[0].set(xlabel="purity r", ylabel="ratio of information per copy", ylim=(0, 1))
            panels[1].set(
                xlabel="purity r", ylabel="ratio of copies needed", yscale="log", ylim=(1, 100)
            )
            plain_log_axis(panels[1].yaxis)
            panels[0].legend()
        return rows

    def _purity_figure(
        self, path: Path, series: Mapping[str, list[tuple[float, float]]], along: int, label: str
    ) -> Rows:
        rows: Rows = []
        with figure(path, title=f"Purity along a known direction, {_PURITY_RUNS} runs a point") as (
            axes,
        ):
            for colour, marker, (name, points) in zip(
                COLOURS, MARKERS, series.items(), strict=False
            ):
                scenarios = [
                    Scenario("purity", delta, truth=r, max_detections=_PURITY_CAP)
                    for r, delta in points
                ]
                found = [summary.to_dict() for summary in self._study(scenarios, _PURITY_RUNS)]
                x = np.array(points)[:, along]
                kl = [theory.kl_stopping_time(Purity(imbalance=1), *point) for point in points]
                mean, sd, capped = np.array(
                    [[f["mean_detections"], f["sd_detections"], f["capped"]] for f in found],
                    dtype=float,
                ).T
                mean[capped > 0] = np.nan  # the mean of the runs that ended would flatter
                axes.errorbar(x, mean, sd, fmt=marker, color=colour, markersize=5, label=name)
                axes.plot(x, kl, ":", color=colour)
                if capped.any():
                    axes.plot(
                        x[capped > 0], np.full((capped > 0).sum(), _PURITY_CAP), "x", color=colour
                    )
                rows += [
                    row | {"kl": prediction} for row, prediction in zip(found, kl, strict=True)
                ]
            axes.plot([], [], "k:", label="KL prediction")
            if any(row["capped"] for row in rows):
                axes.plot([], [], "kx", label=f"runs hit the cap of {_PURITY_CAP:,}")
            axes.set(xlabel=label, ylabel="copies, mean ± sd", yscale="log")
            axes.legend(ncols=2 if along else 1)
        return rows

    def _study(self, scenarios: Iterable[Scenario], runs: int) -> list[Summary]:
        return study(list(scenarios), runs, seed=self.seed, executor=self.executor)

    @cached_property
    def _one_run(self) -> OneRun:
        return OneRun(self.seed)

    @property
    def _phase_tolerances(self) -> list[float]:
        return [0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5]

    @property
    def _phase_title(self) -> str:
        return (
            f"Phase under the twin-peaks test, ε = 0.05, {self._phase_study[0].runs:,} runs a point"
        )

    @cached_property
    def _phase_study(self) -> list[Summary]:
        policies = ("povm4", "povm8", "random", "greedy")
        scenarios = [
            Scenario("phase", d, policy) for policy in policies for d in self._phase_tolerances
        ]
        return self._study(scenarios, 400 if self.quick else 10_000)


def _rows(**columns: Array | Sequence[Any] | float) -> Rows:
    """Columns, or single values to repeat, as rows."""
    table = np.broadcast_arrays(*(np.asarray(column, dtype=object) for column in columns.values()))
    return [dict(zip(columns, row, strict=True)) for row in zip(*table, strict=True)]
