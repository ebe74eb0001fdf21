"""Stated Monte Carlo errors against true ones. `benchmarks/filter_errors.py` has more seeds."""

import numpy as np
import pytest
from scipy import optimize, stats

import epidrift as ed
from benchmarks.filter_errors import MODEL, OBSERVE, kalman, series
from epidrift.experiments.fitting.optimisation.search import highest_maximum


def test_a_long_series_with_few_particles_has_a_wide_error_and_a_warning():
    data = series(1000, 1, 0.3, seed=1)
    with pytest.warns(ed.SimulationWarning, match=r"errors may be too small. Try particles=\d+"):
        found = ed.log_likelihood(MODEL[1], data, {0: OBSERVE[0]}, dt=1, particles=200, seed=1)
    assert abs(found - kalman(data, 0.3)) < 3 * found.se
    assert found.se > 1.1


def test_many_series_have_a_wide_error_and_a_warning():
    data, model = series(20, 8, 0, seed=1), MODEL[8].with_parameters(theta=0)
    with pytest.warns(ed.SimulationWarning, match="errors may be too small"):
        found = ed.log_likelihood(model, data, OBSERVE, dt=1, seed=1)
    assert abs(found - kalman(data, 0)) < 3 * found.se


def test_an_estimate_on_a_lopsided_likelihood_is_within_its_error():
    data, bounds = series(30, 1, 0.3, seed=1), (0.01, 1.9)
    exact = optimize.minimize_scalar(lambda theta: -kalman(data, theta), bounds=bounds).x
    options = {"estimate": {"theta": bounds}, "dt": 1, "particles": 1000, "starts": 1, "seed": 1}
    found = ed.fit(MODEL[1], data, {0: OBSERVE[0]}, **options).table.iloc[0]
    assert (
        abs(found["estimate"] - exact)
        < 4 * found["monte_carlo_se"]
        < 0.25 * (found["high"] - found["low"])
    )


def test_the_top_of_a_lopsided_hill_is_off_by_its_stated_error():
    def z(seed):
        generator = np.random.default_rng(seed)

        def objective(points):  # two Poisson events, by the logarithm of their rate
            u = 12 * (points[:, 0] - 0.6)
            return generator.normal(2 * (u - np.exp(u)), 0.15)

        top = highest_maximum(objective, [np.array([0.6])], generator).maximum
        return (top.centre[0] - 0.6) / top.error[0]

    assert sum(z(seed) ** 2 for seed in range(40)) < stats.chi2.isf(0.001, 40)
