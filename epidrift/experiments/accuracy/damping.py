"""What implicit steps damp that they should not: growth, and the noise of a fast state.

A step of h turns growth at a rate above 2 / h into decay, so that an outbreak never happens. And of
the variance σ² / 2λ of dx = −λ x dt + σ dW it leaves 2 / (2 + hλ). A step that is four times
shorter may do just the same, so comparing two steps shows neither. Both are found from the model
instead, linearised on some trial paths.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from epidrift.experiments.accuracy.bias import scales_of
from epidrift.experiments.accuracy.pilot import Trial
from epidrift.experiments.dynamics.arrays import finite
from epidrift.experiments.dynamics.linearisation import Linearisation
from epidrift.models.expressions.layout import Array
from epidrift.notes import Wording, note
from epidrift.spelling import argument

_TIMES, _PATHS = 12, 4  # at which the lost variance is found
_OVERFLOWING = 1e50  # Products of larger states may have no value.
_MOST_ENTRIES = 200_000  # in all the Jacobians whose eigenvalues are found
NOTICEABLE = 0.1
"""A standard deviation that is too small by this share of its own largest value is warned of."""


@note
def variance_damped(state: str, share: float) -> Wording:
    return (
        f"Implicit steps damp the noise of {state}, which relaxes within one step. Its standard "
        f"deviation is about {share:.0%} too small.",
        f"If that matters, use explicit steps, as with {argument('solver', 'compiled:euler')}.",
    )


@note
def growth_damped(rate: float, dt: float) -> Wording:
    return (
        f"The model grows or swings at a rate of {rate:.2g}, which implicit steps of "
        f"{argument('dt', dt, '.4g')} turn into decay. An outbreak may be missing altogether.",
        f"Use a {argument('dt')} well below {1 / rate:.2g}, or leave it out.",
    )


@functools.lru_cache(maxsize=256)
def lasting_rate(trial: Trial) -> float:
    """The fastest of the drift's modes that do not die away within a step, on the trial's paths."""
    x = trial.own_paths()[0][..., :_PATHS].swapaxes(1, 2)  # (times, paths, states)
    stride = math.ceil(x.size * x.shape[2] / _MOST_ENTRIES)
    t, x = trial.grid.time(trial.compared)[::stride], x[::stride]
    points = x.reshape(-1, x.shape[2])
    modes = np.linalg.eigvals(Linearisation(trial.model).jacobian(t.repeat(x.shape[1]), points))
    return float(np.abs(modes[modes.real * trial.grid.dt > -1]).max(initial=0))


class Damping(NamedTuple):
    """The loss in any standard deviation, as a bias; and the state that loses the largest share."""

    size: float
    state: str
    share: float


@functools.lru_cache(maxsize=256)
@np.errstate(all="ignore")
def damping(trial: Trial) -> Damping:
    """What the trial's steps lose, if they are implicit."""
    model, linear = trial.model, Linearisation(trial.model)
    rows = np.unique(np.linspace(1, len(trial.compared) - 1, _TIMES).astype(int))
    paths, times = trial.own_paths()[0], trial.grid.time(trial.compared[rows])
    paths = np.where(np.abs(paths) < _OVERFLOWING, paths, 0)  # The run itself reports those.
    lost = [
        np.mean([_lost_variance(linear, t, x, trial.grid.dt) for x in states.T[:_PATHS]], axis=0)
        for t, states in zip(times, paths[rows], strict=True)
    ]
    damped = paths[rows].std(axis=2)
    true = np.sqrt(damped**2 + lost)
    scales = scales_of(paths.mean(axis=2), true, paths.min(axis=(0, 2)) < 0)
    shortfalls = finite(true - damped).max(axis=0)
    size, shares = float((shortfalls / scales).max()), finite(shortfalls / true.max(axis=0))
    return Damping(size, model.states[shares.argmax()], float(shares.max()))


def _lost_variance(linear: Linearisation, t: float, x: Array, h: float) -> Array:
    """The variance that the process gains in a random time of mean h, less that of one step.

    Without stiffness the two agree up to order h³.
    """
    slopes, noise, identity = linear.jacobian(t, x), finite(linear.noise(t, x)), np.eye(len(x))
    gained = linalg.solve_continuous_lyapunov(slopes - identity / (2 * h), -noise @ noise.T)
    stepped = h * (linalg.lstsq(identity - h * slopes, noise)[0] ** 2).sum(axis=1)
    return np.asarray((gained.diagonal() - stepped).clip(0))
