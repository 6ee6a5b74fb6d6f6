"""A file is written whole or not at all."""

import errno
from pathlib import Path

import pytest

from labseq.files import write_whole


def test_a_full_disk_leaves_the_earlier_file_and_no_draft(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "bench.toml"
    write_whole(path, "θ = 1\n")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        write_whole(path, "θ = 2\n")
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text(encoding="utf-8") == "θ = 1\n"


@pytest.mark.parametrize("refusals", [8, 100])
def test_a_file_held_open_is_waited_for_but_not_for_ever(tmp_path, monkeypatch, refusals):
    pauses, replace = [], Path.replace

    def held(draft, target):
        if len(pauses) < refusals:
            raise PermissionError("in use by another process")
        return replace(draft, target)

    monkeypatch.setattr("labseq.files.time.sleep", pauses.append)
    monkeypatch.setattr(Path, "replace", held)
    if refusals == 8:
        write_whole(tmp_path / "run.json", "{}")
    else:
        with pytest.raises(PermissionError):
            write_whole(tmp_path / "run.json", "{}")
    assert [path.name for path in tmp_path.iterdir()] == ["run.json"] * (refusals == 8)
    assert 5 < sum(pauses) <= 10
