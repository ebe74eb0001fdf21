"""Where the coefficients are not smooth in the state.

There a scheme may fall below its order. Where they jump, the conversion between the calculi may
fail (`noise_jumps`), and so may the diffusion approximation of transitions (`rate_jumps`).
"""

import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np
from sympy import Add, Expr, S, atan, tanh

from epidrift.models.expressions.algebra import is_zero
from epidrift.models.expressions.functions import (
    Indicator,
    Kink,
    Logistic,
    PiecewiseConstant,
    PositivePower,
    Power,
)
from epidrift.models.expressions.literal import algebraic, without_literals
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.walk import atoms_in, subexpressions, substitution
from epidrift.models.formulas.equations import Equations, Field
from epidrift.models.formulas.rules import EventRule

Roughness = Literal["root", "kink", "switch", "jump"]
"""A fractional power, a corner as of max(x, 0), a discontinuity, or an event at a fixed rate."""


@functools.lru_cache(maxsize=32)
def roughness(equations: Equations) -> frozenset[Roughness]:
    """The ways in which the coefficients and the events fail to be smooth in the state."""
    found: set[Roughness] = set()
    for part in filter(
        equations.reads_others, _parts(equations, PiecewiseConstant, Kink, Power, PositivePower)
    ):
        if isinstance(part, PiecewiseConstant):
            found.add("switch")
        else:
            found.add("kink" if isinstance(part, Kink) else "root")
    for rule in equations.events:
        if _is_timed_by_states(equations, rule):
            found.add("switch")
        elif rule.kind == "rate":
            found.add("jump")  # It waits for the end of its step, and so misses that step's noise.
    return frozenset(found)


@functools.lru_cache(maxsize=32)
def switched_states(equations: Equations) -> list[int]:
    """The states that an event changes at a time that depends on the states."""
    switches = (rule for rule in equations.events if _is_timed_by_states(equations, rule))
    return sorted({state for rule in switches for state, _ in rule.changes})


def _is_timed_by_states(equations: Equations, rule: EventRule) -> bool:
    return rule.kind != "at" and equations.reads_others(rule.trigger)


@functools.lru_cache(maxsize=32)
def root_arguments(equations: Equations) -> list[Expr]:
    """The functions of the state that are raised to a power that may not be an integer."""
    bases = dict.fromkeys(power.args[0] for power in _parts(equations, Power, PositivePower))
    return list(filter(equations.reads_others, bases))


@functools.lru_cache(maxsize=32)
def noise_roots(equations: Equations) -> list[Expr]:
    """The `root_arguments` that are in the noise."""
    noise = map(without_literals(), equations.entries[equations.states.size :])
    bases = {power.args[0] for power in atoms_in(noise, Power, PositivePower)}
    return [base for base in root_arguments(equations) if base in bases]


@functools.lru_cache(maxsize=32)
def states_under_roots(equations: Equations) -> tuple[int, ...]:
    """The states at whose zero a root in the noise vanishes, as √(β S I) does at S = 0."""
    places = {x: state for state, x in enumerate(equations.x)}
    found = {
        places[x]
        for base in noise_roots(equations)
        for x in subexpressions([base], Dot)
        if x in places and substitution({x: S.Zero})(base) == 0
    }
    return tuple(sorted(found))


@functools.lru_cache(maxsize=32)
def noise_jumps(equations: Equations) -> list[tuple[int, Expr]]:
    """Each (state, switch in its noise) for which the Itô–Stratonovich correction lacks a term.

    The correction is ½ Σ_k L^k g_k. If g_k jumps by Δ on the level h(x) = 0, then L^k g_k has the
    term Δ δ(h) L^k h, which is a local time and no drift. It vanishes if the coefficient is
    continuous after all, or if neither its own source nor one that is correlated with it moves h.
    """
    found = []
    for source, column in enumerate(equations.columns):
        for state, coefficient in column:
            for switch in _discontinuities(equations, coefficient):
                levels = [_level(switch)] if isinstance(switch, Indicator) else switch.args
                moving = dict(enumerate(filter(equations.reads_others, levels)))
                fields = _correlated_columns(equations, source)
                speeds = (v for g in fields for v in equations.derivative_along(g, moving).values())
                if not all(is_zero(equations.interior(speed)) for speed in speeds):
                    found.append((state, switch))
    return found


@functools.lru_cache(maxsize=32)
def noise_may_be_steep(equations: Equations) -> bool:
    """Whether the noise has a sigmoid or a corner in the state, of which a jump can be made."""
    coefficients = (coefficient for column in equations.columns for _, coefficient in column)
    return any(map(equations.reads_others, atoms_in(coefficients, tanh, atan, Logistic, Kink)))


def _correlated_columns(equations: Equations, source: int) -> list[Field]:
    """The column of a source, and those of the sources that are correlated with it."""
    if not equations.factor:
        return [dict(equations.columns[source])]
    return [dict(equations.columns[k]) for k in np.flatnonzero(equations.are_correlated[source])]


@functools.lru_cache(maxsize=32)
def rate_jumps(equations: Equations) -> dict[Expr, int]:
    """The switches at which a transition's rate may jump with a count, each with one such count."""
    return {
        switch: min(counts)
        for jump in equations.transitions
        for switch in _discontinuities(equations, jump.rate)
        if (counts := equations.states_in([switch]).intersection(equations.integer_states))
    }


def _discontinuities(equations: Equations, formula: Expr) -> Iterator[Expr]:
    """The switches on the state in a formula, less those across which it is proved not to jump."""
    parts = subexpressions([formula]) if "switch" in roughness(equations) else ()
    switches = [s for s in parts if isinstance(s, PiecewiseConstant) and equations.reads_others(s)]
    comparisons = [each for each in switches if isinstance(each, Indicator)]
    for switch in switches:
        if switch not in comparisons or _jumps_at(equations, formula, _level(switch), comparisons):
            yield switch


def _level(comparison: Expr) -> Expr:
    """The function whose sign decides a comparison."""
    return algebraic(comparison.args[0] - comparison.args[1])


def _jumps_at(equations: Equations, formula: Expr, level: Expr, comparisons: list[Expr]) -> bool:
    """Whether a formula may have two different limits where `level` changes its sign.

    If one side has no value there, the switch is a guard at the edge of the formula's domain, as in
    where(N > 0, I/N, 0), and no level that paths cross.
    """
    term = next(filter(equations.reads_others, Add.make_args(level)), None)
    if term is None:  # The states cancel, as in the test x == x for NaN.
        return False
    signs = {each: sign for each in comparisons for sign in (1, -1) if _level(each) == sign * level}
    above, below = (
        algebraic(
            substitution({c: S(int(c.holds(side * s, 0))) for c, s in signs.items()})(formula)
        )
        for side in (1, -1)
    )
    weight, unknown = term.as_independent(*equations.x, as_Add=False)
    gap = substitution({unknown: (term - level) / weight})(above - below)
    return not (gap.has(S.NaN, S.ComplexInfinity) or is_zero(gap))


def _parts(equations: Equations, *kinds: type) -> list[Expr]:
    """The parts of the coefficients that are of some kinds, in an order that is always the same."""
    parts = subexpressions(map(without_literals(), equations.entries))
    return [part for part in parts if isinstance(part, kinds)]
