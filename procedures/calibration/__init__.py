"""Measuring what a bench file must declare about its axis."""

from collections.abc import Callable

from labseq.procedures.calibration import nv, pairs, plate, shifter
from labseq.procedures.calibration.outcome import Calibration
from labseq.procedures.setup import Setup

__all__ = ["Calibration", "calibrate"]

_ROUTINES = {  # by the kind of axis
    "half-wave-plate": plate.calibrate,
    "polariser": plate.calibrate,
    "phase-shifter": shifter.calibrate,
    "ramsey": nv.calibrate,
}
_INSTEAD = {
    "plate-pair": (
        "take one plate out of the beam, calibrate the other as a 'half-wave-plate' (which suits a "
        "quarter-wave plate too), and copy its zero and uncertainty into its table"
    ),
}


def calibrate(
    setup: Setup,
    *,
    reference_rad: float = 0.0,
    on_progress: Callable[[float], object] = lambda fraction: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Calibration:
    """Calibrate the axis against an input whose phase is known to be `reference_rad`."""
    if setup.traits.channels:
        with setup.station(should_stop) as station:
            return pairs.calibrate(setup, station, reference_rad, on_progress)
    kind = setup.file.axis.kind
    if kind not in _ROUTINES:
        instead = _INSTEAD.get(kind, "fill in its table by hand")
        raise ValueError(f"An axis of kind {kind!r} has no calibration; {instead}.")
    with setup.connect(should_stop) as connection:
        return _ROUTINES[kind](setup, connection.bench, reference_rad, on_progress)
