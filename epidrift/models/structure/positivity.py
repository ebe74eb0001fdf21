"""The states that are proved never to reach zero, and so have a logarithm.

Such a state starts above zero, and obeys dx = (inflow + x · rate) dt + x · σ dW. Its inflow cannot
be negative, and its rate and σ stay finite as states go to zero. So x is at least a multiple of an
exponential. The signs come from interval arithmetic, for all times and all values of the states.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.functions import is_power
from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.logarithms import per_capita

_ROUNDS = 3  # in which the values that events give a flag must close up

Bounds = Callable[[Expr], Interval]


def positive_states(
    equations: Equations,
    starts: Array,
    values: Array,
    t_start: float,
    per_path: Mapping[int, Array] | None = None,
) -> tuple[int, ...]:
    """The states that move and stay above zero, from all `starts` of (states, paths)."""
    start = np.fmin.reduce(starts, axis=1)
    candidates = {state for state in _with_proportional_noise(equations) if start[state] >= 0}
    if not any(start[state] > 0 for state in candidates):
        return ()
    equations = equations.with_per_path_rows(per_path or ())
    known = {equations.p[k]: Interval(row.min(), row.max()) for k, row in (per_path or {}).items()}
    known[TIME] = Interval(np.float64(t_start), np.inf)
    flags = _flags(equations, starts, values, known)

    # Assume that none goes below zero, and drop those that then may, until the rest bear it out.
    while True:
        floors = np.full(len(start), -np.inf)
        floors[[*candidates, *equations.nonnegative]] = 0
        boxes = {x: Interval(floor, np.inf) for x, floor in zip(equations.x, floors, strict=True)}
        proof = _Proof(equations, enclosure(boxes | flags | known, values))
        kept = set(filter(proof.stays_nonnegative, candidates))
        if kept == candidates:
            moving = (i for i in sorted(kept) if start[i] > 0 and equations.x[i] not in flags)
            return tuple(filter(proof.survives_events, moving))
        candidates = kept


@functools.lru_cache(maxsize=32)
def _with_proportional_noise(equations: Equations) -> frozenset[int]:
    others = set()
    for state, entry in (each for column in equations.columns for each in column):
        if state not in others and per_capita(entry, equations.x[state]).rest != 0:
            others.add(state)
    return frozenset(range(equations.states.size)) - others


@functools.lru_cache(maxsize=32)
def _by_state(equations: Equations) -> tuple[dict[int, list[Expr]], dict[int, list[Expr]]]:
    """Each state's coefficients that are not zero, and the new values that events give it."""
    coefficients, new_values = defaultdict[int, list[Expr]](list), defaultdict(list)
    for (_, state), entry in zip(equations.entry_places.tolist(), equations.entries, strict=True):
        coefficients[state] += [entry] if entry != 0 else []
    for state, new in (change for rule in equations.events for change in rule.changes):
        new_values[state].append(new)
    return coefficients, new_values


def _flags(
    equations: Equations, starts: Array, values: Array, known: Mapping[Expr, Interval]
) -> dict[Expr, Interval]:
    """The range of each state that only events change, such as the flag of a lockdown."""
    coefficients, new_values = _by_state(equations)
    anything = dict.fromkeys(equations.x, Interval(-np.inf, np.inf))
    flags = {equations.x[i]: i for i in range(len(starts)) if not coefficients[i]}
    ranges = {
        x: Interval(np.fmin.reduce(starts[i]), np.fmax.reduce(starts[i])) for x, i in flags.items()
    }
    for _ in range(_ROUNDS):
        bounds = enclosure({**anything, **ranges, **known}, values)
        reached = {x: np.array([ranges[x], *map(bounds, new_values[i])]) for x, i in flags.items()}
        wider = {x: Interval(each.min(), each.max()) for x, each in reached.items()}
        if wider == ranges:
            return ranges
        ranges = wider
    return {x: anything[x] for x in flags}


class _Proof:
    """The conditions on one state, given `bounds` on any formula."""

    def __init__(self, equations: Equations, bounds: Bounds) -> None:
        self._equations, self._bounds = equations, bounds
        self._coefficients, self._new_values = _by_state(equations)
        self._is_finite = functools.cache(self._has_no_pole)

    def stays_nonnegative(self, state: int) -> bool:
        x = self._equations.x[state]
        splits = [per_capita(each, x) for each in self._coefficients[state]]
        after_events = (part for new in self._new_values[state] for part in per_capita(new, x))
        signed = [*(rest for rest, _ in splits), *after_events]
        return all(self._bounds(each).low >= 0 for each in signed) and all(
            self._is_finite(rate) for _, rate in splits
        )

    def survives_events(self, state: int) -> bool:
        splits = (per_capita(new, self._equations.x[state]) for new in self._new_values[state])
        return all(self._bounds(rest + rate).low > 0 for rest, rate in splits)

    def _has_no_pole(self, formula: Expr) -> bool:
        """Whether each divisor that can vanish is matched by its own terms, as in I / (S + I)."""
        factors = sympy.Mul.make_args(formula)
        numerators = list(filter(self._equations.reads_others, factors))
        for base, exponent in (each.args for each in numerators[:] if is_power(each)):
            if self._bounds(exponent).low < 0 and not self._bounds(base).low > 0:
                terms = self._terms(base)
                matched = next((each for each in numerators if self._terms(each) <= terms), None)
                if exponent != -1 or matched is None or self._bounds(base).low < 0:
                    return False
                numerators.remove(matched)
        parts = (part for each in factors for part in each.args)
        return all(map(self._is_finite, filter(self._equations.reads_others, parts)))

    def _terms(self, formula: Expr) -> set[Expr]:
        """The terms of a sum, without their factors that read no state."""
        parts: Iterable[Expr] = formula.entries if isinstance(formula, Dot) else formula.args
        if isinstance(formula, sympy.Add | Dot):
            return {term for part in parts if part != S.Zero for term in self._terms(part)}
        factors = list(filter(self._equations.reads_others, sympy.Mul.make_args(formula)))
        is_scaled = formula.is_Mul and len(factors) == 1
        return self._terms(factors[0]) if is_scaled else {sympy.Mul(*factors)}
