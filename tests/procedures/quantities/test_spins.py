"""The quantities of an NV centre, through the drivers."""

import re
from pathlib import Path

import numpy as np
import pytest

from labseq.procedures import Record, measure, replay, resume
from labseq.procedures.quantities import quantity_named
from labseq.procedures.setup import Setup, shipped_text

NO_IQ = Path(__file__).parents[2] / "drivers" / "benches" / "nv-synth-hd-pulse-blaster.toml"


@pytest.fixture
def run_on(tmp_path):
    def run(quantity, mock=(), declared=None, **options):
        if declared:
            options["bench"] = tmp_path / "bench.toml"
            text = shipped_text("mock-nv").replace(
                '# hyperfine = "14N"', f'hyperfine = "{declared}"'
            )
            options["bench"].write_text(text, encoding="utf-8")
        options = {"seed": 1, "fast": True, "epsilon": 1e-3} | options
        return measure(quantity, mock=dict(mock), directory=tmp_path, **options)

    return run


def assert_right(result):
    assert result.status == "certified", result.message
    assert result.estimate == pytest.approx(result.truth, abs=result.tolerance)


@pytest.mark.parametrize(
    ("quantity", "options", "unit"),
    [
        ("resonance", {"tolerance": "400 kHz"}, "Hz"),
        ("resonance", {"tolerance": "60 kHz", "mode": "pulsed"}, "Hz"),
        ("rabi", {"tolerance": "1 %"}, "Hz"),
        ("t2-star", {"tolerance": "15 %"}, "s"),
        ("t2", {"tolerance": "30 %"}, "s"),
        ("t1", {"tolerance": "1.5 ms", "range": "0.5ms:10ms"}, "s"),
    ],
)
def test_each_is_certified_and_replays_to_a_picture(quantity, options, unit, run_on):
    result = run_on(quantity, {"rate": "400000"}, **options)
    assert_right(result)
    assert result.unit == unit
    replayed = replay(result.record, pictures=True)
    assert replayed.result.estimate == pytest.approx(result.estimate, abs=result.tolerance / 50)
    assert replayed.picture.fringe.x_label.endswith(("Hz)", "s)"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("isotope", "detuning"), [("14N", 3.3e6), ("15N", -4e6), ("single", 0.4e6)]
)
def test_a_detuning_is_found_among_its_aliases_with_its_pattern(isotope, detuning, run_on):
    result = run_on("detuning", {"isotope": isotope, "detuning": detuning}, tolerance="20 kHz")
    assert_right(result)
    assert result.pattern == isotope
    assert result.field_tesla == pytest.approx(-result.estimate / 28.025e9)


def test_a_wrongly_declared_pattern_is_named(run_on):
    result = run_on("detuning", declared="single", tolerance="20 kHz")
    assert (result.status, "pattern 14N" in result.message) == ("misfit", True)


def test_a_field_can_be_asked_for_judged_and_resumed(run_on):
    options = {"tolerance": "500 nT", "range": "-100uT:100uT", "spec": "-40uT:-30uT"}
    cut = run_on("detuning", {"detuning": "1 MHz"}, max_seconds=2, **options)
    result = resume(cut.record, max_seconds=600)
    assert (cut.status, result.verdict) == ("budget", "pass")
    assert result.headline.startswith("Detuning ~ -3") and result.headline.endswith("nT")


def test_the_pi_time_follows_from_the_rabi_frequency(run_on):
    result = run_on("rabi", {"switch_loss": "5 ns", "rate": "400000"}, tolerance="1 %")
    assert_right(result)
    assert result.derived["pi_time"] == pytest.approx(0.5 / result.truth + 5e-9, abs=2e-9)


def test_the_echo_is_played_only_at_its_revivals(run_on):
    rows = Record.load(run_on("t2", max_seconds=20).record).rows
    revivals = rows["echo (s)"] * 10.71e6 * (70e6 / 28.025e9) / 2
    assert (revivals - revivals.round()).abs().max() < 0.01


def test_a_second_resonance_that_the_counts_show_is_named():
    kind, rng = quantity_named("resonance"), np.random.default_rng(0)
    options = {name: each.default for name, each in kind.all_options().items()}
    job = kind(options | {"seed": 0, "tolerance": "300 kHz"}, Setup("mock-nv").traits)
    for frequency_hz in np.linspace(*job.range, 200):
        depths = (
            d / (1 + ((frequency_hz - f) / 3e6) ** 2) for f, d in ((2785e6, 0.15), (2815e6, 0.1))
        )
        counts = rng.poisson(5e3 * np.array([1 - sum(depths), 1]))
        job.controller.tell(frequency_hz, counts, exposure=0.1)
    result = job.result()
    assert result.estimate == pytest.approx(2785e6, abs=1e6)
    assert "another resonance near 281" in result.message


def test_a_tau_that_inverts_the_fringe_is_warned_of(labseq):
    Path("b.toml").write_text(shipped_text("mock-nv").replace('"500 ns"', '"650 ns"'), "utf-8")
    words = "run phase --tolerance 0.3 --fast --max-seconds 1 --bench"
    assert labseq(f"{words} b.toml").err.count("lines of 14N invert") == 1
    assert "invert" not in labseq(f"{words} mock-nv").err


def test_a_bench_without_iq_measures_a_near_detuning_and_says_what_it_cannot(run_on):
    assert_right(run_on("detuning", {"detuning": "-0.6 MHz"}, bench=NO_IQ, tolerance="40 kHz"))
    with pytest.raises(ValueError, match="without IQ control"):
        run_on("detuning", bench=NO_IQ, range="-5MHz:5MHz")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("resonance --bench mock-nv --tolerance 1MHz --range 4GHz:4.1GHz", "limits"),
        ("rabi --bench mock-waveplate --tolerance 1%", "needs an NV bench"),
        ("t1 --bench mock-nv --tolerance 10% --range 1ms:1s", "keep the range below"),
        ("t2 --bench mock-nv --tolerance 10% --range 1us:20us", "revives"),
        ("rabi --bench mock-nv --tolerance 1% --range 9MHz", "LOW:HIGH"),
        ("rabi --bench mock-nv --tolerance 1% --mode cw", "does not apply"),
    ],
)
def test_what_cannot_be_played_is_refused_before_anything_is_on(words, cause, labseq):
    done = labseq(f"run {words}")
    assert (done.status, cause in done.err, Path("runs").exists()) == (2, True, False), done.err


@pytest.mark.long
def test_a_plan_is_near_the_run(run_on, labseq):
    result = run_on("t2-star", tolerance="10 %", epsilon=0.05)
    plan = labseq("plan t2-star --tolerance 10% --json --record", result.record).json
    assert plan["seconds"] == pytest.approx(result.bench_seconds, rel=0.5)
    assert plan["fixed_seconds"] > 2 * plan["seconds"]


def test_the_guaranteed_rule_certifies_a_spin_and_the_fit_has_units(run_on):
    result = run_on("resonance", {"rate": "400000"}, tolerance="1 MHz", rule="guaranteed")
    assert_right(result)
    assert re.search(r"width [\d.]+ MHz", result.summary())


def test_a_run_too_short_for_a_fit_shows_no_estimate(run_on):
    result = run_on("t2-star", tolerance="20 %", max_detections=20)
    assert (result.status, result.estimate) == ("budget", None)
