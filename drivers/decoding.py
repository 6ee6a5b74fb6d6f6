"""The text of a file, as any Windows editor may have saved it."""

import codecs
import re
import warnings
from pathlib import Path

_STRAY = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of a byte that is no UTF-8
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
_LETTER_BEYOND_ASCII = re.compile("[\x80-\ud7ff]")


def decode_text(data: bytes, path: Path) -> str:
    """UTF-8, UTF-16 or cp1252, with LF at the end of each line. A stray byte's line is named."""
    encoding = _likely_encoding(data, path)
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
        raise ValueError(_stray(path, before, error.object[error.start])) from None
    if control := _CONTROL.search(text):
        raise ValueError(_stray(path, text[: control.start()], ord(control[0])))
    return text


def _likely_encoding(data: bytes, path: Path) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode("utf-8", "surrogateescape")
    stray = _STRAY.search(text)
    if stray is None or data.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    if not _LETTER_BEYOND_ASCII.search(text):
        return "cp1252"
    try:
        data.decode("cp1252")
    except UnicodeDecodeError:
        return "utf-8-sig"
    # It mixes the two. It can be read, though a "µ" elsewhere will then be misspelt.
    warnings.warn(_stray(path, text[: stray.start()], ord(stray[0]) & 0xFF), stacklevel=3)
    return "cp1252"


def _stray(path: Path, before: str, byte: int) -> str:
    line = before.count("\n") + 1
    return (
        f"{path} is not plain text: line {line} has the stray byte 0x{byte:02X}; retype that "
        "line, and save the file as UTF-8."
    )
