"""Certify the phase of ten samples in turn, survive one that fails, and end with a table."""

import pandas as pd

from labseq.procedures import InstrumentError, PhaseProcedure, run

BENCH = "mock-waveplate"  # or "bench.toml"


def load_sample(number):
    """Put a sample in the beam. On the mock bench that is a new phase, and once a loose cable."""
    fault = {"lasting": "no_reply", "lasting_time": "1 s"} if number == 4 else {}
    return {"mock": {"phase": 0.5 * number, **fault}, "fast": True, "seed": number}


results = []
for number in range(1, 11):
    procedure = PhaseProcedure(
        bench=BENCH,
        tolerance="1 deg",
        max_seconds="45 min",
        sample=f"chip {number}",
        **load_sample(number),
    )
    try:
        run(procedure, directory="runs")
    except InstrumentError as error:  # the bench is safe, and the record can be resumed
        print(f"chip {number}: {error}")
    results.append(procedure.result.to_dict())

table = pd.DataFrame(results)[["sample", "status", "estimate", "bench_seconds", "simulated"]]
print(table.to_string(index=False))
