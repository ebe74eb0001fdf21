"""The short ways that a particle filter takes through the engine."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import epidrift as ed
from epidrift.adapters import registry
from epidrift.engine.grid import Grid
from epidrift.engine.jit import compile_function
from epidrift.engine.noise import Noise
from epidrift.engine.particles.moves import mover
from epidrift.engine.particles.resampling import resample
from epidrift.engine.run import Run

MODEL = ed.Model.from_transitions(
    [
        ("S", "I", lambda t, x, p: p.beta * t * x.S * x.I**p.alpha / 1000),
        ("I", None, lambda t, x, p: x.I),
    ],
    initial={"S": 950, "I": 50},
    parameters={"beta": 2, "alpha": 1},
)


@pytest.mark.parametrize("name", ["compiled:euler", "compiled:rk4_euler", "jumps:multinomial"])
@pytest.mark.parametrize("seeds", [[7], [7, 2**62 + 5, 9]])
def test_moving_particles_gives_the_bits_of_a_run_for_each_seed(name, seeds):
    solver, own = registry.require(name, MODEL.sde.equations), np.linspace(1, 3, 301)
    grid, ends = Grid.even(2, 601).through(np.array([1.2345])), []
    for seed in seeds:
        run = Run.of(MODEL.sde, solver, grid, Noise(seed, 2), [grid.steps], per_path={0: own})
        ends.append(run.last_rows(range(301)))
    x = MODEL.sde.start[:, None].repeat(301 * len(seeds), axis=1)
    move, *bound = mover(solver.integrator(replace(run.problem, watched=False)), x.shape[1])
    steps = grid.paces_from(0), 0, grid.steps, np.array(seeds, np.uint64)
    assert not compile_function(move)(*bound, x, np.tile(own, (1, len(seeds))), *steps)
    assert np.array_equal(x, np.hstack(ends))


@pytest.mark.parametrize("alpha", [1, 0.9])
def test_a_power_is_right_whether_or_not_its_exponent_is_one(alpha):
    options = {"t_end": 1, "dt": 0.05, "paths": 20, "seed": 1, "error": None}
    compiled, reference = (
        ed.simulate(MODEL.with_parameters(alpha=alpha), solver=f"{each}:euler", **options).values
        for each in ("compiled", "reference")
    )
    assert compiled == pytest.approx(reference, rel=1e-12)


def test_resampling_weighs_each_filter_alone_and_keeps_each_share_to_within_one_copy():
    logs = np.random.default_rng(1).normal(-900, 2, (3, 50))
    logs[0, ::7], logs[0, -1], logs[1] = np.nan, -np.inf, np.nan
    x = np.arange(300.0).reshape(2, 150)
    new, (heights, sizes), parents = x.copy(), np.empty((2, 3)), np.empty(151, np.uint32)
    uniforms = np.array([0.0, 0.5, 0.999])
    compile_function(resample)(new, logs.flatten(), uniforms, heights, sizes, parents)
    parents = parents[:-1]
    assert np.array_equal(new, x[:, parents])
    assert (heights[1], sizes[1], list(parents[50:100])) == (-np.inf, 0, list(range(50, 100)))
    known = np.nan_to_num(logs[::2], nan=-np.inf, neginf=-np.inf)
    shares = np.exp(known - logsumexp(known, axis=1, keepdims=True))
    assert heights[::2] == pytest.approx(logsumexp(known, axis=1) - np.log(50), rel=1e-14)
    assert sizes[::2] == pytest.approx(1 / (shares**2).sum(axis=1))
    copies = np.bincount(parents, minlength=150).reshape(3, 50)[::2]
    assert np.abs(copies - 50 * shares).max() < 1
