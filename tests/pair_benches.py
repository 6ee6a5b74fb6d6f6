"""The shipped benches for pairs, and variants of them."""

import tomllib

from labseq.procedures.setup import Setup, shipped_benches, shipped_text

PAIR_BENCHES = ["mock-pairs", "mock-polarisers", "mock-hom", "mock-g2"]
ANALYSER_BENCHES = [
    name for name in shipped_benches() if "axis" in tomllib.loads(shipped_text(name))
]


def tables_of(name, changes=None):
    """Changes go by dotted key, and None removes one."""
    tables = tomllib.loads(shipped_text(name))
    for dotted, value in (changes or {}).items():
        *parents, key = dotted.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    return tables


def variant(name, changes=None, *, seed=0, **mock):
    return Setup(tables_of(name, changes), fast=True, seed=seed, mock=mock)
