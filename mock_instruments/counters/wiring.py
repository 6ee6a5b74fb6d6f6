"""Which light reaches which input of a counter, as the bench file has it wired."""

from collections.abc import Mapping

from labseq.mock_instruments.emulator import Site
from labseq.mock_instruments.pairs.source import PairSource, Timing

PULSE_V = 2.2  # a detector's TTL pulse into 50 Ω


def triggers(level_v: float) -> bool:
    return 0 < level_v < PULSE_V


def count_inputs(
    site: Site,
    start_s: float,
    dwell_s: float,
    window_s: float = 0.0,
    delays_s: Mapping[int, float] | None = None,
) -> dict[frozenset[int], int]:
    """The clicks on each wired input, and on each set of them that can coincide."""
    if isinstance(site.physics, PairSource):
        timing = Timing(window_s or site.physics.keys.coincidence_window, delays_s or {})
        return site.physics.count_inputs(start_s, dwell_s, timing)
    inputs = site.table["channels"][: site.table["detectors"]]
    herald = site.table.get("herald")
    if herald is None:
        counts = site.physics.count(start_s, dwell_s).counts
        return {frozenset([number]): counts[port] for port, number in enumerate(inputs)}
    exposure = site.physics.count_heralded(start_s, dwell_s, window_s)
    clicks = {frozenset([herald]): exposure.heralds}
    for port, number in enumerate(inputs):
        clicks[frozenset([number])] = exposure.singles[port]
        clicks[frozenset([herald, number])] = exposure.counts[port]
    return clicks
