"""Tables of derivatives, as functions of (t, x, p). The axes of x come first in their results."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.algebra import derivative, differentiating
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME, symbols
from epidrift.models.expressions.walk import Rewrite, containing
from epidrift.models.formulas.equations import Equations

Evaluator = Callable[[Any, Array, Array], Array]
_MOST_FLOATS = 2**20


def gradients(
    equations: Equations,
    formulas: Sequence[Expr],
    states: Sequence[int],
    rewrite: Rewrite = lambda derivative: derivative,
) -> Evaluator:
    """As (formulas, states).

    A formula with a long sum has too many derivatives to write down. It gets one, along a direction
    that is then set to each state in turn.
    """
    formulas = [equations.interior(sympy.sympify(each)) for each in formulas]
    has_sums, columns = (
        containing(lambda p: isinstance(p, Dot)),
        {i: k for k, i in enumerate(states)},
    )
    wide = [row for row, formula in enumerate(formulas) if has_sums(formula)]
    entries = {
        (row, columns[i]): rewrite(derivative(formula, equations.x[i]))
        for row, formula in enumerate(formulas)
        if not has_sums(formula)
        for i in sorted(equations.states_in([formula]) & columns.keys())
    }
    flat = equations.evaluator(list(entries.values()))
    narrow = spread(lambda t, x, p: flat(t, x.T, p).T, list(entries), (len(formulas), len(states)))
    if not wide or not columns:
        return narrow
    direction = symbols("speed", len(states))
    speeds = dict(zip((equations.x[i] for i in states), direction, strict=True))
    tangents = list(map(rewrite, map(differentiating(speeds), (formulas[row] for row in wide))))
    along = numpy_function([[TIME], equations.x, equations.p, direction], tangents)

    def evaluate(t: Any, x: Array, p: Array) -> Array:
        found, points = narrow(t, x, p), x.reshape(-1, x.shape[-1])
        rows = found.reshape(len(points), len(formulas), len(states))
        times = np.broadcast_to(np.asarray(t, dtype=float), x.shape[-2::-1]).T.ravel()
        size, unit = _MOST_FLOATS // (len(wide) * len(states)) + 1, np.eye(len(states))[:, None]
        for first in range(0, len(points), size):
            part = slice(first, first + size)
            with np.errstate(all="ignore"):
                own = along([times[part, None]], points[part].T[..., None], p, unit)
            for row, values in zip(wide, own, strict=True):
                rows[part, row] = values
        return found

    return evaluate


def spread(
    entries: Evaluator, places: Sequence[tuple[int, int]], shape: tuple[int, int], trailing: int = 0
) -> Evaluator:
    """A list of entries as a table that is zero elsewhere. Each may have `trailing` axes."""
    rows, columns = np.array(places, dtype=int).reshape(-1, 2).T

    def evaluate(t: Any, x: Array, p: Array) -> Array:
        found = entries(t, x, p)
        table = np.zeros((*x.shape[:-1], *shape, *found.shape[found.ndim - trailing :]))
        table[..., rows, columns, *[slice(None)] * trailing] = found
        return table

    return evaluate
