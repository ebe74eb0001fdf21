"""A model's formulas near the states without infection. They hold for any parameter values.

Three sets of states recur in the threshold:

- the *infected*, y, which the user names;
- the *feeders*: those, and all that bear on them at any size of the infection;
- the *background*: the uninfected states that still bear on them while the infection is small.

In an SIR model with a fixed N they are I; S and I; and S. A counter is in none of them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.experiments.dynamics.arrays import replaced
from epidrift.models.expressions.algebra import derivative, differentiating
from epidrift.models.expressions.functions import Indicator, Less, Where
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import parameters_in, symbol
from epidrift.models.expressions.walk import (
    Rewrite,
    containing,
    rewriting,
    subexpressions,
    substitution,
)
from epidrift.models.formulas.equations import Equations, Field, sparse
from epidrift.models.formulas.rules import Jump
from epidrift.models.structure.graph import Graph, dependencies
from epidrift.models.structure.jacobians import Evaluator, jacobian, scattered
from epidrift.models.structure.totals import Balance

LARGE = 150
"""With more states, a dense matrix at each of many times or guesses costs too much."""
_JUST_ABOVE_ZERO = sympy.Rational(1, 10**100)
"""Stands for y in a comparison, so that `I > 0` holds in the limit and `I > 1e-9` does not."""
_DECADES = 60
"""A power of y is measured between y = 1e-60 and 1e-120, where y² is still a float."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """While the infected states y are small, dy = A y dt + Σ_k B_k y dW_k in Itô's calculus.

    A "slope" is a derivative in an infected state at y = 0, and so a part of A or of some B_k.
    Names that end in `_at` are functions of (t, x, p). There x is (…, states), and its leading
    axes come first in the result. Make it with `linearise`, which shares what has been derived.
    """

    equations: Equations
    infected: tuple[int, ...]

    # The states

    @cached_property
    def y(self) -> list[Expr]:
        """The symbols of the infected states."""
        return [self.equations.x[i] for i in self.infected]

    @cached_property
    def uninfected(self) -> list[int]:
        return sorted(set(range(self.equations.states.size)).difference(self.infected))

    @cached_property
    def feeders(self) -> list[int]:
        """The infected states, and all that bear on them at any size of the infection."""
        return dependencies(self.equations, events=False).upstream(self.infected)

    @cached_property
    def background(self) -> list[int]:
        """The uninfected states that bear on A and B, directly or through each other."""
        others = set(self.feeders).difference(self.infected)
        formulas = [entry for field in self.tangent_fields for entry in field.items()]
        for field in self._ito_fields:
            formulas += [(i, self.without_infection(field[i])) for i in field if i in others]
        graph = Graph.of_formulas(self.equations.x, formulas)
        return sorted(others.intersection(graph.upstream(self.infected)))

    def origin_of(self, jump: Jump) -> int | None:
        """The state that a transition takes an individual from, or None for a birth.

        Of several, it is an uninfected one that the rate reads, or else an infected one.
        """
        read = self.equations.states_in([jump.rate])
        susceptible = [i for i in jump.origins if i not in self.infected and i in read]
        infected = [i for i in jump.origins if i in self.infected]
        return next(iter([*susceptible, *infected, *jump.origins]), None)

    @property
    def is_large(self) -> bool:
        return self.equations.states.size > LARGE

    @property
    def scheme(self) -> str:
        """The most accurate scheme that is worth its cost for these equations."""
        return "splitting" if self.equations.has_few_pairs and not self.is_large else "rk4_euler"

    # Any formula, near y = 0

    def without_infection(self, formula: Expr) -> Expr:
        """The limit as y falls to zero. A kink or a switch there is approached from above.

        A group that is empty without the infection stays so.
        """
        return self._limit(self.equations.interior(sympy.sympify(formula)))

    def leading(self, formula: Expr) -> Expr:
        """The part of a formula that is linear in y."""
        return self._along_y(self._tangent(formula))

    def slope(self, formula: Expr, state: int) -> Expr:
        """The slope of a formula in one infected state."""
        return derivative(self._tangent(formula), symbol("speed", state))

    def total_slope(self, formula: Expr) -> Expr:
        """The sum of a formula's slopes in all infected states."""
        return self._along_ones(self._tangent(formula))

    def slopes(self, formula: Expr) -> dict[int, Expr] | None:
        """The slopes that are not zero, by infected state. None if a long sum gives it many."""
        formula = self.equations.interior(sympy.sympify(formula))
        if not self.has_sums(formula):
            read = sorted(self.equations.states_in([formula]).intersection(self.infected))
            slopes = {
                i: self.without_infection(derivative(formula, self.equations.x[i])) for i in read
            }
            return {i: slope for i, slope in slopes.items() if slope != 0}
        tangent = self._tangent(formula)
        parts = subexpressions([tangent], Dot)
        summed = (part.args[1].free_symbols for part in parts if isinstance(part, Dot))
        if not all(symbols.isdisjoint(self._direction) for symbols in summed):
            return None
        return {i: derivative(tangent, v) for v, i in self._direction.items() if v in parts}

    @cached_property
    def has_sums(self) -> Callable[[Expr], bool]:
        """A test of whether a formula holds a long sum."""
        return containing(lambda part: isinstance(part, Dot))

    # Each rewrite is kept, since it remembers the parts that it has done.

    @cached_property
    def _limit(self) -> Rewrite:
        zeros = dict.fromkeys(self.y, S.Zero)
        from_above = substitution(dict.fromkeys(self.y, _JUST_ABOVE_ZERO))
        emptied = rewriting(
            lambda p: (
                from_above(p)
                if isinstance(p, Indicator) and not self._tests_a_group(p)
                else zeros.get(p)
            )
        )
        undefined_as_nan = substitution({S.ComplexInfinity: S.NaN})
        return lambda formula: undefined_as_nan(emptied(formula))

    def _tests_a_group(self, part: Expr) -> bool:
        """Whether it asks if a group has anyone in it, as S + I + R > 0 does and I / N > 0 not."""
        if not (isinstance(part, Indicator) and 0 in part.args):
            return False
        x, states_in = self.equations.x, self.equations.states_in
        zeros = {x[i]: S.Zero for i in states_in([part]).intersection(self.infected)}
        return bool(zeros and states_in([part.xreplace(zeros)]))

    @cached_property
    def _direction(self) -> dict[Expr, int]:
        """The symbols of a direction v among the infected states, each with its state."""
        return {symbol("speed", i): i for i in self.infected}

    @cached_property
    def _tangent(self) -> Rewrite:
        """From a formula to its derivative along v at y = 0, in which a long sum stays one sum."""
        along = differentiating(dict(zip(self.y, self._direction, strict=True)))
        return lambda f: self.without_infection(along(self.equations.interior(sympy.sympify(f))))

    @cached_property
    def _along_y(self) -> Rewrite:
        return substitution(dict(zip(self._direction, self.y, strict=True)))

    @cached_property
    def _along_ones(self) -> Rewrite:
        return substitution(dict.fromkeys(self._direction, S.One))

    # The model's own formulas

    @cached_property
    def invaded(self) -> "Linearisation":
        """The whole model as a tiny infection meets it, which fills no group that is empty."""
        if not any(map(self._tests_a_group, subexpressions(self.equations.drift))):
            return self
        # Nor do the few whom it leaves recovered.
        present = {x: Where(Less(_JUST_ABOVE_ZERO**2, x**2), x, 0) for x in self.equations.x}
        counted = substitution(present | dict.fromkeys(self.y, S.Zero))
        held = rewriting(lambda part: counted(part) if self._tests_a_group(part) else None)
        return linearise(self.equations.rewritten(held), self.infected)

    @cached_property
    def _ito_fields(self) -> list[Field]:
        """The Itô drift, and then the field of each independent noise."""
        return [dict(enumerate(self.equations.drift_in("ito"))), *self.equations.noise]

    @cached_property
    def fields(self) -> list[Field]:
        """The Itô drift, and then each independent noise, of the infected states alone."""
        infected = set(self.infected)
        return [{i: field[i] for i in field if i in infected} for field in self._ito_fields]

    @cached_property
    def tangent_fields(self) -> list[Field]:
        """A y, and then each B_k y."""
        return [{i: self.leading(entry) for i, entry in field.items()} for field in self.fields]

    @property
    def background_fields(self) -> list[Field]:
        """The Itô drift, and then each independent noise, of the background without infection."""
        states, limit = set(self.background), self.without_infection
        return [{i: limit(field[i]) for i in field if i in states} for field in self._ito_fields]

    def restricted(self, states: Sequence[int], values: Array, infection: bool = True) -> Equations:
        """The equations of some states, while the others stand still, with or without infection.

        A product with a parameter that is 0 is left out, so that a season which is switched off
        is not taken for forcing.
        """
        zeros = frozenset(p for p, place in self._parameters.items() if not values[place])
        return _restricted(self, frozenset(states), zeros, infection)

    @cached_property
    def _parameters(self) -> dict[Expr, int]:
        return parameters_in(set(self.equations.entries))

    @cached_property
    def balance(self) -> Balance:
        """The drift, for finding its conserved totals."""
        return Balance(self.equations, self.equations.drift)

    @cached_property
    def balance_without_infection(self) -> Balance:
        return Balance(self.equations, list(map(self.without_infection, self.equations.drift)))

    # Numbers

    def evaluator(self, formulas: Any) -> Evaluator:
        """A function of (t, x, p) that gives nested lists of formulas as an array."""
        table = np.array(formulas, dtype=object)
        flat = self.equations.evaluator(list(table.flat))

        def evaluate(t: Any, x: Array, p: Array) -> Array:
            return flat(t, x.T, p).T.reshape(*x.shape[:-1], *table.shape)

        return evaluate

    def slopes_of(self, formulas: Sequence[Expr]) -> Evaluator:
        """A function that gives the slopes of some formulas, as (…, formulas, infected)."""
        return jacobian(self.equations, formulas, self.infected, self.without_infection)

    @cached_property
    def matrices_at(self) -> Evaluator:
        """A, and then each B_k, as (…, 1 + sources, infected, infected)."""
        rows = {state: row for row, state in enumerate(self.infected)}
        places = [(k, rows[state]) for k, field in enumerate(self.fields) for state in field]
        slopes = self.slopes_of([entry for field in self.fields for entry in field.values()])
        return scattered(slopes, places, (len(self.fields), len(rows)), trailing=1)

    @cached_property
    def slopes_at(self) -> Evaluator:
        """The matrix F − V, as (…, infected, infected). It is A without the noise's correction."""
        return self.slopes_of([self.equations.drift[i] for i in self.infected])

    @cached_property
    def drift_at(self) -> Evaluator:
        """The drift as it was declared, which is the ODE, as (…, states)."""
        return self.evaluator(self.equations.drift)

    @cached_property
    def jacobian_at(self) -> Evaluator:
        """The Jacobian of that drift, as (…, states, states)."""
        return jacobian(self.equations, self.equations.drift, range(self.equations.states.size))

    @cached_property
    def noise_at(self) -> Evaluator:
        """The coefficients of the independent noises, as (…, sources, states)."""
        noise = self.equations.noise
        places = [(k, state) for k, field in enumerate(noise) for state in field]
        entries = self.evaluator([noise[k][state] for k, state in places])
        return scattered(entries, places, (len(noise), self.equations.states.size))

    def volatility_at(self, states: Sequence[int], t: Array, x: Array, p: Array) -> Array:
        """Σ_k (∂g_k,i / ∂x_j)² over the noises g_k, as (…, some states i, background j)."""
        rows, evaluate = _noise_gradients(self, tuple(states))
        return np.equal.outer(states, rows).astype(float) @ np.nan_to_num(evaluate(t, x, p) ** 2)

    @np.errstate(all="ignore")
    def vanishing_order(self, coefficient: Evaluator, t: Array, x: Array, p: Array) -> float:
        """The least power of y with which an infected state's coefficient vanishes near x.

        It is 1 for σ y, and 1/2 for the demographic noise √(β y).
        """

        def size_at(y: float) -> float:
            near = replaced(x, self.infected, y)
            return np.abs(coefficient(t, near, p)[..., self.infected]).max(initial=0.0)

        larger, smaller = size_at(10.0**-_DECADES), size_at(10.0 ** (-2 * _DECADES))
        return round(float(np.log10(larger / smaller)) / _DECADES, 3) if smaller else math.inf


@functools.lru_cache(maxsize=32)
def linearise(equations: Equations, infected: tuple[int, ...]) -> Linearisation:
    """The one linearisation of these equations, which all values of the parameters share."""
    return Linearisation(equations, infected)


@functools.lru_cache(maxsize=64)
def _restricted(
    linear: Linearisation, states: frozenset[int], zeros: frozenset[Expr], infection: bool
) -> Equations:
    """`Linearisation.restricted`, cached by the parameters that are 0 and not by all values."""
    without_zeros = rewriting(
        lambda part: S.Zero if part.is_Mul and not zeros.isdisjoint(part.args) else None
    )

    def kept(state: int, entry: Expr) -> Expr:
        if state not in states:
            return S.Zero
        return without_zeros(entry if infection else linear.without_infection(entry))

    equations = linear.equations
    return replace(
        equations,
        drift=tuple(kept(i, f) for i, f in enumerate(equations.drift)),
        columns=tuple(sparse((i, kept(i, g)) for i, g in column) for column in equations.columns),
    )


@functools.lru_cache(maxsize=64)
def _noise_gradients(linear: Linearisation, states: tuple[int, ...]) -> tuple[list[int], Evaluator]:
    """For each noise coefficient of some states: its state, and its gradient in the background."""
    entries = [(i, g) for field in linear.equations.noise for i, g in field.items() if i in states]
    evaluate = jacobian(linear.equations, [g for _, g in entries], linear.background)
    return [i for i, _ in entries], evaluate
