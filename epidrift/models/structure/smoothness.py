"""Where the coefficients are not smooth in the state, so that a scheme may fall below its order."""

import functools
from typing import Literal

from sympy import Expr, S

from epidrift.models.expressions.functions import Kink, PiecewiseConstant, PositivePower, Power
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.walk import atoms_in, subexpressions, substitution
from epidrift.models.formulas.equations import Equations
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


def _parts(equations: Equations, *kinds: type) -> list[Expr]:
    """The parts of the coefficients that are of some kinds, in an order that is always the same."""
    parts = subexpressions(map(without_literals(), equations.entries))
    return [part for part in parts if isinstance(part, kinds)]
