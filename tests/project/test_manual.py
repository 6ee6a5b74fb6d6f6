"""The examples run, and the manual is true to the program."""

import re
import runpy
import sys
from itertools import groupby
from pathlib import Path

import pytest
from manual import BLOCK, blocks, run_blocks
from plain import install_entry_point

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
GENERATED = runpy.run_path(str(DOCS / "scripts" / "reference.py"))["PAGES"]


def read(page):
    return page.read_text(encoding="utf-8")


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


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


def words_of(output):
    """Numbers may differ with the platform, and with them how many points fit into a track."""
    output = re.sub(r"_\d(?=\.csv)", "", output)  # of a second record within one second
    lines = re.sub(r"[-+]?\d[\d.,_-]*(e[-+]?\d+)?", "0", output).splitlines()
    return [words for words, _ in groupby(map(str.split, lines))]


@each_page([page for page in PAGES if blocks(read(page))])
def test_a_page_runs_and_prints_what_it_shows(page, labseq, request, monkeypatch, tmp_path):
    if page.stem == "adding-a-driver":  # in place of its `pip install`
        install_entry_point(
            monkeypatch, tmp_path, "labseq.drivers", "PC2 = custom_driver:PC2Driver"
        )
        monkeypatch.syspath_prepend(ROOT / "examples")
        request.addfinalizer(lambda: sys.modules.pop("custom_driver", None))
    printed = run_blocks(read(page), labseq)
    if request.config.getoption("--update-manual"):
        fresh = (f"```output\n{each}```" for each in printed)
        text = BLOCK.sub(lambda old: next(fresh) if old[1] == "output" else old[0], read(page))
        page.write_text(text, encoding="utf-8", newline="\n")
    shown = [block for language, block in blocks(read(page)) if language == "output"]
    assert list(map(words_of, printed)) == list(map(words_of, shown))


@each_page(PAGES)
def test_no_command_escapes_being_run(page):
    """Those two take minutes, or serve until they are stopped, and have tests of their own."""
    unrun = BLOCK.sub(lambda block: block[0] * (block[1] == "text"), read(page))
    assert not re.findall(r"^(?: {4})?labseq (?!study paper|mock )[a-z]+ .*--.*", unrun, re.M)


@each_page(PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", read(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", GENERATED)
def test_a_generated_page_is_up_to_date(name):
    assert read(DOCS / "reference" / name) == GENERATED[name](), "run docs/scripts/reference.py"


def test_every_key_of_a_bench_file_is_explained():
    explained = "".join(read(page) for page in PAGES if page.name not in GENERATED)
    keys = re.findall(r"^\| `(\w+)`", read(DOCS / "reference" / "bench-keys.md"), re.M)
    assert len(keys) > 100
    assert {key for key in keys if not re.search(rf"[`.]{key}\b", explained)} == set()


def test_a_command_without_a_seed_is_repeatable_in_the_tests(labseq, monkeypatch):
    def estimate(entropy):
        monkeypatch.setattr("numpy.random.bit_generator.randbits", lambda bits: entropy)
        return labseq("run phase --bench mock-mesh --tolerance 0.1 --fast --json").json["estimate"]

    assert estimate(1) == estimate(1) != estimate(2)
