"""Pairs and whole states, through the drivers."""

import itertools
from pathlib import Path

import numpy as np
import pytest

from labseq.procedures import measure, replay, resume
from labseq.procedures.quantities import quantity_named
from labseq.procedures.replaying.figure import draw_replay
from labseq.procedures.setup import Setup


@pytest.fixture
def run_on(tmp_path):
    def run(quantity, **options):
        options = {"seed": 1, "fast": True, "epsilon": 1e-3} | options
        return measure(quantity, directory=tmp_path, **options)

    return run


def assert_right(result):
    assert result.status == "certified", result.message
    assert result.estimate == pytest.approx(result.truth, abs=result.tolerance)


@pytest.mark.parametrize(
    ("quantity", "options"),
    [
        ("chsh", {"target": "psi-", "mock": {"state": "psi-"}}),
        ("chsh", {"bench": "mock-polarisers", "tolerance": 0.1}),
        ("qber", {"rule": "guaranteed", "target": "phi-", "mock": {"state": "phi-"}}),
        ("fidelity", {"target": "psi+", "mock": {"state": "psi+"}}),
        ("fidelity", {"bench": "mock-tomography", "target": "70deg:60deg", "tolerance": 0.02}),
        ("state", {"tolerance": 0.1}),
        ("hom", {}),
        ("g2", {"tolerance": 0.02}),
    ],
)
def test_each_is_certified_planned_and_replayed(quantity, options, run_on, labseq, tmp_path):
    result = run_on(quantity, **options)
    assert_right(result)
    replayed = replay(result.record, pictures=True)
    assert replayed.result.estimate == pytest.approx(result.estimate, abs=1e-6)
    draw_replay(replayed, tmp_path / "figure.png")
    target = f"--target {options['target']}" if "target" in options else ""
    words = f"plan {quantity} --tolerance {result.tolerance} --epsilon 0.001 {target} --json"
    plan = labseq(f"{words} --record", result.record).json
    # On a bright source a run takes one cycle or two, and a plan gives the mean.
    assert 0.45 < plan["seconds"] / result.bench_seconds < 2.2


def test_a_state_has_all_three_components(run_on):
    found = run_on("state", mock={"purity": 0.9, "phase": 2.0, "polar": 1.0, "visibility": 1})
    wanted = 0.9 * np.array([np.sin(1) * np.cos(2), np.sin(1) * np.sin(2), np.cos(1)])
    assert [found.derived[name] for name in "zxy"] == pytest.approx(wanted, abs=0.05)


def test_unequal_ports_make_no_violation(run_on):
    mock = {"visibility": 2**-0.5, "imbalance": 2.5}  # unswapped, they would read S = 2.3
    result = run_on("chsh", spec="2.1:", mock=mock)
    assert result.verdict == "fail"
    assert "fair sampling" in result.summary()


def test_accidentals_are_certified_unless_asked_otherwise(run_on):
    mock = {"efficiency": 0.01}
    raw, corrected = run_on("chsh", mock=mock), run_on("chsh", mock=mock, corrected=True)
    for result in (raw, corrected):
        assert_right(result)
    assert corrected.truth - raw.truth > 0.3
    assert raw.derived["corrected"] == pytest.approx(corrected.truth, abs=0.07)
    assert "no claim of a Bell violation" in corrected.summary()


@pytest.mark.parametrize("quantity", ["chsh", "fidelity", "qber"])
def test_another_bell_state_is_named_after_one_cycle(quantity, run_on):
    result = run_on(quantity, mock={"state": "psi+"})
    assert (result.status, result.rounds <= 16) == ("misfit", True)
    assert "--target psi+" in result.message


def test_accidentals_alone_certify_nothing(run_on):
    result = run_on("qber", tolerance=0.2, mock={"cable_3": "40 ns", "cable_4": "40 ns"})
    assert (result.status, result.estimate) == ("misfit", None)
    assert "accidentals" in result.message


def test_a_run_cut_within_a_cycle_resumes(run_on):
    cut = run_on("chsh", max_seconds=3)
    assert (cut.status, cut.estimate) == ("budget", None)
    assert_right(resume(cut.record, max_seconds=100))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("chsh --bench mock-waveplate", "[alice] and [bob]"),
        ("fidelity --bench mock-polarisers", "circular"),
        ("fidelity --bench mock-tomography", "--target"),
        ("fidelity --bench mock-pairs --target H", "phi+"),
        ("state --bench mock-tomography --spec 0:", "three values"),
        ("hom --bench mock-pairs", "mock-hom"),
        ("g2 --bench mock-hom", "mock-g2"),
    ],
)
def test_the_wrong_bench_or_target_is_refused(words, cause, labseq):
    done = labseq(f"run {words} --tolerance 0.05")
    assert (done.status, cause in done.err, Path("runs").exists()) == (2, True, False), done.err


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("target", "ket"), [("phi+", [1, 0, 0, 1]), ("psi-", [0, 1, -1, 0])])
def test_a_fidelity_agrees_with_kwiat_labs_tomography(target, ket):
    kwiat = pytest.importorskip("QuantumTomography", reason="it needs numpy 2")
    steady = {"flawless": True, "flicker": 0}  # as that library takes the bench to be
    kind, setup = (
        quantity_named("fidelity"),
        Setup("mock-pairs", mock=steady | {"state": target}, fast=True, seed=0),
    )
    options = {name: each.default for name, each in kind.all_options().items()}
    job = kind(options | {"seed": 0, "target": target}, setup.traits)
    half = np.pi / 2
    kets = {(0, half): (1, 0), (2 * half, half): (0, 1), (half, half): (1, 1)}
    kets |= {(3 * half, half): (1, -1), (0, 0): (1, 1j), (2 * half, 2 * half): (1, -1j)}
    knobs, counts = ("alice", "alice_polar", "bob", "bob_polar"), {}
    with setup.connect() as connection:
        for a, b in itertools.product(kets, repeat=2):
            seen = connection.bench.observe(dict(zip(knobs, (*a, *b), strict=True)), 100.0)
            counts[a, b] = seen.channels["++"].counts

    for number, stop in enumerate(job.stops):
        count = counts[tuple((d.azimuth_rad, d.polar_rad) for d in stop.directions)]
        job.controller.tell(number, (count, 0) if stop.sign > 0 else (0, count), exposure=100.0)
    unit = {name: np.array(each) / np.linalg.norm(each) for name, each in kets.items()}
    measured = np.array([[*unit[a], *unit[b]] for a, b in counts])
    density = kwiat.Tomography(2).StateTomography(
        measured, np.array(list(counts.values())), method="LINEAR"
    )[0]
    # It divides by the mean total of all bases, whose own noise moves it by 0.0004.
    assert job.result().estimate == pytest.approx((ket @ density @ ket).real / 2, abs=0.002)


def test_a_saved_state_gets_no_verdict_on_one_of_its_components(labseq):
    record = labseq("run state --bench mock-tomography --tolerance 0.1 --fast --json").json[
        "record"
    ]
    assert "three values" in labseq("replay --spec 0:", record).err
