"""What the formulas imply: conserved totals, behaviour at zero, and smoothness."""

import functools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.formulas.algebra import is_zero, vanishing_combinations
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison, Flat, Kink, PositivePower, Power
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import TIME

Roughness = Literal["root", "kink", "switch", "drift jumps in time", "noise jumps in time"]


@functools.lru_cache(maxsize=32)
def conserved_totals(equations: Equations) -> list[Expr]:
    """Weighted sums of the states that neither the drift nor any noise changes."""
    weights = vanishing_combinations([equations.drift, *equations.columns])
    return [sympy.Add(*(c * x for c, x in zip(row, equations.x, strict=True))) for row in weights]


def total_is_invariant(equations: Equations, start: Array, values: Array) -> bool:
    """Whether the sum of all states keeps its initial value, as when births balance deaths."""
    if not all(is_zero(sympy.Add(*column)) for column in equations.columns):
        return False
    change, (first, *others) = sympy.Add(*equations.drift), equations.x
    if change.has(TIME) or not all(is_zero(change.diff(x) - change.diff(first)) for x in others):
        return False
    rates = equations.evaluator(equations.drift)(0.0, start, values)
    return bool(abs(rates.sum()) <= 1e-12 * np.abs(rates).sum())


def pushed_below_zero(
    equations: Equations, start: Array, values: Array, t_end: float
) -> dict[str, list[str]]:
    """For each nonnegative state at risk, whether "noise" or "drift" acts on it at zero.

    The coefficients are sampled, with the other states spread over the scale of the start.
    """
    generator = np.random.default_rng(0)
    size, samples = start.size, 256
    evaluate = equations.evaluator(equations.entries)
    scale = np.abs(start).max() or 1.0
    risks = {}
    for state in equations.nonnegative:
        x = scale * 10 ** generator.uniform(-4, 0, (size, samples))
        x[state] = 0
        at_zero = evaluate(generator.uniform(0, t_end, samples), x, values)[state::size]
        acting = {"noise": (np.abs(at_zero[1:]) > 0).any(), "drift": (at_zero[0] < 0).any()}
        if causes := [cause for cause, acts in acting.items() if acts]:
            risks[equations.states.labels[state]] = causes
    return risks


@functools.lru_cache(maxsize=32)
def roughness(equations: Equations) -> frozenset[Roughness]:
    """The ways in which the coefficients fail to be smooth."""
    found: set[Roughness] = set()
    for part in _atoms(equations, Flat, Kink, Power, PositivePower):
        if part.free_symbols & set(equations.x):
            found.add(
                "switch" if isinstance(part, Flat) else "kink" if isinstance(part, Kink) else "root"
            )
        elif part.has(TIME) and isinstance(part, Flat):
            noisy = any(entry.has(part) for column in equations.columns for entry in column)
            found.add("noise jumps in time" if noisy else "drift jumps in time")
    return frozenset(found)


def root_arguments(equations: Equations) -> list[Expr]:
    """The functions of the state that are raised to a power that may not be whole."""
    bases = {part.args[0] for part in _atoms(equations, Power, PositivePower)}
    return sorted((base for base in bases if base.free_symbols & set(equations.x)), key=str)


def jump_times(equations: Equations, values: Array) -> list[float]:
    """When a coefficient switches, as far as that is known."""
    return sorted({time for time in _switching_times(equations, values) if time is not None})


def jumps_between_steps(equations: Equations, values: Array, t_end: float, steps: int) -> bool:
    """Whether a coefficient may switch in time anywhere but at a point of the grid."""
    return any(
        time is None or (0 < time < t_end and abs(math.remainder(time * steps / t_end, 1)) > 1e-9)
        for time in _switching_times(equations, values)
    )


def _switching_times(equations: Equations, values: Array) -> Iterator[float | None]:
    """The time of each switch in time alone, or None unless it is a linear comparison."""
    numbers = dict(zip(equations.p, map(sympy.Float, values.tolist()), strict=True))
    for part in _atoms(equations, Flat):
        if part.free_symbols - set(equations.p) != {TIME}:
            continue
        gap = (part.args[0] - part.args[-1]).xreplace(numbers)
        linear = isinstance(part, Comparison) and gap.is_polynomial(TIME)
        linear = linear and sympy.degree(gap, TIME) == 1
        yield float(-gap.subs(TIME, 0) / gap.diff(TIME)) if linear else None


def _atoms(equations: Equations, *kinds: type) -> set[Expr]:
    return set().union(*(entry.atoms(*kinds) for entry in equations.entries))
