"""What the formulas imply: conserved totals, behaviour at zero, and smoothness."""

import functools
import itertools
from collections import defaultdict
from typing import Literal

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.models.expressions.algebra import differentiating, is_zero, vanishing_combinations
from epidrift.models.expressions.functions import Flat, Kink, PositivePower, Power
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import without_literals
from epidrift.models.expressions.sums import Dot, terms_in, writing_out
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import atoms_in, parts_of, substitution
from epidrift.models.formulas.equations import Equations, SparseField, sparse

Roughness = Literal["root", "kink", "switch", "jump"]
_MOST_OPENED = 320  # terms of sums, in a search for totals
_MOST_SEARCHED = 2500  # states
_SAMPLES, _MOST_SAMPLED = 256, 2**22


def totals_are_known(equations: Equations) -> bool:
    """Whether `conserved_totals` finds all, and not only those that are plain to see."""
    return equations.states.size <= _MOST_SEARCHED and terms_in(equations.formulas) <= _MOST_OPENED


@functools.lru_cache(maxsize=32)
def conserved_totals(equations: Equations) -> list[Expr]:
    """Weighted sums of the states that no drift, noise or event changes."""
    if equations.states.size > _MOST_SEARCHED:
        return []
    if totals_are_known(equations):
        equations = equations.rewritten(writing_out())
    fields = [enumerate(equations.drift), *equations.columns, *_leaps(equations)]
    weights = vanishing_combinations(fields, equations.states.size)
    return [sympy.Add(*(c * equations.x[i] for i, c in row.items())) for row in weights]


def _leaps(equations: Equations) -> list[SparseField]:
    """What each event adds to the states."""
    x = equations.x
    return [sparse((i, new - x[i]) for i, new in rule.changes) for rule in equations.events]


def total_is_invariant(equations: Equations, start: Array, values: Array) -> bool:
    """Whether the sum of all states keeps its initial value, as when births balance deaths."""
    fields = (*equations.columns, *_leaps(equations))
    if not totals_are_known(equations) or not all(
        is_zero(sympy.Add(*dict(field).values())) for field in fields
    ):
        return False
    change, (first, *others) = writing_out()(sympy.Add(*equations.drift)), equations.x
    slopes = (differentiating({x: S.One, first: -S.One})(change) for x in others)
    if change.has(TIME) or not all(map(is_zero, slopes)):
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
    evaluate, (fields, states) = equations.evaluator(equations.entries), equations.entry_places.T
    scale = np.abs(start).max() or 1.0
    moved = [state for state, entry in zip(states, equations.entries, strict=True) if entry != 0]
    flags, groups = np.setdiff1d(np.arange(start.size), moved), _tried_together(equations)
    samples = int(np.clip(_MOST_SAMPLED // (len(states) * len(groups) or 1), 8, _SAMPLES))
    risks: dict[int, list[str]] = {}
    for group in groups:
        x = scale * 10 ** generator.uniform(-4, 0, (start.size, samples))
        x[flags], x[group] = start[flags, None], 0
        at_zero = evaluate(generator.uniform(*span, samples), x, values)
        acting = {
            "noise": set(states[(fields > 0) & (np.abs(at_zero) > 0).any(axis=1)]),
            "drift": set(states[(fields == 0) & (at_zero < 0).any(axis=1)]),
        }
        risks |= {state: [cause for cause in acting if state in acting[cause]] for state in group}
    return {equations.states.labels[state]: risks[state] for state in sorted(risks) if risks[state]}


@functools.lru_cache(maxsize=32)
def _tried_together(equations: Equations) -> list[list[int]]:
    """The nonnegative states, in groups of which none reads another but through a long sum."""
    if equations.states.size <= _SAMPLES // 4:
        return [[state] for state in equations.nonnegative]
    places, linked = {x: state for state, x in enumerate(equations.x)}, defaultdict(set)
    for (_, state), entry in zip(equations.entry_places.tolist(), equations.entries, strict=True):
        for other in (places[part] for part in parts_of([entry], Dot) if part in places):
            linked[state].add(other)
            linked[other].add(state)
    # A sum would vanish if all its entries were tried at once, so neighbours are kept apart too.
    colours: dict[int, int] = {}
    for state in equations.nonnegative:
        taken = {colours.get(other) for other in linked[state]}
        colours[state] = next(k for k in itertools.count(state % 7, 7) if k not in taken)
    return [[i for i in colours if colours[i] == colour] for colour in set(colours.values())]


@functools.lru_cache(maxsize=32)
def roughness(equations: Equations) -> frozenset[Roughness]:
    """The ways in which the coefficients fail to be smooth in the state."""
    found: set[Roughness] = set()
    for part in _atoms(equations, Flat, Kink, Power, PositivePower):
        if equations.reads_others(part):
            found.add(
                "switch" if isinstance(part, Flat) else "kink" if isinstance(part, Kink) else "root"
            )
    for kind, _, trigger, *_ in equations.events:
        if kind != "at" and trigger is not None and equations.reads_others(trigger):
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
    bases = dict.fromkeys(part.args[0] for part in _atoms(equations, Power, PositivePower))
    return list(filter(equations.reads_others, bases))


@functools.lru_cache(maxsize=32)
def states_under_roots(equations: Equations) -> tuple[int, ...]:
    """Those at whose zero a root in the noise vanishes."""
    places = {x: state for state, x in enumerate(equations.x)}
    tried = ((b, x) for b in noise_roots(equations) for x in parts_of([b], Dot) if x in places)
    return tuple(sorted({places[x] for base, x in tried if substitution({x: S.Zero})(base) == 0}))


@functools.lru_cache(maxsize=32)
def noise_roots(equations: Equations) -> list[Expr]:
    """The `root_arguments` that are in the noise."""
    noise = map(without_literals(), equations.entries[equations.states.size :])
    bases = {power.args[0] for power in atoms_in(noise, Power, PositivePower)}
    return [base for base in root_arguments(equations) if base in bases]


def _atoms(equations: Equations, *kinds: type) -> list[Expr]:
    parts = parts_of(map(without_literals(), equations.entries))
    return [part for part in parts if isinstance(part, kinds)]
