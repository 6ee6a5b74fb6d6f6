"""The commands that make, check, calibrate and serve a bench."""

import subprocess
import sys
import time
from pathlib import Path

from plain import around

from labseq.procedures import PhaseProcedure, run

PROGRAM = [sys.executable, "-m", "labseq.cli"]


def test_init_check_calibrate_and_run(labseq):
    assert "mock-heralded" in labseq("benches").out
    assert labseq("init mock-waveplate").status == 0
    assert labseq("init mock-chip").status == 2
    shipped, hidden = Path("bench.toml").read_text(encoding="utf-8"), "--mock zero_offset=3deg"
    assert labseq("check --bench bench.toml --fast --json").json["ok"]
    assert labseq("check --bench bench.toml --fast --mock blocked=true").status == 1

    def error():
        result = labseq(
            f"run phase --bench bench.toml --tolerance 0.05 --fast --seed 1 --json {hidden}",
            "--epsilon=1e-3",
        ).json
        return around(result["estimate"] - result["truth"])

    calibrate = f"calibrate --bench bench.toml --fast --mock phase=0 {hidden}"
    assert "axis.zero" in labseq(f"{calibrate} --figure fit.svg").out
    assert error() > 0.15
    assert labseq(f"{calibrate} --write").status == 0
    assert error() < 0.05
    assert Path("bench.toml").read_text(encoding="utf-8").count("#") == shipped.count("#")


def test_a_calibrated_table_is_written_row_by_row_and_loads(labseq):
    labseq("init mock-liquid-crystal")
    assert labseq("calibrate --bench bench.toml --fast --mock phase=0 --write").status == 0
    assert max(map(len, Path("bench.toml").read_text(encoding="utf-8").splitlines())) < 120
    assert labseq("run phase --bench bench.toml --tolerance 0.2 --fast --seed 1").status == 0


def test_the_pulse_sequence_is_drawn_for_an_nv_bench_alone(labseq):
    assert labseq("sequence --bench mock-nv --figure ramsey.svg").status == 0
    assert Path("ramsey.svg").stat().st_size > 1000
    assert labseq("sequence --bench mock-chip --figure other.svg").status == 2


def test_a_served_mock_is_driven_as_a_real_bench_by_one_run_at_a_time(labseq, tmp_path):
    bench = tmp_path / "served.toml"
    words = "mock mock-waveplate --seed 1 --mock phase=2 --out"
    with subprocess.Popen([*PROGRAM, *words.split(), bench]) as server:
        try:
            while not bench.exists() and server.poll() is None:
                time.sleep(0.05)
            second = []

            def intrude(_):
                second.append(labseq("run phase --tolerance 0.2 --json --bench", bench))

            first = run(
                PhaseProcedure(bench=bench, tolerance=0.2, epsilon=1e-4, between_rounds=intrude)
            )
        finally:
            server.terminate()
    assert (first.status, first.simulated, first.truth) == ("certified", True, None)
    assert around(first.estimate - 2) < 0.2
    assert second[0].status == 1
    assert "Another labseq run" in second[0].json["message"]
