"""Setting up a bench for pairs: first the delays, and with those in force, the optics."""

from collections.abc import Callable

from labseq.drivers.bench import OpenBench
from labseq.drivers.station import Station
from labseq.procedures.calibration import pair_delays, pair_dip, pair_zeros
from labseq.procedures.calibration.outcome import Calibration
from labseq.procedures.setup import Setup


def calibrate(
    setup: Setup, station: Station, reference_rad: float, on_progress: Callable[[float], object]
) -> Calibration:
    bench = OpenBench(setup.file, station)
    delays = pair_delays.calibrate(setup, bench)
    if not (setup.traits.arms or setup.traits.dip_width_m):
        if not delays.changes:
            raise ValueError("This bench has nothing to calibrate; try it with labseq check.")
        return delays
    if delays.changes:
        counter = setup.file.counter
        keys = {key.removeprefix("counter."): value for key, value in delays.changes.items()}
        counter = counter.model_validate(dict(counter) | keys)
        bench.distrust()
        bench = OpenBench(setup.file.model_copy(update={"counter": counter}), station)
    if setup.traits.arms:
        optics = pair_zeros.calibrate(setup, bench, reference_rad, on_progress)
    else:
        optics = pair_dip.calibrate(setup, bench, on_progress)
    return Calibration(
        delays.findings + optics.findings,
        {**delays.changes, **optics.changes},
        delays.panels + optics.panels,
    )
