"""Benches for pairs, through their drivers and against the physics behind the emulators."""

import dataclasses
import itertools
import json
import math
import threading

import numpy as np
import pytest
from pair_benches import PAIR_BENCHES, tables_of, variant
from pydantic import TypeAdapter

from labseq.drivers.clock import Interrupted, StoppableClock, WallClock
from labseq.drivers.interfaces import InstrumentError, Traits
from labseq.procedures.setup import Setup

EXACT = {"flawless": True, "flicker": 0}
FOUR = ("++", "+-", "-+", "--")
Z, X, Y = (0, math.pi / 2), (math.pi / 2, math.pi / 2), (0, 0)
FOUR_LINKS = {"alice.half.resource": "ASRL5::INSTR", "bob.half.resource": "ASRL6::INSTR"}
ONE_LINK = {
    "bob.quarter.resource": "ASRL3::INSTR",
    "bob.half.resource": "ASRL3::INSTR",
    "bob.quarter.address": "2",
    "bob.half.address": "3",
}
TDC1 = {"driver": "TDC1", "resource": "ASRL9::INSTR", "coincidence_window": "2 ns"}
SETTINGS = {
    "mock-pairs": [{"alice": 1.0, "bob": 2.0, "bob_polar": 0.4}, {"alice": 4.0, "bob": 0.5}],
    "mock-polarisers": [{"alice": 1.0, "bob": 2.0}, {"alice": 4.0, "bob": 0.5}],
    "mock-hom": [{"delay": 12.6e-3}, {"delay": 12.48e-3}],
    "mock-g2": [{}, {}],
}


def correlation(bench, alice, bob, dwell_s=1.0):
    """Over all four port swaps, with its standard error."""
    signed = total = 0
    for a, b in itertools.product((0, 1), repeat=2):
        setting = {}
        for arm, (azimuth, polar), swap in (("alice", alice, a), ("bob", bob, b)):
            setting |= {arm: azimuth + swap * math.pi, f"{arm}_polar": abs(swap * math.pi - polar)}
        channels = bench.observe(setting, dwell_s).channels
        for name in channels.keys() & FOUR:
            signed += (-1) ** (a + b + name.count("-")) * channels[name].counts
            total += channels[name].counts
    return signed / total, math.sqrt((1 - (signed / total) ** 2) / total)


def vector(azimuth, polar=math.pi / 2):
    return np.array(
        [*math.sin(polar) * np.array([math.cos(azimuth), math.sin(azimuth)]), math.cos(polar)]
    )


@pytest.mark.parametrize(
    ("name", "promised", "singles"),
    [
        ("mock-pairs", FOUR, ("alice+", "alice-", "bob+", "bob-")),
        ("mock-polarisers", ("++",), ("alice+", "bob+")),
        ("mock-hom", ("pairs",), ("singles_1", "singles_2")),
        ("mock-g2", ("herald", "herald_1", "herald_2", "triples"), ("singles_1", "singles_2")),
    ],
)
def test_a_round_has_the_channels_and_takes_the_time_promised(name, promised, singles):
    setup = variant(name)
    with setup.connect() as connection:
        bench = connection.bench
        first = bench.observe(SETTINGS[name][0], 3)
        start_s = bench.clock.now_s()
        second = bench.observe(SETTINGS[name][0], 0.25)
        assert bench.clock.now_s() - start_s == pytest.approx(
            0.25 + setup.traits.overhead_s, rel=0.1
        )
    assert setup.traits.channels == promised
    assert tuple(first.channels) == tuple(second.channels) == promised + singles
    assert (second.moves, second.applied) == (0, first.applied)
    text = json.dumps(dataclasses.asdict(setup.traits), allow_nan=False)
    assert TypeAdapter(Traits).validate_json(text) == setup.traits
    assert "ASRL" not in json.dumps(setup.calibration, allow_nan=False)


@pytest.mark.parametrize(
    ("state", "signs"),
    [("phi+", (1, 1, -1)), ("phi-", (1, -1, 1)), ("psi+", (-1, 1, 1)), ("psi-", (-1, -1, -1))],
)
def test_each_bell_state_has_its_signs_and_its_true_fidelity(state, signs):
    with variant("mock-pairs", state=state, **EXACT).connect() as connection:
        found, errors = np.array([correlation(connection.bench, b, b) for b in (Z, X, Y)]).T
        truth = connection.mock.truth()
    assert found * signs == pytest.approx([0.98, 0.94, 0.94], abs=0.002 + 4 * errors.max())
    assert truth[f"fidelity {state} corrected"] == pytest.approx(0.965)
    assert (1 + found @ signs) / 4 == pytest.approx(
        truth[f"fidelity {state}"], abs=math.hypot(*errors)
    )


def test_a_phase_on_vv_turns_d_towards_the_pole_at_polar_zero():
    """HH + iVV, with Alice at D, leaves Bob's photon in H + iV."""
    with variant("mock-pairs", phase="90 deg", **EXACT).connect() as connection:
        found, error = correlation(connection.bench, X, Y)
    assert found == pytest.approx(0.938, abs=4 * error)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("mock-polarisers", {}),
        ("mock-polarisers", {"alice.kind": "half-wave-plate", "bob.kind": "half-wave-plate"}),
        ("mock-pairs", FOUR_LINKS),
    ],
)
def test_chsh_converges_to_the_raw_truth(name, changes):
    with variant(name, changes, visibility=0.9, rate=2e5, **EXACT).connect() as connection:
        angles = itertools.product((0, math.pi / 2), (math.pi / 4, 3 * math.pi / 4))
        found = [correlation(connection.bench, (a, X[1]), (b, X[1])) for a, b in angles]
        truth = connection.mock.truth()
    values, errors = np.array(found).T
    assert truth["chsh phi+ corrected"] == pytest.approx(0.9 * math.sqrt(8))
    assert truth["chsh phi+"] == pytest.approx(0.9 * math.sqrt(8) / 1.04, abs=0.003)  # Rτ = 0.04
    assert values @ (1, -1, 1, 1) == pytest.approx(truth["chsh phi+"], abs=4 * math.hypot(*errors))


@pytest.mark.parametrize(("pulsed", "rate_hz"), [(False, 20), (True, 125)])
def test_without_pairs_in_the_window_the_background_explains_the_counts(pulsed, rate_hz):
    changes = (
        {"counter.repetition_rate": "80 MHz", "mock.repetition_rate": "80 MHz"} if pulsed else {}
    )
    changes["counter.bob_delay"] = ["17.6 ns", "16.7 ns"]  # two pulses late
    with variant("mock-pairs", changes, **EXACT).connect() as connection:
        channels = connection.bench.observe({"alice": 0, "bob": 0}, 20).channels
    counts, background, _ = np.sum([channels[name] for name in FOUR], axis=0)
    assert background / 20 == pytest.approx(rate_hz, rel=0.01)
    assert counts == pytest.approx(background, abs=4 * math.sqrt(background))


def test_a_tdc1_gives_four_channels_with_alices_port_first():
    counter = TDC1 | {"channels": [3, 4], "bob_channels": [1, 2]}
    cables = {f"cable_{number}": 0 for number in (2, 3, 4)}
    with variant(
        "mock-pairs", {"counter": counter}, state="hh", visibility=1, **cables
    ).connect() as c:
        channels = c.bench.observe({"alice": 0, "bob": math.pi}, 1).channels
    assert channels["+-"].counts > 50 * max(channels[name].counts for name in ("++", "-+", "--"))
    assert channels["alice+"].counts > 50 * channels["alice-"].counts


@pytest.mark.parametrize("changes", [{}, FOUR_LINKS], ids=["in turn", "together"])
def test_each_arm_reaches_the_direction_that_it_reports(changes):
    rng = np.random.default_rng(1)
    with variant("mock-pairs", changes, **EXACT).connect() as connection:
        for lap in [None] * 8 + [0, 1, 2, 3]:
            azimuth, polar = rng.uniform(0.1, 6.2), rng.uniform(0.1, 3.0)
            setting = {"bob": azimuth, "bob_polar": polar} | (
                {} if lap is None else {"bob_lap": lap}
            )
            applied = connection.bench.observe(setting, 0.01).applied
            h, v = connection.mock.physics.jones("bob", connection.bench.clock.now_s())[0].conj()
            cross = 2 * h.conjugate() * v
            true = [abs(h) ** 2 - abs(v) ** 2, cross.real, cross.imag]
            assert applied == pytest.approx(setting, abs=0.005)
            assert vector(applied["bob"], applied["bob_polar"]) == pytest.approx(true, abs=1e-6)


def test_mounts_on_separate_links_move_at_the_same_time():
    spent_s = []
    for changes in (ONE_LINK, {}, FOUR_LINKS):
        setup = variant("mock-pairs", changes)
        with setup.connect() as connection:
            bench = connection.bench
            bench.observe({"alice": 0, "bob": 0, "alice_lap": 0, "bob_lap": 0}, 1)
            start_s = bench.clock.now_s()
            bench.observe(
                {"alice": math.pi / 2, "bob": math.pi / 2, "alice_lap": 0, "bob_lap": 0}, 1
            )
            spent_s.append(bench.clock.now_s() - start_s - 1 - setup.traits.overhead_s)
        assert spent_s[-1] == pytest.approx(setup.traits.move_s, rel=0.1)
        assert setup.traits.arms_move_together == (changes != ONE_LINK)
    assert spent_s[0] > 1.8 * spent_s[1] > 2.5 * spent_s[2]


def test_in_real_time_jobs_overlap_and_a_failure_waits_for_the_others():
    clock, met, ended = StoppableClock(WallClock(), lambda: False), threading.Barrier(2), []

    def fail():
        met.wait(30)
        raise InstrumentError("stalled")

    def finish():
        met.wait(30)
        clock.sleep(0.02)
        ended.append(True)

    with pytest.raises(InstrumentError, match="stalled"):
        clock.together([fail, finish])
    assert ended


def test_ctrl_c_in_one_job_cuts_the_others_short():
    def press():
        raise KeyboardInterrupt

    clock = StoppableClock(WallClock(), lambda: False)
    with pytest.raises(KeyboardInterrupt):
        clock.together([press, lambda: clock.sleep(1000)])
    clock.sleep(0)


def test_a_stop_in_the_middle_of_a_move_leaves_both_stages_still():
    stop = []
    setup = variant("mock-polarisers", {"alice.driver": "SMC100", "bob.driver": "K10CR1"})
    with pytest.raises(Interrupted), setup.connect(lambda: bool(stop)) as connection:
        mock = connection.mock
        mock.timeline.at(mock.timeline.now_s() + 1, lambda: stop.append(1))
        connection.bench.observe({"alice": 2.5, "bob": 2.2}, 1)
    now_s = mock.timeline.now_s()
    assert all(mount.is_still(now_s, now_s + 60) for mount in mock.physics.mounts.values())
    assert not mock.physics.counted


@pytest.mark.parametrize("name", PAIR_BENCHES)
def test_passing_faults_never_yield_a_wrong_count_and_the_seed_decides(name):
    def rounds(seed):
        with variant(
            name, seed=seed, faults=0.05 if name == "mock-g2" else 0.01
        ).connect() as connection:
            seen = []
            for setting in SETTINGS[name] * 4:
                seen.append(connection.bench.observe(setting, 0.25))
                clicks = connection.mock.physics.counted[-1].clicks.values()
                assert {channel.counts for channel in seen[-1].channels.values()} <= set(clicks)
                for knob, value in setting.items():
                    assert seen[-1].applied[knob] == pytest.approx(value, rel=0.01)
            return seen, len(connection.mock.faults.log)

    runs = [rounds(seed) for seed in range(4)]
    assert sum(struck for _, struck in runs) > 0
    assert rounds(1) == runs[1] != runs[2]


@pytest.mark.parametrize(
    "changes", [{}, {"knobs.delay.driver": "SMC100", "knobs.delay.axis": None}]
)
def test_the_dip_is_reached_from_below_and_is_as_deep_as_the_truth(changes):
    setup = variant("mock-hom", changes, flicker=0)
    assert setup.traits.dip_width_m == pytest.approx(33e-6)
    with setup.connect() as connection:
        counts = []
        for position_m in (12.6e-3, 12.48e-3, 12.4965e-3):
            seen = connection.bench.observe({"delay": position_m}, 10)
            true_m = connection.mock.physics.carriage.true_m(connection.bench.clock.now_s())
            assert seen.applied["delay"] == pytest.approx(position_m) == true_m
            counts.append(seen.channels["pairs"].counts)
        truth = connection.mock.truth()
    assert truth["hom"] < truth["hom corrected"] == pytest.approx(0.95)
    for inside, depth in zip(counts[1:], (truth["hom"], truth["hom"] / 2), strict=True):
        error = inside / counts[0] * math.sqrt(1 / inside + 1 / counts[0])
        assert 1 - inside / counts[0] == pytest.approx(depth, abs=4 * error)


def test_the_stage_keeps_within_its_limits_and_is_left_where_it_is_safe():
    with variant("mock-hom", {"knobs.delay.safe": "1 mm"}).connect() as connection:
        with pytest.raises(ValueError, match="keep within its limits"):
            connection.bench.observe({"delay": 10e-6}, 1)  # the overshoot would pass 0 mm
        mock = connection.mock
    assert mock.physics.carriage.at(mock.timeline.now_s()) == pytest.approx(1e-3)


def test_an_esp300_axis_in_degrees_is_refused_as_a_delay():
    setup = variant("mock-hom")
    mock = setup.new_mock()
    mock.emulators["ASRL3::INSTR"].axes[1].units = 7
    setup.new_mock = lambda: mock
    with (
        pytest.raises(InstrumentError, match=r"counts in degrees; .* millimeters"),
        setup.connect(),
    ):
        pass


@pytest.mark.parametrize(("own", "raw"), [(0, 0.0237), (0.2, 0.223)])
def test_g2_is_the_sources_own_and_twice_the_pairs_in_a_pulse(own, raw):
    with variant("mock-g2", g2=own, flicker=0).connect() as connection:
        channels = connection.bench.observe({}, 200).channels
        truth = connection.mock.truth()["g2"]
    heralds, first, second, triples = (channel.counts for channel in list(channels.values())[:4])
    assert truth == pytest.approx(raw, rel=0.05)
    assert heralds * triples / (first * second) == pytest.approx(truth, rel=4 / math.sqrt(triples))
    if not own:
        assert channels["triples"].background == pytest.approx(triples, abs=4 * math.sqrt(triples))


def own_bench(answer, turned, **counter):
    def arm(name):
        return {
            "kind": "half-wave-plate",
            "driver": "function",
            "call": lambda deg: turned.append((name, deg)),
        }

    counter |= {"driver": "function", "call": lambda seconds: answer}
    return Setup({"alice": arm("alice"), "bob": arm("bob"), "counter": counter})


def test_functions_turn_the_arms_and_name_the_channels_in_any_order():
    turned, answer = [], {"bob+": 2000, "--": 4, "-+": 3, "+-": 2, "++": 1, "alice+": 1000}
    setup = own_bench(answer, turned, coincidence_window="1 us")
    with setup.connect() as connection:
        channels = connection.bench.observe({"alice": math.pi / 2, "bob": math.pi}, 0.5).channels
    assert not setup.traits.arms_move_together
    assert dict(turned) == pytest.approx({"alice": 22.5, "bob": 45})
    assert list(channels) == [*FOUR, "alice+", "bob+"]
    assert [channels[name].background for name in FOUR] == pytest.approx([4, 0, 0, 0])


def test_a_function_may_return_a_number_only_for_one_channel():
    with own_bench(7, [], detectors=1).connect() as connection:
        assert connection.bench.observe({}, 0.1).channels == {"++": (7, 0, 1)}
    for answer in (7, (1, 2), {"++": 1}):
        with (
            own_bench(answer, []).connect() as c,
            pytest.raises(InstrumentError, match="the keys '"),
        ):
            c.bench.observe({}, 0.1)


def test_functions_serve_a_dip_and_g2():
    moved, limits = [], ["0 mm", "2 mm"]
    stage = {"driver": "function", "call": moved.append, "unit": "mm", "limits": limits}
    knobs = {"delay": stage | {"hold": "1 mm", "dip_width": "30 um"}}
    with Setup(
        {"knobs": knobs, "counter": {"driver": "function", "call": lambda s: 5}}
    ).connect() as c:
        assert c.bench.observe({"delay": 1.1e-3}, 0.1).channels == {"pairs": (5, 0, 1)}
    assert moved == [1, 1.1]
    answer = {"triples": 1, "herald_2": 20, "herald_1": 30, "herald": 400}
    with Setup({"counter": {"driver": "function", "call": lambda s: answer}}).connect() as c:
        assert [each.counts for each in c.bench.observe({}, 0.1).channels.values()] == [
            400,
            30,
            20,
            1,
        ]


def test_a_person_is_told_whose_plate_to_turn_and_which_counts_to_type():
    prompts = []

    def ask(prompt):
        prompts.append(prompt)
        return "9 1 2 8" if prompt.startswith("Count") else ""

    arm = {"kind": "half-wave-plate", "driver": "by-hand"}
    with Setup(
        {"alice": arm, "bob": arm, "counter": {"driver": "by-hand"}}, ask=ask
    ).connect() as c:
        channels = c.bench.observe({"alice": 0, "bob": math.pi}, 1).channels
    assert [prompt.split(" plate")[0] for prompt in prompts[:2]] == ["Turn Alice's", "Turn Bob's"]
    assert "++ +- -+ --" in prompts[2]
    assert [channels[name].counts for name in FOUR] == [9, 1, 2, 8]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"alice": 0, "alice_polar": 0}, "only linear"),
        ({"bob_polar": 1}, "set bob with it"),
        ({"carol": 0}, "no knob 'carol'"),
        ({"setting": 0}, "no single analyser"),
    ],
)
def test_a_setting_out_of_reach_is_refused(setting, words):
    with variant("mock-polarisers").connect() as connection, pytest.raises(ValueError, match=words):
        connection.bench.observe(setting, 1)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("mock-pairs", {"bob": None}, "bob is missing"),
        ("mock-pairs", {"counter.bob_channels": None}, "bob_channels is missing"),
        ("mock-pairs", {"counter.bob_channels": [2, 3]}, "input 2 is used twice"),
        ("mock-pairs", {"counter.coincidence_window": None}, "coincidence_window is missing"),
        ("mock-pairs", {"counter.herald": 7}, "no use for counter.herald"),
        (
            "mock-pairs",
            {"counter": {"driver": "SR400", "resource": "GPIB0::23"}},
            "no coincidences",
        ),
        ("mock-pairs", {"axis": tables_of("mock-waveplate")["axis"]}, "keep one or the other"),
        ("mock-pairs", {"bob": tables_of("mock-chip")["axis"]}, "an arm cannot be a phase-shifter"),
        ("mock-pairs", {"mock.visibility_z": 0.5}, "No state has these visibilities"),
        ("mock-polarisers", {"counter.bob_channels": 2}, "between inputs 1 and 2"),
        ("mock-polarisers", {"counter.detectors": 2, "counter.channels": [1, 2]}, "one output"),
        ("mock-hom", {"knobs.delay.hold": None}, "hold is missing"),
        ("mock-hom", {"knobs.delay.hold": "26 mm"}, "outside the limits"),
        ("mock-hom", {"knobs.delay.limits": [0, 25]}, "beyond 2 m"),
        ("mock-hom", {"knobs.delay.speed": 2}, "SI units"),
        ("mock-hom", {"knobs.delay.driver": "ELL14"}, "only turns"),
        ("mock-g2", {"counter": TDC1 | {"herald": 1}}, "no triples"),
        ("mock-g2", {"counter.herald": None}, "axis is missing"),
    ],
)
def test_a_file_that_cannot_work_says_why(name, changes, words):
    with pytest.raises(ValueError, match=words):
        variant(name, changes)
