"""The chance that a few cases die out, under noise whose variance is proportional to them.

While cases are few they do not compete, so the chance from several is a product over the cases.
"""

import functools
from collections.abc import Callable

import numpy as np

from epidrift.experiments.threshold.linearisation import Evaluator, Linearisation
from epidrift.models.layout import Array

_FEW = 1e-60


def branching(linear: Linearisation, t: float, x: Array, values: Array) -> Array:
    """For one case in each infected state, in the jump process (Whittle 1955)."""
    rates = _transition_slopes(linear)(t, x, values)
    infected, own = np.array(linear.infected), np.eye(len(linear.infected))
    jumps = linear.equations.transitions
    changes = np.array(
        [1 * (infected == jump.target) - (infected == jump.origin) for jump in jumps]
    )
    # What one case has become after each transition, as (transitions, its state, states).
    offspring = (own + changes[:, None]).clip(0)

    def balance(q: Array) -> Array:
        return (rates * ((q**offspring).prod(axis=2) - q)).sum(axis=0)

    def jacobian(q: Array) -> Array:
        lowered = (q ** (offspring[:, :, None] - own).clip(0)).prod(axis=3)
        return np.einsum("rj,rjk->jk", rates, offspring * lowered - own)

    return _newton(balance, jacobian, np.zeros(len(infected))).clip(0, 1)


def diffusion(linear: Linearisation, t: float, x: Array, values: Array, A: Array) -> Array:
    """The same in the diffusion (Feller 1951). It is exp(−u), where (Aᵀu)_j = ½ u·C_j u.

    C_j is the covariance of the noise for each case in the state j.
    """
    infected = list(linear.infected)
    few = np.repeat(x[None], len(infected), axis=0)
    few[np.arange(len(infected)), infected] = _FEW
    noise = linear.noise_at(t, few, values)[:, :, infected]
    C = np.einsum("jka,jkb->jab", noise, noise) / _FEW

    # u solves u' = Aᵀu − ½ u·Cu from a large start. Steps that grow follow it to its limit.
    speed = np.abs(A).max()
    u, step = np.full(len(infected), 100 * speed / np.abs(C).max()), 1e-3 / speed
    for _ in range(200):
        jacobian = A.T - C @ u
        step = min(1.5 * step, 0.5 / max(np.linalg.eigvals(jacobian).real.max(), 1e-9 * speed))
        u = u + np.linalg.solve(np.eye(len(u)) / step - jacobian, A.T @ u - C @ u @ u / 2)
    return np.exp(-u.clip(0))


def _newton(
    balance: Callable[[Array], Array], jacobian: Callable[[Array], Array], q: Array
) -> Array:
    """From zero it rises to the least root, which is the chance of dying out."""
    for _ in range(60):
        q = q - np.linalg.lstsq(jacobian(q), balance(q))[0]
    return q


@functools.lru_cache(maxsize=32)
def _transition_slopes(linear: Linearisation) -> Evaluator:
    return linear.evaluator([linear.slopes(jump.rate) for jump in linear.equations.transitions])
