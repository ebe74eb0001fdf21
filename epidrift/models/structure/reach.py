"""Where a run reads a table beyond its rows, or ends before an event is due."""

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
from epidrift.models.structure.timing import signals_in, timing

_SAMPLES = 1024


class Overrun(NamedTuple):
    """`grave` ones make the result wrong, and the others only hold a value."""

    sentence: str
    rows: int
    grave: bool


def overruns(
    equations: Equations, values: Array, outputs: Sequence[Expr], t_start: float, t_end: float
) -> list[Overrun]:
    """Of tables that go by time alone. A branch of np.where that is not taken reads none."""
    if not (equations.lookups or lookups_in(outputs)):
        return []
    aside = 100 * SAME_TIME * max(abs(t_start), abs(t_end))
    jumps = timing(equations, values, t_end, t_start=t_start).jumps
    jumps = jumps[:: len(jumps) // _SAMPLES + 1]
    t = np.union1d(np.linspace(t_start + aside, t_end - aside, _SAMPLES), jumps + aside)
    untimed = (each for rule in equations.events if rule.kind != "at" for each in rule.formulas)
    readings: list[tuple[Collection[Expr], Array]] = [({*equations.entries, *untimed, *outputs}, t)]
    readings += [
        ([new for _, new in rule.changes], rule.times(values, t_start, t_end))
        for rule in equations.events
        if rule.kind == "at"
    ]
    found = (each for reading in readings for each in _read(equations, values, *reading))
    return list(dict.fromkeys(found))


def _read(
    equations: Equations, values: Array, formulas: Collection[Expr], t: Array
) -> Iterator[Overrun]:
    def at_times(parts: Sequence[Expr]) -> Array:
        return equations.evaluator(parts)(t, np.empty((0, len(t))), values)

    signals, alike = signals_in(equations, formulas), defaultdict(list)
    lookups = lookups_in(signals)
    for each in lookups:
        if isinstance(each, Indexed | Interpolated) and each.args[1].has(TIME):
            alike[type(each).__name__, each.args[0].rows, _outside(each)].append(each)
    # The entries of a table of matrices all leave it at once, so they are tried together.
    for (*_, sides), group in sorted(alike.items(), key=lambda item: str(item[0])):
        column, key = group[0].args[:2]
        for late, outside in enumerate(sides):
            if not (beyond := at_times([outside])[0] > 0).any():
                continue
            others = dict.fromkeys(lookups - lookups_in(group), S.One)
            own = list(filter(containing(set(group).__contains__), signals))
            marks = (
                others | {each: Where(outside, mark * k, k) for k, each in enumerate(group, 1)}
                for mark in (S.Infinity, 2)
            )
            struck, plain = (at_times([signal.xreplace(mark) for signal in own]) for mark in marks)
            beyond &= (struck != plain).any(axis=0)
            # An index that is always below zero counts from the end on purpose.
            if beyond.any() and (
                late or isinstance(group[0], Interpolated) or (at_times([key]) >= 0).any()
            ):
                yield _overrun(group[0], bool(late), column.read(values), t[beyond])


def _outside(lookup: Lookup) -> tuple[Expr, Expr]:
    """Whether the key lies before the table, and after it."""
    column, key = lookup.args[:2]
    if isinstance(lookup, Indexed):
        return Less(key, 0), AtMost(column.rows, key)
    return Less(key, column.row(0)), Less(column.row(column.rows - 1), key)


def _overrun(lookup: Lookup, late: bool, column: Array, t: Array) -> Overrun:
    if isinstance(lookup, Interpolated):
        where = "runs past the end" if late else "begins before the start"
        sentence = (
            f"The run {where} of a table whose times go from {column[0]:.10g} to "
            f"{column[-1]:.10g}. np.interp holds its {'last' if late else 'first'} value there."
        )
    elif late:
        sentence = (
            f"The run goes past the end of a table of {len(column):,} rows, by t = {t[0]:.6g}, and "
            "what reads it there is lost. Lengthen the table, or hold its last row with "
            f"np.minimum(index, {len(column) - 1})."
        )
    else:
        sentence = (
            f"A table of {len(column):,} rows is read before its first row, until about "
            f"t = {t[-1]:.6g}, and NumPy then counts from its end. Use np.maximum(index, 0)."
        )
    return Overrun(sentence, len(column), isinstance(lookup, Indexed))


def idle_events(equations: Equations, values: Array, t_start: float, t_end: float) -> Iterator[str]:
    for rule in equations.events:
        if rule.kind == "at" and not rule.times(values, t_start, t_end).size:
            yield f"{rule.name} is not due between t = {t_start:.10g} and {t_end:.10g}."
