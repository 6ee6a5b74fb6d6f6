from pathlib import Path

import pytest

from labseq.drivers.decoding import decode_text

TEXT = '# 20 °C\n[axis]\ntau = "1 µs"\n'
PATH = Path("bench.toml")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_editors_file_is_read(encoding, ending):
    assert decode_text(TEXT.replace("\n", ending).encode(encoding), PATH) == TEXT


@pytest.mark.parametrize(
    ("encoding", "byte"), [("utf-8", 0x81), ("utf-8", 0), ("utf-8-sig", 0xE9), ("cp1252", 0x8D)]
)
def test_the_line_of_a_stray_byte_is_named(encoding, byte):
    data = TEXT.encode(encoding).replace(b"[axis]", b"[axis]" + bytes([byte]))
    with pytest.raises(ValueError, match=f"line 2 has the stray byte 0x{byte:02X}; retype"):
        decode_text(data, PATH)


def test_a_file_that_mixes_encodings_is_still_read():
    with pytest.warns(UserWarning, match="line 4 has the stray byte 0xE9"):
        assert decode_text(TEXT.encode() + b"# caf\xe9", PATH).endswith("café")
