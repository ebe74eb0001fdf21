"""The chance that a few cases die out, under noise whose variance is proportional to them.

While cases are few they do not compete, so the chance from several is a product over the cases.
"""

import functools
import math

import numpy as np

from epidrift.experiments.threshold.linearisation import Evaluator, Linearisation
from epidrift.models.formulas.layout import Array

_FEW = 1e-60


def branching(linear: Linearisation, t: float, x: Array, values: Array) -> Array:
    """For one case in each infected state, with the jumps taken as a branching process."""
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

    # From zero, Newton's method rises to the least root, which is the chance of dying out.
    q = np.zeros(len(infected))
    for _ in range(60):
        q -= np.linalg.lstsq(jacobian(q), balance(q))[0]
    return q.clip(0, 1)


def diffusion(linear: Linearisation, t: float, x: Array, values: Array, rate: float) -> float:
    """For one case of the only infected state, where dy = rate y dt + √(variance y) dW.

    With several, noise takes one below zero while another is not, and no such formula holds.
    """
    few = x.copy()
    few[list(linear.infected)] = _FEW
    variance = (linear.noise_at(t, few, values)[:, linear.infected] ** 2).sum() / _FEW
    return math.exp(-2 * max(rate, 0) / variance)


@functools.lru_cache(maxsize=32)
def _transition_slopes(linear: Linearisation) -> Evaluator:
    return linear.evaluator([linear.slopes(jump.rate) for jump in linear.equations.transitions])
