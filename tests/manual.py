"""Running a page of the manual as a reader would: each block in order, in the current folder.

A `python` or `toml` block that begins with a comment such as `# mylab.py` is saved under that name.
An `output` block holds what the block before it prints. A `text` block is not run.
A block of `sh exit=3` ends with that status. Windows' `cmd` would choke on a comment that said so.
"""

import io
import re
import shlex
import tomllib
from contextlib import redirect_stdout
from pathlib import Path

from labseq.drivers.bench_file import bench_of

BLOCK = re.compile(r"^```(\w+)(?: exit=(\d))?\n(.*?)^```", re.S | re.M)
# What a block that shows only a part of a bench file is completed with.
REST_OF_A_BENCH = {
    "axis": {"kind": "half-wave-plate", "driver": "ELL14", "resource": "ASRL9::INSTR"},
    "counter": {"driver": "SR400", "resource": "GPIB0::23::INSTR"},
}


def blocks(text):
    return [
        (language, f"{block.rstrip()}  # exit {status}" if status else block)
        for language, status, block in BLOCK.findall(text)
        if language != "text"
    ]


def run_blocks(text, labseq):
    """Returns what was printed for each `output` block. `labseq` is the tests' fixture."""
    namespace, printed, outputs = {}, "", []
    for language, block in blocks(text):
        if name := re.match(r"# (\w+\.(py|toml))\n", block):
            Path(name[1]).write_text(block, encoding="utf-8")
        elif language == "output":
            outputs.append(printed.replace(str(Path.cwd() / "_")[:-1], "").replace("\\", "/"))
        elif language == "python":
            with redirect_stdout(io.StringIO()) as stream:
                exec(block, namespace)
            printed = stream.getvalue()
        elif language == "toml":
            if "project" not in (tables := tomllib.loads(block)):
                bench_of(REST_OF_A_BENCH | tables, "the block")
        else:
            lines = block.replace("\\\n", " ").splitlines()
            printed = "".join(run_command(line, labseq) for line in lines)
    return outputs


def run_command(line, labseq):
    """Its status is 0 unless it says `# exit N`."""
    program, *words = shlex.split(line, comments=True)
    for place, word in enumerate(words):
        if "*" in word:
            (path,) = Path().glob(word)
            words[place] = str(path)
    stated = re.search(r"# exit (\d+)", line)
    done = labseq("", *words)
    assert (program, done.status) == ("labseq", int(stated[1]) if stated else 0), done.err
    return done.out + done.err * (done.status == 2)
