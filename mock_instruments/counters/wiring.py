"""Which light reaches which input of a counter, as the bench file has it wired."""

from labseq.mock_instruments.emulator import Site

PULSE_V = 2.2  # a detector's TTL pulse into 50 Ω


def triggers(level_v: float) -> bool:
    return 0 < level_v < PULSE_V


def count_inputs(
    site: Site, start_s: float, dwell_s: float, window_s: float = 0.0
) -> dict[frozenset[int], int]:
    """The clicks on each wired input, and on each pair of a herald and a detector."""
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
