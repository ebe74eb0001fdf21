"""Binomial and custom observations, and a normal one with a coefficient of variation."""

import math

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LINE, column
from noted import warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.filtering.start_checks import population_changes
from epidrift.observe import Binomial, Custom, Normal

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
QUICK = {"particles": 200, "starts": 1, "seed": 1, "dt": 1}
Y, X, TESTED = np.array([0, 4, 3, 9]), 5.0 * np.arange(1, 5), np.array([3, 20, 7, 9])
DATA = column(Y).assign(tested=TESTED)


def share(t, x, p):
    return x.X / 20


def laplace(value, mean, scale):
    return stats.laplace.logpdf(value, mean, scale)


def draw_laplace(generator, mean, scale):
    return generator.laplace(mean, scale)


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (Binomial(share, trials="tested"), stats.binom.logpmf(Y, TESTED, X / 20)),
        (Binomial(share, 30, fraction=0.5), stats.binom.logpmf(Y, 30, X / 40)),
        (Binomial(share, "tested", increase=True), stats.binom.logpmf(Y, TESTED, 0.25)),
        (Binomial(0.3, trials="X"), stats.binom.logpmf(Y, X, 0.3)),
        (Binomial(0.3, lambda t, x, p: 2 * x.X, over=1), stats.binom.logpmf(Y, 10, 0.3)),
        (Normal("X", cv=0.5), stats.norm.logpdf(Y, X, X / 2)),
        (Normal("X", 3, cv=0.2), stats.norm.logpdf(Y, X, np.hypot(3, X / 5))),
        (Custom("X", laplace, draw_laplace, scale=2), stats.laplace.logpdf(Y, X, 2)),
        (Custom("X", laplace, draw_laplace, scale=share), stats.laplace.logpdf(Y, X, X / 20)),
        (
            Custom("X", lambda y, m, rate, power=2: -((y - m) ** power) / rate, np.add, over=1),
            -((Y - 5) ** 2) / 5,
        ),
    ],
    ids=repr,
)
def test_densities_are_scipys(observation, expected):
    assert ed.log_likelihood(LINE, DATA, {"y": observation}) == pytest.approx(expected.sum())


def test_a_binomial_probability_is_estimated_and_forecast_with_the_last_trials():
    data = DATA.assign(y=[1, 8, 3, 4])
    fit = ed.fit(LINE, data, {"y": Binomial("q", "tested")}, estimate={"q": (0, 1)}, **QUICK)
    assert fit.estimates["q"] == pytest.approx(16 / 39, rel=1e-3)
    ahead = fit.forecast(1).table.iloc[0]
    assert ahead["mean"] == pytest.approx(9 * 17 / 41, abs=4.5 * ahead["mean_se"])


def test_a_custom_laws_own_parameter_is_estimated_and_its_draws_give_the_ranges():
    observe = {"y": Custom("X", laplace, draw_laplace)}
    fit = ed.fit(LINE, DATA, observe, estimate={"scale": (0.1, 100)}, **QUICK)
    scale = np.abs(Y - X).mean()
    assert fit.estimates["scale"] == pytest.approx(scale, rel=1e-3)
    error = math.sqrt(0.025 * 0.975 / 10_000) / (0.025 / scale)
    assert fit.predictions["high"].to_numpy() == pytest.approx(
        X + scale * np.log(20), abs=4 * error
    )
    assert "Custom('X', laplace, draw_laplace)" in fit._closing.code


SHARE = ed.Model(lambda t, x, p: {"tested": 1}, initial={"tested": 0})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal("X"), "Give sd=, or cv="),
        (lambda: Normal("X", cv=-1), "cv must be greater than zero"),
        (lambda: Binomial(1.5, 10), "at most 1"),
        (lambda: Binomial(share, 2.5), "trials must be a whole number"),
        (lambda: Binomial(share, "testd"), "Did you mean 'tested'"),
        (lambda: Binomial(share, 5), "'y' is 9 at t = 4, but its trials there are"),
        (lambda: Binomial("X", "tested"), "A probability cannot pass 1"),
        (lambda: Custom("X", lambda y: y, np.add), r"a function of \(value, mean\)"),
        (lambda: Custom("X", laplace, draw_laplace), "'scale', which is not a single parameter"),
        (lambda: Custom("X", laplace, draw_laplace, scael=1), "given scael, which neither"),
        (lambda: Custom("X", lambda y, m, fraction: y, np.add), "named fraction"),
        (lambda: Custom("X", lambda y, m: (y - m).sum(), np.add), r"gave the shape \(\)"),
        (lambda: Custom("X", lambda y, m: y.logpdf(m), np.add), "failed: .* an array"),
        (lambda: Custom("X", lambda y, m: np.log(-m), np.add), "gives NaN there"),
        (lambda: Custom("X", lambda y, m: m / 0, np.add), r"is \+inf"),
    ],
)
def test_bad_observations_are_explained(make, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.log_likelihood(LINE, DATA, {"y": make()})


def test_trials_that_name_both_a_column_and_a_state_are_refused():
    with pytest.raises(ed.EpidriftError, match="both a column of the data and"):
        ed.log_likelihood(SHARE, DATA, {"y": Binomial(0.5, "tested")})


def school(**initial):
    return ed.Model(
        lambda t, x, p: {"S": 0 * x.S - p.gamma, "I": p.gamma},
        initial=initial,
        parameters={"gamma": 1, "I0": 1},
    )


def test_a_start_that_follows_a_parameter_keeps_the_population():
    model, data = school(S=lambda p: 100 - p.I0, I=lambda p: p.I0), column([21, 22, 23])
    options = {"observe": {"y": Normal("I", sd=1)}, "estimate": {"I(0)": (1, 50)}} | QUICK
    fit = ed.fit(model, data, **options)
    assert dict(fit.model.initial) == pytest.approx({"S": 80, "I": 20}, rel=1e-3)
    assert list(fit.table.index) == ["I(0)"]
    run = ed.simulate(model, draws=pd.DataFrame({"I(0)": [5, 30]}))
    assert run["S"][:, 0].tolist() == [95, 70]
    with warns_of(population_changes, starts=["I(0)"], before=100, after=pytest.approx(119, 1e-3)):
        ed.fit(school(S=99, I=1), data, **options)


def test_a_default_gives_way_to_what_the_other_function_is_given():
    law = Custom("X", laplace, lambda generator, mean, scale=99: mean + scale)
    assert law.draw(None, np.zeros(2), 3).tolist() == [3, 3]
