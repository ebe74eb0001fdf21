"""A model without its demographic noise, which fades in a large population while the rest stays.

Demographic noise is that of single births, infections and deaths. Its variance is proportional to
the state, so it enters as a square root. A model of transitions says which noise that is. In any
other model it is read from the roots in the formulas.
"""

import functools
from dataclasses import replace

import sympy
from sympy import Expr, S

from epidrift.experiments.threshold.linear.linearisation import Linearisation, linearise
from epidrift.models.expressions.functions import PositivePower, is_power, ordinary_powers
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.walk import subexpressions
from epidrift.models.formulas.equations import Equations, SparseField, sparse
from epidrift.models.structure.graph import Graph
from epidrift.models.structure.products import products


def without_demographic_noise(declared: Linearisation, values: Array) -> Linearisation:
    """The linearisation of the same model, with only its environmental noise."""
    equations = declared.equations
    if equations.transitions:
        return linearise(_without_noise_of_jumps(equations), declared.infected)
    # √(a + I) is demographic noise only where a is 0.
    under_roots = _parameters_under_roots(equations)
    zeros = frozenset(p for p, place in under_roots.items() if not values[place])
    return linearise(_without_roots(declared, zeros), declared.infected)


def _without_noise_of_jumps(equations: Equations) -> Equations:
    """The equations without their first sources, which are the transitions' own."""
    jumps = len(equations.transitions)
    names = equations.sources.labels[jumps:]
    sources = Layout("noise source", names, ((),) * len(names))
    return replace(equations, sources=sources, columns=equations.columns[jumps:], factor=())


@functools.lru_cache(maxsize=32)
def _without_roots(declared: Linearisation, zeros: frozenset[Expr]) -> Equations:
    """The equations without the roots that vanish with the infection, where `zeros` are 0."""
    equations = declared.equations
    columns = tuple(
        sparse((i, _environmental_part(declared, g, zeros)) for i, g in column)
        for column in equations.columns
    )
    if columns == equations.columns:
        return equations

    # The births and deaths of the uninfected have such noise too. A rate that is a state has not.
    population = _population(declared)

    def is_demographic(column: SparseField) -> bool:
        lasting = [g for _, g in column if declared.without_infection(g) != 0]
        return bool(lasting) and all(map(_radicands, lasting)) and population >= set(dict(column))

    return replace(equations, columns=tuple(() if is_demographic(c) else c for c in columns))


def _environmental_part(linear: Linearisation, coefficient: Expr, zeros: frozenset[Expr]) -> Expr:
    """What is left of a noise coefficient in a large population: s y, of √(v y + s² y²)."""
    switched_off = dict.fromkeys(zeros, S.Zero)
    radicands = [each.xreplace(switched_off) for each in _radicands(coefficient)]
    if not any(each.has(*linear.y) and linear.without_infection(each) == 0 for each in radicands):
        return coefficient
    if coefficient.is_Add:
        return sympy.Add(*(_environmental_part(linear, term, zeros) for term in coefficient.args))

    variance = ordinary_powers(coefficient.xreplace(switched_off)) ** 2
    y, *others = variance.free_symbols & set(linear.y) or linear.y
    # Only a variance in one infected state has such a part.
    s_squared = S.NaN if others else linear.without_infection(variance.diff(y, 2)) / 2
    if s_squared.has(S.NaN):
        return S.Zero
    sign = -1 if coefficient.could_extract_minus_sign() else 1
    return sign * y * PositivePower(s_squared, S.Half)


def _radicands(*formulas: Expr) -> list[Expr]:
    """The parts of some formulas that are under a square root."""
    powers = filter(is_power, subexpressions(formulas))
    return [power.args[0] for power in powers if abs(power.args[1]) == S.Half]


@functools.lru_cache(maxsize=32)
def _parameters_under_roots(equations: Equations) -> dict[Expr, int]:
    """Those under a root in the noise, each with its place among the values."""
    return parameters_in(_radicands(*equations.entries[equations.states.size :]))


def _population(linear: Linearisation) -> set[int]:
    """The infected states, and those that flows join to them. A flow is a shared monomial."""
    size = linear.equations.states.size
    flows: dict[Expr, int] = {}
    edges = [
        (state, size + flows.setdefault(product.monomial, len(flows)))
        for state, drift in enumerate(linear.equations.drift)
        for product in products(drift)
        if product.monomial != 1
    ]
    return set(Graph.of_edges(size, edges).joined_to(linear.infected))
