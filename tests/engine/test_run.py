"""Parameters that differ by path, a start at any time from any states, and going on from there."""

import numpy as np
import pytest
from problems import SOLVERS

import epidrift as ed
from epidrift.adapters import registry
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
FALLING = ed.Model(lambda t, x, p: -1, initial={"X": 1}, nonnegative=True)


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
    own = Run.of(sde, *arguments, starts, {1: np.array([1.0, 2, 3])}).last_rows(range(3))
    assert own[0] == pytest.approx([11, 13, 23])


def test_last_rows_are_not_clipped():
    run = Run.of(
        FALLING.sde, SOLVERS["compiled:euler"], Grid.even(3, 3), Noise(0, 0), np.array([3])
    )
    assert (run.last_rows(range(1)).item(), run.collect(range(1))[0].item()) == (-2, 0)


PULSED = ed.Model.from_transitions(
    [(None, "X", lambda t, x, p: 5 + t), ("X", None, lambda t, x, p: x.X / 4)],
    initial={"X": 20},
    events=[
        ed.Event(lambda t, x, p: {"X": x.X + 3}, at=1, every=1),
        ed.Event(lambda t, x, p: {"X": x.X + 7}, rate=0.7),
    ],
)


@pytest.mark.parametrize("name", ["compiled:euler", "reference:euler", "jumps:multinomial"])
def test_a_run_in_parts_and_with_pauses_equals_the_run_in_one(name):
    """The states, the place in the noise and the clocks of the events all carry over."""
    paths, noise = range(3, 8), Noise(1, len(PULSED.sources))
    run = Run.of(PULSED.sde, registry.find(name, None), Grid.even(4, 32), noise, range(1, 33))
    position, rows = run.start(paths), []
    for grid in (Grid.even(2, 16), Grid.even(4, 16, t_start=2)):
        rows += [leg.rows for leg in run.over(grid, range(17)).advance(position, pause_every=5)]
    assert np.array_equal(np.concatenate(rows), run.raw_rows(paths))
    assert np.array_equal(position.rows, rows[-1][-1])


def test_a_position_can_be_changed_at_each_pause():
    run = Run.of(
        FALLING.sde, SOLVERS["compiled:euler"], Grid.even(7, 7), Noise(0, 0), range(2, 8, 3)
    )
    position, legs = run.start(range(1)), []
    for leg in run.advance(position, pause_every=3):
        legs.append((leg.begin, leg.end, leg.saved.tolist(), leg.rows.ravel().tolist()))
        position.rows += 10
    assert legs == [(0, 3, [2], [-1]), (3, 6, [5], [6]), (6, 7, [], [])]
    assert (position.rows.item(), position.steps_taken) == (1 - 7 + 30, 7)
