"""Schemes as symbolic updates of the traced model, for the compiled kernel."""

import functools
import math
from collections.abc import Sequence

import sympy
from sympy import Expr, S

from epidrift.engine.compiled.kernel import CompiledIntegrator, Kernel, UpdateRule
from epidrift.engine.problem import ROOT_STEP, STEP, Integrator, Problem
from epidrift.models.expressions.functions import AtMost, Where
from epidrift.models.expressions.symbols import symbols
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Calculus, Equations, Field, combination
from epidrift.models.structure.properties import noise_roots
from epidrift.progress import announced

Row = tuple[float, ...]
# For each stage: its time, its weight, how far the next trial reaches, and whether it is the last.
_RK4 = ((0, 1 / 6, 0.5, 0), (0.5, 1 / 3, 0.5, 0), (0.5, 1 / 3, 1, 0), (1, 1 / 6, 0, 1))
_EULER = ((0, 1, 0, 1),)
_NEAR_ZERO = 8  # standard deviations of one step


def euler(equations: Equations) -> UpdateRule:
    return UpdateRule(equations.x, _advanced(equations, _euler_terms(equations)))


def milstein(equations: Equations) -> UpdateRule:
    W = symbols("W", equations.sources.size)
    pairs = equations.noncommuting_pairs
    areas = dict(zip(pairs, symbols("A", len(pairs)), strict=True))
    terms = _euler_terms(equations)
    for (j, k), field in equations.iterated.items():
        area = areas.get((j, k), 0) - areas.get((k, j), 0)
        terms.append((STEP * S.Half * (W[j] * W[k] - int(j == k) + 2 * area), field))
    return UpdateRule(equations.x, _advanced(equations, terms), levy_areas=len(pairs))


def splitting(equations: Equations) -> UpdateRule:
    """Strang splitting along a path that matches W and H (Foster, dos Reis and Strange 2024).

    The flows of the drift and of the noise take turns, each by one step of classical RK4. That has
    strong order 3/2 for commutative noise. Brackets make up the Lévy area, for order 1 in general.
    """
    size, pairs = equations.states.size, equations.noncommuting_pairs
    W, H = (symbols(name, equations.sources.size) for name in "WH")
    _, duration, along_W, along_H = symbols("stage", 4)
    terms = [(duration * STEP, _drift(equations, "stratonovich"))]
    terms += [
        (ROOT_STEP * (along_W * w + along_H * h), g)
        for w, h, g in zip(W, H, equations.noise, strict=True)
    ]
    for (j, k), area in zip(pairs, symbols("A", len(pairs)), strict=True):
        missing = area - sympy.sqrt(3) / 2 * (H[j] * W[k] - W[j] * H[k])
        terms.append((STEP * along_W * missing, equations.bracket(j, k)))
    slopes = _summed(equations, terms)
    if origin := symbols("origin", size if noise_roots(equations) else 0):
        slopes = _careful_near_zero(equations, slopes, origin)
    registers, updates = _runge_kutta_flows(equations, slopes)
    final = symbols("stage", 8)[7]
    updates += [
        Where(final, end, start) for end, start in zip(updates[size:], origin, strict=False)
    ]
    root = math.sqrt(3)
    edge = (3 - root) / 6
    flows = [(edge, 0, 0), (0, 0.5, root), (root / 3, 0, 0), (0, 0.5, -root), (edge, 0, 0)]
    stages = _stages([(flow, _RK4) for flow in flows])
    return UpdateRule([*registers, *origin], updates, stages, len(H), len(pairs), watched=size)


def rk4_euler(equations: Equations) -> UpdateRule:
    """Half a step of the Itô drift by RK4, an Euler step of the noise, and the other half.

    The noise has Euler's order, but the drift has RK4's, and most of the bias is usually the
    drift's. It needs no derivative, so its limit is right at the zero of a root too.
    """
    registers, updates = _runge_kutta_flows(equations, _ito_slopes(equations))
    stages = _stages([((0.5, 0, 0), _RK4), ((0, 1, 0), _EULER), ((0.5, 0, 0), _RK4)])
    return UpdateRule(registers, updates, stages, watched=equations.states.size)


def _ito_slopes(equations: Equations, held: Sequence[Expr] = ()) -> list[Expr]:
    """Of a flow along the Itô drift and the noise. The noise may be `held` at some states."""
    (_, duration, along_W), (drift, *noise) = symbols("stage", 3), _euler_terms(equations)
    holding = substitution(dict(zip(equations.x, held, strict=False)))
    parts = zip(_summed(equations, [drift]), _summed(equations, noise), strict=True)
    return [duration * f + along_W * holding(g) for f, g in parts]


def _careful_near_zero(
    equations: Equations, slopes: list[Expr], origin: Sequence[Expr]
) -> list[Expr]:
    """A step that starts where its noise could reach the zero of a root is taken in Itô's form.

    The Stratonovich drift has no value at that zero, and flows that meet it lose the correction.
    """
    bases = noise_roots(equations)
    tests = (
        AtMost(*equations.guarded([base**2, _NEAR_ZERO**2 * STEP * variance]))
        for base, variance in zip(bases, equations.variances(bases), strict=True)
    )
    near = substitution(dict(zip(equations.x, origin, strict=True)))(sympy.Add(*tests))
    return [Where(near, *pair) for pair in zip(_ito_slopes(equations, origin), slopes, strict=True)]


def _runge_kutta_flows(equations: Equations, slopes: list[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Registers and updates for the trial state, the flow's start, and the sum of its stages."""
    size, (weight, reach, last) = len(slopes), symbols("stage", 7)[4:]
    bases, totals = symbols("base", size), symbols("total", size)
    sums = [total + weight * slope for total, slope in zip(totals, slopes, strict=True)]
    trials = [Where(last, s, b + reach * v) for s, b, v in zip(sums, bases, slopes, strict=True)]
    starts = [Where(last, s, b) for s, b in zip(sums, bases, strict=True)]
    return [*equations.x, *bases, *totals], [*trials, *starts, *sums]


def _stages(flows: Sequence[tuple[Row, Sequence[Row]]]) -> tuple[Row, ...]:
    """Each flow is (duration, along W, along H), with its method. A last entry marks the end."""
    stages, clock = [], 0.0
    for flow, method in flows:
        # The last stage stays just inside the step, in case a rate jumps at its end.
        stages += [(min(clock + at * flow[0], 1 - 1e-9), *flow, *rest) for at, *rest in method]
        clock += flow[0]
    return tuple((*stage, index == len(stages)) for index, stage in enumerate(stages, 1))


def _drift(equations: Equations, calculus: Calculus) -> Field:
    return dict(enumerate(equations.drift_in(calculus)))


def _euler_terms(equations: Equations) -> list[tuple[Expr, Field]]:
    W = symbols("W", equations.sources.size)
    noise = [(ROOT_STEP * w, field) for w, field in zip(W, equations.noise, strict=True)]
    return [(STEP, _drift(equations, "ito")), *noise]


def _summed(equations: Equations, terms: list[tuple[Expr, Field]]) -> list[Expr]:
    total = combination(terms)
    return equations.guarded(total.get(i, S.Zero) for i in range(equations.states.size))


def _advanced(equations: Equations, terms: list[tuple[Expr, Field]]) -> list[Expr]:
    return [x + change for x, change in zip(equations.x, _summed(equations, terms), strict=True)]


@functools.lru_cache(maxsize=64)
@announced("deriving the step")
def kernel(
    equations: Equations, scheme: str, per_path: tuple[int, ...] = (), watching: bool = True
) -> Kernel:
    rules = {"euler": euler, "milstein": milstein, "splitting": splitting, "rk4_euler": rk4_euler}
    return Kernel(equations, rules[scheme](equations), per_path, watching)


def prepare(problem: Problem, scheme: str) -> Integrator:
    built = kernel(problem.equations, scheme, tuple(problem.per_path), problem.watched)
    return CompiledIntegrator(built, problem)
