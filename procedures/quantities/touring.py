"""When a run tours its analyser's positions, and what its result rests on where it cannot."""

import math

from labseq.analysis import Analysis
from labseq.drivers.interfaces import Optic, Traits
from labseq.procedures.report import Display
from labseq.tours import Positions, Tour

USUAL_IRREGULARITY_RAD = 0.018  # the rms error of a real plate's phase round a turn
_BEARABLE = 0.2  # of the tolerance; an rms error of this size doubles the rate of misses
_DRIFT_RAD = 0.012  # what ports that drift apart by a tenth add, if each slope is counted once


def tour_for(traits: Traits, tolerance: float, sensitivity: float = 1.0) -> Tour | None:
    """Moves are spent only where the tolerance needs them."""
    optic = traits.optic
    if optic is None or optic.tour == "never":
        return None
    if optic.laps == 0:  # one detector takes each slope at two levels within a round
        return Tour(0, 0.0, None, optic.forward, None if traits.balanced else optic.span_rad)
    error, irregularity = _irregularity(optic, sensitivity), _irregularity(optic, 1.0)
    landing = optic.repeatability_rad if sensitivity == 1 else 0.0
    if optic.tour == "always" or math.hypot(error, landing or 0) > _BEARABLE * tolerance:
        return Tour(optic.laps, irregularity, landing, optic.forward, optic.span_rad)
    if sensitivity * _DRIFT_RAD > _BEARABLE * tolerance:
        return Tour(1, irregularity, landing, optic.forward)
    return None


def caveats(traits: Traits, analysis: Analysis, sensitivity: float, display: Display) -> list[str]:
    optic, tour, positions = traits.optic, analysis.goal.tour, analysis.positions
    if optic is None:
        return []
    if optic.laps == 0:
        return [_scale(optic, positions, display)] if sensitivity == 1 else []
    found = []
    if positions is None or tour is None or tour.laps < 2 or not analysis.is_toured:
        error = display.width(_irregularity(optic, sensitivity), 2)
        source = "is usual" if optic.irregularity_rad is None else "was calibrated"
        found.append(
            f"The plate did not count all round its turn, so its errors remain: {error} rms, "
            f"as {source}."
        )
    elif len(positions.route) < 2 * optic.laps:
        found.append(
            f"The travel allows {len(positions.route)} of {2 * optic.laps} positions, so a part "
            "of the plate's errors remains."
        )
    if optic.laps == 2:
        found.append("A polariser's transmission that varies twice a turn would pass for signal.")
    if positions and positions.landing_variance:
        landing = display.width(positions.landing_variance**0.5, 2)
        found.append(f"The mount repeats to {landing}, which the evidence allows for.")
    return found


def _irregularity(optic: Optic, sensitivity: float) -> float:
    """What a calibration leaves is mostly the ports' error, to which every quantity is open."""
    measured_rad = optic.irregularity_rad
    return sensitivity * USUAL_IRREGULARITY_RAD if measured_rad is None else measured_rad


def _scale(optic: Optic, positions: Positions | None, display: Display) -> str:
    if positions is None or positions.stretch is None or optic.span_rad is None:
        return (
            "The shifter's calibration: scale not checked, which takes two detectors and a slope "
            "at two levels a period apart."
        )
    stretch, error = positions.stretch
    references_rad = optic.span_rad if optic.reference_rad is None else (optic.reference_rad,)
    distance_rad = max(abs(positions.mean_phase_rad - each) for each in references_rad)
    bound = abs(stretch) + 2 * error
    return (
        f"The shifter's scale, checked to {100 * bound:.2g} %. At {distance_rad:.1f} rad from the "
        f"calibration's reference, that leaves up to {display.width(bound * distance_rad, 2)}."
    )
