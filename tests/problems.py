"""Small models whose behaviour is known, and helpers that many tests share."""

import functools

import numpy as np

import epidrift as ed
from epidrift.adapters import registry

SOLVERS = {solver.name: solver for solver in registry.registered()}
unchecked = functools.partial(ed.simulate, error=None)
"""For tests of single steps, which are long on purpose."""


def assert_within(value, expected, standard_error, errors=4.0):
    """Four standard errors are passed by chance once in 16,000 times."""
    gap = np.abs(np.asarray(value) - expected)
    assert np.all(gap <= errors * np.asarray(standard_error)), (value, expected, standard_error)


def applicable(model):
    """Those that solve its diffusion."""
    table = ed.solvers(model)
    return list(table.loc[table["applies"] & table["strong_order"].notna(), "solver"])


# In these the noise is strong against the drift, so that the true order shows at coarse steps.
@functools.cache
def additive():
    return ed.Model(
        lambda t, x, p: [np.sin(2 * x.Y) - x.X / 2, np.cos(2 * x.X) - x.Y / 2],
        lambda t, x, p: [[1.0, 0.3], [0.0, 0.8]],
        initial={"X": 0.5, "Y": -0.3},
        t_end=1,
    )


@functools.cache
def scalar():
    return ed.Model(
        lambda t, x, p: [np.sin(x.Y) / 2, -np.cos(x.X) / 2],
        lambda t, x, p: [[np.cos(x.Y) + np.sin(x.X) / 2], [np.sin(x.X)]],
        initial={"X": 0.5, "Y": 1.0},
        t_end=1,
    )


@functools.cache
def diagonal():
    """The sources are in the opposite order to the states, and one state has none."""
    return ed.Model(
        lambda t, x, p: [np.sin(x.Y) / 2, -np.cos(x.X) / 2, np.sin(x.X)],
        lambda t, x, p: {"W1": {"Y": 1 + np.sin(x.Y) / 2}, "W2": {"X": 1 + np.cos(x.X) / 2}},
        initial={"X": 1.5, "Y": 0.0, "Z": 1.0},
        t_end=1,
    )


@functools.cache
def commutative():
    return ed.Model(
        lambda t, x, p: [np.sin(x.Y) / 2, -np.cos(x.X) / 2],
        lambda t, x, p: [[0.5 * x.X, -0.7 * x.Y], [0.5 * x.Y, 0.7 * x.X]],
        initial={"X": 1.0, "Y": 0.5},
        t_end=1,
    )


@functools.cache
def general():
    return ed.Model(
        lambda t, x, p: [-x.X / 4, -x.Y / 4],
        lambda t, x, p: {"W1": {"X": np.sin(x.Y)}, "W2": {"Y": np.cos(x.X) + 0.5}},
        initial={"X": 1.0, "Y": 0.5},
        t_end=1,
    )


@functools.cache
def time_dependent():
    return ed.Model(
        lambda t, x, p: np.cos(3 * t) * np.sin(x.X) / 2,
        lambda t, x, p: (1 + np.sin(2 * t) / 2) * (1 + np.sin(x.X) / 2),
        initial={"X": 0.0},
        t_end=1,
    )


@functools.cache
def solvable_additive():
    """Kloeden and Platen's linear equation, whose coefficients depend on time."""
    return ed.Model(
        lambda t, x, p: 1 / np.sqrt(1 + t) - x.X / (2 + 2 * t),
        lambda t, x, p: 1 / np.sqrt(1 + t),
        initial={"X": 1.0},
        t_end=1,
        exact=lambda t, x0, p, W: (x0.X + t + W.W) / np.sqrt(1 + t),
    )


def one_step(model, solver, increments, **options):
    """The state after one step of length 1."""
    given = np.reshape(increments, (1, 1, -1))
    return unchecked(model, t_end=1, increments=given, solver=solver, seed=0, **options).values[
        0, -1
    ]
