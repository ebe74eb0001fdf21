"""The derivatives of a model's formulas in its states, taken symbolically.

`jacobian` gives the matrix. `jacobian_product` multiplies by it without forming it, as a large
model needs. `variational` gives the equations whose solution is the Jacobian of a flow.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.algebra import derivative, differentiating
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME, symbols
from epidrift.models.expressions.walk import Rewrite, containing
from epidrift.models.formulas.equations import Equations

Evaluator = Callable[[float | Array, Array, Array], Array]
"""A function of (t, x, p). x is (…, states), and its leading axes lead in the result too."""
JacobianProduct = Callable[[float | Array, Array, Array, Array], Array]
"""A function of (t, x, p, v). Here the states, and in the result the formulas, come first."""

_MOST_FLOATS = 2**20  # in one evaluation of dense rows


def jacobian(
    equations: Equations,
    formulas: Sequence[Expr],
    states: Sequence[int],
    rewrite: Rewrite = sympy.sympify,
) -> Evaluator:
    """The derivative of each formula in each of some states, as (…, formulas, states).

    `rewrite` is applied to each derivative, for example to take a limit. A formula with a long sum
    has too many derivatives to write down. Its row is a product with the identity matrix.
    """
    formulas = [equations.interior(sympy.sympify(each)) for each in formulas]
    has_sum = containing(lambda part: isinstance(part, Dot))
    column_of = {state: column for column, state in enumerate(states)}
    entries = {
        (row, column_of[state]): rewrite(derivative(formula, equations.x[state]))
        for row, formula in enumerate(formulas)
        if not has_sum(formula)
        for state in sorted(equations.states_in([formula]) & column_of.keys())
    }
    listed = equations.evaluator(list(entries.values()))
    shape = len(formulas), len(states)
    sparse_rows = scattered(lambda t, x, p: listed(t, x.T, p).T, list(entries), shape)

    dense = [row for row, formula in enumerate(formulas) if has_sum(formula)]
    if not dense or not column_of:
        return sparse_rows
    product = jacobian_product(equations, [formulas[row] for row in dense], states, rewrite)
    points_at_once = _MOST_FLOATS // (len(dense) * len(states)) + 1

    def all_rows(t: float | Array, x: Array, p: Array) -> Array:
        """The sparse rows, with the dense ones filled in for some points at a time."""
        matrices = sparse_rows(t, x, p)
        points = x.reshape(-1, x.shape[-1])
        times = np.broadcast_to(np.asarray(t, dtype=float), x.shape[-2::-1]).T.ravel()
        by_point = matrices.reshape(len(points), *shape)  # a view
        identity = np.eye(len(states))[:, None]
        for first in range(0, len(points), points_at_once):
            some = slice(first, first + points_at_once)
            rows = product(times[some, None], points[some].T[..., None], p, identity)
            by_point[some, dense] = rows.swapaxes(0, 1)
        return matrices

    return all_rows


@functools.lru_cache(maxsize=32)
def drift_derivatives(equations: Equations) -> dict[tuple[int, int], Expr]:
    """The entries of the Itô drift's Jacobian that are not zero, by row and column."""
    drift = map(equations.interior, equations.drift_in("ito"))
    entries = (
        ((row, state), derivative(formula, equations.x[state]))
        for row, formula in enumerate(drift)
        for state in sorted(equations.states_in([formula]))
    )
    return {place: entry for place, entry in entries if entry != 0}


def jacobian_product(
    equations: Equations,
    formulas: Sequence[Expr],
    states: Sequence[int],
    rewrite: Rewrite = sympy.sympify,
) -> JacobianProduct:
    """The derivative of each formula along a direction v, which has a row for each of `states`.

    The further axes of x and v are broadcast against each other, and against t.
    """
    direction = symbols("speed", len(states))
    along = _derivative_along(equations, states, direction)
    derivatives = [rewrite(along(formula)) for formula in formulas]
    function = numpy_function([[TIME], equations.x, equations.p, direction], derivatives)

    @np.errstate(all="ignore")
    def evaluate(t: float | Array, x: Array, p: Array, v: Array) -> Array:
        products = np.empty((len(formulas), *np.broadcast_shapes(x.shape[1:], v.shape[1:])))
        found = function([t], x, p, v)
        if isinstance(found, list):  # Its rows may differ in shape, as a constant does.
            for row, value in enumerate(found):
                products[row] = value
        else:
            products[...] = found
        return products

    return evaluate


@functools.lru_cache(maxsize=32)
def variational(equations: Equations, states: tuple[int, ...]) -> Equations:
    """An ODE dx/dt = f with its variational equations dv/dt = (Df) v, in some of its states.

    The states v follow the states x. The ODE must have no noise and no events.
    """
    size = equations.states.size + len(states)
    along = _derivative_along(equations, states, symbols("x", size)[equations.states.size :])
    drift = (*equations.drift, *(along(equations.drift[state]) for state in states))
    return replace(equations, states=Layout("state", ("x",), ((size,),)), drift=drift)


def _derivative_along(
    equations: Equations, states: Sequence[int], direction: Sequence[Expr]
) -> Rewrite:
    return differentiating({equations.x[i]: v for i, v in zip(states, direction, strict=True)})


def scattered(
    entries: Evaluator, places: Sequence[tuple[int, int]], shape: tuple[int, int], trailing: int = 0
) -> Evaluator:
    """The matrix that has a list of entries at their `places`, and zeros elsewhere.

    Each entry may itself be an array, with `trailing` axes.
    """
    rows, columns = np.array(places, dtype=int).reshape(-1, 2).T

    def evaluate(t: float | Array, x: Array, p: Array) -> Array:
        listed = entries(t, x, p)
        entry_shape = listed.shape[listed.ndim - trailing :]
        matrices = np.zeros((*x.shape[:-1], *shape, *entry_shape))
        matrices[..., rows, columns, *[slice(None)] * trailing] = listed
        return matrices

    return evaluate
