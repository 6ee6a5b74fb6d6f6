"""A table read as counts in bases: a CHSH test, or the tomography of one qubit or two."""

import itertools
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from labseq.controller import Controller
from labseq.drivers.interfaces import Arm, Direction, Knob, Traits
from labseq.procedures.quantities import quantity_named
from labseq.procedures.quantities.entanglement import BELL_STATES, Chsh
from labseq.procedures.quantities.in_bases import BasesQuantity, vector_of
from labseq.procedures.quantities.states import NAMED_STATES
from labseq.procedures.replaying.columns import Columns
from labseq.procedures.replaying.layout import Doubt, Reading
from labseq.procedures.replaying.names import AXES, RADIANS, standard_unit
from labseq.procedures.report import RunResult
from labseq.rounds import Rounds
from labseq.space import Array
from labseq.validation import unknown_name

IN_BASES = ("chsh", "fidelity", "qber", "state")
_LETTERS = re.compile(r"\W*([HVDARL])\W*([HVDARL])?\W*", re.I)
_SAME = math.cos(math.radians(3))  # directions so near on the sphere are one setting


def lettered(columns: Columns) -> list[int]:
    """The columns that name polarisations."""
    head = columns.rows.table.head(6).astype(str).map(lambda c: bool(_LETTERS.fullmatch(str(c))))
    return [column for column in range(head.shape[1]) if head.iloc[:, column].all()]


def angled(columns: Columns) -> list[int]:
    """Those that take four values, as the polarisers of a CHSH test do."""
    return [c for c, values in columns.header.sample.items() if len(np.unique(values)) == 4][:2]


def read_bases(columns: Columns, options: dict[str, Any]) -> Reading:
    layout, header, notes = columns.layout, columns.header, columns.notes
    given = {"alice": layout.alice or layout.setting, "bob": layout.bob}
    arms = [header.find(name, role) for role, name in given.items() if name is not None]
    arms = arms or lettered(columns) or angled(columns)
    if not 1 <= len(arms) <= 2:
        raise ValueError("Cannot tell which columns hold the analysers; give --alice and --bob.")
    port = header.find(layout.plus, "plus") if layout.plus else header.coincidences(arms)
    where = " and ".join(repr(columns.name(arm)) for arm in arms)
    notes.append(f"The analysers are in {where}, and the counts in {columns.name(port)!r}.")
    columns.keep([port])
    pointed = [each for arm in arms for each in _directions(columns, arm)]
    if len(pointed) > 2:
        raise ValueError("These columns name over two analysers; give --alice and --bob.")
    dwell_s = columns.dwell_s([*arms, port])
    counts = columns.counts(port, dwell_s)
    exposure = np.ones(len(counts)) if dwell_s is None else dwell_s
    tallies = np.column_stack([counts, _accidentals(columns, counts, dwell_s), exposure])

    def told(target: str | None) -> tuple[BasesQuantity, Rounds]:
        job = _job(str(layout.quantity), pointed, options, target, layout.corrected)
        return job, _rounds(job, pointed, tallies)

    target = layout.target
    if target is None and len(pointed) == 2:
        shares = {name: told(name)[1].counts.sum(axis=0) for name in BELL_STATES}
        ranked = sorted(shares, key=lambda name: -shares[name][0])
        if layout.quantity != "chsh":
            message = "Name the Bell state that the source is meant to give, with --target."
            raise Doubt(message, [{"target": name} for name in ranked])
        target = ranked[0]
        signs = " ".join(f"{basis.sign:+.0f}" for basis in told(target)[0].bases())
        notes.append(
            f"No --target was given, so the signs of ab, ab', a'b' and a'b are those that fit "
            f"best, {signs}, of {target}; that flatters a small S."
        )
    job, rounds = told(target)
    notes.append("The source is taken to be steady within each basis, which one pass cannot show.")

    def result(controller: Controller) -> RunResult:
        job.controller = controller
        found = job.result(bench=None)
        share = {"adaptive_share": float(rounds.totals.sum() / counts.sum())}
        return replace(
            found,
            derived=(found.derived or {}) | (share if rounds.totals.sum() < counts.sum() else {}),
        )

    return Reading(rounds, None, job.new_controller, result, job.picture)


def _directions(columns: Columns, column: int) -> list[list[Direction]]:
    """Of each analyser that the column describes, row by row."""
    rows, layout = columns.rows, columns.layout
    if column in lettered(columns):
        found = [_LETTERS.fullmatch(str(cell)) for cell in rows.table.iloc[:, column]]
        letters = ["".join(each.groups("")).upper() if each else "" for each in found]
        odd = np.array([not each or len(each) != len(letters[0]) for each in letters])
        rows.refuse(odd, column, "is no basis; write H, V, D, A, R or L for each analyser")
        return [[NAMED_STATES[letter] for letter in arm] for arm in zip(*letters, strict=True)]
    values = columns.settings(column, spreads=20)
    axis = str(layout.axis or columns.header.names[column].axis or "polariser")
    unit = standard_unit(
        layout.unit or rows.unit(column) or ("deg" if np.ptp(values) > 7 else "rad")
    )
    for role, name, known in (("axis", axis, AXES), ("unit", unit, RADIANS)):
        if name not in known:
            raise unknown_name(role, name, known)
    columns.notes.append(f"{columns.name(column)!r} turns a {axis}, in {unit}.")
    return [[Direction(value * AXES[axis] * RADIANS[unit]) for value in values]]


def _accidentals(columns: Columns, counts: Array, dwell_s: Array | None) -> Array:
    for column in columns.header.numeric:
        if role := re.search("accidental|corrected", columns.header.names[column].words):
            values = columns.rows.numbers(column)
            if columns.holds_rates(column) and dwell_s is not None:
                values = values * dwell_s
            columns.notes.append(f"The accidentals follow from {columns.name(column)!r}.")
            return np.asarray((values if role[0] == "accidental" else counts - values).clip(min=0))
    if columns.layout.corrected:
        raise ValueError("The file has no column of accidentals; leave out --corrected.")
    return np.zeros(len(counts))


def _job(
    name: str,
    pointed: list[list[Direction]],
    options: dict[str, Any],
    target: str | None,
    corrected: bool,
) -> BasesQuantity:
    kind = quantity_named(name)
    parameters = kind.default_parameters()
    parameters |= options | {"seed": 0, "corrected": corrected, "target": target or ""}
    arms = tuple(Arm(arm, True, 0.0) for arm in ("alice", "bob")) if len(pointed) == 2 else ()
    traits = Traits(0.0, 0.0, 0.0, reaches_sphere=True, arms=arms)
    job = kind(parameters, traits)
    assert isinstance(job, BasesQuantity)
    if arms:
        job.traits = replace(traits, knobs=tuple(Knob(knob, "rad") for knob in job.knobs))
    if isinstance(job, Chsh) and arms:
        (a, a_prime), (b, b_prime) = map(_two_bases, pointed)
        job.pairs = (a, b), (a, b_prime), (a_prime, b_prime), (a_prime, b)
        if np.prod([basis.sign for basis in job.bases()]) >= 0:
            raise ValueError("These angles make no CHSH test; check --axis and --unit.")
    job.check_bench()
    return job


def _two_bases(directions: list[Direction]) -> list[Direction]:
    bases: list[Direction] = []
    for direction in dict.fromkeys(directions):
        if len(bases) < 3 and all(abs(vector_of(direction) @ vector_of(b)) < _SAME for b in bases):
            bases.append(direction)
    if len(bases) != 2:
        raise ValueError(
            "A CHSH table has two bases in each arm, each counted along and across; check "
            "--alice, --bob, --axis and --unit."
        )
    return bases


def _rounds(job: BasesQuantity, pointed: list[list[Direction]], tallies: Array) -> Rounds:
    vectors = [np.array([vector_of(each) for each in arm]) for arm in pointed]
    sums = []
    for stop in job.stops:
        own = [v @ vector_of(d) > _SAME for v, d in zip(vectors, stop.directions, strict=True)]
        if not np.all(own, axis=0).any():
            raise ValueError(f"{job.name} needs a row at {_spelt(stop.directions)}; add it.")
        sums.append(tallies[np.all(own, axis=0)].sum(axis=0))
    counts, background, exposure = np.array(sums).T
    sides = np.array([(stop.sign > 0, stop.sign < 0) for stop in job.stops])
    numbers = np.arange(len(sums), dtype=float)[:, None]
    return Rounds.of(numbers, counts[:, None] * sides, background[:, None] * sides, 1.0, exposure)


def _spelt(directions: tuple[Direction, ...]) -> str:
    def spelt(direction: Direction) -> str:
        near = (n for n, d in NAMED_STATES.items() if vector_of(d) @ vector_of(direction) > _SAME)
        angle = f"{math.degrees(direction.azimuth_rad) / 2:g} deg"
        return next(itertools.chain(near, [angle]))

    return " and ".join(map(spelt, directions))
