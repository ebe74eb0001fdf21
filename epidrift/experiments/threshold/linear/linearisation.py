"""A model's formulas near the states without infection. They hold for any parameter values."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.algebra import derivative, differentiating
from epidrift.models.expressions.functions import Comparison
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import parameters_in, symbol
from epidrift.models.expressions.walk import Rewrite, containing, parts_of, rewriting, substitution
from epidrift.models.formulas.equations import Equations, Field, sparse
from epidrift.models.formulas.rules import Jump
from epidrift.models.structure.jacobians import Evaluator, gradients, spread
from epidrift.models.structure.products import Balance

LARGE = 150  # states
_MOST_FLOATS = 2**22
_JUST_ABOVE_ZERO = sympy.Rational(1, 10**100)


@dataclass(frozen=True, eq=False)
class Linearisation:
    """While the infected states y are small, dy = A y dt + Σ_k B_k y dW_k in Itô's calculus."""

    equations: Equations
    infected: tuple[int, ...]

    @cached_property
    def y(self) -> list[Expr]:
        return [self.equations.x[i] for i in self.infected]

    @cached_property
    def uninfected(self) -> list[int]:
        return sorted(set(range(self.equations.states.size)).difference(self.infected))

    @property
    def is_large(self) -> bool:
        """Too large for what takes a dense matrix at each of many times or guesses."""
        return self.equations.states.size > LARGE

    @property
    def scheme(self) -> str:
        """The most accurate that is worth its cost."""
        return "splitting" if self.equations.has_few_pairs and not self.is_large else "rk4_euler"

    @cached_property
    def has_sums(self) -> Callable[[Expr], bool]:
        return containing(lambda part: isinstance(part, Dot))

    def without_infection(self, expression: Expr) -> Expr:
        """The limit as y falls to zero. A kink or a switch there is approached from above."""
        emptied, defined = self._limits
        return defined(emptied(self.equations.interior(sympy.sympify(expression))))

    @cached_property
    def _limits(self) -> tuple[Rewrite, Rewrite]:
        zeros = dict.fromkeys(self.y, S.Zero)
        above = substitution(dict.fromkeys(self.y, _JUST_ABOVE_ZERO))
        emptied = rewriting(lambda p: above(p) if isinstance(p, Comparison) else zeros.get(p))
        return emptied, substitution({S.ComplexInfinity: S.NaN})

    def slopes(self, expression: Expr) -> dict[int, Expr] | None:
        """By infected state, the derivatives at no infection that are not zero.

        None if a long sum spreads them over many states.
        """
        expression = self.equations.interior(sympy.sympify(expression))
        if self.has_sums(expression):
            parts = parts_of([tangent := self._tangent(expression)], Dot)
            sums = (part.args[1].free_symbols for part in parts if isinstance(part, Dot))
            if any(not each.isdisjoint(self._speeds) for each in sums):
                return None
            moving = parts.keys() & self._speeds.keys()
            return dict(sorted((self._speeds[v], derivative(tangent, v)) for v in moving))
        present = sorted(self.equations.states_in([expression]).intersection(self.infected))
        found = {
            i: self.without_infection(derivative(expression, self.equations.x[i])) for i in present
        }
        return {i: slope for i, slope in found.items() if slope != 0}

    def leading(self, formula: Expr) -> Expr:
        """The part that is linear in y."""
        return self._placings[0](self._tangent(formula))

    def slope(self, formula: Expr, state: int) -> Expr:
        return derivative(self._tangent(formula), symbol("speed", state))

    def total_slope(self, formula: Expr) -> Expr:
        """The sum of its slopes in all infected states."""
        return self._placings[1](self._tangent(formula))

    @cached_property
    def _speeds(self) -> dict[Expr, int]:
        return {symbol("speed", i): i for i in self.infected}

    @cached_property
    def _placings(self) -> list[Rewrite]:
        rules = dict(zip(self._speeds, self.y, strict=True)), dict.fromkeys(self._speeds, S.One)
        return list(map(substitution, rules))

    @cached_property
    def _tangent(self) -> Rewrite:
        along = differentiating(dict(zip(self.y, self._speeds, strict=True)))
        return lambda f: self.without_infection(along(self.equations.interior(sympy.sympify(f))))

    @cached_property
    def fields(self) -> list[Field]:
        """Among the infected states: the Itô drift, and then each independent noise."""
        whole = [dict(enumerate(self.equations.drift_in("ito"))), *self.equations.noise]
        infected = set(self.infected)
        return [{i: entry for i, entry in field.items() if i in infected} for field in whole]

    @cached_property
    def products(self) -> list[Field]:
        """A y, and then each B_k y."""
        return [{i: self.leading(entry) for i, entry in field.items()} for field in self.fields]

    @cached_property
    def background(self) -> list[int]:
        """The uninfected states that bear on A and B, directly or through each other."""
        found: set[int] = set()
        expressions = [entry for field in self.products for entry in field.values()]
        while fresh := self.equations.states_in(expressions) - found - set(self.infected):
            found |= fresh
            expressions = [entry for i in fresh for entry in self.coefficients_of(i).values()]
        return sorted(found)

    @cached_property
    def feeders(self) -> list[int]:
        """The infected states, and all that bear on them at any size. A counter is none."""
        equations, found, fresh = self.equations, set[int](), set(self.infected)
        while fresh:
            found |= fresh
            inputs = (entry for state in fresh for entry in equations.coefficients_of(state))
            fresh = equations.states_in(inputs) - found
        return sorted(found)

    def restricted(self, states: Sequence[int], values: Array, infection: bool = True) -> Equations:
        """With the other states standing still, and without the products that a 0 switches off."""
        zeros = frozenset(p for p, place in self._parameters.items() if not values[place])
        return _restricted(self, tuple(states), zeros, infection)

    @cached_property
    def _parameters(self) -> dict[Expr, int]:
        return parameters_in(set(self.equations.entries))

    def origin_of(self, jump: Jump) -> int | None:
        """Whom it moves. Of several, one whom the infection meets, or else one who carries it."""
        present = self.equations.states_in([jump.rate])
        met = [i for i in jump.origins if i not in self.infected and i in present]
        carrying = [i for i in jump.origins if i in self.infected]
        return next(iter([*met, *carrying, *jump.origins]), None)

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.equations, self.equations.drift)

    @cached_property
    def balance_without_infection(self) -> Balance:
        return Balance(self.equations, list(map(self.without_infection, self.equations.drift)))

    def coefficients_of(self, state: int) -> dict[int, Expr]:
        """At no infection: a state's Itô drift, under 0, and then each of its noises."""
        noises = enumerate(self.equations.noise, 1)
        own = {0: self._ito_drift[state]} | {k: g[state] for k, g in noises if state in g}
        return {k: self.without_infection(entry) for k, entry in own.items()}

    @cached_property
    def _ito_drift(self) -> tuple[Expr, ...]:
        return self.equations.drift_in("ito")

    def evaluator(self, expressions: Any) -> Evaluator:
        """Nested lists of expressions, as a function of (t, x, p). The axes of x come first."""
        table = np.array(expressions, dtype=object)
        flat = self.equations.evaluator(list(table.flat))

        def evaluate(t: Any, x: Array, p: Array) -> Array:
            return flat(t, x.T, p).T.reshape(*x.shape[:-1], *table.shape)

        return evaluate

    def slopes_of(self, formulas: Sequence[Expr]) -> Evaluator:
        """At no infection, as (formulas, infected states)."""
        return gradients(self.equations, formulas, self.infected, self.without_infection)

    @cached_property
    def matrices_at(self) -> Evaluator:
        """A, and then each B_k."""
        rows = {state: row for row, state in enumerate(self.infected)}
        places = [(k, rows[state]) for k, field in enumerate(self.fields) for state in field]
        slopes = self.slopes_of([entry for field in self.fields for entry in field.values()])
        return spread(slopes, places, (len(self.fields), len(rows)), trailing=1)

    @cached_property
    def drift_at(self) -> Evaluator:
        """The drift as it was declared, which is the model without its noise."""
        return self.evaluator(self.equations.drift)

    @cached_property
    def noise_at(self) -> Evaluator:
        """(sources, states)."""
        noise, equations = self.equations.noise, self.equations
        places = [(k, state) for k, field in enumerate(noise) for state in field]
        entries = self.evaluator([noise[k][state] for k, state in places])
        return spread(entries, places, (equations.sources.size, equations.states.size))

    @cached_property
    def jacobian_at(self) -> Evaluator:
        return gradients(self.equations, self.equations.drift, range(self.equations.states.size))

    @cached_property
    def slopes_at(self) -> Evaluator:
        """A without the noise's correction, which is the matrix F − V."""
        return self.slopes_of([self.equations.drift[i] for i in self.infected])

    def speed_at(self, states: Sequence[int], t: Array, x: Array, p: Array) -> Array:
        """About the fastest rate among some states without infection, whatever their units."""
        loops = _loops(self, tuple(states))(t, np.broadcast_to(x, (len(t), x.shape[-1])), p)
        return np.nan_to_num(loops, posinf=0).max(axis=-1, initial=0.0)

    def volatility_at(self, states: Sequence[int], t: Array, x: Array, p: Array) -> Array:
        """Σ_k (∂g_k,i / ∂x_j)² for some states i and each j of the background."""
        rows, evaluate = _noise_gradients(self, tuple(states))
        owners = np.equal.outer(states, rows).astype(float)
        return owners @ np.nan_to_num(evaluate(t, x, p) ** 2)

    def vanishing_order(self, coefficient: Evaluator, t: Array, x: Array, p: Array) -> float:
        """The least power of y with which an infected state's coefficient vanishes near x."""
        sizes = []
        for exponent in (-60, -120):
            near = x.copy()
            near[:, self.infected] = 10.0**exponent
            sizes.append(np.abs(coefficient(t, near, p)[..., self.infected]).max(initial=0.0))
        if not sizes[1]:
            return math.inf
        with np.errstate(all="ignore"):
            return round(float(np.log10(sizes[0] / sizes[1])) / 60, 3)


@functools.lru_cache(maxsize=64)
def _restricted(
    linear: Linearisation, states: tuple[int, ...], zeros: frozenset[Expr], infection: bool
) -> Equations:
    def off(part: Expr) -> bool:
        return part.is_Mul and not zeros.isdisjoint(part.args)

    moving, switched = set(states), rewriting(lambda part: S.Zero if off(part) else None)

    def kept(state: int, entry: Expr) -> Expr:
        if state not in moving:
            return S.Zero
        return switched(entry if infection else linear.without_infection(entry))

    equations = linear.equations
    return replace(
        equations,
        drift=tuple(kept(*each) for each in enumerate(equations.drift)),
        columns=tuple(sparse((i, kept(i, g)) for i, g in column) for column in equations.columns),
    )


@functools.lru_cache(maxsize=64)
def _noise_gradients(linear: Linearisation, states: tuple[int, ...]) -> tuple[list[int], Evaluator]:
    entries = [
        each for field in linear.equations.noise for each in field.items() if each[0] in states
    ]
    formulas = [entry for _, entry in entries]
    return [i for i, _ in entries], gradients(linear.equations, formulas, linear.background)


@functools.lru_cache(maxsize=64)
def _loops(linear: Linearisation, states: tuple[int, ...]) -> Evaluator:
    """Σ_j √|J_ij J_ji| for each state i."""
    drift = [linear.equations.drift[i] for i in states]
    jacobian = gradients(linear.equations, drift, states, linear.without_infection)

    def evaluate(t: Any, x: Array, p: Array) -> Array:
        sums = []
        for first in range(0, len(x), size := _MOST_FLOATS // (len(states) ** 2 or 1) + 1):
            J = jacobian(t[first : first + size], x[first : first + size], p)
            with np.errstate(all="ignore"):
                sums.append(np.nansum(np.sqrt(np.abs(J * J.swapaxes(1, 2))), axis=2))
        return np.concatenate(sums)

    return evaluate


@functools.lru_cache(maxsize=32)
def linearise(equations: Equations, infected: tuple[int, ...]) -> Linearisation:
    return Linearisation(equations, infected)
