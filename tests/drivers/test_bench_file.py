import math
from importlib.metadata import EntryPoint

import pytest

from labseq.drivers import registry
from labseq.procedures.setup import Setup, shipped_benches, shipped_text

MINIMAL = """\
[axis]
kind = "half-wave-plate"
driver = "ELL14"
resource = "ASRL3::INSTR"
zero = "12.4°"
uncertainty = "0.1 deg"

[counter]
driver = "SR400"
resource = "GPIB0::23::INSTR"
"""


def edited(old, new):
    assert old in MINIMAL
    return Setup("my.toml", text=MINIMAL.replace(old, new))


def test_a_plate_uncertainty_counts_four_times():
    setup = Setup("my.toml", text=MINIMAL)
    assert setup.traits.axis_uncertainty_rad == pytest.approx(math.radians(0.4))
    assert not setup.simulated


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_files_from_windows_editors_load(tmp_path, encoding):
    path = tmp_path / "bench.toml"
    path.write_bytes(MINIMAL.replace("\n", "\r\n").encode(encoding))
    assert Setup(path).text == MINIMAL


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("zero", "zeor", "axis: there is no key 'zeor'; did you mean 'zero'"),
        ('resource = "A', 'resourse = "A', "did you mean 'resource'"),
        ("ELL14", "ell-14", "no driver 'ell-14'; did you mean 'ELL14'"),
        ("half-wave-plate", "polarizer", "did you mean 'polariser'"),
        ("half-wave-plate", "polariser", "set detectors = 1"),
        ("[counter]", "[countre]", "did you mean 'counter'"),
        ("ELL14", "SR400", "drives a counter; name the driver of a rotator"),
        ('driver = "SR400"', "", "counter: driver is missing"),
        ('resource = "ASRL3::INSTR"', "", "axis.resource is missing"),
        ('"12.4°"', "12.4 deg", "not valid TOML.*line 5"),
        ('"12.4°"', "“12.4°”", "line 5.*curly quotes"),
        ("zero =", "zero\u00a0=", "line 5.*no-break"),
        ("[axis]", "```toml\n[axis]", "line 1.*fence of a code block"),
        (MINIMAL, "\n", "is empty"),
        ('"12.4°"', "12.4", 'for degrees, write "12.4 deg"'),
        ('"12.4°"', '"12 ms"', "axis.zero: '12 ms' is not understood"),
        ('"12.4°"', "nan", "axis.zero: nan is not understood"),
        ('"0.1 deg"', '"-1 deg"', "axis.uncertainty is .*greater than or equal to 0"),
        ("[axis]", "format = 2\n[axis]", "format is 2; it should be 1"),
        ("[axis]", "analyser = 0.9\n[axis]", "should be a table"),
        ("[axis]", '[axis]\naddress = "0ho0"', "axis.address is '0"),
        ("[counter]", '[counter]\nthreshold = "2 V"', "counter.threshold is .*0.3"),
        ("[counter]", "[counter]\ndark_rate = [1, 2, 3]", "one value, or two"),
        ("[counter]", "[counter]\ndead_time = 22", "dead_time is 22.*without a unit counts in SI"),
    ],
)
def test_a_mistake_gets_one_sentence(old, new, message):
    with pytest.raises(ValueError, match=message) as refusal:
        edited(old, new)
    assert "my.toml" in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("bench", "old", "new"),
    [
        ("mock-waveplate", "sign = 1", "sing = 1"),
        ("mock-waveplate", "sign = 1", "sign = 2"),
        ("mock-waveplate", "format = 1", "fromat = 1"),
        ("mock-waveplate", "[analyser]", "[analyzer]"),
        ("mock-waveplate", 'driver = "SR400"', 'driver = "SR40"'),
        ("mock-waveplate", 'driver = "SR400"', 'driver = "ELL14"'),
        ("mock-waveplate", 'kind = "half', 'kind = "calf'),
        ("mock-waveplate", '"100 mV"', '"100 ms"'),
        ("mock-waveplate", '"100 mV"', '["0.1 V", "5 V"]'),
        ("mock-waveplate", "uncertainty = 0.001", "uncertainty = 7"),
        ("mock-waveplate", 'edge = "rising"', 'call = "nothing"'),
        ("mock-nv", "detectors = 1", "detectors = 2"),
        ("mock-g2", "herald = 1", "herald = 0"),
        ("mock-pairs", "bob_channels = [", "bob_channels = [1, 2] #"),
        ("mock-nv", '\nfrequency = "', '\nfrequency = "5 GHz" #'),
        ("mock-chip", 'half_wave = "', 'half_wave = "x'),
        ("mock-mesh", "channel = 1", "channel = -1"),
        ("mock-mesh", "channel = 0", "channel = -1"),
        ("mock-mesh", 'hold = "', 'hold = "x'),
        ("mock-mesh", 'knob = "', 'knob = "x'),
        ("mock-nv", '\npower = "', '\npower = "9'),
        ("mock-nv", 'tau = "', 'tau = "4 ns" #'),
    ],
)
def test_a_mistake_names_its_line(bench, old, new):
    text = shipped_text(bench)
    line = text[: text.index(old) + len(old)].count("\n") + 1
    with pytest.raises(ValueError, match=f"^In my.toml at line {line}, "):
        Setup("my.toml", text=text.replace(old, new, 1))


def test_a_missing_key_names_the_line_of_its_table():
    with pytest.raises(ValueError, match=r"at line 8, counter\.resource is missing"):
        edited('resource = "GPIB0::23::INSTR"', "")
    with pytest.raises(ValueError, match=r"^In my\.toml, counter is missing"):
        Setup("my.toml", text=MINIMAL.partition("[counter]")[0])


DOTTED = """\
format = 1
counter = {driver = "SR400", resource = "GPIB0::23::INSTR", edge = "rising"}
axis.kind = "half-wave-plate"
axis.driver = "ELL14"
axis . "resource" = "ASRL3::INSTR"
axis.sign = 1
"""


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [("rising", "up", 2), ("edge", "egde", 2), ("sign", "sing", 6), ('axis . "', '#"', 3)],
)
def test_inline_tables_and_dotted_keys_have_lines_too(old, new, line):
    with pytest.raises(ValueError, match=f"at line {line}, "):
        Setup("my.toml", text=DOTTED.replace(old, new))


def test_a_number_among_choices_may_stand_in_quotes():
    quoted = edited("[counter]", 'sign = "-1"\n[counter]\ndetectors = "1"')
    assert (quoted.file.axis.sign, quoted.file.counter.detectors) == (-1, 1)


@pytest.mark.parametrize("spelling", ["ASRL3::INSTR", "COM3", "asrl3::instr"])
def test_one_instrument_cannot_stand_in_two_places_however_it_is_spelt(spelling):
    knob = f'[knobs.plate]\ndriver = "ELL14"\nresource = "{spelling}"\n'
    with pytest.raises(ValueError, match=f"line 13, the ELL14 at {spelling} appears twice"):
        Setup("my.toml", text=MINIMAL + knob)


def test_a_source_may_be_declared_to_move_in_no_time():
    knob = '[knobs.cell]\ndriver = "LCC25"\nresource = "COM4"\nlimits = [0, 5]\nmove_time = 0'
    assert Setup("my.toml", text=MINIMAL + knob).traits.knob("cell").move_s == 0


def test_a_missing_bench_is_named(tmp_path):
    with pytest.raises(ValueError, match="did you mean 'mock-waveplate'"):
        Setup("mock-wavplate")
    with pytest.raises(ValueError, match=r"no bench file .*gone\.toml"):
        Setup(tmp_path / "gone.toml")
    with pytest.raises(ValueError, match="did you mean 'mock-waveplate'"):
        shipped_text("mock-wave-plate")


def test_shipped_benches_are_described_by_their_first_line():
    assert shipped_benches()["mock-waveplate"].startswith("A half-wave plate")


def test_the_calibration_follows_the_zero_but_not_the_address():
    calibration = Setup("my.toml", text=MINIMAL).calibration
    assert edited("ASRL3", "ASRL7").calibration == calibration
    assert edited("12.4", "12.5").calibration != calibration


def test_another_package_can_add_a_driver(monkeypatch):
    point = EntryPoint("Clone400", registry.DRIVERS["SR400"], "labseq.drivers")
    monkeypatch.setattr(registry, "entry_points", lambda group: [point] * (group == point.group))
    assert edited("SR400", "Clone400").file.counter.label == "Clone400 at GPIB0::23::INSTR"


@pytest.mark.parametrize("options", [{"fast": True}, {"mock": {"phase": "1"}}])
def test_a_real_bench_refuses_mock_options(options):
    with pytest.raises(ValueError, match="drives real instruments"):
        Setup("my.toml", text=MINIMAL, **options)


@pytest.mark.parametrize(
    ("mock", "message"),
    [
        ({"phaze": "1"}, "did you mean 'phase'"),
        ({"phase": "1 s"}, "phase, '1 s' is not understood"),
        ({"visibility": "1.2"}, "visibility is '1.2'; use 0 to 1"),
        ({"blocked": "maybe"}, "use one of true"),
        ({"faulty": "SR40"}, "did you mean 'SR400'"),
    ],
)
def test_a_bad_mock_key_is_refused(mock, message):
    with pytest.raises(ValueError, match=message):
        Setup("mock-waveplate", mock=mock)
