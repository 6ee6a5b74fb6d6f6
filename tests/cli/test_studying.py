"""`labseq study`, and the figures of the paper."""

import csv
from pathlib import Path

import pytest

from labseq.studies import study
from labseq.studies.paper import FIGURES


def test_a_study_gives_one_object_for_each_combination(labseq):
    words = "study phase --policy greedy --policy povm4 --tolerance 0.5 --tolerance 30deg --runs 50"
    rows = labseq(f"{words} --workers 1 --json --csv s.csv --figure s.png").json
    assert [row["policy"] for row in rows] == ["greedy", "greedy", "povm4", "povm4"]
    for name in ("mean_detections", "sd_detections", "miss_rate", "mse"):
        assert all(row[name] >= 0 and row[f"{name}_error"] > 0 for row in rows)
    with Path("s.csv").open(encoding="utf-8") as file:
        assert [float(row["mse"]) for row in csv.DictReader(file)] == [row["mse"] for row in rows]
    assert "capped" in labseq("study purity --runs 20 --workers 1").out


def test_the_paper_is_drawn_with_its_data(labseq, monkeypatch):
    def few_runs(scenarios, runs, **options):
        return study(scenarios, 10, **options)

    monkeypatch.setattr("labseq.studies.paper.study", few_runs)
    assert labseq("study paper --quick --workers 1 --out figures").status == 0
    for name in FIGURES:
        assert Path("figures", f"{name}.png").read_bytes().startswith(b"\x89PNG")
        with Path("figures", f"{name}.csv").open(encoding="utf-8") as file:
            assert len(list(csv.DictReader(file))) >= 9
    assert "already exists" in labseq("study paper --quick --out figures").err


def test_a_dask_cluster_gives_the_same_numbers(labseq):
    distributed = pytest.importorskip("distributed")
    words = "study phase --tolerance 0.5 --runs 450 --seed 2 --json"
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        shared = labseq(f"{words} --scheduler {cluster.scheduler_address}").json
    assert shared == labseq(f"{words} --workers 1").json
