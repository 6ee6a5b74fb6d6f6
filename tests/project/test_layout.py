"""Imports point one way, and what is installed is whole."""

import ast
import shutil
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MAY_IMPORT = {
    "labseq": set(),
    "drivers": set(),
    "mock_instruments": set(),
    "procedures": {"labseq", "drivers", "mock_instruments"},
    "gui": {"labseq", "drivers", "procedures"},
    "cli": {"labseq", "drivers", "procedures", "gui"},
}


def layers_imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"relative import in {path}"
            for alias in node.names:
                name = (
                    f"{node.module}.{alias.name}"
                    if isinstance(node, ast.ImportFrom)
                    else alias.name
                )
                top, second, *_ = f"{name}.".split(".")
                if top == "labseq":
                    yield second if second in MAY_IMPORT else "labseq"


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    for path in (ROOT / layer).rglob("*.py"):
        assert set(layers_imported(path)) <= MAY_IMPORT[layer] | {layer}, path


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("from labseq import *; import labseq.studies", "pandas pymeasure pyvisa qtpy matplotlib"),
        ("import labseq.cli", "numpy pandas pymeasure pydantic pint"),
        ("import labseq.procedures.planning", "pandas pymeasure scipy.optimize"),
        ("import labseq.procedures.replaying", "scipy.optimize scipy.stats matplotlib"),
        ("import labseq.procedures", "qtpy PyQt5 matplotlib"),
    ],
)
def test_light_parts_load_nothing_heavy(statement, unwanted):
    code = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert not set(loaded) & set(unwanted.split())


@pytest.mark.parametrize("package", ["", ".procedures", ".gui", ".theory", ".studies"])
def test_public_names_are_documented(package):
    module = import_module(f"labseq{package}")
    assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []


def test_the_wheel_holds_every_module_and_bench_file(tmp_path):
    source = tmp_path / "source"
    for layer in MAY_IMPORT:
        shutil.copytree(ROOT / layer, source / layer, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        held = {name for name in wheel.namelist() if ".dist-info" not in name}
    assert held == {f"labseq/{name.removeprefix('labseq/')}" for name in expected}
