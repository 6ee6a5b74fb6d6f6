"""What the run loop sees of a bench, whichever instruments stand on it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol, Self

Setting = Mapping[str, float]  # a value for each knob, by name

AZIMUTH, POLAR, LAP = "setting", "polar", "lap"  # the knobs of an analyser
PORTS = ("plus", "minus")  # its channels
HIGH_RATE_HZ = 2e6  # where a typical dead time of 50 ns costs a tenth of the counts


class InstrumentError(Exception):
    """An instrument did not do what was asked. The message names it, and the remedy."""


class Clock(Protocol):
    """The only source of time and the only way to wait, so that both can be simulated."""

    def now_s(self) -> float: ...

    def sleep(self, seconds: float) -> None: ...


@dataclass(frozen=True)
class Direction:
    """The analyser's "+" direction on the Bloch sphere. A phase run stays on the equator.

    A plate or a shifter reaches each direction in several positions. `lap` picks the one whose
    unwrapped phase is the azimuth plus so many turns. Without it, the quickest is taken.
    """

    azimuth_rad: float
    polar_rad: float = math.pi / 2
    lap: int | None = None

    @classmethod
    def of(cls, setting: Setting) -> Self:
        lap = round(setting[LAP]) if LAP in setting else None
        return cls(setting[AZIMUTH], setting.get(POLAR, math.pi / 2), lap)

    @classmethod
    def unwrapping(cls, phase_rad: float, polar_rad: float = math.pi / 2) -> Self:
        lap, azimuth_rad = divmod(phase_rad, math.tau)
        return cls(azimuth_rad, polar_rad, int(lap))

    @property
    def unwrapped_rad(self) -> float:
        return self.azimuth_rad + math.tau * (self.lap or 0)

    @property
    def setting(self) -> Setting:
        lap = {} if self.lap is None else {LAP: self.lap}
        return {AZIMUTH: self.azimuth_rad, POLAR: self.polar_rad, **lap}


@dataclass(frozen=True)
class Reading:
    """A count along a direction, as the instruments really made it. Pairs are (plus, minus)."""

    direction: Direction
    dwell_s: float  # counting time of each outcome
    counts: tuple[int, int]
    moves: int  # axis moves that this round took
    background: tuple[float, float] = (0.0, 0.0)  # expected dark and accidental counts
    live_fraction: tuple[float, float] = (1.0, 1.0)  # share of the dwell outside dead time
    positions: Mapping[str, float] = field(default_factory=dict, compare=False)


class Channel(NamedTuple):
    counts: int
    background: float = 0.0  # expected dark and accidental counts
    live_fraction: float = 1.0  # share of the dwell outside dead time


@dataclass(frozen=True)
class Observation:
    """One round on any bench, as the instruments really made it."""

    applied: Setting
    positions: Mapping[str, float]  # what the hardware did for that, by labels like "plate (deg)"
    dwell_s: float
    channels: Mapping[str, Channel]
    moves: int

    @classmethod
    def of(cls, reading: Reading) -> Self:
        channels = map(Channel, reading.counts, reading.background, reading.live_fraction)
        by_port = dict(zip(PORTS, channels, strict=True))
        applied = reading.direction.setting
        return cls(applied, reading.positions, reading.dwell_s, by_port, reading.moves)


@dataclass(frozen=True)
class Knob:
    """Something that a bench can set. Values are in `unit`, an SI unit wherever there is one."""

    name: str
    unit: str
    limits: tuple[float, float] | None = None
    hold: float | None = None  # where it stays while it is not steered
    move_s: float = 0.0  # of any move, however short
    move_s_per_unit: float = 0.0


def is_within(value: float, limits: tuple[float, float]) -> bool:
    slack = 1e-9 * (limits[1] - limits[0])  # what a change of unit may round
    return limits[0] - slack <= value <= limits[1] + slack


def check_limits(knob: Knob, value: float) -> None:
    if knob.limits and not is_within(value, knob.limits):
        low, high, unit = *knob.limits, f" {knob.unit}".rstrip()
        raise ValueError(
            f"The knob {knob.name} cannot go to {value:g}{unit}; keep within its limits of "
            f"{low:g} to {high:g}{unit}."
        )


ANALYSER = (Knob(AZIMUTH, "rad"), Knob(POLAR, "rad"), Knob(LAP, ""))


@dataclass(frozen=True)
class Optic:
    """What a run must know to cancel an axis's own errors. Phases are unwrapped."""

    laps: int  # fringes in a whole turn; 0 for a shifter, which never comes round
    forward: int = 1  # the sign of a change of phase that needs no turning back
    span_rad: tuple[float, float] | None = None  # if it cannot make a whole turn
    irregularity_rad: float | None = None  # rms, from one position to another, once measured
    repeatability_rad: float | None = None
    tour: Literal["auto", "always", "never"] = "auto"
    reference_rad: float | None = None  # where an error of a shifter's scale has no effect
    lap_s: float = 0.0  # to go through a fringe, if a tour cannot take the usual short cuts


@dataclass(frozen=True)
class Spin:
    """What a pulsed bench's file says about its spin and its sequences."""

    carrier_hz: float
    half_pi_s: float
    rabi_hz: float
    field_tesla: float
    hyperfine: str  # "unknown", "14N", "15N" or "single"
    has_iq: bool
    odmr_span_hz: float
    bare_shot_s: float  # of a shot with no microwaves and no wait
    max_duty: float
    single_overhead_s: float  # of a round that needs one upload, where a pair needs two


@dataclass(frozen=True)
class RamseyScale:
    """How the phase of a Ramsey sequence reads as a detuning and a field offset."""

    rad_per_hz: float  # includes the phase gathered during the pulses
    hz_per_tesla: float  # signed by the chosen spin line


@dataclass(frozen=True)
class Arm:
    """One of the two analysers of a bench for pairs."""

    name: str  # "alice" or "bob", which begins the names of its knobs
    reaches_sphere: bool
    axis_uncertainty_rad: float
    optic: Optic | None = None


@dataclass(frozen=True)
class Traits:
    """What a bench file says about its bench, known before any instrument is opened."""

    move_s: float  # a quarter turn of phase, settling included
    overhead_s: float  # time that a round takes beyond its dwell, when the setting stays
    min_dwell_s: float
    dwell_factor: float = 1.0  # bench time per second of dwell: 2 if outcomes are counted in turn
    simultaneous: bool = True  # source noise hits both outcomes alike, and so cancels
    balanced: bool = False  # one detector counts both outcomes, so the imbalance is 1
    reaches_sphere: bool = False
    axis_uncertainty_rad: float = 0.0  # of the phase, not of the plate
    analyser_visibility: float = 1.0
    analyser_visibility_uncertainty: float = 0.0
    ramsey: RamseyScale | None = None
    turns_s: tuple[float, ...] = ()  # a move's time at even steps from no turn to half a turn
    rest_s: float = 0.0  # the least time from the end of one move to the start of the next
    first_move_s: float = 0.0
    free_dwell_s: float = 0.0  # a shorter one saves no time, as the axis is checked meanwhile
    step_rad: float = 0.0  # between the phases that the axis can reach, where that is coarse
    knobs: tuple[Knob, ...] = ANALYSER
    optic: Optic | None = None
    channels: tuple[str, ...] = ()  # that a bench for pairs promises; singles may follow them
    arms: tuple[Arm, ...] = ()
    arms_move_together: bool = False  # so that a move of both lasts as long as the slower
    dip_width_m: float | None = None  # of a Hong-Ou-Mandel dip: its FWHM, in travel of the stage
    spin: Spin | None = None

    def knob(self, name: str) -> Knob:
        for knob in self.knobs:
            if knob.name == name:
                return knob
        names = ", ".join(knob.name for knob in self.knobs) or "(none)"
        if name == AZIMUTH:
            raise ValueError(
                "This bench has no analyser of one qubit; add an [axis], or run another quantity."
            )
        raise ValueError(f"This bench has no knob {name!r}; use one of {names}, or add its table.")

    @property
    def lap_s(self) -> float:
        return self.optic.lap_s if self.optic else 0.0

    @property
    def forward(self) -> int:
        """The sign of a change of phase that needs no turning back; 0 if either will do."""
        return self.optic.forward if self.optic and self.optic.laps else 0

    @property
    def moves_in_a_round(self) -> int:
        """One detector takes a direction and its opposite in turn."""
        return 2 * (self.balanced and not self.simultaneous)

    @property
    def purity_uncertainty(self) -> float:
        """The effect of the declared uncertainties on a purity, at its worst, which is r = 1."""
        contrast = self.analyser_visibility_uncertainty / self.analyser_visibility
        return contrast + 1 - math.cos(self.axis_uncertainty_rad)


class Bench(Protocol):
    """An open bench."""

    @property
    def clock(self) -> Clock: ...

    @property
    def identities(self) -> Mapping[str, str]: ...

    @property
    def resting(self) -> Direction | None:
        """A direction on the equator that takes no time to reach, if one is known."""
        ...

    def observe(self, setting: Setting, dwell_s: float) -> Observation:
        """Set these knobs, hold the others, and count for the possible dwell nearest to `dwell_s`.

        Asking for the same setting again moves nothing and reports the same applied one. A
        doubtful round is dropped, logged and taken again, a bounded number of times.
        """
        ...

    def measure(self, direction: Direction, dwell_s: float) -> Reading:
        """The same, for one who only points the analyser."""
        ...
