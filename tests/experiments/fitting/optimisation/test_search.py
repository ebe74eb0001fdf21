"""The search and the intervals, on surfaces whose shapes are known."""

from dataclasses import replace

import numpy as np
import pytest
from noted import note_of
from scipy import stats

from epidrift.experiments.fitting.optimisation.intervals import Profile
from epidrift.experiments.fitting.optimisation.search import (
    highest_maximum,
    search_unsettled,
    starting_points,
    starts_disagree,
)
from epidrift.experiments.fitting.optimisation.surface import LocalMaximum, polish

Z = 1.959964


def searched(objective, *starts):
    generator = np.random.default_rng(1)
    search = highest_maximum(objective, np.array(starts, float), generator)
    search = replace(search, maximum=polish(objective, search.maximum, generator))
    return search, Profile(objective, search.maximum, generator)


def hill(points, top, sd):
    return -(((points - top) / sd) ** 2).sum(axis=1) / 2


def test_a_noisy_correlated_hill():
    top, sd = np.linspace(0.3, 0.7, 6), np.geomspace(0.001, 0.05, 6)
    precision = np.linalg.inv(np.outer(sd, sd) * (0.8 + 0.2 * np.eye(6)))
    noise = np.random.default_rng(2)

    def objective(points):
        offsets = points - top
        return noise.normal(-np.einsum("pi,ij,pj->p", offsets, precision, offsets) / 2, 0.3)

    search, profile = searched(objective, [0.5] * 6, [0.1] * 6)
    assert (np.abs(search.maximum.centre - top) < 4 * search.maximum.error).all()
    assert (search.maximum.error < 0.05 * sd).all()
    assert not search.notes(True)
    assert profile._rise < 1
    # A fall is measured to ± 0.08, and the others are found to within about as much.
    falls = ((np.array([profile.interval(i).ends for i in range(6)]).T - top) / sd) ** 2 / 2
    assert falls == pytest.approx(Z**2 / 2, abs=4 * 0.12)


def test_a_curved_ridge_is_climbed_and_profiled():
    def objective(points):
        x, y = points.T
        return -(((x - 0.5) / 0.1) ** 2 + ((y - 0.3 - 3 * (x - 0.5) ** 2) / 0.01) ** 2) / 2

    search, profile = searched(objective, [0.2, 0.9])
    np.testing.assert_allclose(search.maximum.centre, [0.5, 0.3], atol=1e-3)
    np.testing.assert_allclose(profile.interval(0).ends, [0.5 - Z / 10, 0.5 + Z / 10], atol=0.004)


def test_a_product_of_two_unknowns_leaves_each_open():
    def objective(points):
        with np.errstate(divide="ignore"):
            return hill(np.log(points.prod(axis=1, keepdims=True)), np.log(0.1), 0.05)

    _, profile = searched(objective, [0.3, 0.4])
    for axis in (0, 1):
        np.testing.assert_allclose(
            profile.interval(axis).ends, [0.1 * np.exp(-0.05 * Z), 1], atol=0.005
        )


def test_a_bound_holds_one_unknown_and_a_flat_one_is_left_open():
    search, profile = searched(lambda p: hill(p[:, :2], [1.2, 0.4], 0.05), [0.5, 0.5, 0.5])
    assert search.maximum.centre[0] == 1
    assert search.maximum.centre[1] == pytest.approx(0.4, abs=1e-4)
    assert search.maximum.settled
    np.testing.assert_allclose(
        profile.interval(0).ends, [1.2 - 0.05 * np.hypot(4, Z), 1], atol=1e-3
    )
    assert profile.interval(2).ends == (0, 1)


def test_impossible_ground_beside_the_maximum():
    search, profile = searched(
        lambda p: np.where(p[:, 0] < 0.45, -np.inf, hill(p, 0.5, 0.05)), [0.451]
    )
    assert search.maximum.centre[0] == pytest.approx(0.5, abs=1e-4)
    np.testing.assert_allclose(profile.interval(0).ends, [0.45, 0.5 + 0.05 * Z], atol=0.01)


def test_two_maxima_give_the_higher_and_a_doubt():
    search, profile = searched(
        lambda p: np.maximum(hill(p, 0.2, 0.02) - 5, hill(p, 0.8, 0.02)), [0.21], [0.6], [0.95]
    )
    assert search.maximum.centre[0] == pytest.approx(0.8, abs=1e-4)
    assert search.agreeing == [False, True, True]
    assert profile._rise == 0
    assert len(search.notes(True)) == 1
    disagreement = note_of(search.notes(True), starts_disagree)
    assert disagreement == {"other_heights": [pytest.approx(-5, abs=0.05)], "starts": 3}


def test_a_start_that_collapses_is_named():
    search, _ = searched(
        lambda p: np.where(p[:, 0] < 0.5, -np.inf, hill(p, 0.8, 0.02)), [0.1], [0.7]
    )
    assert "none (collapsed)" in str(search.notes(True)[0])


def test_higher_ground_met_on_a_profile_is_a_doubt():
    search, _ = searched(lambda p: hill(p, 0.5, 0.05), [0.4])
    curvature = np.array([[400.0]])
    short = LocalMaximum(np.array([0.4]), np.zeros(1), curvature, curvature, np.zeros(1))
    profile = Profile(lambda p: hill(p, 0.5, 0.05), short, np.random.default_rng(1))
    assert profile.interval(0).rise == pytest.approx(2, abs=0.01)
    assert search.notes(False, surpassed=True) == [search_unsettled(has_particles=False)]


def test_starts_fill_a_latin_hypercube():
    points = starting_points(np.array([0.3, 0.3]), 6, np.random.default_rng(1))
    assert list(points[0]) == [0.3, 0.3]
    assert np.sort(np.floor(5 * points[1:]), axis=0).T.tolist() == [[0, 1, 2, 3, 4]] * 2


def test_the_top_of_a_lopsided_hill_is_off_by_its_stated_error():
    def z(seed):
        generator = np.random.default_rng(seed)

        def objective(points):  # two Poisson events, by the logarithm of their rate
            u = 12 * (points[:, 0] - 0.6)
            return generator.normal(2 * (u - np.exp(u)), 0.15)

        top = highest_maximum(objective, [np.array([0.6])], generator).maximum
        top = polish(objective, top, generator)
        return (top.centre[0] - 0.6) / top.error[0]

    assert sum(z(seed) ** 2 for seed in range(40)) < stats.chi2.isf(0.001, 40)


@pytest.mark.parametrize("seed", range(4))
def test_a_profile_follows_the_edge_of_a_cliff(seed):
    """The ridge x = y runs into a cliff at y = 0.51, along which the height falls more steeply."""
    generator = np.random.default_rng(seed)

    def objective(points):
        x, y = points.T
        heights = -(((x - y) / 0.02) ** 2 + ((y - 0.5) / 0.05) ** 2) / 2 - 500 * (y > 0.51)
        return generator.normal(heights, 0.05)

    maximum = highest_maximum(objective, [np.array([0.48, 0.48])], generator).maximum
    maximum = polish(objective, maximum, generator)
    assert maximum.centre[1] <= 0.51
    _, high = Profile(objective, maximum, generator, is_jagged=True).interval(0).ends
    # The top may be missed by 0.1 in height, and so may the other unknown's best.
    assert high == pytest.approx(0.51 + 0.02 * np.sqrt(Z**2 - 0.04), abs=0.002)


def test_a_step_over_a_cliff_is_taken_back():
    def objective(points):
        return np.where(abs(points[:, 0] - 0.5) < 1e-5, -500, hill(points, 0.5, 0.05))

    guess = LocalMaximum.guess(np.array([0.501]), np.array([[400.0]]))
    assert objective(polish(objective, guess, np.random.default_rng(1)).centre[None]) > -0.01


def test_the_last_round_is_repeated_where_the_hill_is_far_wider_than_was_thought():
    too_narrow = LocalMaximum.guess(np.array([0.45]), np.array([[40_000.0]]))
    top = polish(lambda p: hill(p, 0.5, 0.05), too_narrow, np.random.default_rng(1))
    assert top.centre[0] == pytest.approx(0.5, abs=1e-3)  # One round would stop at 0.452.
