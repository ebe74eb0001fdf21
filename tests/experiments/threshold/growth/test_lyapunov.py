"""The one renormalising loop, on dy = μ y dt + σ y dW, whose exponent is μ − σ²/2."""

from dataclasses import dataclass

import numpy as np
from pytest import approx

import epidrift as ed
from epidrift.engine.grid import Grid
from epidrift.experiments.threshold.growth.background import compiled_run, stepper
from epidrift.experiments.threshold.growth.lyapunov import Route, SmallInfection, overflows

GEOMETRIC = ed.Model(
    lambda t, x, p: p.mu * x.y,
    lambda t, x, p: p.sigma * x.y,
    initial={"y": 1},
    parameters={"mu": 1, "sigma": 1},
).sde


@dataclass
class ByEuler(Route):
    mu: float
    sigma: float
    dt: float
    paths: int = 1
    seed: int = 0

    @property
    def batches(self):
        span = 512 * self.dt
        return [Grid.even((k + 1) * span, 512, k * span) for k in range(3)]

    def introduce(self, merged):
        values, grid = np.array([self.mu, self.sigma], float), self.batches[0]
        equations, start = GEOMETRIC.equations, GEOMETRIC.start
        run = compiled_run("euler", equations, start, values, grid, self.seed, merged)
        position = run.start(range(self.paths))
        return SmallInfection(run, position, [0], 1.0, stepper(position, 256))


def test_growth_far_beyond_the_range_of_floats_is_measured():
    """Euler's method grows at log(1 + μ dt) / dt, and here by e^1100 in all."""
    found = ByEuler(mu=1, sigma=0, dt=0.75).exponent()
    assert found.rate == approx(np.log1p(found.dt) / found.dt)
    assert (found.paths, found.duration) == (1, 2 * 512 * 0.75)


def test_the_step_is_halved_until_the_rate_settles_and_its_effect_is_in_the_error():
    """A halving changes the rate by about dt / 2, which must be under 5% of it."""
    short, long = (ByEuler(mu=1, sigma=0, dt=dt).exponent() for dt in (0.05, 0.3))
    assert (short.dt, long.dt) == approx((0.05 / 2, 0.3 / 4))
    for found in (short, long):
        assert found.error == approx(1 - found.rate, rel=0.15)


def test_the_stated_error_is_the_scatter_between_seeds():
    """The mean square of 40 standard scores has a standard deviation of about √(2 / 40)."""
    runs = [ByEuler(0.3, 0.5, dt=0.02, paths=32, seed=seed).exponent() for seed in range(40)]
    scores = np.array([(found.rate - (0.3 - 0.5**2 / 2)) / found.error for found in runs])
    assert scores.mean() == approx(0, abs=4 / np.sqrt(40))
    assert np.mean(scores**2) == approx(1, abs=3 * np.sqrt(2 / 40))


def test_a_model_that_overflows_at_every_step_has_no_rate():
    found = ByEuler(mu=1e200, sigma=0, dt=1).exponent()
    assert (np.isnan(found.rate), found.doubt.kind) == (True, overflows)
