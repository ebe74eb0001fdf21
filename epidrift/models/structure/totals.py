"""Conserved totals: weighted sums of the states that never change.

Weights c are conserved if c · v = 0 for every field v that moves the states. With each field
multiplied out, that is one linear condition for each distinct term, so the totals are a null space.
Four questions are asked of it, and each needs an arithmetic of its own:

- `conserved_totals`: for all values and starts. It is exact, so that the weights can be printed.
- `Balance`: of the drift, at given values. A model with a death rate has a total where that is 0.
  It is in floating point, where rates that are equal but for rounding still cancel.
- `total_is_invariant`: from one start, as when births balance deaths. That is no null space of the
  terms, since they cancel only on the plane where the total has its initial value.
- `keeps_total`: likewise for some of the states and the drift alone, on the plane where it is 1.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import sympy
from sympy import Expr, S

from epidrift.models.expressions.algebra import (
    derivative,
    differentiating,
    is_zero,
    vanishing_combinations,
)
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import terms_in, writing_out
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations, SparseField, sparse
from epidrift.models.structure.products import products
from epidrift.models.structure.signals import at_times

_MOST_STATES = 2500
"""Exact elimination takes too long on more."""
_MOST_TERMS = 320
"""Long sums are written out only while they have so many terms in all."""
_ROUNDING = 1e-12
"""Rates cancel if their sum is below this share of their sizes."""
_RANK_TOLERANCE = 1e-11
"""A singular value below this share of the largest is taken for a zero that rounding has moved."""


def totals_are_known(equations: Equations) -> bool:
    """Whether `conserved_totals` finds all, and not only those that are plain to see."""
    return equations.states.size <= _MOST_STATES and terms_in(equations.formulas) <= _MOST_TERMS


@functools.lru_cache(maxsize=32)
def conserved_totals(equations: Equations) -> list[Expr]:
    """A basis of the sums that no drift, noise or event changes, whatever the values."""
    if equations.states.size > _MOST_STATES:
        return []
    if totals_are_known(equations):
        equations = equations.rewritten(writing_out())
    fields = [enumerate(equations.drift), *_noise_and_events(equations)]
    basis = vanishing_combinations(fields, equations.states.size)
    return [sympy.Add(*(c * equations.x[i] for i, c in weights.items())) for weights in basis]


def total_is_invariant(
    equations: Equations, start: Array, values: Array, states: Collection[int] | None = None
) -> bool:
    """Whether the sum N of some states, by default all, keeps its initial value.

    It does when births balance deaths. Such a sum is not conserved from every start. It is kept
    from this one if no noise or event changes it, and dN/dt is a function of N alone that is zero
    at the start.
    """
    if not totals_are_known(equations):
        return False
    members = range(equations.states.size) if states is None else states
    fields = map(dict, _noise_and_events(equations))
    if not all(is_zero(sympy.Add(*(field.get(i, 0) for i in members))) for field in fields):
        return False
    drift = [equations.drift[i] for i in members]
    change = writing_out()(sympy.Add(*drift))
    first, *others = (equations.x[i] for i in members)
    at_constant_sum = (differentiating({x: S.One, first: -S.One})(change) for x in others)
    outside = equations.states_in([change]).difference(members)
    in_the_rest = (derivative(change, equations.x[i]) for i in outside)
    if change.has(TIME) or not all(map(is_zero, itertools.chain(at_constant_sum, in_the_rest))):
        return False
    rates = equations.evaluator(drift)(0.0, start, values)
    return bool(abs(rates.sum()) <= _ROUNDING * np.abs(rates).sum())


@functools.lru_cache(maxsize=32)
def keeps_total(equations: Equations, states: frozenset[int]) -> bool:
    """Whether the drift keeps the sum of some states: always, or as fractions, where it is 1."""
    first, *others = (equations.x[i] for i in states)
    change = sympy.Add(*(equations.drift[i] for i in states))
    return is_zero(substitution({first: 1 - sympy.Add(*others)})(change))


def _noise_and_events(equations: Equations) -> list[SparseField]:
    """The fields beside the drift: each source's coefficients, and what each event adds."""
    x = equations.x
    increments = (sparse((i, new - x[i]) for i, new in rule.changes) for rule in equations.events)
    return [*equations.columns, *increments]


@dataclass(frozen=True, eq=False)
class Balance:
    """A drift as a stoichiometric matrix: the coefficient of each monomial in each state."""

    equations: Equations
    drift: Sequence[Expr]

    @cached_property
    def _coefficients(self) -> dict[tuple[int, int], Expr]:
        """The entries that are not zero, by the number of the monomial and the state."""
        monomials: dict[Expr, int] = {}
        terms = defaultdict(list)
        for state, formula in enumerate(self.drift):
            for product in products(formula):
                row = monomials.setdefault(product.monomial, len(monomials))
                terms[row, state].append(product.coefficient)
        return {place: sympy.Add(*each) for place, each in terms.items()}

    def totals(self, states: Sequence[int], t: Array, values: Array) -> Array:
        """An orthonormal basis of the weights on some states that are conserved at all these times.

        Its shape is (totals, states).
        """
        monomials, owners = np.array(list(self._coefficients), dtype=int).reshape(-1, 2).T
        entries = at_times(self.equations, self._coefficients.values(), t, values)
        matrices = np.zeros((len(t), monomials.max(initial=0) + 1, len(self.drift)))
        matrices[:, monomials, owners] = np.nan_to_num(entries.T, posinf=0, neginf=0)

        conditions = matrices.reshape(-1, len(self.drift))[:, list(states)]
        conditions = conditions[conditions.any(axis=1)]
        if not conditions.size:
            return np.eye(len(states))
        # A slow flow breaks a total as surely as a fast one, so each condition has the same size.
        conditions /= np.abs(conditions).max(axis=1, keepdims=True)
        return scipy.linalg.null_space(np.linalg.qr(conditions, "r"), rcond=_RANK_TOLERANCE).T
