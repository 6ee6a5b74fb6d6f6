"""Measuring what a bench file must declare about its axis."""

from collections.abc import Callable
from pkgutil import resolve_name

from labseq.procedures.calibration.outcome import Calibration
from labseq.procedures.setup import Setup

__all__ = ["Calibration", "calibrate"]

# By the kind of axis. Each is a function(setup, bench, reference_rad, on_progress) -> Calibration.
_ROUTINES = {
    "ramsey": "labseq.procedures.calibration.nv:calibrate",
    "half-wave-plate": "labseq.procedures.calibration.plate:calibrate",
    "polariser": "labseq.procedures.calibration.plate:calibrate",
    "phase-shifter": "labseq.procedures.calibration.shifter:calibrate",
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
    kind = setup.file.axis.kind
    if kind not in _ROUTINES:
        instead = _INSTEAD.get(kind, "fill in its table by hand")
        raise ValueError(f"An axis of kind {kind!r} has no calibration; {instead}.")
    with setup.connect(should_stop) as connection:
        found: Calibration = resolve_name(_ROUTINES[kind])(
            setup, connection.bench, reference_rad, on_progress
        )
    return found
