import dataclasses
import math

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LINE, OU, column, euler_transition, kalman, ou_data
from noted import note_of
from scipy import optimize, stats

import epidrift as ed
from epidrift.experiments.fitting.forecasts import uncertainty
from epidrift.experiments.fitting.forecasts.forecast import forecast_overflowed
from epidrift.experiments.fitting.forecasts.scores import (
    LEVELS,
    last_value_paths,
    scores,
    weighted_interval_score,
)
from epidrift.experiments.fitting.forecasts.uncertainty import few_effective_draws
from epidrift.observe import Normal, Poisson

# An error from ten blocks has nine degrees of freedom, so 4.5 is its 99.8% point.
REACH = 4.5
QUICK = {"particles": 200, "starts": 1, "seed": 1, "dt": 1}
DAILY = {"y": Poisson("X", increase=True)}
RATE = {"rate": (0.1, 1000)}
COLUMNS = {"q2.5": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q97.5": 0.975}


def assert_normal(row, mean, variance):
    for name, level in COLUMNS.items():
        expected = stats.norm.ppf(level, mean, math.sqrt(variance))
        assert row[name] == pytest.approx(expected, abs=REACH * row[f"{name}_se"])
        assert row[f"{name}_se"] < 0.15 * math.sqrt(variance)


@pytest.fixture(scope="module")
def line():
    observe = {"y": Normal("X", sd=2)}
    return ed.fit(LINE, column([6, 9, 16]), observe, estimate={"rate": (-50, 50)}, **QUICK)


def test_uncertainty_of_a_slope_widens_the_forecast_as_in_a_regression(line):
    forecast = line.forecast(17)
    slope, variance = (6 + 18 + 48) / 14, 4 / 14
    assert list(forecast.table.index) == list(range(4, 21))
    assert_normal(forecast.table.loc[20], 20 * slope, 400 * variance + 4)
    assert_normal(forecast.states.loc[20], 20 * slope, 400 * variance)
    assert forecast.scores is None
    assert "At t = 20 the median" in str(forecast)


def test_forecast_continues_from_the_kalman_filters_state():
    data = ou_data(range(1, 11), dt=0.5, sd=0.3, seed=1, theta=0.2)
    data.iloc[-1] += 0.7
    model, observe = OU.with_parameters(theta=0.2), {"y": Normal("X", sd=0.3)}
    fit = ed.fit(model, data, observe, estimate={"mu": (-9, 9)}, dt=0.5, starts=1, seed=1)

    def filtered(mu):
        return kalman(data["y"], 0.5, 0.3, theta=0.2, mu=mu)

    # The log-likelihood is quadratic in mu, and the next state's mean is linear in it.
    mu = optimize.minimize_scalar(lambda mu: -filtered(mu)[0]).x
    mu_variance = 1 / (2 * (filtered(mu)[0] - filtered(mu + 1)[0]))
    factor, added = euler_transition(1, 0.5, 0.2, 0.5)
    mean, shifted = (m + factor * (filtered(m)[1] - m) for m in (mu, mu + 1))
    variance = factor**2 * filtered(mu)[2] + added + (shifted - mean) ** 2 * mu_variance
    assert_normal(fit.forecast(1).table.iloc[0], mean, variance + 0.09)


def test_held_out_data_are_scored_and_not_fitted(tmp_path):
    counts = [np.nan, 100, 90, 110, 100, 100, np.nan, 300]
    data = pd.DataFrame({"y": counts}, pd.date_range("2020-03-01", periods=8, freq="7D"))
    fit = ed.fit(LINE, data, DAILY, estimate=RATE, hold_out=21, **QUICK)
    assert fit.estimates["rate"] == pytest.approx(100 / 7, rel=1e-3)
    forecast = fit.forecast()
    assert list(forecast.table.index) == list(data.index[-3:])
    model, baseline = forecast.scores.itertuples()
    assert (model.values, model.coverage_95, baseline.forecast) == (2, 0.5, "last value")
    # With a flat prior on the logarithm of a Poisson rate, a new count is negative binomial.
    quantiles = stats.nbinom.ppf(LEVELS, 400, 4 / 5)[:, None]
    expected = weighted_interval_score(quantiles, np.array([100, 300])).mean()
    assert model.wis == pytest.approx(expected, abs=REACH * model.wis_se)
    assert "1 of 2 held-out values" in forecast._page().verdict
    assert forecast._page().tone == "unsure"
    assert "hold_out=21" in forecast.report(tmp_path / "forecast.html").read_text("utf-8")
    assert len(fit.forecast(7).table) == 1
    assert fit.forecast(30).table.index[-1] == data.index[-1] + pd.Timedelta(days=14)


def test_weighted_interval_score_is_the_published_sum_over_intervals():
    quantiles, observed = stats.norm.ppf(LEVELS), 1.3
    total = abs(observed) / 2
    for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
        low, high = stats.norm.ppf([alpha / 2, 1 - alpha / 2])
        outside = max(low - observed, 0) + max(observed - high, 0)
        total += alpha / 2 * (high - low + 2 / alpha * outside)
    found = weighted_interval_score(quantiles[:, None], np.array([observed]))
    assert found[0] == pytest.approx(total / 11.5)


def test_coverage_and_error_of_a_uniform_forecast():
    found = scores(np.tile(np.linspace(0, 1, 201), (4, 1)), np.array([0.5, 0.8, 0.1, 0.99]))
    assert (found["coverage_50"], found["coverage_95"]) == (0.25, 0.75)
    assert found["median_error"] == pytest.approx((0.3 + 0.4 + 0.49) / 4)


def test_baseline_walks_from_the_last_value_by_past_changes():
    times, values = np.array([0, 1, 5, 6.0]), np.array([10, 13, 19, np.nan])
    paths = last_value_paths(times, values, np.array([9, 10.0]), 200, np.random.default_rng(1))
    assert set(paths[0]) == {13, 25}
    assert set(paths[1]) == {10, 16, 22, 28}


def test_quantiles_can_be_chosen_and_a_seed_repeats(line):
    one, three = (line.forecast(1, quantiles=[0.1], paths=500, workers=n) for n in (1, 3))
    assert list(one.table) == ["series", "mean", "mean_se", "q10", "q10_se"]
    assert one.table.equals(three.table)
    assert not one.table.equals(line.forecast(1, quantiles=[0.1], paths=500, seed=2).table)
    assert len(one.plot().collections) == 2


def test_overflow_ahead_is_reported():
    model = ed.Model(
        lambda t, x, p: {"X": p.rate * x.X**2}, initial={"X": 1}, parameters={"rate": 0}
    )
    observe = {"y": Normal("X", sd=0.1)}
    fit = ed.fit(model, column([1.0, 1.0]), observe, estimate={"rate": (-1, 1)}, **QUICK)
    forecast = fit.forecast(100, paths=200)
    assert 0 < note_of(forecast, forecast_overflowed)["lost"] < 200
    assert forecast.table["median"].notna().all()


def test_draws_that_miss_the_likelihood_are_reported(monkeypatch):
    fit = ed.fit(LINE, column([500] * 9), DAILY, estimate={"rate": (-2000, 1000)}, **QUICK)
    fitted = fit._fitted

    def forecast_from(offset):
        astray = fitted.uncertainty._replace(centre=fitted.uncertainty.centre + offset)
        return dataclasses.replace(fit, _fitted=fitted._replace(uncertainty=astray)).forecast(1)

    assert not forecast_from(0).notes
    assert not forecast_from(0.02).notes  # The pilot finds the way back.
    monkeypatch.setattr(uncertainty, "_PILOT_ROUNDS", 0)
    assert note_of(forecast_from(0.02), few_effective_draws)["draws"] == 640
    with pytest.raises(ed.EpidriftError, match="no state to continue from"):
        forecast_from(-0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "horizon is missing"),
        ({"horizon": -1}, "horizon must be greater than zero"),
        ({"horizon": 1e8}, "Use a shorter horizon"),
        ({"horizon": 1, "paths": 5}, "paths must be a whole number from 100"),
        ({"horizon": 1, "quantiles": [50]}, "strictly between 0 and 1"),
    ],
)
def test_bad_input_is_explained(line, options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        line.forecast(**options)


def test_the_long_tail_that_one_event_leaves_is_forecast():
    fit = ed.fit(LINE, column([0, 1, 0, 0]), DAILY, estimate={"rate": (0, 10)}, **QUICK)
    row = fit.forecast(1).states.iloc[0]
    for name, level in COLUMNS.items():
        expected = 5 * stats.gamma.ppf(level, 2, scale=1 / 4)
        assert row[name] == pytest.approx(expected, abs=REACH * row[f"{name}_se"])


@pytest.mark.parametrize("window", [{"increase": True}, {"over": 1}, {"over": "last report"}])
def test_months_follow_the_calendar(window):
    daily = ed.Model(lambda t, x, p: {"X": 3652.5}, initial={"X": 0}, time_unit="months")
    months = pd.date_range("2019-01-31", periods=26, freq="ME")
    data, observe = pd.DataFrame({"y": 120 * months.day}, months), {"y": Normal("X", 1, **window)}
    problem = {"model": daily, "data": data[:14], "observe": observe, "origin": "2018-12-31"}
    table = ed.fit(**problem, estimate={}, dt=1, seed=1).forecast(12, seed=1).table
    assert list(table.index) == list(months[14:])
    assert table["mean"].to_numpy() == pytest.approx(120 * months.day[14:], abs=4 / 100)
    found = ed.backtest(**problem, dates=months[2:11], horizon=3, paths=100, seed=1)
    assert found.by_horizon["values"].to_dict() == {("y", 1): 9, ("y", 2): 9, ("y", 3): 9}
    # The baseline too allows for the length of a month.
    assert found.scores["baseline_wis"].item() < 1e-6
