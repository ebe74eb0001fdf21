"""What the formulas imply: conserved totals, behaviour at zero, and smoothness."""

import functools
from typing import Literal

import numpy as np
import sympy
from sympy import Expr

from epidrift.models.formulas.algebra import is_zero, vanishing_combinations
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Flat, Kink, PositivePower, Power
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.literal import algebraic
from epidrift.models.formulas.symbols import TIME

Roughness = Literal["root", "kink", "switch", "jump"]


@functools.lru_cache(maxsize=32)
def conserved_totals(equations: Equations) -> list[Expr]:
    """Weighted sums of the states that no drift, noise or event changes."""
    weights = vanishing_combinations([equations.drift, *equations.columns, *_leaps(equations)])
    return [sympy.Add(*(c * x for c, x in zip(row, equations.x, strict=True))) for row in weights]


def _leaps(equations: Equations) -> list[list[Expr]]:
    """What each event adds to the states."""
    effects = (dict(rule.changes) for rule in equations.events)
    return [[new.get(i, x) - x for i, x in enumerate(equations.x)] for new in effects]


def total_is_invariant(equations: Equations, start: Array, values: Array) -> bool:
    """Whether the sum of all states keeps its initial value, as when births balance deaths."""
    if not all(is_zero(sympy.Add(*column)) for column in (*equations.columns, *_leaps(equations))):
        return False
    change, (first, *others) = sympy.Add(*equations.drift), equations.x
    if change.has(TIME) or not all(is_zero(change.diff(x) - change.diff(first)) for x in others):
        return False
    rates = equations.evaluator(equations.drift)(0.0, start, values)
    return bool(abs(rates.sum()) <= 1e-12 * np.abs(rates).sum())


def pushed_below_zero(
    equations: Equations, start: Array, values: Array, span: tuple[float, float]
) -> dict[str, list[str]]:
    """For each nonnegative state at risk, whether "noise" or "drift" acts on it at zero.

    The coefficients are sampled, with the other states spread over the scale of the start. Those
    that only events change stay at theirs.
    """
    generator = np.random.default_rng(0)
    size, samples = start.size, 256
    evaluate = equations.evaluator(equations.entries)
    scale = np.abs(start).max() or 1.0
    flags = [i for i in range(size) if not any(equations.entries[i::size])]
    risks = {}
    for state in equations.nonnegative:
        x = scale * 10 ** generator.uniform(-4, 0, (size, samples))
        x[flags], x[state] = start[flags, None], 0
        at_zero = evaluate(generator.uniform(*span, samples), x, values)[state::size]
        acting = {"noise": (np.abs(at_zero[1:]) > 0).any(), "drift": (at_zero[0] < 0).any()}
        if causes := [cause for cause, acts in acting.items() if acts]:
            risks[equations.states.labels[state]] = causes
    return risks


@functools.lru_cache(maxsize=32)
def roughness(equations: Equations) -> frozenset[Roughness]:
    """The ways in which the coefficients fail to be smooth in the state."""
    found: set[Roughness] = set()
    for part in _atoms(equations, Flat, Kink, Power, PositivePower):
        if part.free_symbols & set(equations.x):
            found.add(
                "switch" if isinstance(part, Flat) else "kink" if isinstance(part, Kink) else "root"
            )
    for kind, _, trigger, *_ in equations.events:
        if kind != "at" and trigger is not None and trigger.has(*equations.x):
            found.add("switch")
        elif kind == "rate":  # It waits for the end of its step, and so misses that step's noise.
            found.add("jump")
    return frozenset(found)


@functools.lru_cache(maxsize=32)
def switched_states(equations: Equations) -> list[int]:
    """Those that an event changes at a time that depends on the path."""
    shifting = (r for r in equations.events if r.kind != "at" and equations.states_in([r.trigger]))
    return sorted({state for rule in shifting for state, _ in rule.changes})


@functools.lru_cache(maxsize=32)
def root_arguments(equations: Equations) -> list[Expr]:
    """The functions of the state that are raised to a power that may not be whole."""
    bases = {part.args[0] for part in _atoms(equations, Power, PositivePower)}
    return sorted((base for base in bases if base.free_symbols & set(equations.x)), key=str)


@functools.lru_cache(maxsize=32)
def states_under_roots(equations: Equations) -> tuple[int, ...]:
    """Those at whose zero a root in the noise vanishes."""
    bases = noise_roots(equations)
    return tuple(
        i for i, x in enumerate(equations.x) if any(b.xreplace({x: 0}) == 0 for b in bases)
    )


@functools.lru_cache(maxsize=32)
def noise_roots(equations: Equations) -> list[Expr]:
    """The `root_arguments` that are in the noise."""
    noise = {algebraic(entry) for column in equations.columns for entry in column}
    powers = set().union(*(entry.atoms(Power, PositivePower) for entry in noise))
    bases = {power.args[0] for power in powers}
    return [base for base in root_arguments(equations) if base in bases]


def _atoms(equations: Equations, *kinds: type) -> set[Expr]:
    return set().union(*(algebraic(entry).atoms(*kinds) for entry in equations.entries))
