import contextlib
import math

import pytest
from shifter_benches import CHIP, CRYSTAL, EVERY_BENCH, PIEZO, SUPPLY, varied, worst_error_rad

from labseq.drivers.interfaces import Direction, InstrumentError
from labseq.drivers.shifters.base import nearest_step
from labseq.procedures.setup import Interrupted

every_bench = pytest.mark.parametrize("bench", EVERY_BENCH.values(), ids=EVERY_BENCH)


@every_bench
def test_the_declared_uncertainty_covers_the_declared_curve(bench):
    setup = varied(bench)
    assert worst_error_rad(setup, points=150) < setup.traits.axis_uncertainty_rad


@pytest.mark.parametrize(
    ("bench", "wrong"),
    [
        (CHIP, {"half_wave": "20 mW"}),
        (CRYSTAL, {"curve": "linear", "half_wave": "5 V"}),
        (CRYSTAL, {"settling": "50 ms"}),  # enough for a rise, but not for a fall
        (PIEZO, {"hysteresis": False}),
        (SUPPLY, {"sign": -1}),
    ],
)
def test_a_wrong_declaration_gives_a_wrong_phase(bench, wrong):
    assert worst_error_rad(varied(bench, **wrong)) > 0.2


def test_a_linear_curve_may_fall():
    mock = {"hysteresis": "0", "sign": "-1", "offset": "1"}
    setup = varied(PIEZO, mock, curve="linear", half_wave="25 V", sign=-1, offset=1)
    assert worst_error_rad(setup) < 1e-6


def test_a_coarse_source_reports_the_phase_that_it_reached():
    with varied(SUPPLY, resolution="0.5 V").connect() as connection:
        applied = connection.bench.measure(Direction(2), 0.1).direction
    assert applied.azimuth_rad == pytest.approx(math.pi * (3 / 4) ** 2)
    assert connection.mock.log[-1].azimuth_rad == pytest.approx(applied.azimuth_rad, abs=1e-4)


@every_bench
def test_a_move_takes_the_time_promised(bench):
    setup = varied(bench)
    azimuths = [1 + quarter * math.pi / 2 for quarter in (0, 1, 2, 3, 2, 1, 0)]
    with setup.connect() as connection:
        times_s = []
        for azimuth in azimuths:
            connection.bench.attempt(lambda it, a=azimuth: it.axis.point(Direction(a)))
            times_s.append(connection.bench.clock.now_s())
    assert (times_s[-1] - times_s[0]) / 6 == pytest.approx(setup.traits.move_s, rel=0.2)


@every_bench
def test_no_request_and_no_fault_takes_the_source_beyond_its_limits(bench):
    setup = varied(bench, {"faults": "0.02"})
    with setup.connect() as connection:
        for level in [1e3, -1e3] * 10:
            connection.bench.attempt(lambda it, x=level: it.axis.drive(x))
    low, high = setup.file.axis.instrument.limits
    outputs = [drive[bench == CHIP] for drive in connection.mock.physics.drives]
    assert max(outputs) == pytest.approx(high, rel=1e-12)
    assert min(output for output in outputs if output) >= low


def test_rounding_goes_inwards_at_a_limit():
    limits = 1.0004, 2.0006
    assert [nearest_step(volts, 0.001, limits) for volts in limits] == [1.001, 2.0]


@every_bench
@pytest.mark.parametrize("ending", ["done", "error", "ctrl-c", "stop", "deaf", "garbage"])
def test_every_ending_leaves_the_shifter_unpowered(bench, ending):
    lasting = {"deaf": "no_reply", "garbage": "garbage"}.get(ending, "none")
    setup, stop = varied(bench, {"lasting": lasting, "lasting_time": "100 s"}), []
    raised = {"error": KeyError, "ctrl-c": KeyboardInterrupt, "stop": Interrupted}
    expected = pytest.raises(raised.get(ending, InstrumentError))
    with (
        contextlib.nullcontext() if ending == "done" else expected,
        setup.connect(lambda: bool(stop)) as connection,
    ):
        connection.bench.measure(Direction(3), 0.1)
        assert connection.mock.physics.volts > 1
        if ending in ("error", "ctrl-c"):
            raise raised[ending]
        stop += [True] if ending == "stop" else []
        connection.bench.clock.sleep(100)
        connection.bench.measure(Direction(3), 0.1)
    assert connection.mock.physics.volts == 0


@every_bench
def test_a_reset_during_a_count_costs_that_round(bench):
    with varied(bench).connect() as connection:
        connection.bench.measure(Direction(3), 0.1)
        emulator = next(iter(connection.mock.emulators.values()))
        connection.mock.timeline.at(connection.bench.clock.now_s() + 0.3, emulator.reset)
        reading = connection.bench.measure(Direction(3), 1)
    assert len(connection.bench.faults) == 1
    true_rad = connection.mock.log[-1].azimuth_rad
    assert true_rad == pytest.approx(reading.direction.azimuth_rad, abs=0.01)


@pytest.mark.parametrize(
    ("bench", "keys", "sentence"),
    [
        (CHIP, {"limits": ["0 mA", "8 mA"]}, r"spans 4.570 rad .* widen the limits"),
        (CRYSTAL, {"limits": ["2 V", "12 V"]}, "needs a full turn"),
        (CRYSTAL, {"limits": ["13 V", "20 V"]}, "spans 0.000 rad"),
        (CRYSTAL, {"table": [[1, 9], [2, 4], [3, 5], [12, 0]]}, "not monotone at row 3 .*; unwrap"),
        (CRYSTAL, {"table": [[1, 9], [2, 9], [12, 0]]}, "not monotone at row 2"),
        (CRYSTAL, {"table": [[2, 9], [1, 4], [12, 0]]}, "sort it by level"),
        (CRYSTAL, {"table": [[1, 9]]}, "two rows or more"),
        (CRYSTAL, {"table": [1, 9]}, "1 is no pair"),
        (CRYSTAL, {"table": [["1 A", 9], [12, 0]]}, "converts to V"),
        (CRYSTAL, {"sign": 1}, "falls with the level; set sign = -1"),
        (CRYSTAL, {"limits": ["12 V", "1 V"]}, r"write \[lowest, highest\]"),
        (CRYSTAL, {"limits": ["1 V", "26 V"]}, "less than or equal to 25"),
        (CRYSTAL, {"limits": None}, "limits is missing"),
        (CRYSTAL, {"settling": None}, "settling is missing"),
        (CHIP, {"half_wave": "5 V"}, "converts to W"),
        (CHIP, {"driver": "ELL14"}, "name the driver of a phase shifter"),
        (SUPPLY, {"limits": [-6, 6]}, "start the limits at 0"),
        (SUPPLY, {"safe": 7}, "keep it within the limits"),
        (PIEZO, {"safe": "80 V"}, "above the limits"),
    ],
)
def test_a_bad_table_gets_one_sentence(bench, keys, sentence):
    with pytest.raises(ValueError, match=sentence) as refusal:
        varied(bench, **keys)
    assert ". " not in str(refusal.value)


@pytest.mark.parametrize("keys", [{"curve": "unknown"}, {"half_wave": None}])
def test_a_bench_without_a_curve_opens_but_cannot_point(keys):
    setup = varied(CHIP, **keys)
    with pytest.raises(ValueError, match="run labseq calibrate"):
        setup.file.axis.require_calibrated()
    with setup.connect() as connection, pytest.raises(ValueError, match="run labseq calibrate"):
        connection.bench.measure(Direction(0), 0.1)
