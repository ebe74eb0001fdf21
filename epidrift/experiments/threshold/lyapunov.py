"""The top Lyapunov exponent, by simulating the direction of a small infection.

By Itô's formula, log |y| grows at the rate
    y·Ay / |y|² + Σ_k (|B_k y|² / 2|y|² − (y·B_k y)² / |y|⁴),
plus noise of mean zero. Averaging that rate alone (Khasminskii 1967) leaves the noise out.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy

from epidrift.adapters import registry
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import checkpoint
from epidrift.engine.problem import Problem, Window
from epidrift.experiments.threshold.disease_free import DiseaseFreeSolution
from epidrift.experiments.threshold.forcing import Forcing
from epidrift.experiments.threshold.linearisation import Linearisation
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Maximum
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.formulas.symbols import symbols

_WINDOW = 128  # steps between rescalings of y
_FEWEST_STEPS, _MOST_STEPS = 2**9, 2**16  # in each of the three parts of a run
_STEP = 0.2  # of the fastest time scale
_RELAXATIONS = 12  # of the slowest, in each part


class Estimate(NamedTuple):
    """`error` joins the standard error, the effect of the step and any trend that is left."""

    rate: float
    error: float
    duration: float
    dt: float
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class TangentProcess:
    """A small infection on a disease-free background, which is simulated too unless it is held."""

    linear: Linearisation
    values: Array
    course: DiseaseFreeSolution
    forcing: Forcing
    held: bool

    def estimate(self, paths: int, seed: int) -> Estimate:
        """The run has three parts: one to forget its start, and two that must agree."""
        dt, steps, long_enough = self._plan()
        fine, coarse = (self._averages(dt, steps, merged, paths, seed) for merged in (1, 2))
        if not (np.isfinite(fine).all() and np.isfinite(coarse).all()):
            doubt = "The disease-free model overflows, so there is no long run to average over."
            return Estimate(math.nan, math.nan, 2 * steps * dt, dt, doubt)
        trend = fine[1] - fine[0]
        errors = [_standard_error(fine.mean(axis=0)), fine.mean() - coarse.mean()]
        if abs(trend.mean()) > 4 * _standard_error(trend):
            errors.append(trend.mean())
        doubt = (
            "The disease-free state relaxes too slowly for the simulation to reach its long run."
        )
        error = max(math.hypot(*errors), 1e-12 / dt)
        return Estimate(float(fine.mean()), error, 2 * steps * dt, dt, "" if long_enough else doubt)

    @functools.cached_property
    def _balance(self) -> Array:
        """Units for the infected states in which their couplings are of like size."""
        sizes = np.abs(self.linear.matrices_at(self.course.t, self.course.x, self.values)[:, 0])
        return scipy.linalg.matrix_balance(sizes.mean(axis=0), permute=False, separate=True)[1][0]

    def _direction_scales(self) -> tuple[float, float]:
        """The fastest rate at which y turns, and the time in which it forgets its start."""
        point = (self.course.t, self.course.x, self.values)
        matrices = self.linear.matrices_at(*point) * self._balance / self._balance[:, None]
        A, size = matrices[:, 0], len(self.linear.infected)
        A = A - np.trace(A, axis1=1, axis2=2)[:, None, None] / size * np.eye(size)
        norms = np.linalg.norm(matrices[:, 1:], 2, axis=(2, 3))
        fast = (np.linalg.norm(A, 2, axis=(1, 2)) + (norms**2).sum(axis=1)).max()
        gaps = np.diff(np.sort(np.linalg.eigvals(A.mean(axis=0)).real))[-1:]
        return fast, np.max(1 / gaps.clip(fast / 100 or 1), initial=0.0)

    def _background_scales(self) -> tuple[float, float]:
        """The same for the background. States that no noise reaches have nothing to forget."""
        linear, point = self.linear, (self.course.t, self.course.x, self.values)
        if self.held or not linear.background:
            return 0.0, 0.0
        block = np.ix_(linear.background, linear.background)
        jacobian = np.nan_to_num(linear.jacobian_at(*point).mean(axis=0))[block]
        shaking = np.nan_to_num(linear.noise_jacobians_at(*point) ** 2).sum(axis=1).max(axis=0)
        fast = np.abs(np.linalg.eigvals(jacobian)).max() + shaking[block].sum(axis=0).max()
        stirred = np.abs(linear.noise_at(*point)).sum(axis=(0, 1))[linear.background] > 0
        stirred |= not self.course.settled
        for _ in linear.background:
            stirred |= jacobian[:, stirred].any(axis=1)
        rates = np.abs(np.linalg.eigvals(jacobian[np.ix_(stirred, stirred)]))
        return fast, np.max(1 / rates[rates > 1e-9 * rates.max(initial=0.0)], initial=0.0)

    def _plan(self) -> tuple[float, int, bool]:
        """The step, the steps in each part, and whether they outlast the background's memory."""
        background = self._background_scales()
        fast, memory = np.maximum(self._direction_scales(), background).tolist()
        dt, unit = min(_STEP / (fast or 1), self.forcing.horizon / 32), 2 * _WINDOW
        wanted = _RELAXATIONS * memory
        if self.forcing.kind == "irregular":
            dt, wanted = min(dt, self.forcing.horizon / 500), max(wanted, 10 * self.forcing.horizon)
        if period := self.forcing.period:
            unit *= math.ceil(period / dt / unit)
            dt = period / unit
        steps = unit * math.ceil(np.clip(wanted / dt, _FEWEST_STEPS, _MOST_STEPS) / unit)
        return dt, steps, bool(steps * dt >= 3 * background[1])

    def _averages(self, dt: float, steps: int, merged: int, paths: int, seed: int) -> Array:
        """Each path's mean rate in the last two parts, at `merged` times the step."""
        linear, solver = self.linear, registry.find("compiled:splitting", self.linear.equations)
        equations, infected = _tangent_equations(linear), list(linear.infected)
        start = self.course.x[0].copy()
        start[infected] = self._balance
        steps //= merged
        grid = Grid.even(self.forcing.late + 3 * steps * merged * dt, 3 * steps, self.forcing.late)
        values = np.append(self.values, not self.held)
        integrate = solver.integrator(Problem(equations, start, values, grid, "stratonovich"))
        noise = Noise(seed, equations.sources.size, equations.noncommuting_pairs, merged)
        keep = np.arange(1, _WINDOW, 2)

        x, sums = np.repeat(start[:, None], paths, axis=1), np.zeros((3, paths))
        for first in range(0, grid.steps, _WINDOW):
            checkpoint()
            increments = noise.draw(range(first, first + _WINDOW), range(paths), solver.areas)
            ((kept, _),) = integrate(x, [Window(first, increments, keep, _WINDOW)])
            with np.errstate(all="ignore"):
                kept[:, infected] /= np.abs(kept[:, infected]).max(axis=1, keepdims=True)
                if first >= steps:
                    times = grid.time(first + 1 + keep)
                    sums[first // steps] += self._rates(times, kept).mean(axis=0)
            x = kept[-1]
        return sums[1:] * _WINDOW / steps

    def _rates(self, t: Array, states: Array) -> Array:
        """The rate in the module's formula, as (times, paths)."""
        linear, x = self.linear, states.transpose(1, 0, 2)
        units = self._balance[:, None, None]
        y = x[list(linear.infected)] / units
        fields = _fields(linear)(t[:, None], x, self.values).reshape(-1, *y.shape) / units
        square = (y * y).sum(axis=0)
        along = np.einsum("itp,kitp->ktp", y, fields) / square
        spread = np.einsum("kitp,kitp->tp", fields[1:], fields[1:]) / square
        return along[0] + spread / 2 - (along[1:] ** 2).sum(axis=0)


def _standard_error(samples: Array) -> float:
    return float(samples.std(ddof=1)) / math.sqrt(len(samples))


def _products(linear: Linearisation) -> list[sympy.Matrix]:
    """A y, and then each B_k y."""
    return [sympy.Matrix(matrix) * sympy.Matrix(linear.y) for matrix in linear.matrices]


@functools.lru_cache(maxsize=32)
def _fields(linear: Linearisation) -> Callable[..., Array]:
    entries = [entry for field in _products(linear) for entry in field]
    guards = {x: Maximum(x, 0) for x in (linear.equations.x[i] for i in _guarded(linear))}
    return linear.equations.evaluator([entry.xreplace(guards) for entry in entries])


def _guarded(linear: Linearisation) -> tuple[int, ...]:
    return tuple(i for i in linear.equations.nonnegative if i in linear.background)


@functools.lru_cache(maxsize=32)
def _tangent_equations(linear: Linearisation) -> Equations:
    """One more parameter says whether the background moves."""
    equations = linear.equations
    count, sources = equations.parameters.size + 1, equations.sources.size
    *_, moves = symbols("p", count)
    fields = sympy.zeros(1 + sources, equations.states.size)
    for state in linear.background:
        fields[:, state] = moves * sympy.Matrix(linear.coefficients_of(state))
    # Growth that all infected states share does not turn y, and would only shorten the step.
    shared = sympy.Matrix(linear.matrices[0]).trace() / len(linear.y)
    products = _products(linear)
    for row, state in enumerate(linear.infected):
        fields[:, state] = sympy.Matrix([product[row] for product in products])
        fields[0, state] -= shared * linear.y[row]
    drift, *columns = map(tuple, fields.tolist())
    return Equations(
        equations.states,
        Layout("parameter", ("p",), ((count,),)),
        equations.sources,
        drift,
        tuple(columns),
        tuple(map(tuple, np.eye(sources).tolist())),
        "ito",
        _guarded(linear),
    )
