"""Parameters that differ by path, and a start at any time from any states."""

import numpy as np
import pytest
from problems import SOLVERS

import epidrift as ed
from epidrift.engine.grid import Grid
from epidrift.engine.noise import Noise
from epidrift.engine.run import Run

ONE_OF_EACH = ["compiled:euler", "compiled:splitting", "reference:heun", "diffrax:euler"]
ONE_OF_EACH += ["torchsde:euler", "sdeint:euler"]
FORCED = ed.Model(
    lambda t, x, p: p.rate * t,
    lambda t, x, p: p.sigma,
    initial={"X": 0},
    parameters={"sigma": 0.5, "rate": 1},
    t_end=4,
)


@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_each_path_has_its_own_parameters_and_start(name):
    paths = 1100 if name.startswith("compiled") else 5  # several batches, where that is quick
    rates, starts = np.linspace(1, 3, paths), np.arange(paths, dtype=float)[None]
    noise, grid = Noise(1, 1), Grid.even(4, 8, t_start=2)
    run = Run.of(FORCED.sde, SOLVERS[name], grid, noise, np.array([0, 8]), starts, {1: rates})
    values, _ = run.collect(range(paths))
    W = 0.5 * noise.draw(range(8), range(paths), ()).W.sum(axis=0)[0]
    integral = 6 - 0.25 * name.endswith("euler")  # of t from 2 to 4, or its left sum
    assert np.array_equal(values[0], starts)
    assert values[1, 0] == pytest.approx(starts[0] + rates * integral + 0.5 * W, abs=1e-8)


def test_the_ode_solver_starts_anywhere_too():
    sde, starts = FORCED.deterministic().sde, np.array([[5.0, 1.0, 5.0]])
    arguments = SOLVERS["scipy:dop853"], Grid.even(4, 2, t_start=2), Noise(0, 0), np.array([1, 2])
    shared = Run.of(sde, *arguments, starts).collect(range(3))[0]
    assert shared[:, 0] == pytest.approx(starts + np.array([[2.5], [6]]))
    own = Run.of(sde, *arguments, starts, {1: np.array([1.0, 2, 3])}).last_states(range(3))
    assert own[0] == pytest.approx([11, 13, 23])


def test_last_states_are_not_clipped():
    falling = ed.Model(lambda t, x, p: -1, initial={"X": 1}, nonnegative=True)
    run = Run.of(
        falling.sde, SOLVERS["compiled:euler"], Grid.even(3, 3), Noise(0, 0), np.array([3])
    )
    assert (run.last_states(range(1)).item(), run.collect(range(1))[0].item()) == (-2, 0)
