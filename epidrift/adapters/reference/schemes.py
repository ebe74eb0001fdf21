"""The textbook schemes for dX = f(t, X) dt + Σ_k g_k(t, X) dW_k (Kloeden and Platen 1992).

Each scheme is a function that takes one step. States are (states, paths), and increments are
(sources, paths). Dg is the Jacobian of g.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidrift.adapters.reference.events import ReferenceEvents, formulas_of
from epidrift.adapters.solver import Solver, orders
from epidrift.engine.noise import Increments, area_matrix
from epidrift.engine.problem import Integrator, Problem, stepwise
from epidrift.errors import EpidriftError
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Field
from epidrift.models.structure.jacobians import drift_derivatives
from epidrift.models.tracing.shapes import finite_array


class Coefficients:
    """The coefficients of a problem, as functions of (t, x)."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.drift = self._field(dict(enumerate(problem.equations.drift_in(problem.calculus))))
        self.noise = self._combination(problem.equations.noise)
        """Σ_k g_k dW_k, as a function of (t, x, dW)."""

    def iterated(self, t: float, x: Array, integrals: Array) -> Array:
        """Σ_jk (Dg_k) g_j I_jk, for double integrals I of (sources, sources, paths)."""
        j, k = np.array(list(self._problem.equations.milstein_terms), dtype=int).reshape(-1, 2).T
        return self._derivatives(t, x, integrals[j, k])

    @functools.cached_property
    def jacobian(self) -> Callable[[float, Array], Array]:
        """Df, of the Itô drift, as (paths, states, states)."""
        entries = drift_derivatives(self._problem.equations)
        evaluate = formulas_of(self._problem, list(entries.values()))
        rows, columns = np.array(list(entries), dtype=int).reshape(-1, 2).T

        def function(t: float, x: Array) -> Array:
            matrices = np.zeros((x.shape[1], len(x), len(x)))
            matrices[:, rows, columns] = evaluate(t, x).T
            return matrices

        return function

    @functools.cached_property
    def correction(self) -> Callable[[float, Array], Array]:
        """½ Σ_k (Dg_k) g_k, by which an Itô drift exceeds the Stratonovich drift of its process."""
        return self._field(self._problem.equations.correction)

    @functools.cached_property
    def _derivatives(self) -> Callable[[float, Array, Array], Array]:
        return self._combination(list(self._problem.equations.milstein_terms.values()))

    def _field(self, field: Field) -> Callable[[float, Array], Array]:
        """A vector field, which holds only its entries that are not zero, as a full array."""
        evaluate = formulas_of(self._problem, list(field.values()))
        states = np.array(list(field), int)

        def function(t: float, x: Array) -> Array:
            result = np.zeros(x.shape)
            result[states] = evaluate(t, x)
            return result

        return function

    def _combination(self, fields: Sequence[Field]) -> Callable[[float, Array, Array], Array]:
        """The sum of some fields, each with a weight for each path."""
        places = sorted((i, k) for k, field in enumerate(fields) for i in field)
        evaluate = formulas_of(self._problem, [fields[k][i] for i, k in places])
        rows, owners = np.array(places, dtype=int).reshape(-1, 2).T
        states, firsts = np.unique(rows, return_index=True)

        def function(t: float, x: Array, weights: Array) -> Array:
            result, terms = np.zeros(x.shape), evaluate(t, x) * weights[owners]
            result[states] = terms if len(states) == len(rows) else np.add.reduceat(terms, firsts)
            return result

        return function


@dataclass(frozen=True)
class Step:
    """What a scheme is told of one step.

    Attributes:
        h: Its length.
        dW: The Brownian increments, with variance h.
        areas: Gives their Lévy areas, as (sources, sources, paths).
        time: Gives the time at a fraction of the step, from 0 to 1.
    """

    h: float
    dW: Array
    areas: Callable[[], Array]
    time: Callable[[float], float]


Scheme = Callable[[Coefficients, Array, Step], Array]


def euler_maruyama(coefficients: Coefficients, x: Array, step: Step) -> Array:
    """Itô. Strong order 1/2, or 1 for additive noise (Maruyama 1955)."""
    t = step.time(0)
    return x + coefficients.drift(t, x) * step.h + coefficients.noise(t, x, step.dW)


def milstein(coefficients: Coefficients, x: Array, step: Step) -> Array:
    """Itô. Strong order 1, with the double integrals I_jk = ∫∫ dW_j dW_k (Milstein 1974)."""
    dW, identity = step.dW, np.eye(len(step.dW))[:, :, None]
    integrals = (dW[:, None] * dW[None, :] - step.h * identity) / 2 + step.areas()
    return euler_maruyama(coefficients, x, step) + coefficients.iterated(step.time(0), x, integrals)


def implicit_euler(coefficients: Coefficients, x: Array, step: Step) -> Array:
    """Itô. Euler–Maruyama, implicit in the drift alone, by one step of Newton's method.

    It has the orders of the explicit scheme, and is stable for any step where the drift damps.
    """
    t = step.time(0)
    explicit = coefficients.drift(t, x) * step.h + coefficients.noise(t, x, step.dW)
    matrices = np.eye(len(x)) - step.h * coefficients.jacobian(t, x)
    matrices[np.linalg.det(matrices) == 0] = np.nan  # That path is lost, and the others go on.
    return x + np.linalg.solve(matrices, explicit.T[..., None])[..., 0].T


def heun(coefficients: Coefficients, x: Array, step: Step) -> Array:
    """Stratonovich. Strong order 1, or 1/2 where the noise does not commute (Rümelin 1982)."""

    def increment(t: float, y: Array) -> Array:
        return coefficients.drift(t, y) * step.h + coefficients.noise(t, y, step.dW)

    predicted = increment(step.time(0), x)
    return x + (predicted + increment(step.time(1), x + predicted)) / 2


@dataclass(frozen=True, eq=False)
class Tableau:
    """An explicit Runge–Kutta scheme, with (A, b) for the drift and (Gamma, q) for the noise.

    Given a drift f, it converges to the Itô equation with drift f + κ Σ_k (Dg_k) g_k, where
    κ = Σ q_i Gamma_ij. So that much is taken off the Itô drift first.
    """

    A: Array
    b: Array
    Gamma: Array
    q: Array

    @property
    def kappa(self) -> float:
        return float(self.q @ self.Gamma.sum(axis=1))

    def __call__(self, coefficients: Coefficients, x: Array, step: Step) -> Array:
        drifts, noises = np.zeros((2, len(self.b), *x.shape))
        for stage, (a, gamma) in enumerate(zip(self.A, self.Gamma, strict=True)):
            t = step.time(a.sum())
            y = x + _weighted(a, drifts) + _weighted(gamma, noises)
            corrected = coefficients.drift(t, y) - 2 * self.kappa * coefficients.correction(t, y)
            drifts[stage] = corrected * step.h
            noises[stage] = coefficients.noise(t, y, step.dW)
        return x + _weighted(self.b, drifts) + _weighted(self.q, noises)


def runge_kutta(name: str, A: Any, b: Any, Gamma: Any = None, q: Any = None) -> Solver:
    """A solver from an explicit tableau. The noise uses (A, b) too, unless (Gamma, q) is given.

    Use it to try a Runge–Kutta scheme from a paper without writing its loop.

    The drift is corrected, so that the scheme solves the model in the model's own calculus.

    Example:
        >>> heun = ed.runge_kutta("mine:heun", A=[[0, 0], [1, 0]], b=[0.5, 0.5])
        >>> ed.compare(ed.catalog["gbm"], solvers=[heun], seed=1).passed
        True
    """
    given = {"A": A, "b": b, "Gamma": A if Gamma is None else Gamma, "q": b if q is None else q}
    tableau = Tableau(**{key: finite_array(key, value) for key, value in given.items()})
    stages = tableau.b.size
    for key, matrix in ("A", tableau.A), ("Gamma", tableau.Gamma):
        if matrix.shape != (stages, stages) or np.triu(matrix).any():
            raise EpidriftError(
                f"{key} must be {stages} × {stages}, with zeros on and above the diagonal, as the "
                f"scheme is explicit. Got {given[key]!r}."
            )
    for key, weights in ("b", tableau.b), ("q", tableau.q):
        if weights.shape != (stages,) or not math.isclose(weights.sum(), 1):
            raise EpidriftError(
                f"{key} must be {stages} weights that sum to 1, not {given[key]!r}."
            )
    order = 1.0 if math.isclose(tableau.kappa, 0.5) else 0.5
    summary = f"Runge–Kutta in {stages} stages, with the drift corrected for κ = {tableau.kappa:g}"
    return Solver(
        name,
        functools.partial(prepare, tableau),
        orders(1.0, order, 0.5),
        summary=summary,
        flexible=True,
        sparse=True,
        fails_at_zero=bool(tableau.kappa),
        events=ReferenceEvents,
    )


def prepare(scheme: Scheme, problem: Problem) -> Integrator:
    """Given a scheme, the adapter that takes its steps, one after another."""
    coefficients = Coefficients(problem)
    grid, equations = problem.grid, problem.equations

    def advance(index: int, x: Array, noise: Increments) -> Array:
        """One step. The engine's noise is for a step of length 1, and is scaled here."""
        pace = grid.pace(index)

        def areas() -> Array:
            return pace.dt * area_matrix(noise.A, equations.noncommuting_pairs, len(noise.W))

        step = Step(pace.dt, pace.root_dt * noise.W, areas, functools.partial(pace.time, index))
        return scheme(coefficients, x, step)

    return stepwise(advance)


def _weighted(weights: Array, stages: Array) -> Array:
    """Σ_i w_i k_i. It is no matrix product, whose rounding would depend on the number of paths."""
    return sum((w * stage for w, stage in zip(weights, stages, strict=True) if w), np.zeros(1))
