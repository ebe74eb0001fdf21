"""The Markov chain on a mesh whose jumps have the drift and the covariance of a diffusion.

With the nodes a unit apart, the generator is b·∇ + D:∇². Selling's algorithm writes D as a sum
Σ_k w_k e_k e_kᵀ with integer directions e_k and weights w_k ≥ 0, whatever the correlation. The
drift is shared among the same directions (Bonnans, Bonnet and Mirebeau 2021). Along each, the
scheme is central differences, of second order. Where those would be negative it leans upwind.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from epidrift.experiments.distributions.chains.chain import Chain, rate_matrix
from epidrift.experiments.distributions.fokker_planck.diffusion import Diffusion
from epidrift.experiments.distributions.fokker_planck.mesh import Axis
from epidrift.models.expressions.layout import Array

_TIME_TOLERANCE = 1e-4  # The steps are of high order, so their error is below that of a mesh.
_LEAST_DIFFUSION = 1e-9  # of the drift, so that a state without noise moves upwind
_STEEPEST = 50
"""A move against the drift is at least e^−50 as quick as the noise, so that it stays possible."""
_FASTEST = 1e200  # A node with faster rates counts as one where the coefficients have no value.
_PAIRS = ((1, 2), (2, 0), (0, 1))


@np.errstate(all="ignore")
def chain_on(diffusion: Diffusion, axes: Sequence[Axis], count: int) -> Chain:
    """The chain on a mesh of `count` nodes along each axis.

    Its one sink takes what leaves the range, or comes where the coefficients have no value.
    """
    shape = (count,) * len(axes)
    nodes = np.indices(shape).reshape(len(axes), -1)
    z, slopes, curvatures = np.empty((3, *nodes.shape))
    starts = []
    for row, axis in enumerate(axes):
        y, spacing = axis.nodes(count)
        z[row] = axis.coordinate.x(y)[nodes[row]]
        slopes[row], curvatures[row] = np.array(axis.derivatives(y))[:, nodes[row]] / spacing
        # The start is shared between the two nodes beside it.
        distances = np.abs(axis.u(y) - axis.u(np.clip(axis.centres[0][0], y[0], y[-1]))) / spacing
        starts.append((1 - distances).clip(0) / (1 - distances).clip(0).sum())
    z, shown, is_held, is_open = _at_the_ends(diffusion, axes, nodes, z)

    drift, noise = diffusion.in_coordinates(z)
    drift = (slopes * drift + curvatures * (noise**2).sum(axis=0) / 2) * ~is_held
    noise = slopes * noise * ~is_held
    covariance = np.einsum("sin,sjn->ijn", noise, noise)
    directions, rates = _moves(drift, covariance / 2, flips=round(math.sqrt(count) / 2))

    is_still = (drift == 0) & ~noise.any(axis=0)
    rates[(is_still & (directions != 0)).any(axis=1) | is_still.all(axis=0)] = 0
    targets = np.ravel_multi_index(tuple((nodes + directions).swapaxes(0, 1)), shape, mode="clip")
    is_faulty = ~(rates.sum(axis=0) < _FASTEST)
    rates[:, is_faulty], targets[:, is_faulty | is_open] = 1, nodes.shape[1]

    matrix, t_start = rate_matrix(targets, rates, sinks=1), diffusion.model.t_start
    start = np.append(functools.reduce(np.outer, starts), 0)
    x = diffusion.free.states(shown)
    return Chain(nodes, x, start, t_start, lambda _: matrix, _TIME_TOLERANCE, mesh=count)


def _at_the_ends(
    diffusion: Diffusion, axes: Sequence[Axis], nodes: Array, z: Array
) -> tuple[Array, Array, Array, Array]:
    """The boundary conditions. A move past a last node is left out, which reflects.

    It gives the free states at which to take the coefficients, and those to report; where each is
    absorbed; and the nodes from which the range is left.
    """
    taken, shown = z.copy(), z.copy()
    is_held, is_open = np.zeros(z.shape, bool), np.zeros(z.shape[1], bool)
    for (row, axis), side in itertools.product(enumerate(axes), (0, 1)):
        face, end = np.flatnonzero(nodes[row] == side * nodes[row].max()), axis.ends[side]
        if end.value is not None:
            shown[row, face] = end.value
        if end.boundary:
            boundaries = diffusion.boundaries(row, side, z[:, face])
            bound = axis.coordinate.ends[side]
            is_open[face] |= boundaries == "open"
            # With two states, what attracts beside one value of the other may repel beside another.
            absorbing = ["exit", "attracting"] if len(axes) == 1 else ["exit"]
            is_held[row, face] = np.isin(boundaries, absorbing)
            if math.isfinite(bound):
                taken[row, face[boundaries == "exit"]] = bound
                shown[row, face[np.isin(boundaries, ["exit", "regular"])]] = bound
    return taken, shown, is_held, is_open


def _moves(drift: Array, diffusivity: Array, flips: int) -> tuple[Array, Array]:
    """The directions of the moves, as (moves, axes, nodes), and their rates, as (moves, nodes)."""
    identity = np.eye(len(drift))[..., None]
    least = _LEAST_DIFFUSION * np.abs(drift) + 1 / _FASTEST
    diffusivity = diffusivity + identity * least
    if len(drift) == 1:
        directions, weights = np.ones((1, *drift.shape), int), diffusivity[0]
        peclet = drift / weights
    else:
        directions, weights = _selling(diffusivity, flips)
        peclet = _peclet_numbers(directions, weights, drift)
    steepness = np.abs(peclet)
    against = np.maximum(1 - steepness / 2, np.exp(-steepness.clip(max=_STEEPEST)))
    forwards, backwards = (weights * (against + (sign * peclet).clip(0)) for sign in (1, -1))
    return np.concatenate([directions, -directions]), np.concatenate([forwards, backwards])


def _selling(matrices: Array, flips: int) -> tuple[Array, Array]:
    """Selling's decomposition of (2, 2, nodes): directions as (3, 2, nodes), and their weights.

    It flips a superbase, three lattice vectors that add up to zero, until all its angles are obtuse
    in the matrix's metric. A matrix that needs more `flips` is nearly singular, and is widened.
    """
    base = np.array([[1, 0], [0, 1], [-1, -1]])[..., None].repeat(matrices.shape[2], axis=2)

    def weights() -> Array:
        return -np.array([np.einsum("in,ijn,jn->n", base[i], matrices, base[j]) for i, j in _PAIRS])

    for _ in range(flips):
        found = weights()
        for k, (i, j) in enumerate(_PAIRS):
            acute = (found.argmin(axis=0) == k) & (found[k] < 0)
            base[k][:, acute] = (base[i] - base[j])[:, acute]
            base[i][:, acute] *= -1
    return np.stack([-base[:, 1], base[:, 0]], axis=1), weights().clip(0)


def _peclet_numbers(directions: Array, weights: Array, drift: Array) -> Array:
    """The products e_k · D⁻¹ b, by Cramer's rule in a form whose determinant cancels nothing."""
    total = weights.sum(axis=0)
    shares = weights / total
    normals = np.stack([directions[:, 1], -directions[:, 0]], axis=1)
    # The adjugate of D is Σ_k w_k n_k n_kᵀ, where n_k is the normal to e_k.
    across = shares * np.einsum("kin,in->kn", normals, drift / total)
    crossings = np.einsum("lin,kin->lkn", directions, normals)
    determinant = np.sum([shares[i] * shares[j] for i, j in _PAIRS], axis=0)
    return np.asarray((crossings * across).sum(axis=1) / determinant)
