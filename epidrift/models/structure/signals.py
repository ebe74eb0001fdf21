"""Signals: the parts of a model's formulas that depend on time, and on no state.

A seasonal factor and the switch of a lockdown are signals. They can be evaluated before anything
is solved, so `timing` finds their jumps, and `recurrence` their long run.
"""

import functools
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.expressions.functions import (
    Floor,
    Indicator,
    Kink,
    PiecewiseConstant,
    Ramp,
    Where,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.tables import Interpolated, Lookup, per_path_rows
from epidrift.models.expressions.walk import containing
from epidrift.models.formulas.equations import Equations
from epidrift.models.structure.roots import time_derivative


@functools.lru_cache(maxsize=32)
def signals_of(equations: Equations, free: frozenset[int]) -> tuple[Expr, ...]:
    """The signals in the coefficients, and in the rates and conditions of the events."""
    triggers = [rule.trigger for rule in equations.events if rule.kind != "at"]
    return signals_in(equations, {*equations.entries, *triggers}, free)


def signals_in(
    equations: Equations, formulas: Collection[Expr], free: Collection[int] = ()
) -> tuple[Expr, ...]:
    """The largest parts of some formulas that depend on time, and are the same on every path.

    `free` are the positions of parameters that differ by path, so that no signal may hold them.
    """
    has_time = containing(lambda part: part == TIME)
    has_free_parameter = containing({equations.p[place] for place in free}.__contains__)
    found = set()

    def per_path(part: Expr) -> bool:
        return equations.reads_others(part) or has_free_parameter(part)

    @functools.cache
    def search(part: Expr) -> None:
        """Add the signals in a part to those found."""
        if not has_time(part):
            return
        if not per_path(part):
            found.add(part)
            return
        inner = part.args
        if isinstance(part, Interpolated) and not per_path(part.args[1]):
            inner = [part.pieces(*part.args)]  # The heights differ by path, but not the knots.
        elif part.is_Add or part.is_Mul:
            shared = part.func(*(each for each in part.args if not per_path(each)))
            inner = [shared, *filter(per_path, part.args)]
        for each in inner:
            search(each)

    plain = without_literals()
    with_free_rows = per_path_rows(free)
    for formula in filter(has_time, formulas):
        search(with_free_rows(plain(formula)))
    return tuple(sorted(found, key=sympy.default_sort_key))


def at_times(equations: Equations, signals: Collection[Expr], t: Array, values: Array) -> Array:
    """The values of formulas that hold no state, as (signals, times)."""
    return equations.evaluator(list(signals))(t, np.empty((0, len(t))), values)


class Level(NamedTuple):
    """A formula that marks times: where it passes zero, or where it passes any integer."""

    formula: Expr
    every_integer: bool = False


def levels(part: Expr) -> Iterator[Level]:
    """The levels at which the outermost operation of a part jumps, has a kink, or may peak."""
    if isinstance(part, Floor):
        yield Level(part.args[0], every_integer=True)
    elif isinstance(part, sympy.sin | sympy.cos):
        yield Level(2 * part.args[0] / sympy.pi, every_integer=True)  # each quarter of a cycle
    elif isinstance(part, Ramp):
        yield from (Level(part.args[0] - corner) for corner in (0, 1))
    elif isinstance(part, Indicator | Kink) and not isinstance(part, Lookup):
        yield Level(part.args[0] - part.args[1])
    elif part.args and not _is_linear(part) and not isinstance(part, Lookup):
        # A smooth function is steepest or peaks where its argument is 0, as exp(−(t − 100)²) does.
        factors = sympy.Mul.make_args(part.args[0])
        yield from (Level(factor) for factor in factors if factor.is_Add)
    if not (_is_linear(part) or isinstance(part, PiecewiseConstant)):
        yield from (Level(time_derivative(each)) for each in _sums_with_own_peaks(part.args))


def _is_linear(part: Expr) -> bool:
    """Whether it is linear in each argument, and so can make no pulse that is narrower."""
    return isinstance(part, sympy.Add | sympy.Mul | Where)


def _sums_with_own_peaks(parts: Iterable[Expr]) -> Iterator[Expr]:
    """The outermost sums and products that can peak where none of their terms does."""
    for part in filter(_is_linear, parts):
        if isinstance(part, Where) or sum(map(runs_with_time, part.args)) <= 1:
            yield from _sums_with_own_peaks(part.args)
        else:
            yield part


@functools.lru_cache(maxsize=2**14)
def runs_with_time(part: Expr) -> bool:
    """Whether a part changes with t other than through the jumps inside it."""
    return part == TIME or (
        not isinstance(part, PiecewiseConstant) and any(map(runs_with_time, part.args))
    )
