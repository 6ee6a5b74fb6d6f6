"""Alice's and Bob's analysers, whose mounts move at the same time where their links allow."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from labseq.drivers.axes.mount import Mount, MountTable
from labseq.drivers.axes.pair import PERIOD_RAD, PairAxis, PlatePair
from labseq.drivers.axes.plate import PlateTable
from labseq.drivers.axes.steered import Axis
from labseq.drivers.interfaces import Direction, Knob, Setting
from labseq.drivers.own.base import OwnDriver
from labseq.drivers.station import Station

ArmTable = PlateTable | PlatePair
Job = Callable[[], object]

_OWN_LINK = ""  # the user's functions and hands do one thing at a time


def _link(mount: MountTable) -> str:
    return _OWN_LINK if isinstance(mount.instrument, OwnDriver) else mount.instrument.resource


def _mounts(table: ArmTable) -> list[tuple[MountTable, int]]:
    """Each with the azimuth that a radian of its angle makes."""
    if isinstance(table, PlatePair):
        return [(table.quarter, 2), (table.half, 4)]
    return [(table, table.phase_per_angle)]


def share_no_link(alice: ArmTable, bob: ArmTable) -> bool:
    return {_link(m) for m, _ in _mounts(alice)}.isdisjoint(_link(m) for m, _ in _mounts(bob))


def move_s(tables: Iterable[ArmTable], azimuth_rad: float) -> float:
    """The time that these arms take to change their azimuths: that of the busiest link."""
    by_link: dict[str, float] = defaultdict(float)
    for table in tables:
        for mount, gear in _mounts(table):
            by_link[_link(mount)] += mount.instrument.move_s(azimuth_rad / gear)
    return max(by_link.values(), default=0.0)


def knobs_of(arm: str, table: ArmTable) -> list[Knob]:
    def timed(name: str, time_s: Callable[[float], float]) -> Knob:
        per_rad_s = (time_s(math.pi / 2) - time_s(1e-9)) / (math.pi / 2)
        return Knob(name, "rad", move_s=time_s(1e-9), move_s_per_unit=per_rad_s)

    polar = Knob(f"{arm}_polar", "rad")
    if isinstance(table, PlatePair):  # the half-wave plate alone turns
        polar = timed(polar.name, lambda polar_rad: table.half.instrument.move_s(polar_rad / 4))
    return [timed(arm, functools.partial(move_s, [table])), polar, Knob(f"{arm}_lap", "")]


class Arms:
    """The open analysers of a bench, of which there may be none."""

    def __init__(self, tables: Mapping[str, ArmTable], station: Station) -> None:
        self._axes = {arm: table.open(station) for arm, table in tables.items()}
        self._tables = tables
        self._clock = station.clock
        self._asked: dict[str, Direction] = {}
        self._reached: dict[str, Direction] = {}

    @property
    def positions(self) -> dict[str, float]:
        return {
            f"{arm} {label}": position
            for arm, axis in self._axes.items()
            for label, position in axis.positions.items()
        }

    def turn(self, setting: Setting) -> tuple[Setting, int]:
        """Return the setting reached, and how many arms moved. One that is not named stays."""
        due = {a: d for a, d in self._directions(setting).items() if d != self._asked.get(a)}
        lanes: dict[str, list[Job]] = defaultdict(list)
        for arm, direction in due.items():
            for mount, job in self._moves(arm, direction):
                lanes[_link(mount)].append(job)
        # The first lane stays on the run's own thread, where the user's functions may need to be.
        self._clock.together([functools.partial(_in_turn, lanes[link]) for link in sorted(lanes)])
        self._asked |= due
        applied: dict[str, float] = {}
        for arm in filter(self._asked.__contains__, self._axes):
            axis, asked = self._axes[arm], self._asked[arm]
            reached = self._reached.get(arm) or _as_it_stands(axis, asked)
            applied |= {arm: reached.azimuth_rad, f"{arm}_polar": reached.polar_rad}
            if reached.lap is not None:
                applied[f"{arm}_lap"] = reached.lap
        return applied, len(due)

    def check(self) -> None:
        for axis in self._axes.values():
            axis.check()

    def borrow(self, *arms: str) -> tuple[Mount, ...]:
        """The mounts of these arms, or of all, to turn directly. Their settings are forgotten."""
        for arm in arms or self._axes:
            self._asked.pop(arm, None)
        return tuple(mount for arm in arms or self._axes for mount in self._axes[arm].mounts)

    def _moves(self, arm: str, direction: Direction) -> list[tuple[MountTable, Job]]:
        table, axis = self._tables[arm], self._axes[arm]
        mounts = [mount for mount, _ in _mounts(table)]
        if isinstance(axis, PairAxis) and _link(mounts[0]) != _link(mounts[1]):
            return list(zip(mounts, _both_plates(axis, direction), strict=True))
        return [(mounts[0], lambda: self._reached.update({arm: axis.point(direction)}))]

    def _directions(self, setting: Setting) -> dict[str, Direction]:
        unused, directions = dict(setting), {}
        for arm in filter(setting.__contains__, self._tables):
            polar_rad, lap = unused.pop(f"{arm}_polar", math.pi / 2), unused.pop(f"{arm}_lap", None)
            if abs(math.cos(polar_rad)) > 1e-6 and not self._tables[arm].reaches_sphere:
                raise ValueError(
                    f"The {self._tables[arm].kind} of [{arm}] analyses only linear polarisation; "
                    f'leave out {arm}_polar, or use kind = "plate-pair".'
                )
            directions[arm] = Direction(
                unused.pop(arm), polar_rad, lap if lap is None else round(lap)
            )
        if unused:
            name = min(unused)
            arm, _, part = name.partition("_")
            if arm in self._tables and part in ("polar", "lap"):
                raise ValueError(f"The knob {name} says too little alone; set {arm} with it.")
            raise ValueError(f"This bench has no knob {name!r}; leave it out, or add its table.")
        return directions


def _in_turn(jobs: list[Job]) -> None:
    for job in jobs:
        job()


def _both_plates(axis: PairAxis, direction: Direction) -> tuple[Job, Job]:
    """Moves that can overlap, as the half-wave plate does not wait to see the other land."""
    quarter, half = axis.mounts
    quarter_rad, periods_rad = direction.unwrapped_rad / 2, (math.tau, math.tau)
    latitude_rad = math.pi / 2 - direction.polar_rad
    if direction.lap is None:
        periods_rad = 2 * PERIOD_RAD, PERIOD_RAD
        if quarter.is_placed and math.cos(2 * (quarter_rad - quarter.angle_rad)) < 0:
            # The opposite meridian is nearer, and from it the way leads over the pole.
            quarter_rad, latitude_rad = quarter_rad + PERIOD_RAD, math.pi - latitude_rad
    return (
        functools.partial(quarter.turn_to, quarter_rad, periods_rad[0]),
        functools.partial(half.turn_to, (2 * quarter_rad - latitude_rad) / 4, periods_rad[1]),
    )


def _as_it_stands(axis: Axis, asked: Direction) -> Direction:
    assert isinstance(axis, PairAxis)
    quarter, half = axis.mounts
    latitude_rad = 2 * quarter.angle_rad - 4 * half.angle_rad
    outwards, upwards = math.cos(latitude_rad), math.sin(latitude_rad)
    meridian_rad, polar_rad = 2 * quarter.angle_rad, math.atan2(abs(outwards), upwards)
    over_the_pole_rad = math.pi if outwards < 0 else 0.0
    if asked.lap is None:
        return Direction((meridian_rad + over_the_pole_rad) % math.tau, polar_rad)
    meridian_rad = asked.unwrapped_rad + math.remainder(
        meridian_rad - asked.unwrapped_rad, math.tau
    )
    return Direction.unwrapping((meridian_rad + over_the_pole_rad) % (4 * math.tau), polar_rad)
