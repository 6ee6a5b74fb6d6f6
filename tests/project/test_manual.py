"""The examples run, and so do the commands and the code in the manual.

A page's `python` and `sh` blocks run in order in one folder. Blocks that need hardware, a second
terminal, a network or minutes of time are marked `text`.
"""

import re
import runpy
from pathlib import Path

import pytest
from manual import blocks, run_blocks

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def example(name, capsys):
    namespace = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return namespace, capsys.readouterr().out


def test_the_controller_alone(capsys):
    namespace, out = example("own_control_software.py", capsys)
    assert out.startswith("certified")
    assert namespace["controller"].result().estimate == pytest.approx(2.5, abs=0.02)


def test_the_custom_model_beats_its_aliases(capsys):
    namespace, out = example("custom_model.py", capsys)
    assert out.startswith("certified")
    assert namespace["controller"].result().estimate == pytest.approx(4.321, abs=0.005)


def test_own_functions_find_the_dip(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace, out = example("own_functions.py", capsys)
    assert "+/- 1 um  [CERTIFIED]" in out
    assert namespace["result"].estimate == pytest.approx(0.312e-3, abs=1.5e-6)


def test_the_overnight_script_survives_a_failure(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    namespace, out = example("overnight.py", capsys)
    assert (
        namespace["table"]["status"].tolist() == ["certified"] * 3 + ["failed"] + ["certified"] * 6
    )
    assert "chip 10" in out


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_code_and_commands_run(page, labseq):
    assert run_blocks(page.read_text("utf-8"), labseq) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_command_without_a_seed_is_repeatable_in_the_tests(labseq, monkeypatch):
    def estimate(entropy):
        monkeypatch.setattr("numpy.random.bit_generator.randbits", lambda bits: entropy)
        return labseq("run phase --bench mock-mesh --tolerance 0.1 --fast --json").json["estimate"]

    assert estimate(1) == estimate(1) != estimate(2)
