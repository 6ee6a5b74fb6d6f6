import pytest

from labseq.drivers.key_lines import line_of

TEXT = '''\
# zero = 1 \u2028 [axis]
[axis.half]
note = """
[counter]
zero = 2
"""
table = [
  ["zero"],
]
zero = 3
  [ axis ]  # after its own part
"half.zero" = 4
'''


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("keys", "line"),
    [
        (["axis", "half", "zero"], 10),
        (["axis", "half", "table", "0"], 7),
        (["axis", "half", "sign"], 2),
        (["axis", "half.zero"], 12),
        (["axis"], 11),
        (["counter", "zero"], None),
    ],
)
def test_comments_and_long_values_mislead_nothing(keys, line, ending):
    assert line_of(TEXT.replace("\n", ending), keys) == line


def test_the_search_ends_at_a_value_of_very_many_lines():
    assert line_of("a = [" + "\n" * 500_000 + "]\nb = 1", ["b"]) is None
