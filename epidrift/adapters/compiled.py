"""The schemes of the compiled solvers, each as a symbolic update for `engine.compiled.kernel`.

Euler–Maruyama, its implicit form and Milstein are one update. The splittings are a sequence of
*flows*, each of which solves an ODE along some share of the drift and of the noise. One update then
serves all their Runge–Kutta stages, which differ only in the numbers of a `_Stage`.

The noise W, H and A is in units in which a step lasts 1, so it comes with powers of the step.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, S

from epidrift.engine.compiled.kernel import CompiledIntegrator, Kernel, UpdateRule
from epidrift.engine.problem import ROOT_STEP, STEP, Integrator, Problem
from epidrift.models.expressions.functions import AtMost, Where
from epidrift.models.expressions.literal import Minus, Over, Times
from epidrift.models.expressions.symbols import symbols
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Calculus, Equations, Field, combination
from epidrift.models.structure.jacobians import drift_derivatives
from epidrift.models.structure.smoothness import noise_roots
from epidrift.progress import announced

Term = tuple[Expr, Field]
"""A coefficient, and the vector field that it multiplies."""
_NEAR_ZERO = 8
"""A state is near the zero of a root within so many standard deviations of one step's noise."""
_LATEST_STAGE = 1 - 1e-9
"""The last stage stays just inside its step, in case a rate jumps at the end."""


class _Flow(NamedTuple):
    """One piece of a splitting: its shares of the step, of the increment and of the area H."""

    duration: float = 0
    along_W: float = 0
    along_H: float = 0


class _Stage(NamedTuple):
    """One row of the kernel's table of stages. `_STAGE` holds the symbols that stand for it."""

    time: float  # as a fraction of the step
    duration: float  # These three are its flow's.
    along_W: float
    along_H: float
    weight: float  # of its slope in the flow's result
    reach: float  # how far along its slope the next stage is evaluated
    ends_flow: float
    ends_step: float


_STAGE = _Stage(*symbols("stage", len(_Stage._fields)))

Method = Sequence[tuple[float, float]]
"""A Runge–Kutta method in which each stage uses only the one before: the nodes c and weights b."""
_RK4: Method = ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6))
_EULER: Method = ((0, 1),)


def euler(equations: Equations) -> UpdateRule:
    """Euler–Maruyama. Itô. Strong order 1/2, or 1 for additive noise (Maruyama 1955)."""
    return UpdateRule(equations.x, _advanced(equations, _euler_terms(equations)))


def milstein(equations: Equations) -> UpdateRule:
    """Milstein's scheme, with Lévy areas where the noise does not commute. Itô. Strong order 1."""
    W, pairs = symbols("W", equations.sources.size), equations.noncommuting_pairs
    areas = dict(zip(pairs, symbols("A", len(pairs)), strict=True))
    terms = _euler_terms(equations)
    for (j, k), field in equations.milstein_terms.items():
        area = areas.get((j, k), 0) - areas.get((k, j), 0)
        terms.append((STEP * S.Half * (W[j] * W[k] - int(j == k) + 2 * area), field))
    return UpdateRule(equations.x, _advanced(equations, terms), levy_areas=len(pairs))


def implicit(equations: Equations) -> UpdateRule:
    """Linearly implicit Euler–Maruyama: (1 − h Df) Δx = f h + g ΔW. Itô, with Euler's orders.

    Any sum that f and g conserve is conserved, since Df conserves it too.
    """
    rows = [{state: S.One} for state in range(equations.states.size)]
    slopes = drift_derivatives(equations)
    for (i, j), slope in zip(slopes, equations.at_positive_parts(slopes.values()), strict=True):
        rows[i][j] = int(i == j) - STEP * slope
    changes = _eliminated(rows, _summed(equations, _euler_terms(equations)))
    return UpdateRule(equations.x, [x + dx for x, dx in zip(equations.x, changes, strict=True)])


def _eliminated(rows: list[dict[int, Expr]], sides: list[Expr]) -> list[Expr]:
    """The solution of a sparse linear system, by Gaussian elimination. Both arguments are spent.

    It does not pivot: the diagonal of 1 − h Df is above zero unless a state grows e-fold in a step.
    The operations are literal ones, which SymPy does not spend time on rearranging.
    """
    for k, pivot_row in enumerate(rows):
        reciprocal = Over(1, pivot_row.pop(k))
        sides[k] = Times(sides[k], reciprocal)
        pivot_row |= {j: Times(entry, reciprocal) for j, entry in pivot_row.items()}
        for i in (i for i in range(k + 1, len(rows)) if k in rows[i]):
            factor = rows[i].pop(k)
            sides[i] = Minus(sides[i], Times(factor, sides[k]))
            for j, entry in pivot_row.items():
                rows[i][j] = Minus(rows[i].get(j, S.Zero), Times(factor, entry))
    for k in reversed(range(len(rows))):
        known = sympy.Add(*(Times(entry, sides[j]) for j, entry in rows[k].items()))
        sides[k] = Minus(sides[k], known) if rows[k] else sides[k]
    return sides


def splitting(equations: Equations) -> UpdateRule:
    """Strang splitting along a path that matches W and H (Foster, dos Reis and Strange 2024).

    The flows of the drift and of the noise take turns, each by one step of classical RK4. That has
    strong order 3/2 for commutative noise. Brackets make up the Lévy area, for order 1 in general.
    """
    size, pairs = equations.states.size, equations.noncommuting_pairs
    # Where the noise has roots, one more copy of the state remembers where the step began.
    origin = symbols("origin", size) if noise_roots(equations) else ()
    slopes = _ito_near_zero(equations, origin) if origin else _stratonovich_slopes(equations)
    registers, updates = _runge_kutta_stage(equations, slopes)
    registers += origin
    updates += [Where(_STAGE.ends_step, updates[size + i], start) for i, start in enumerate(origin)]

    root = math.sqrt(3)
    outer, inner = _Flow(duration=(3 - root) / 6), _Flow(duration=root / 3)
    flows = [outer, _Flow(0, 0.5, root), inner, _Flow(0, 0.5, -root), outer]
    stages = _stages([(flow, _RK4) for flow in flows])
    return UpdateRule(registers, updates, stages, equations.sources.size, len(pairs), watched=size)


def rk4_euler(equations: Equations) -> UpdateRule:
    """Half a step of the Itô drift by RK4, an Euler step of the noise, and the other half.

    The noise has Euler's order, but the drift has RK4's, and most of the bias is usually the
    drift's. It needs no derivative, so its limit is right at the zero of a root too.
    """
    registers, updates = _runge_kutta_stage(equations, _ito_slopes(equations))
    half_drift = _Flow(duration=0.5), _RK4
    stages = _stages([half_drift, (_Flow(along_W=1), _EULER), half_drift])
    return UpdateRule(registers, updates, stages, watched=equations.states.size)


def _stratonovich_slopes(equations: Equations) -> list[Expr]:
    """The right-hand side of a flow of `splitting`, for each state."""
    pairs = equations.noncommuting_pairs
    W, H = symbols("W", equations.sources.size), symbols("H", equations.sources.size)
    terms = [(_STAGE.duration * STEP, _drift(equations, "stratonovich"))]
    for w, h, field in zip(W, H, equations.noise, strict=True):
        terms.append((ROOT_STEP * (_STAGE.along_W * w + _STAGE.along_H * h), field))
    for (j, k), area in zip(pairs, symbols("A", len(pairs)), strict=True):
        # The splitting's path sweeps some area of its own. The bracket adds the rest.
        missing = area - sympy.sqrt(3) / 2 * (H[j] * W[k] - W[j] * H[k])
        terms.append((STEP * _STAGE.along_W * missing, equations.lie_bracket(j, k)))
    return _summed(equations, terms)


def _ito_slopes(equations: Equations, frozen_at: Sequence[Expr] = ()) -> list[Expr]:
    """The right-hand side of a flow along the Itô drift, and the noise, which may be frozen."""
    drift, *noise = _euler_terms(equations)
    frozen = substitution(dict(zip(equations.x, frozen_at, strict=False)))
    parts = zip(_summed(equations, [drift]), _summed(equations, noise), strict=True)
    return [_STAGE.duration * f + _STAGE.along_W * frozen(g) for f, g in parts]


def _ito_near_zero(equations: Equations, origin: Sequence[Expr]) -> list[Expr]:
    """Stratonovich's slopes, but Itô's in a step whose noise could reach the zero of a root.

    The Stratonovich drift has no value at that zero, and flows that meet it lose the correction.
    """
    radicands = noise_roots(equations)
    tests = (
        AtMost(*equations.at_positive_parts([radicand**2, _NEAR_ZERO**2 * STEP * variance]))
        for radicand, variance in zip(radicands, equations.variances(radicands), strict=True)
    )
    is_near = substitution(dict(zip(equations.x, origin, strict=True)))(sympy.Add(*tests))
    pairs = zip(_ito_slopes(equations, origin), _stratonovich_slopes(equations), strict=True)
    return [Where(is_near, ito, stratonovich) for ito, stratonovich in pairs]


def _runge_kutta_stage(equations: Equations, slopes: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The registers and the updates of one stage of a flow.

    The registers are three copies of the state: where the slopes are evaluated, where the flow
    began, and its result so far. At the flow's last stage they all become that result.
    """
    bases, totals = symbols("base", len(slopes)), symbols("total", len(slopes))
    results = [total + _STAGE.weight * slope for total, slope in zip(totals, slopes, strict=True)]
    trials = [base + _STAGE.reach * slope for base, slope in zip(bases, slopes, strict=True)]
    pairs = zip(2 * results, [*trials, *bases], strict=True)
    updates = [Where(_STAGE.ends_flow, result, going_on) for result, going_on in pairs]
    return [*equations.x, *bases, *totals], updates + results


def _stages(flows: Sequence[tuple[_Flow, Method]]) -> tuple[_Stage, ...]:
    """The table of stages that takes some flows in turn, each by its method."""
    stages = []
    elapsed = 0.0
    for flow, method in flows:
        for number, (node, weight) in enumerate(method, 1):
            time = min(elapsed + node * flow.duration, _LATEST_STAGE)
            is_last = number == len(method)
            next_node = 0 if is_last else method[number][0]
            stages.append(_Stage(time, *flow, weight, next_node, is_last, ends_step=False))
        elapsed += flow.duration
    return (*stages[:-1], stages[-1]._replace(ends_step=True))


def _drift(equations: Equations, calculus: Calculus) -> Field:
    return dict(enumerate(equations.drift_in(calculus)))


def _euler_terms(equations: Equations) -> list[Term]:
    W = symbols("W", equations.sources.size)
    noise = [(ROOT_STEP * w, field) for w, field in zip(W, equations.noise, strict=True)]
    return [(STEP, _drift(equations, "ito")), *noise]


def _summed(equations: Equations, terms: list[Term]) -> list[Expr]:
    total = combination(terms)
    return equations.at_positive_parts(total.get(i, S.Zero) for i in range(equations.states.size))


def _advanced(equations: Equations, terms: list[Term]) -> list[Expr]:
    return [x + change for x, change in zip(equations.x, _summed(equations, terms), strict=True)]


@functools.lru_cache(maxsize=64)
@announced("deriving the step")
def kernel(
    equations: Equations, scheme: str, per_path: tuple[int, ...] = (), watching: bool = True
) -> Kernel:
    """The compiled step of a scheme, which all problems with these equations share."""
    rules = {rule.__name__: rule for rule in (euler, milstein, implicit, splitting, rk4_euler)}
    return Kernel(equations, rules[scheme](equations), per_path, watching)


def prepare(problem: Problem, scheme: str) -> Integrator:
    built = kernel(problem.equations, scheme, tuple(problem.per_path), problem.watched)
    return CompiledIntegrator(built, problem)
