import pytest


@pytest.fixture(autouse=True)
def lock_folder(tmp_path_factory, monkeypatch):
    """Tests that run side by side, or beside a real run, must not meet on an address."""
    folder = tmp_path_factory.mktemp("locks")
    monkeypatch.setattr("labseq.drivers.locks.shared_folder", lambda: folder)
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder
