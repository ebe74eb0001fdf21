"""The fastest time scale of a model, which bounds the step of every explicit scheme.

The rate at a point is ρ(Df) + Σ_k ρ(Dg_k)², where ρ is the spectral radius, f the drift and g_k
the noise of source k. Both terms have the unit 1/time, whatever the units of the states.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from epidrift.adapters import scipy
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.jacobians import JacobianProduct, jacobian_product
from epidrift.models.structure.smoothness import root_arguments, roughness
from epidrift.models.structure.timing import timing

RATE_TIMES_STEP = 0.25
"""At this, a Runge–Kutta step of order 4 errs by about 0.25⁵ / 5!, or 1e-5, in the fastest mode."""
_STEPS_IN_A_PULSE = 8

_EVEN_TIMES, _MOST_STRETCHES = 41, 64
# Beyond these, eigenvalues take too long, or the matrices too much memory.
_MOST_DENSE_STATES, _MOST_DENSE_FLOATS = 64, 2**24
_POWER_ITERATIONS = 40
_NEGLIGIBLE = 1e-6  # of a state's size

Product = Callable[[Array], Array]
"""From directions, as (states, times, k), to the entries' derivatives, as (entries, times, k)."""


@functools.lru_cache(maxsize=4)  # A search for a step asks again at each trial.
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

    variants = [sde.values]
    for place, drawn in sde.per_path.items():
        for extreme in (drawn.min(), drawn.max()):
            variants.append(sde.values.copy())
            variants[-1][place] = extreme
    return max(float(local_rates(sde.equations, t, x, values).max()) for values in variants)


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
    fields, rows, derivatives = _derivatives(equations, states)
    x = _in_the_interior(equations, np.broadcast_to(x, (len(t), equations.states.size)))

    def product(directions: Array) -> Array:
        found = derivatives(t[:, None], x.T[..., None], values, directions)
        return np.nan_to_num(found, copy=False, posinf=0, neginf=0)

    shape = fields.max() + 1, len(t), len(states), len(states)
    if len(states) > _MOST_DENSE_STATES or math.prod(shape) > _MOST_DENSE_FLOATS:
        return _by_power_iteration(product, rows, np.abs(x[:, states]).max(axis=0), len(t))
    jacobians = np.zeros(shape)
    jacobians[fields, :, rows] = product(np.eye(len(states))[:, None])
    radii = np.abs(np.linalg.eigvals(jacobians)).max(axis=2)
    return np.asarray(radii[0] + (radii[1:] ** 2).sum(axis=0))


@functools.lru_cache(maxsize=32)
def _derivatives(
    equations: Equations, states: tuple[int, ...]
) -> tuple[Array, Array, JacobianProduct]:
    """The field and row of each coefficient of some states, and their directional derivatives.

    The drift is field 0, and its entries come first, in the order of `states`.
    """
    row_of = {state: row for row, state in enumerate(states)}
    entries = [(0, row, equations.drift[state]) for state, row in row_of.items()]
    if "root" not in roughness(equations):
        for field, column in enumerate(equations.columns, 1):
            entries += [(field, row_of[state], entry) for state, entry in column if state in row_of]
    fields, rows, formulas = zip(*entries, strict=True)
    return np.array(fields), np.array(rows), jacobian_product(equations, formulas, states)


def _in_the_interior(equations: Equations, x: Array) -> Array:
    """With no nonnegative state below zero, and none under a root where its slope is infinite."""
    x = x.copy()
    nonnegative = list(equations.nonnegative)
    x[:, nonnegative] = x[:, nonnegative].clip(0)
    for state in equations.states_in(root_arguments(equations)):
        least = _NEGLIGIBLE * max(np.abs(x[:, state]).max(), _NEGLIGIBLE)
        x[np.abs(x[:, state]) < least, state] = least
    return x


def _by_power_iteration(product: Product, rows: Array, sizes: Array, times: int) -> Array:
    """An estimate of the rates that forms no matrix. Each state is measured in its own size.

    The drift's radius is the mean growth of one direction. The noise is taken along that too.
    """
    units = np.maximum(sizes, _NEGLIGIBLE * sizes.max() or 1.0)[:, None, None]
    direction = np.random.default_rng(0).random((len(sizes), times, 1))
    length = np.linalg.norm(direction, axis=0)
    log_growths, variances = [], []
    with np.errstate(all="ignore"):
        for _ in range(_POWER_ITERATIONS):
            image = product(units * direction / length) / units[rows]
            direction, noise = np.split(image, [len(sizes)])
            length = np.linalg.norm(direction, axis=0)
            log_growths.append(np.log(length))
            variances.append((noise**2).sum(axis=0))
    converged = slice(_POWER_ITERATIONS // 2, None)
    radius = np.exp(np.mean(log_growths[converged], axis=0))
    return np.asarray(radius + np.mean(variances[converged], axis=0))[:, 0]
