"""A model without its demographic noise, which fades in a large population while the rest stays."""

import functools
from dataclasses import replace

import sympy
from sympy import Expr, S

from epidrift.experiments.threshold.linear.linearisation import Linearisation, linearise
from epidrift.models.expressions.functions import PositivePower, Power, ordinary_powers
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.walk import atoms_in, symbols_in
from epidrift.models.formulas.equations import Equations, sparse
from epidrift.models.structure.products import products


def without_demographic_noise(declared: Linearisation, values: Array) -> Linearisation:
    equations = declared.equations
    zeros = (p for p, place in parameters_in(_under_roots(equations)).items() if not values[place])
    return linearise(_stripped(declared, frozenset(zeros)), declared.infected)


def _roots(*formulas: Expr) -> list[Expr]:
    """What is under a square root."""
    powers = atoms_in(formulas, Power, PositivePower, sympy.Pow)
    return [power.args[0] for power in powers if abs(power.args[1]) == S.Half]


@functools.lru_cache(maxsize=32)
def _under_roots(equations: Equations) -> frozenset[Expr]:
    return frozenset(symbols_in(_roots(*equations.entries[len(equations.x) :])))


@functools.lru_cache(maxsize=32)
def _stripped(declared: Linearisation, zeros: frozenset[Expr]) -> Equations:
    equations, nothing = declared.equations, dict.fromkeys(zeros, S.Zero)
    if jumps := len(equations.transitions):
        noisy = equations.sources.labels[jumps:]
        sources = Layout("noise source", noisy, ((),) * len(noisy))
        return replace(equations, sources=sources, columns=equations.columns[jumps:], factor=())

    def proportional(entry: Expr) -> Expr:
        """Of √(v y + s² y²), only s y is left."""
        bases = [base.xreplace(nothing) for base in _roots(entry)]
        if not any(b.has(*declared.y) and declared.without_infection(b) == 0 for b in bases):
            return entry
        if entry.is_Add:
            return sympy.Add(*map(proportional, entry.args))
        variance = ordinary_powers(entry.xreplace(nothing)) ** 2
        y, *others = variance.free_symbols & set(declared.y) or declared.y
        square = S.Zero if others else declared.without_infection(variance.diff(y, 2)) / 2
        sign = -1 if entry.could_extract_minus_sign() else 1
        return S.Zero if square.has(S.NaN) else sign * y * PositivePower(square, S.Half)

    columns = [sparse((i, proportional(g)) for i, g in column) for column in equations.columns]
    if tuple(columns) == equations.columns:
        return equations
    # The births and deaths of the uninfected have such noise too. A rate that is a state has not.
    population = _population(declared)
    for source, column in enumerate(columns):
        uninfected = [entry for _, entry in column if declared.without_infection(entry) != 0]
        if uninfected and all(map(_roots, uninfected)) and population.issuperset(dict(column)):
            columns[source] = ()
    return replace(equations, columns=tuple(columns))


def _population(linear: Linearisation) -> set[int]:
    """The infected states, and those that flows join to them."""
    flows = [{each.monomial for each in products(f)} - {S.One} for f in linear.equations.drift]
    found = set(linear.infected)
    while (
        joined := {i for i, own in enumerate(flows) if any(own & flows[j] for j in found)} - found
    ):
        found |= joined
    return found
