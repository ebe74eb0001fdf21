"""Where a run reads a table beyond its rows, or ends before an event is due."""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from epidrift.models.expressions.functions import AtMost, Less, Where
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Indexed, Interpolated, Lookup, lookups_in
from epidrift.models.expressions.walk import containing
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.structure.signals import at_times, signals_in
from epidrift.models.structure.timing import timing
from epidrift.notes import Note, Wording, note

_SAMPLES = 1024
"""How many evenly spaced times are tried, and at most how many more just after the jumps."""
_CLEARANCE = 100 * SAME_TIME
"""How far those times keep from a jump or an end of the run, as a share of the largest time."""


@note
def end_value_held(late: bool, first: float, last: float) -> Wording:
    where = "runs past the end" if late else "begins before the start"
    return (
        f"The run {where} of a table whose times go from {first:.10g} to {last:.10g}. "
        f"np.interp holds its {'last' if late else 'first'} value there."
    )


@note
def read_past_last_row(rows: int, since: float) -> Wording:
    return (
        f"The run goes past the end of a table of {rows:,} rows, by t = {since:.6g}, and what "
        "reads it there is lost.",
        f"Lengthen the table, or hold its last row with np.minimum(index, {rows - 1}).",
    )


@note
def read_before_first_row(rows: int, until: float) -> Wording:
    return (
        f"A table of {rows:,} rows is read before its first row, until about t = {until:.6g}, and "
        "NumPy then counts from its end.",
        "Use np.maximum(index, 0).",
    )


@note
def event_not_due(name: str, t_start: float, t_end: float) -> Wording:
    return f"{name} is not due between t = {t_start:.10g} and {t_end:.10g}."


class Overrun(NamedTuple):
    """A reading beyond a table of so many `rows`. A `grave` one makes the result wrong."""

    note: Note
    rows: int
    grave: bool


def idle_events(
    equations: Equations, values: Array, t_start: float, t_end: float
) -> Iterator[Note]:
    """A note for each event at set times of which none falls within the run."""
    for rule in equations.events:
        if rule.kind == "at" and not rule.times(values, t_start, t_end).size:
            yield event_not_due(rule.name, t_start, t_end)


def overruns(
    equations: Equations, values: Array, outputs: Sequence[Expr], t_start: float, t_end: float
) -> list[Overrun]:
    """The readings beyond the ends of those tables that are indexed by time alone."""
    if not (equations.lookups or lookups_in(outputs)):
        return []
    clearance = _CLEARANCE * max(abs(t_start), abs(t_end))
    jumps = timing(equations, values, t_end, t_start=t_start).jumps
    after_jumps = jumps[:: len(jumps) // _SAMPLES + 1] + clearance
    t = np.union1d(np.linspace(t_start + clearance, t_end - clearance, _SAMPLES), after_jumps)

    # An event at set times reads its tables only then. All else may read them at any time.
    at_any_time = {*equations.entries, *outputs}
    at_set_times: list[Overrun] = []
    for rule in equations.events:
        if rule.kind == "at":
            effect = [new for _, new in rule.changes]
            at_set_times += overruns_at(
                equations, values, effect, rule.times(values, t_start, t_end)
            )
        else:
            at_any_time.update(rule.formulas)
    return list(dict.fromkeys([*overruns_at(equations, values, at_any_time, t), *at_set_times]))


def overruns_at(
    equations: Equations, values: Array, formulas: Collection[Expr], t: Array
) -> Iterator[Overrun]:
    """The overruns of some formulas that are evaluated at the times t."""
    signals = signals_in(equations, formulas)
    lookups = lookups_in(signals)
    evaluate = functools.partial(at_times, equations, t=t, values=values)

    def is_used(group: list[Lookup], outside: Expr) -> Array:
        """At each time, whether what is read outside the table reaches a signal.

        It does not in a branch of np.where that is not taken. Two stand-ins for it tell: the
        signals then come out the same with both.
        """
        readers = list(filter(containing(set(group).__contains__), signals))
        other_tables = dict.fromkeys(lookups - lookups_in(group), S.One)
        results = []
        for stand_in in (S.Infinity, 2):
            # Each lookup has its own multiple, so that the difference of two does not vanish.
            marked = {each: Where(outside, stand_in * k, k) for k, each in enumerate(group, 1)}
            results.append(evaluate([each.xreplace(other_tables | marked) for each in readers]))
        return (results[0] != results[1]).any(axis=0)

    for group in _leaving_together(lookups):
        lookup = group[0]
        column, key = lookup.args[:2]
        for late, outside in zip((False, True), _outside(lookup), strict=True):
            beyond = evaluate([outside])[0] > 0
            if beyond.any():
                beyond &= is_used(group, outside)
            if not beyond.any():
                continue
            rows, times = column.rows, t[beyond].tolist()
            if isinstance(lookup, Interpolated):
                first, last = column.read(values)[[0, -1]].tolist()
                yield Overrun(end_value_held(late, first, last), rows, grave=False)
            elif late:
                yield Overrun(read_past_last_row(rows, times[0]), rows, grave=True)
            elif (evaluate([key]) >= 0).any():  # If never, it counts from the end on purpose.
                yield Overrun(read_before_first_row(rows, times[-1]), rows, grave=True)


def _leaving_together(lookups: Collection[Lookup]) -> list[list[Lookup]]:
    """The lookups by time, in groups that leave their tables at once, as a matrix's entries do."""
    groups = defaultdict(list)
    for lookup in lookups:
        if isinstance(lookup, Indexed | Interpolated) and lookup.args[1].has(TIME):
            groups[type(lookup).__name__, lookup.args[0].rows, _outside(lookup)].append(lookup)
    return [groups[key] for key in sorted(groups, key=str)]


def _outside(lookup: Lookup) -> tuple[Expr, Expr]:
    """The conditions that the key lies before the table, and that it lies after it."""
    column, key = lookup.args[:2]
    if isinstance(lookup, Indexed):
        return Less(key, 0), AtMost(column.rows, key)
    return Less(key, column.row(0)), Less(column.row(column.rows - 1), key)
