"""Scans, tracks, and what a result offers a notebook."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from labseq.procedures import (
    PhaseProcedure,
    Series,
    measure,
    replay,
    resume_series,
    run,
    scan,
    track,
)
from labseq.procedures.series import Point
from labseq.procedures.setup import shipped_text

MESH = {"bench": "mock-mesh", "tolerance": 0.1, "epsilon": 1e-3, "fast": True, "seed": 1}


def assert_all_right(series):
    for _, result in series.points:
        assert result.status == "certified", result.message
        assert abs(math.remainder(result.estimate - result.truth, math.tau)) < result.tolerance


def test_a_scan_that_is_cut_short_is_safe_and_resumes(tmp_path):
    def cut(series):
        if len(series.points) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        scan("phase", "heater2=0mW:60mW:4", directory=tmp_path, on_point=cut, **MESH)
    series = resume_series(next(tmp_path.iterdir()))
    assert_all_right(series)
    table = pd.read_csv(series.folder / "series.csv")
    assert list(table["heater2 (W)"]) == pytest.approx([0, 0.02, 0.04, 0.06])
    assert table["record"].nunique() == 4
    assert series.points[3].result.to_frame()["heater2 (W)"].iloc[0] == pytest.approx(
        0.06, abs=1e-3
    )


def test_a_track_follows_a_drift_through_zero(tmp_path):
    options = {"tolerance": 0.1, "epsilon": 1e-3, "fast": True, "seed": 1, "directory": tmp_path}
    series = track("phase", "25 s", mock={"phase": 6, "drift": 0.03}, **options)
    assert_all_right(series)
    table = series.to_frame()
    assert table["time (s)"].is_monotonic_increasing and 22 < table["time (s)"].iloc[-1] < 28
    assert table["unwrapped"].iloc[-1] == pytest.approx(6.75, abs=0.2)
    assert not table["unwrap_in_doubt"].any()
    assert "SIMULATED" in series.plot(tmp_path / "a.png").get_suptitle()


def test_a_long_step_or_a_gap_puts_a_turn_in_doubt(tmp_path):
    result = measure("phase", tolerance=0.3, fast=True, seed=1, directory=tmp_path)
    points = [Point(0, replace(result, estimate=value)) for value in (0.1, 0.5, 3.2, 3.3, 3.4)]
    points[3] = Point(0, replace(result, status="misfit"))
    found = Series("time", "s", points, tmp_path, math.tau).unwrapped()
    assert [each["unwrap_in_doubt"] for each in found] == [False, False, True, False, True]
    legend = Series("time", "s", points, tmp_path, math.tau).plot().axes[0].get_legend()
    assert "not certified" in [text.get_text() for text in legend.get_texts()]


def test_a_point_opens_where_the_last_lay_and_rests_on_its_own_counts(tmp_path):
    options = MESH | {"tolerance": 0.02, "directory": tmp_path}
    series = scan("phase", "heater2=0mW:9mW:4", **options)
    assert_all_right(series)
    cold, warm = series.points[1].result, series.points[3].result
    first_rad = [each.to_frame()["setting (rad)"][0] - each.truth for each in (cold, warm)]
    assert abs(math.cos(first_rad[1])) < 0.2 < abs(math.cos(first_rad[0]))
    assert replay(warm.record).result.log_evidence == pytest.approx(warm.log_evidence)


@pytest.mark.parametrize("jump_rad", [0.4, math.pi / 2, math.pi])
@pytest.mark.parametrize("bench", ["mock-mesh", "mock-waveplate"])
def test_an_opening_for_the_wrong_value_only_costs_time(bench, jump_rad, tmp_path):
    options = MESH | {"bench": bench, "tolerance": 0.03}
    first, second = (PhaseProcedure(mock={"phase": 1 + by}, **options) for by in (0, jump_rad))
    run(first, tmp_path)
    second.opening = first.loop.opening_near(1.0)
    assert len(second.opening) >= 3
    assert_all_right(SimpleNamespace(points=[(0, run(second, tmp_path))]))


def test_a_series_that_was_stopped_is_not_complete(tmp_path):
    seen = []
    options = MESH | {"on_point": seen.append, "should_stop": lambda: bool(seen)}
    series = scan("phase", "heater2=0mW:9mW:2", directory=tmp_path, **options)
    assert (len(series.points), series.is_complete) == (1, False)
    assert resume_series(series.folder).is_complete


def test_the_commands_take_the_bench_file_that_is_there(labseq):
    assert labseq("run phase --tolerance 0.3").status == 2
    Path("bench.toml").write_text(shipped_text("mock-mesh"), encoding="utf-8")
    done = labseq("scan phase --over heater3=0:20mW:2 --tolerance 0.3 --fast --json --figure s.png")
    assert [point["heater3"] for point in done.json["points"]] == [0, 0.02]
    assert labseq("run phase --tolerance 0.3 --fast --seed 1 --figure r.png").status == 0
    assert labseq("safe --fast").status == 0
    assert {path.name for path in Path().glob("*.png")} == {"s.png", "r.png"}


@pytest.mark.parametrize(
    ("over", "cause"),
    [("heater2=0:90mW:3", "limits"), ("heater2=0:1mW", "POINTS"), ("lamp=0:1:3", "no knob")],
)
def test_a_bad_scan_makes_no_file(over, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        scan("phase", over, directory=tmp_path, **MESH)
    assert not list(tmp_path.iterdir())


def test_a_quote_says_what_the_tolerance_means(tmp_path):
    options = {"fast": True, "seed": 1, "directory": tmp_path, "sample": "<b>"}
    result = measure("chsh", spec="2:", **options)
    for words in ("19 times", "meets the requirement of at least 2", "fair sampling", "simulated"):
        assert words in result.quote()
    assert "&lt;b&gt;" in result._repr_html_()
    with pytest.raises(ValueError, match="nothing to quote"):
        replace(result, status="budget").quote()


def test_the_example_notebook_runs_with_a_live_bar(monkeypatch, tmp_path):
    shown = []
    handle = SimpleNamespace(update=lambda bundle, raw: shown.append(bundle["text/html"]))
    kernel = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None),
        display=SimpleNamespace(display=lambda *_, **__: handle),
    )
    path, namespace = Path(__file__).parents[2] / "examples" / "a_day.ipynb", {}
    monkeypatch.chdir(tmp_path)
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            with monkeypatch.context() as patch:
                if "measure(" in "".join(cell["source"]):
                    patch.setitem(sys.modules, "IPython", kernel)
                exec("".join(cell["source"]), namespace)
    assert shown[-1].startswith('<progress value="1.000">')
    assert namespace["series"].plot()._repr_png_().startswith(b"\x89PNG")
