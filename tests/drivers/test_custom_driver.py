"""The example driver, installed as another package's would be."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

from labseq.drivers.interfaces import Direction
from labseq.procedures import PhaseProcedure, run
from labseq.procedures.setup import Setup

ROOT = Path(__file__).parents[2]


@pytest.fixture
def bench(tmp_path, monkeypatch):
    """The entry point and the bench file, as the manual prints them."""
    page = (ROOT / "docs" / "recipes" / "adding-a-driver.md").read_text(encoding="utf-8")
    package, bench_text = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    project = tomllib.loads(package)["project"]
    ((group, points),) = project["entry-points"].items()
    lines = [f"[{group}]", *(f"{name} = {target}" for name, target in points.items())]
    installed = tmp_path / "labseq_acme-1.0.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text(f"Name: {project['name']}\n", encoding="utf-8")
    (installed / "entry_points.txt").write_text("\n".join(lines), encoding="utf-8")
    (tmp_path / "acme.toml").write_text(bench_text, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield str(tmp_path / "acme.toml")
    sys.modules.pop("custom_driver", None)


def test_it_certifies_the_true_phase(bench, tmp_path):
    procedure = PhaseProcedure(bench=bench, tolerance=0.05, epsilon=1e-4, fast=True, seed=1)
    result = run(procedure, tmp_path)
    assert result.status == "certified"
    assert result.estimate == pytest.approx(2, abs=0.05)


def test_it_never_reports_a_doubtful_count(bench):
    with Setup(bench, fast=True, mock={"faults": "0.2", "faulty": "PC2"}).connect() as connection:
        for _ in range(100):
            reading = connection.bench.measure(Direction(0), 0.1)
            assert reading.counts == connection.mock.log[-1].counts
    assert {"late_reply", "overflow"} <= {fault for _, _, fault in connection.mock.faults.log}
