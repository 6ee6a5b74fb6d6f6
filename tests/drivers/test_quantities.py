import math

import pytest

from labseq.drivers.quantities import parse_quantity


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        (0.02, "rad", 0.02),
        ("1e-3", "rad", 0.001),
        ("1deg", "rad", math.pi / 180),
        (" −90° ", "rad", -math.pi / 2),
        ("20 mrad", "rad", 0.02),
        ("0.5 pi rad", "rad", math.pi / 2),
        ("100ms", "s", 0.1),
        ("3 µs", "s", 3e-6),
        ("5 kHz", "Hz", 5000),
        ("25/s", "Hz", 25),
        ("25 1/s", "Hz", 25),
        ("3 kcps", "Hz", 3000),
        ("60 counts/min", "Hz", 1),
        ("180 deg/s", "rad/s", math.pi),
        ("2 %/s", "1/s", 0.02),
        ("2 %", "", 0.02),
        ("1 uT", "T", 1e-6),
        ("1 mW", "dBm", 0),
        ("0.47 waves", "waves", 0.47),
    ],
)
def test_quantities_are_read_as_typed(value, unit, expected):
    assert parse_quantity(value, unit) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("value", "unit"),
    [
        *[(bad, "rad") for bad in (math.nan, math.inf, "nan", "inf", "1e999", "", "deg", True)],
        *[(bad, "rad") for bad in ("2 %", "3 counts", "5 kHz", "1,5 deg", "1 dag", "1 2", [1])],
        *[(bad, "s") for bad in ("9**9**9", "1 min**9**9**9", "1 min⁹⁹⁹⁹⁹⁹⁹⁹⁹", "1" * 5000)],
        ("1 rad", ""),
        ("1 count", ""),
        ("1 rad/s", "Hz"),
        ("1 Hz", "rad/s"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_anything_else_is_refused_by_name(value, unit):
    with pytest.raises(ValueError, match="give a finite number") as refusal:
        parse_quantity(value, unit)
    assert repr(value) in str(refusal.value)
