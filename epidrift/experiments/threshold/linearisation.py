"""A model's formulas near the states without infection. They hold for any parameter values."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison, PositivePower
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.products import Balance
from epidrift.models.formulas.rules import Jump
from epidrift.models.formulas.symbols import parameters_in

Evaluator = Callable[[Any, Array, Array], Array]
Matrix = Sequence[Sequence[Expr]]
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
        return [i for i in range(self.equations.states.size) if i not in self.infected]

    def without_infection(self, expression: Expr) -> Expr:
        """The limit as y falls to zero. A kink or a switch there is approached from above."""
        expression = self.equations.interior(sympy.sympify(expression))
        above = dict.fromkeys(self.y, _JUST_ABOVE_ZERO)
        switches = {switch: switch.xreplace(above) for switch in expression.atoms(Comparison)}
        limit = expression.xreplace(switches | dict.fromkeys(self.y, S.Zero))
        return limit.xreplace({S.ComplexInfinity: S.NaN})

    def slopes(self, expression: Expr) -> list[Expr]:
        """The derivative in each infected state, at no infection."""
        expression = self.equations.interior(sympy.sympify(expression))
        present = expression.free_symbols
        return [
            self.without_infection(expression.diff(y)) if y in present else S.Zero for y in self.y
        ]

    @cached_property
    def matrices(self) -> list[Matrix]:
        """A, and then each B_k."""
        fields = [dict(enumerate(self.equations.drift_in("ito"))), *self.equations.noise]
        return [[self.slopes(field.get(i, 0)) for i in self.infected] for field in fields]

    @cached_property
    def background(self) -> list[int]:
        """The uninfected states that bear on A and B, directly or through each other."""
        found: set[int] = set()
        expressions = [entry for matrix in self.matrices for row in matrix for entry in row]
        while fresh := self._states_in(expressions) - found:
            found |= fresh
            expressions = [entry for i in fresh for entry in self.coefficients_of(i)]
        return sorted(found)

    @cached_property
    def feeders(self) -> list[int]:
        """The infected states, and all that bear on them at any size. A counter is none."""
        equations, found = self.equations, set(self.infected)
        size = equations.states.size
        inputs = [self._states_in(equations.entries[state::size]) for state in range(size)]
        while fresh := set().union(*(inputs[state] for state in found)) - found:
            found |= fresh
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
        met = [
            i for i in jump.origins if i not in self.infected and jump.rate.has(self.equations.x[i])
        ]
        carrying = [i for i in jump.origins if i in self.infected]
        return next(iter([*met, *carrying, *jump.origins]), None)

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.equations, self.equations.drift)

    @cached_property
    def balance_without_infection(self) -> Balance:
        return Balance(self.equations, list(map(self.without_infection, self.equations.drift)))

    def coefficients_of(self, state: int) -> list[Expr]:
        """A state's Itô drift and each of its noises, at no infection."""
        noises = [field.get(state, 0) for field in self.equations.noise]
        return list(map(self.without_infection, [self.equations.drift_in("ito")[state], *noises]))

    def _states_in(self, expressions: Iterable[Expr]) -> set[int]:
        present = set().union(*(each.free_symbols for each in expressions))
        return {i for i in self.uninfected if self.equations.x[i] in present}

    def evaluator(self, expressions: Any) -> Evaluator:
        """Nested lists of expressions, as a function of (t, x, p). The axes of x come first."""
        table = np.array(expressions, dtype=object)
        flat = self.equations.evaluator(list(table.flat))

        def evaluate(t: Any, x: Array, p: Array) -> Array:
            return flat(t, x.T, p).T.reshape(*x.shape[:-1], *table.shape)

        return evaluate

    @cached_property
    def matrices_at(self) -> Evaluator:
        return self.evaluator(self.matrices)

    @cached_property
    def drift_at(self) -> Evaluator:
        """The drift as it was declared, which is the model without its noise."""
        return self.evaluator(self.equations.drift)

    @cached_property
    def noise_at(self) -> Evaluator:
        """(sources, states)."""
        return self.evaluator(np.reshape(self.noise, (-1, self.equations.states.size)))

    @cached_property
    def jacobian_at(self) -> Evaluator:
        return self.evaluator(self._jacobian(self.equations.drift))

    @cached_property
    def slopes_at(self) -> Evaluator:
        """A without the noise's correction, which is the matrix F − V."""
        return self.evaluator([self.slopes(self.equations.drift[i]) for i in self.infected])

    def speed_at(self, states: Sequence[int], t: Array, x: Array, p: Array) -> Array:
        """About the fastest rate among some states without infection, whatever their units."""
        loops = _loops(self, tuple(states))(t, np.broadcast_to(x, (len(t), x.shape[-1])), p)
        return np.nan_to_num(loops, posinf=0).max(axis=-1, initial=0.0)

    @cached_property
    def noise_jacobians_at(self) -> Evaluator:
        """(sources, states, states)."""
        size = self.equations.states.size
        return self.evaluator(np.reshape(list(map(self._jacobian, self.noise)), (-1, size, size)))

    @cached_property
    def noise(self) -> Matrix:
        states = range(self.equations.states.size)
        return [[field.get(i, S.Zero) for i in states] for field in self.equations.noise]

    def _jacobian(self, entries: Sequence[Expr]) -> Matrix:
        return [
            [entry.diff(x) if entry.has(x) else S.Zero for x in self.equations.x]
            for entry in entries
        ]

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

    def kept(field: Sequence[Expr]) -> tuple[Expr, ...]:
        entries = [entry if i in states else S.Zero for i, entry in enumerate(field)]
        entries = entries if infection else list(map(linear.without_infection, entries))
        return tuple(entry.replace(off, lambda _: S.Zero) if zeros else entry for entry in entries)

    equations = linear.equations
    return replace(
        equations, drift=kept(equations.drift), columns=tuple(map(kept, equations.columns))
    )


@functools.lru_cache(maxsize=64)
def _loops(linear: Linearisation, states: tuple[int, ...]) -> Evaluator:
    """Σ_j √|J_ij J_ji| for each state i."""
    x, drift = linear.equations.x, linear.equations.drift
    inputs = {i: drift[i].free_symbols for i in states}
    sums = []
    for i in states:
        mutual = (j for j in states if x[j] in inputs[i] and x[i] in inputs[j])
        loops = (
            linear.without_infection(drift[i].diff(x[j]) * drift[j].diff(x[i])) for j in mutual
        )
        sums.append(
            sympy.Add(*(PositivePower(loop**2, S.One / 4) for loop in loops if loop != S.NaN))
        )
    return linear.evaluator(sums)


@functools.lru_cache(maxsize=32)
def linearise(equations: Equations, infected: tuple[int, ...]) -> Linearisation:
    return Linearisation(equations, infected)
