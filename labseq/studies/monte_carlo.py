"""Many runs of each scenario, shared out to any executor and summed as they return."""

import csv
import math
import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from labseq.studies.scenario import Runs, Scenario
from labseq.studies.vectorised import vectorised
from labseq.validation import whole

# Each chunk has its own seed and a fixed size, so the numbers do not depend on who works on it.
_VECTORISED_CHUNK = 200
_LOOPED_CHUNK = 5
_CHUNKS_UNDER_WAY = 256
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Summary:
    """Figures are over the runs that ended with a certificate, each with its standard error.

    Detections are counted in copies. The other runs are counted in `capped` and `misfit`.
    """

    scenario: Scenario
    runs: int
    capped: int
    misfit: int
    mean_detections: float | None = None
    mean_detections_error: float | None = None
    sd_detections: float | None = None
    sd_detections_error: float | None = None
    miss_rate: float | None = None
    miss_rate_error: float | None = None
    mse: float | None = None
    mse_error: float | None = None

    def to_dict(self) -> dict[str, Any]:
        figures = asdict(self)
        return {**figures.pop("scenario"), "max_detections": self.scenario.cap, **figures}


def study(
    scenarios: Sequence[Scenario],
    runs: int,
    *,
    seed: int = 0,
    executor: Executor | None = None,
    on_progress: Callable[[float], object] = lambda fraction: None,
) -> list[Summary]:
    """Without an executor, the work is done in this process."""
    runs, seed = whole("number of runs", runs, 1), whole("seed", seed, 0)
    totals = [_Totals(scenario) for scenario in scenarios]
    under_way: deque[tuple[_Totals, Future[Runs]]] = deque()

    def collect(total: _Totals, chunk: Runs) -> None:
        total.add(chunk)
        on_progress(sum(each.runs for each in totals) / (runs * len(totals)))

    try:
        for total, scenario in zip(totals, scenarios, strict=True):
            size = _VECTORISED_CHUNK if vectorised(scenario) else _LOOPED_CHUNK
            for first in range(0, runs, size):
                task = scenario, seed, first, min(size, runs - first)
                if executor is None:
                    collect(total, _simulate(*task))
                    continue
                under_way.append((total, executor.submit(_simulate, *task)))
                if len(under_way) > _CHUNKS_UNDER_WAY:
                    oldest, future = under_way.popleft()
                    collect(oldest, future.result())
        for total, future in under_way:
            collect(total, future.result())
    finally:
        for _, future in under_way:
            future.cancel()
    return [total.summary() for total in totals]


@contextmanager
def local_processes(workers: int | None = None) -> Iterator[Executor | None]:
    """An executor with one process a core, or None for a single worker."""
    workers = whole(
        "number of workers", min(os.cpu_count() or 1, 60) if workers is None else workers, 1
    )
    if workers == 1:
        yield None
        return
    # Each worker has one core, and threads inside numpy would only fight over it.
    unset = [name for name in _THREAD_LIMITS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as executor:
            yield executor
    finally:
        for name in unset:
            del os.environ[name]


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """As CSV, with a column for every key that any row has."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)


def _simulate(scenario: Scenario, seed: int, first: int, runs: int) -> Runs:
    rng = np.random.default_rng([seed, first])
    return (vectorised(scenario) or Scenario.looped)(scenario, rng, runs)


class _Totals:
    """Running sums of powers, so that memory does not grow with the runs."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.runs = self.capped = self.misfit = self.missed = 0
        self.origin: float | None = None  # near the mean, so that the powers keep their precision
        self.copies, self.errors = np.zeros(5), np.zeros(5)

    def add(self, chunk: Runs) -> None:
        ended = ~(chunk.capped | chunk.misfit)
        self.runs += len(ended)
        self.capped += int(chunk.capped.sum())
        self.misfit += int(chunk.misfit.sum())
        self.missed += int((np.abs(chunk.errors[ended]) > self.scenario.tolerance).sum())
        if self.origin is None:
            self.origin = float(chunk.copies[ended][0]) if ended.any() else None
        self.copies += np.vander(chunk.copies[ended] - (self.origin or 0), 5, True).sum(axis=0)
        self.errors += np.vander(chunk.errors[ended], 5, True).sum(axis=0)

    def summary(self) -> Summary:
        counts = Summary(self.scenario, self.runs, self.capped, self.misfit)
        if self.origin is None:
            return counts
        ended = float(self.copies[0])
        _, mean, second, third, fourth = (self.copies / ended).tolist()
        _, _, mse, _, error_fourth = (self.errors / ended).tolist()
        miss_rate = self.missed / ended
        means = replace(counts, mean_detections=self.origin + mean, miss_rate=miss_rate, mse=mse)
        if ended == 1:
            return means

        def standard_error(variance: float) -> float:
            return math.sqrt(max(variance, 0) / (ended - 1))

        variance = max(second - mean**2, 0)
        central_fourth = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
        sd = math.sqrt(variance * ended / (ended - 1))
        # Half a run either way keeps the error honest when no run missed.
        blurred = (self.missed + 0.5) / (ended + 1)
        return replace(
            means,
            mean_detections_error=standard_error(variance),
            sd_detections=sd,
            sd_detections_error=standard_error(central_fourth - variance**2) / (2 * sd or 1),
            miss_rate_error=standard_error(blurred * (1 - blurred)),
            mse_error=standard_error(error_fourth - mse**2),
        )
