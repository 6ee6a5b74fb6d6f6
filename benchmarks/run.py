"""Print the tables of docs/performance.md: python benchmarks/run.py [SECTION ...]

Every comparison is measured side by side in this one run. Needs: pip install ".[gui,nv,benchmark]"
"""

import argparse
import os
from importlib import import_module

SECTIONS = (
    "cost",
    "faults",
    "optics",
    "safety",
    "bench_time",
    "plan",
    "rules",
    "curves",
    "spins",
    "pairs",
    "series",
    "speed",
    "replay",
    "window",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    for section in parser.parse_args().sections or SECTIONS:
        if section not in SECTIONS:
            parser.error(f"no section {section!r}; choose from {', '.join(SECTIONS)}")
        import_module(section).main()
