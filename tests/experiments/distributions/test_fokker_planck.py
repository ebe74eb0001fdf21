"""The Fokker–Planck equation, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from kolmogorov_models import SHOCKS, SLOPES, cir, gray, immigration, linear, scalar
from noted import notes_of, warns_of
from pytest import approx
from scipy import integrate, linalg, stats

import epidrift as ed
from epidrift.experiments.distributions.fokker_planck import solving
from epidrift.experiments.distributions.results import base


def assert_has_law(found, law, state="X", most=1e-4):
    """To within the error that it states."""
    assert found.method == "fokker-planck"
    assert found.error < most
    size = found.error * math.hypot(law.mean(), law.std())
    assert (found.mean[state], found.sd[state]) == approx((law.mean(), law.std()), abs=size)
    for share in 0.01, 0.3, 0.9:
        assert found.probability(state, below=law.ppf(share)) == approx(share, abs=found.error)


def test_grays_density_which_is_unbounded_at_zero():
    found = ed.stationary(gray(0.03))
    assert found.mean["X"] == approx(1.20627, abs=1e-5)
    assert found.sd["X"] ** 2 == approx(10.6076, abs=1e-4)
    density = found.density("X")
    assert density.iloc[0] > 1e6 * density.loc[1:2].max()


def test_grays_passage_is_the_double_integral_of_its_scale_and_speed():
    def log_scale(x):  # −2 ∫ drift / variance
        return -2 / 0.01**2 * (5e-4 * math.log(x / (100 - x)) - 0.45 / (100 - x))

    def inner(y, x):
        return 2 * math.exp(log_scale(x) - log_scale(y)) / (0.01 * y * (100 - y)) ** 2

    exact = integrate.dblquad(inner, 10, 18, 0, lambda x: x)[0]
    found = ed.first_passage(gray(0.01), "X", above=18)
    assert found.mean == approx(exact, rel=found.error)
    assert found.mean == approx(6.4858, rel=1e-4)


@pytest.mark.parametrize(("calculus", "rate"), [("ito", 0.1 - 0.32), ("stratonovich", 0.1)])
def test_a_geometric_brownian_motion_in_either_calculus(calculus, rate):
    model = scalar(lambda x: 0.1 * x, lambda x: 0.8 * x, 1, calculus=calculus, t_start=1)
    assert_has_law(ed.distribution(model, 2), stats.lognorm(0.8, scale=math.exp(rate)))


def test_the_scheme_has_order_two():
    exact = stats.gamma(4, scale=0.5).std()
    coarse, fine = (ed.stationary(cir(2), mesh=nodes).sd["X"] - exact for nodes in (200, 400))
    assert math.log2(coarse / fine) == approx(2, abs=0.2)


@pytest.mark.parametrize(("level", "boundary"), [(2, "entrance"), (0.2, "regular"), (0, "exit")])
def test_the_boundaries_of_a_square_root(level, boundary):
    found = ed.distribution(cir(level), 1)
    assert notes_of(found, solving.boundary_classified)[0]["boundary"] == boundary
    if level:
        scale = -math.expm1(-1) / 4
        assert_has_law(found, stats.ncx2(4 * level, 1 / math.e / scale, scale=scale))
        assert_has_law(ed.stationary(cir(level)), stats.gamma(2 * level, scale=0.5))
    else:  # Feller's branching diffusion
        extinct = math.exp(-2 / math.expm1(1))
        assert found.probability("X", below=0) == approx(extinct, abs=1e-4)
        assert ed.first_passage(cir(0), "X", below=0).cdf(1) == approx(extinct, abs=1e-4)


def test_a_passage_with_drift_is_inverse_gaussian_and_against_it_may_never_come():
    model, law = scalar(lambda x: 0.5, lambda x: 1, 0), stats.invgauss(1, scale=4)
    found = ed.first_passage(model, "X", above=2)
    assert (found.mean, found.sd, found.cdf(3)) == approx((4, 4, law.cdf(3)), rel=1e-4)
    against = ed.first_passage(model, "X", below=-2)
    assert (against.probability, against.mean) == approx((math.exp(-2), 4), rel=1e-3)


def test_a_zero_that_only_attracts_is_never_reached_and_leaves_no_density():
    assert ed.first_passage(gray(0.035), "X", below=0).probability == 0
    with warns_of(solving.no_stationary_density, value=0):
        found = ed.stationary(gray(0.035))
    assert (found.verdict, found.mean["X"]) == ("no stationary density", 0)


def test_a_brownian_motion_has_no_long_run_and_no_mean_passage():
    model = scalar(lambda x: 0, lambda x: 1, 0)
    with warns_of(solving.no_stationary_density, value=math.inf):
        assert math.isnan(ed.stationary(model).mean["X"])
    with warns_of(base.moment_unresolved, moment="mean"):
        found = ed.first_passage(model, "X", above=1)
    assert math.isnan(found.mean)
    assert found.cdf(1) == approx(2 * stats.norm.sf(1), abs=1e-3)


def test_an_infinite_variance_is_unknown_and_the_mean_is_not():
    with warns_of(base.moment_unresolved, moment="sd"):  # an inverse gamma of shape 1.5
        found = ed.stationary(scalar(lambda x: 1 - x, lambda x: 2 * x, 1))
    assert math.isnan(found.sd["X"])
    assert found.mean["X"] == approx(1, abs=1e-3)


def test_a_mean_that_is_infinite_by_a_remote_explosion_is_unknown():
    model = ed.Model(
        lambda t, x, p: {"I": 0.5 * x.I * (1 - x.I) - 0.35 * x.I},
        lambda t, x, p: {"A": {"I": 0.3 * x.I * (1 - x.I)}, "B": {"I": -0.2 * x.I}},
        initial={"I": 0.01},
        correlation=0.4,
        calculus="stratonovich",
    )
    with warns_of(base.moment_unresolved, moment="mean"):
        found = ed.distribution(model, 50)
    assert math.isnan(found.mean["I"])
    assert 0 < found.quantile("I", 0.99) < 1


def test_two_states_with_correlated_noise():
    steady = linalg.solve_continuous_lyapunov(SLOPES, -SHOCKS @ SHOCKS.T)
    flow, long_run = linalg.expm(SLOPES), ed.stationary(linear())
    covariance, mean = steady - flow @ steady @ flow.T, flow @ [1, -1]
    law = stats.norm(mean[1], math.sqrt(covariance[1, 1]))
    assert_has_law(ed.distribution(linear(), 1, mesh=100), law, "Y", most=0.02)
    assert_has_law(long_run, stats.norm(0, math.sqrt(steady[0, 0])), most=0.005)
    assert long_run.sd["X", "Y"] == approx(math.sqrt(steady.sum()), rel=0.005)


def test_the_diffusion_of_transitions_on_request():
    found = ed.stationary(immigration(lambda t: 50, start=50), method="fokker-planck")
    assert (found.mean["X"], found.sd["X"] ** 2) == approx((50, 50), rel=1e-4)


def test_a_mesh_that_is_too_coarse_is_warned_of():
    with warns_of(base.large_error):
        ed.distribution(scalar(lambda x: 1, lambda x: 0.01, 0), 4, mesh=40)


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (linear(np.array([[1.0], [-1.0]])), {}, "along one line"),
        (linear(np.array([[1.0], [0.0]])), {}, "Y has no noise"),
        (linear(), {"mesh": 1000}, "1,000,000 nodes"),
        (ed.catalog["sir-saturated"].with_parameters(sigma_S=2.72), {"states": "I"}, "for ever"),
        (ed.catalog["sir-switching"], {}, "events"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_method_to_use(model, options, reason):
    with pytest.raises(ed.EpidriftError, match=f"{reason}.*method='simulation'"):
        ed.stationary(model, method="fokker-planck", **options)
