"""What exact jumps note as they happen: the highest value and the area of some sums of states.

A *track* is such a sum, or its negative. A first passage is a track whose highest value so far is
set just below the level, and which is no longer followed once it has been higher.
"""

import functools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from epidrift.engine.intrinsics import greater
from epidrift.engine.jit import inlined, lean
from epidrift.engine.signatures import Floats1D, Record, Unsigned1D
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations

Track = tuple[tuple[int, ...], int]
"""The states that are added up, and a sign."""


class Mark(Record):
    """One track on one path. Times are counted from the start of the run."""

    value: float
    highest: float
    when: float  # the highest was first reached
    moment: float  # Σ change × time since `Watch.since`, from which the area follows by parts
    stop: float  # ∞ for a passage, and else 0


Marks = Annotated[Array, Mark, 1]


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows."""

    starts: Unsigned1D
    columns: Unsigned1D
    entries: Floats1D

    @classmethod
    def of(cls, rows: Sequence[Mapping[int, float]]) -> "SparseRows":
        return cls(
            np.cumsum([0, *map(len, rows)], dtype=np.uint32),
            np.array([column for row in rows for column in row], np.uint32),
            np.array([entry for row in rows for entry in row.values()], float),
        )


class Watch(NamedTuple):
    """Some tracks on some paths. The loops of the jumps update `marks` in place."""

    weights: SparseRows  # (tracks, states)
    changes: SparseRows  # (transitions, tracks)
    since: float  # the time from which areas count
    marks: Annotated[Array, Mark, 2]  # (paths, tracks)

    @classmethod
    def of(
        cls, equations: Equations, paths: int, tracks: Sequence[Track] = (), since: float = 0.0
    ) -> "Watch":
        marks = Mark.array(paths, len(tracks), highest=-np.inf, when=np.nan)
        return cls(*_matrices(equations, tuple(tracks)), since, marks)


@functools.lru_cache(maxsize=32)
def _matrices(equations: Equations, tracks: Sequence[Track]) -> tuple[SparseRows, SparseRows]:
    weights = [{i: sign * n for i, n in Counter(states).items()} for states, sign in tracks]
    tracks_of = defaultdict(list)
    for track, row in enumerate(weights):
        for state in row:
            tracks_of[state].append(track)
    changes = [defaultdict[int, float](float) for _ in equations.transitions]
    for net, jump in zip(changes, equations.transitions, strict=True):
        for state, amount in jump.changes:
            for track in tracks_of[state]:
                net[track] += amount * weights[track][state]
    return SparseRows.of(weights), SparseRows.of(changes)


@inlined
def _change(mark: Mark, amount: float, t: float, since: float) -> None:
    """It has no branch, which the processor could not predict."""
    value = mark.value = mark.value + amount
    mark.moment += amount * greater(t - since, 0.0)
    mark.when = t if value > mark.highest else mark.when
    mark.highest = value + mark.stop if value > mark.highest else mark.highest


@inlined
def note_jump(changes: SparseRows, marks: Marks, transition: int, t: float, since: float) -> None:
    """Follows one transition of one path."""
    for j in range(changes.starts[transition], changes.starts[transition + 1]):
        _change(marks[changes.columns[j]], changes.entries[j], t, since)


@lean
def note_states(weights: SparseRows, marks: Marks, x: Array, t: float, since: float) -> None:
    """Reads one path's states afresh, as at its start or after an event."""
    for track, mark in enumerate(marks):
        value = 0.0
        for j in range(weights.starts[track], weights.starts[track + 1]):
            value += weights.entries[j] * x[weights.columns[j]]
        mark.moment += (value - mark.value) * greater(t - since, 0.0)
        mark.value = value
        _change(mark, 0.0, t, since)
