"""The way to a maximum of a log-likelihood that has no noise, by SciPy's optimisers.

Differential evolution (Storn and Price 1997) gets past plateaus, jumps and impossible ground, and
L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995) finishes. Both evaluate many points at once.
"""

import numpy as np
from scipy.optimize import differential_evolution, minimize

from epidrift.experiments.fitting.optimisation.surface import Objective, reflected
from epidrift.models.expressions.layout import Array

# These are rules of thumb, in the unit cube and on the scale of a log-likelihood.
_FIRST_SD, MEMBERS_PER_UNKNOWN, _MOST_GENERATIONS = 0.1, 10, 60
_GATHERED = 1.0  # the standard deviation of the members' heights at which evolution ends
_DIFFERENCE = 1e-6  # for central differences, near the cube root of the rounding error
_IMPOSSIBLE = 1e100  # stands for −inf, and can still be squared


def ascend(objective: Objective, start: Array, generator: np.random.Generator) -> Array:
    """From a point of the cube to a maximum."""
    size = len(start)
    offsets = _DIFFERENCE * np.eye(size)

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        above, below = np.clip([point + offsets, point - offsets], 0, 1)
        # On this scale, far slopes do not dwarf the near ones.
        found = np.arcsinh(_losses(objective, np.vstack([point, above, below])))
        return found[0], (found[1 : size + 1] - found[size + 1 :]) / np.diag(above - below)

    members = reflected(generator.normal(start, _FIRST_SD, (MEMBERS_PER_UNKNOWN * size, size)))
    best = evolve(objective, np.vstack([start, members]), _GATHERED, generator)
    return minimize(loss_and_gradient, best, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * size).x


def evolve(
    objective: Objective, members: Array, sd: float, generator: np.random.Generator
) -> Array:
    """The best of some points, which evolve until their heights have so small an `sd`."""
    return differential_evolution(
        lambda points: _losses(objective, points.T),
        [(0, 1)] * members.shape[1],
        init=members,
        maxiter=_MOST_GENERATIONS,
        tol=0,
        atol=sd,
        seed=generator,
        polish=False,
        updating="deferred",
        vectorized=True,
    ).x


def _losses(objective: Objective, points: Array) -> Array:
    return np.minimum(-objective(points), _IMPOSSIBLE)
