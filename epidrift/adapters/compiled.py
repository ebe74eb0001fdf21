"""Schemes as symbolic updates of the traced model, for the compiled kernel."""

import functools
import math

import sympy
from sympy import Expr, S

from epidrift.engine.kernel import Kernel, UpdateRule
from epidrift.engine.problem import ROOT_STEP, STEP, Integrator, Problem
from epidrift.models.formulas.equations import Calculus, Equations, Field, combination
from epidrift.models.formulas.functions import Where
from epidrift.models.formulas.symbols import symbols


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
    _, duration, along_W, along_H, weight, reach, last = symbols("stage", 7)
    terms = [(duration * STEP, _drift(equations, "stratonovich"))]
    terms += [
        (ROOT_STEP * (along_W * w + along_H * h), g)
        for w, h, g in zip(W, H, equations.noise, strict=True)
    ]
    for (j, k), area in zip(pairs, symbols("A", len(pairs)), strict=True):
        missing = area - sympy.sqrt(3) / 2 * (H[j] * W[k] - W[j] * H[k])
        terms.append((STEP * along_W * missing, equations.bracket(j, k)))
    slopes = _summed(equations, terms)

    bases, totals = symbols("base", size), symbols("total", size)
    sums = [total + weight * slope for total, slope in zip(totals, slopes, strict=True)]
    trials = [Where(last, s, b + reach * v) for s, b, v in zip(sums, bases, slopes, strict=True)]
    starts = [Where(last, s, b) for s, b in zip(sums, bases, strict=True)]
    registers, updates = [*equations.x, *bases, *totals], [*trials, *starts, *sums]
    return UpdateRule(registers, updates, _splitting_stages(), len(H), len(pairs), watched=size)


def _splitting_stages() -> tuple[tuple[float, ...], ...]:
    root = math.sqrt(3)
    edge = (3 - root) / 6
    flows = [(edge, 0, 0), (0, 0.5, root), (root / 3, 0, 0), (0, 0.5, -root), (edge, 0, 0)]
    rk4 = [(0, 1 / 6, 0.5, 0), (0.5, 1 / 3, 0.5, 0), (0.5, 1 / 3, 1, 0), (1, 1 / 6, 0, 1)]
    stages, clock = [], 0.0
    for flow in flows:
        # The last stage stays just inside the step, in case a rate jumps at its end.
        stages += [(min(clock + at * flow[0], 1 - 1e-9), *flow, *rest) for at, *rest in rk4]
        clock += flow[0]
    return tuple(stages)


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
def kernel(equations: Equations, scheme: str, per_path: tuple[int, ...] = ()) -> Kernel:
    rules = {"euler": euler, "milstein": milstein, "splitting": splitting}
    return Kernel(equations, rules[scheme](equations), per_path)


def prepare(problem: Problem, scheme: str) -> Integrator:
    return kernel(problem.equations, scheme, tuple(problem.per_path)).integrator(problem)
