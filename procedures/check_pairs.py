"""The check of a bench for pairs: are there pairs, in their window, and are the optics in place?"""

import math
from collections.abc import Iterator
from itertools import product

from labseq.drivers.bench import OpenBench
from labseq.drivers.interfaces import Arm, Channel, Observation
from labseq.drivers.knobs import DELAY
from labseq.procedures.calibration.pair_delays import find_peaks, lit_setting
from labseq.procedures.check_light import LEAST_LIVE_FRACTION, is_lit
from labseq.procedures.finding import Finding
from labseq.procedures.setup import Setup

DWELLS_S = (0.5, 5.0)  # the longer only if the shorter shows too little
LARGEST_LAG = 0.25  # of the window
LARGEST_TWIST_RAD = 0.07  # of phase
MOUNT_ERRORS_RAD = 0.1  # allowed on top of that, unless whole turns average them away
LARGEST_OFFSET = 0.05  # of a dip's width, which costs 0.7 % of its depth
FLICKER = 0.02  # allowed for between two counts

_CALIBRATE = "Run labseq calibrate."


def judge_pairs(setup: Setup, bench: OpenBench) -> Iterator[Finding]:
    setting = lit_setting(setup.traits)
    twofolds = [name for name in setup.traits.channels if name not in ("herald", "triples")]
    for dwell_s in DWELLS_S:
        seen = bench.observe(setting, dwell_s)
        if has_pairs := all(_is_lit(seen.channels[name]) for name in twofolds):
            break
    for name in seen.channels:
        yield _judge_channel(name, seen, is_twofold=name in twofolds)
    yield from _judge_delays(setup, bench)
    if has_pairs and setup.traits.arms:
        yield _judge_zeros(setup.traits.arms, bench, dwell_s)
    if has_pairs and setup.traits.dip_width_m:
        yield _judge_dip(setup, bench, seen)


def _is_lit(channel: Channel) -> bool:
    return is_lit(channel.counts, channel.background)


def _judge_channel(name: str, seen: Observation, *, is_twofold: bool) -> Finding:
    channel, is_singles = seen.channels[name], not (is_twofold or name == "triples")
    what, stray = ("counts", "background") if is_singles else ("coincidences", "accidentals")
    text = f"{channel.counts / seen.dwell_s:,.0f} {what} a second"
    if channel.background:
        text += f", with {channel.background / seen.dwell_s:,.1f} expected as {stray}"
    trouble = advice = ""
    if is_twofold and not _is_lit(channel):
        trouble = ": no pairs"
        advice = "Check the source's alignment, the inputs named in [counter], and the delays."
    elif is_singles and not _is_lit(channel):
        trouble = ": no light"
        advice = "Unblock the beam; check this detector's power, cable and threshold."
    elif is_singles and channel.live_fraction < LEAST_LIVE_FRACTION:
        trouble = f": saturated, with {1 - channel.live_fraction:.0%} lost to dead time"
        advice = "Lower the pump power."
    return Finding(not trouble, f"channel {name}", f"{text}{trouble}.", advice)


def _judge_delays(setup: Setup, bench: OpenBench) -> Iterator[Finding]:
    for name, peak in find_peaks(setup, bench).items():
        if peak is None:
            advice = "Check that pairs arrive, and enter any delay beyond 500 ns in [counter]."
            yield Finding(False, f"delay of {name}", "The clicks show no peak.", advice)
        else:
            ok = abs(peak.lag_s) <= LARGEST_LAG * setup.file.counter.coincidence_window
            text = f"The peak lies {1e9 * peak.lag_s:+z.2f} ns from the window's middle."
            yield Finding(ok, f"delay of {name}", text, "" if ok else _CALIBRATE)


def _judge_zeros(arms: tuple[Arm, ...], bench: OpenBench, dwell_s: float) -> Finding:
    """With Alice at H, Bob's fringe peaks at H or at V for every Bell state."""
    optics = [arm.optic for arm in arms if arm.optic]
    can_tour = all(o.laps > 1 and o.span_rad is None and o.tour != "never" for o in optics)
    laps = max(optic.laps for optic in optics) if can_tour else 1
    directions = [(step * math.pi / 2, math.pi / 2) for step in range(4)]
    directions += [(0.0, 0.0), (0.0, math.pi)] if arms[1].reaches_sphere else []
    counts = [0] * 6
    # A plate pair takes its odd laps over the pole, which would hide a wrong zero.
    toured = range(0, laps, 2 if arms[1].reaches_sphere else 1)
    for lap, (index, (azimuth_rad, polar_rad)) in product(toured, enumerate(directions)):
        setting = {"alice": 0.0, "bob": azimuth_rad, "bob_polar": polar_rad}
        setting |= {"alice_lap": lap, "bob_lap": lap} if can_tour else {}
        counts[index] += bench.observe(setting, dwell_s / len(toured)).channels["++"].counts
    (h, d, v, a), circular = counts[:4], counts[4] - counts[5]
    swing, noise = math.hypot(h - v, d - a, circular), math.sqrt((h + d + v + a) / 2 + 1)
    if swing < 5 * noise:
        text = "With Alice at H, turning Bob's analyser shows no fringe."
        return Finding(False, "zeros", text, "Check the source's state, and each arm's kind.")
    twist_rad = math.atan2(math.hypot(d - a, circular), abs(h - v))
    ok = twist_rad < LARGEST_TWIST_RAD + (0 if can_tour else MOUNT_ERRORS_RAD) + 3 * noise / swing
    text = (
        f"With Alice at H, Bob's fringe peaks {math.degrees(twist_rad / 2):.1f} deg of "
        f"polarisation from {'H' if h > v else 'V'}."
    )
    return Finding(ok, "zeros", text, "" if ok else _CALIBRATE)


def _judge_dip(setup: Setup, bench: OpenBench, outside: Observation) -> Finding:
    """The two flanks of a Gaussian dip are equally deep only about its centre."""
    knob, width_m = setup.traits.knob(DELAY), setup.traits.dip_width_m
    assert knob.limits and knob.hold is not None and width_m
    level, depths = outside.channels["pairs"].counts, []
    for side in (-0.5, 0, 0.5):
        at_m = min(max(knob.hold + side * width_m, knob.limits[0]), knob.limits[1])
        seen = bench.observe({DELAY: at_m}, outside.dwell_s)
        depths.append(1 - seen.channels["pairs"].counts / level)
    (below, middle, above), noise = depths, math.sqrt(2 / level + FLICKER**2)
    if middle < 3 * noise:
        return Finding(False, "dip", f"There is none at {1e3 * knob.hold:.4f} mm.", _CALIBRATE)
    below, above = max(below, noise), max(above, noise)
    offset = math.log(above / below) / (8 * math.log(2))
    error = noise * math.hypot(1 / above, 1 / below) / (8 * math.log(2))
    ok = abs(offset) < LARGEST_OFFSET + min(3 * error, 0.2)
    text = (
        f"It is {middle:.0%} deep at {1e3 * knob.hold:.4f} mm, and its centre lies about "
        f"{1e6 * offset * width_m:+z.1f} um from there."
    )
    return Finding(ok, "dip", text, "" if ok else _CALIBRATE)
