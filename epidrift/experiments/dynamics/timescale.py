"""The fastest time scale of a model, which bounds the step of every explicit scheme.

The rate at a point is ρ(Df) + Σ_k ρ(Dg_k)², where ρ is the spectral radius, f the drift and g_k
the noise of source k. Both terms have the unit 1/time, whatever the units of the states.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epidrift.adapters import scipy
from epidrift.experiments.dynamics.arrays import finite, replaced
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.jacobians import jacobian_product
from epidrift.models.structure.smoothness import root_arguments, roughness
from epidrift.models.structure.timing import timing

RATE_TIMES_STEP = 0.25
"""At this, a Runge–Kutta step of order 4 errs by about 0.25⁵ / 5!, or 1e-5, in the fastest mode."""
_STEPS_IN_A_PULSE = 8

_EVEN_TIMES, _MOST_STRETCHES = 41, 64
# Beyond these, eigenvalues take too long, or the matrices too much memory.
_MOST_DENSE_STATES, _MOST_DENSE_FLOATS = 64, 2**24
_POWER_ITERATIONS = 40
_NEGLIGIBLE = 1e-6  # of a state's size. It is also the step of a difference.


_jacobian_product = functools.lru_cache(maxsize=32)(jacobian_product)


@functools.lru_cache(maxsize=4)  # The check of a step asks again at each trial.
def fastest_rate(model: Model, t_end: float) -> float:
    """The largest of the `local_rates` along the solution without noise.

    They are taken at even times, and in the shortest stretches between jumps of the rates. Each
    parameter that differs by path is tried at its extremes.
    """
    sde = model.sde
    t = np.linspace(model.t_start, t_end, _EVEN_TIMES)
    jumps = timing(sde.equations, sde.values, t_end, t_start=model.t_start).jumps
    if jumps.size:
        knots = np.concatenate([[model.t_start], jumps, [t_end]])
        shortest = np.diff(knots).argsort(kind="stable")[:_MOST_STRETCHES]
        t = np.union1d(t, (knots[shortest] + knots[shortest + 1]) / 2)
    x = scipy.rough_solution(model.deterministic().sde.equations, sde.start, sde.values, t)

    extremes = [
        replaced(sde.values, place, extreme)
        for place, drawn in sde.per_path.items()
        for extreme in (drawn.min(), drawn.max())
    ]
    return max(float(local_rates(sde.equations, t, x, p).max()) for p in [sde.values, *extremes])


def resolving_step(model: Model, t_end: float) -> float:
    """A fixed step that resolves both the fastest rate and the narrowest smooth pulse in time."""
    rate = fastest_rate(model, t_end)
    for_pulses = model.sde.timing(t_end).resolution / _STEPS_IN_A_PULSE
    return min(RATE_TIMES_STEP / rate if rate else math.inf, for_pulses)


def local_rates(
    equations: Equations, t: Array, x: Array, values: Array, among: Sequence[int] | None = None
) -> Array:
    """The fastest rate at each of some times, where x is (times, states), or one state for all.

    With `among`, only those states move. If the model has a root its noise is left out, since the
    slope of a root has no bound.
    """
    states = tuple(range(equations.states.size) if among is None else among)
    if not states:
        return np.zeros(len(t))
    fields, rows, formulas = _coefficients(equations, states)
    x = _in_the_interior(equations, np.broadcast_to(x, (len(t), equations.states.size)))
    shape = max(fields) + 1, len(t), len(states), len(states)
    if len(states) > _MOST_DENSE_STATES or math.prod(shape) > _MOST_DENSE_FLOATS:
        evaluate = equations.evaluator(formulas)
        return _by_power_iteration(lambda near: evaluate(t, near.T, values), x, states, rows)

    product = _jacobian_product(equations, formulas, states)
    identity = np.eye(len(states))[:, None]
    jacobians = np.zeros(shape)
    jacobians[fields, :, rows] = finite(product(t[:, None], x.T[..., None], values, identity))
    radii = np.abs(np.linalg.eigvals(jacobians)).max(axis=2)
    return np.asarray(radii[0] + (radii[1:] ** 2).sum(axis=0))


@functools.lru_cache(maxsize=32)
def _coefficients(equations: Equations, states: tuple[int, ...]) -> tuple[tuple[Any, ...], ...]:
    """The fields, the rows and the formulas of the coefficients of some states.

    The drift is field 0, and its entries come first, in the order of `states`.
    """
    row_of = {state: row for row, state in enumerate(states)}
    entries = [(0, row, equations.drift[state]) for state, row in row_of.items()]
    if "root" not in roughness(equations):
        for field, column in enumerate(equations.columns, 1):
            entries += [(field, row_of[state], entry) for state, entry in column if state in row_of]
    return tuple(zip(*entries, strict=True))


def _in_the_interior(equations: Equations, x: Array) -> Array:
    """With no nonnegative state below zero, and none under a root where its slope is infinite."""
    x = replaced(x, equations.nonnegative, x[:, equations.nonnegative].clip(0))
    for state in equations.states_in(root_arguments(equations)):
        least = _NEGLIGIBLE * max(np.abs(x[:, state]).max(), _NEGLIGIBLE)
        x[np.abs(x[:, state]) < least, state] = least
    return x


@np.errstate(all="ignore")
def _by_power_iteration(
    entries: Callable[[Array], Array], x: Array, states: Sequence[int], rows: Sequence[int]
) -> Array:
    """An estimate of the rates that forms no matrix. Each state is measured in its own size.

    `entries` gives the coefficients, as (entries, times), from states of (times, states). It is
    differenced, since a large model takes seconds to differentiate. The drift's radius is the mean
    growth of one direction, and the noise is taken along that too.
    """
    sizes = np.abs(x[:, states]).max(axis=0)
    nudges = _NEGLIGIBLE * np.maximum(sizes, _NEGLIGIBLE * sizes.max() or 1.0)[:, None]
    drift = np.random.default_rng(0).random((len(states), len(x)))
    log_growths, variances = [], []
    # The differences stay to one side of x, which may lie on a switch, as an empty state does.
    base = x[:, states].T + 2 * nudges
    here = entries(replaced(x, states, base.T))
    for _ in range(_POWER_ITERATIONS):
        near = base + finite(nudges * drift / np.linalg.norm(drift, axis=0))
        change = entries(replaced(x, states, near.T)) - here
        drift, noise = np.split(finite(change) / nudges[list(rows)], [len(states)])
        log_growths.append(np.log(np.linalg.norm(drift, axis=0)))
        variances.append((noise**2).sum(axis=0))
    converged = slice(_POWER_ITERATIONS // 2, None)
    radius = np.exp(np.mean(log_growths[converged], axis=0))
    return np.asarray(radius + np.mean(variances[converged], axis=0))
