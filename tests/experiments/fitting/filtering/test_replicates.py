"""Stated Monte Carlo errors against true ones. `benchmarks/filter_errors.py` has more seeds."""

from noted import warns_of

import epidrift as ed
from benchmarks.filter_errors import MODEL, OBSERVE, kalman, series
from epidrift.experiments.fitting.filtering.replicates import filter_too_noisy


def test_a_long_series_with_few_particles_has_a_wide_error_and_a_warning():
    data = series(1000, 1, 0.3, seed=1)
    with warns_of(filter_too_noisy, particles=200):
        found = ed.log_likelihood(MODEL[1], data, {0: OBSERVE[0]}, dt=1, particles=200, seed=1)
    assert abs(found - kalman(data, 0.3)) < 3 * found.se
    assert found.se > 1.1


def test_many_series_have_a_wide_error_and_a_warning():
    data, model = series(20, 8, 0, seed=1), MODEL[8].with_parameters(theta=0)
    with warns_of(filter_too_noisy):
        found = ed.log_likelihood(model, data, OBSERVE, dt=1, seed=1)
    assert abs(found - kalman(data, 0)) < 3 * found.se
