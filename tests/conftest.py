import json
import os
import random
from types import SimpleNamespace

import pytest

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# Tests run side by side on matrices too small for threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--update-manual", action="store_true", help="Rewrite its output blocks.")


@pytest.fixture(autouse=True)
def repeatable(monkeypatch):
    """What is given no seed, as in the manual, draws the same one each time that a test runs."""
    monkeypatch.setattr("numpy.random.bit_generator.randbits", random.Random(0).getrandbits)


@pytest.fixture
def labseq(capsys, monkeypatch, tmp_path):
    """The command line, called in an empty folder."""
    from labseq.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.raiseExceptions", True)

    def call(words, *more):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([*words.split(), *map(str, more)])
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in words and out else None
        return SimpleNamespace(status=ended.value.code, out=out, err=err, json=parsed)

    return call


@pytest.fixture
def exact_benches(monkeypatch):
    """Shipped benches are read as `exact_text` gives them."""
    from plain import exact_text

    monkeypatch.setattr("labseq.drivers.bench_file.shipped_text", exact_text)
