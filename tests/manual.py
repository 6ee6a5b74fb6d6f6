"""Running a page's `python` and `sh` blocks, in order, in one folder."""

import re
import shlex
from pathlib import Path


def blocks(text):
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.S | re.M)


def run_blocks(text, labseq):
    """Returns how many blocks ran. A command's status is 0 unless it says `# exit N`."""
    namespace = {}
    for language, block in blocks(text):
        if language == "python":
            exec(block, namespace)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            program, *words = shlex.split(line, comments=True)
            words = [str(next(Path().glob(word))) if "*" in word else word for word in words]
            stated = re.search(r"# exit (\d+)", line)
            done = labseq("", *words)
            assert (program, done.status) == ("labseq", int(stated[1]) if stated else 0), done.err
    return len(blocks(text))
