"""Nowcasts, sample paths, totals, the hubs' table and ArviZ's groups."""

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LEVEL, LINE, REACH, SERIES, SLOW, column
from noted import warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.forecasts.forecast import fraction_held
from epidrift.observe import Binomial, NegativeBinomial, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
SATURDAYS = pd.date_range("2023-10-21", periods=4, freq="7D")
STEADY, START = LINE.with_parameters(rate=10), {"origin": "2023-10-14", "seed": 1}
LATE = pd.DataFrame({"y": [66, 75, 60, 20], "share": [1, 1, 0.8, 0.25]}, SATURDAYS)
PARTLY = {"over": 7, "completeness": "share"}


def assert_mean(rows, expected):
    assert (abs(rows["mean"] - expected) < REACH * rows["mean_se"]).all()


@pytest.mark.parametrize(
    ("law", "final"),
    [
        (Poisson("X", **PARTLY), stats.poisson(70)),
        (NegativeBinomial("X", 5, **PARTLY), stats.nbinom(5, 5 / 75)),
        (Binomial(0.7, 100, completeness="share"), stats.binom(100, 0.7)),
    ],
)
def test_a_nowcast_is_bayes_rule_for_a_thinned_count_and_a_forecast_is_complete(law, final):
    fit = ed.fit(STEADY, LATE, {"y": law}, estimate={}, **START)
    counts, forecast = np.arange(900)[:, None], fit.forecast(7)
    joint = final.pmf(counts) * stats.binom.pmf(LATE.y, counts, LATE.share)
    assert fit.log_likelihood == pytest.approx(np.log(joint.sum(axis=0)).sum())
    chances = (joint / joint.sum(axis=0))[:, 2:]
    assert_mean(forecast.nowcast, counts.T[0] @ chances)
    high = (chances.cumsum(axis=0) < 0.975).sum(axis=0)
    assert (abs(forecast.nowcast["q97.5"] - high) <= 1 + REACH * forecast.nowcast["q97.5_se"]).all()
    assert forecast.nowcast["so_far"].tolist() == [60, 20]
    assert_mean(forecast.table, 70)


@pytest.fixture(scope="module")
def late():
    data = pd.concat(
        [LATE, pd.DataFrame({"y": np.nan, "share": 0}, [SATURDAYS[-1] + pd.Timedelta("7D")])]
    )
    return ed.fit(LINE, data, {"y": Poisson("X", **PARTLY)}, estimate={"rate": (1, 99)}, **START)


def test_a_nowcast_carries_the_uncertainty_of_the_rate_and_fills_a_blank(late, tmp_path):
    mean = 221 / 3.05  # that of a gamma distribution, under a log-uniform prior
    forecast = late.forecast(7)
    assert late.estimates["rate"] == pytest.approx(mean / 7, rel=1e-4)
    assert_mean(forecast.nowcast, [60 + 0.2 * mean, 20 + 0.75 * mean, mean])
    assert forecast.samples["y"].var() == pytest.approx(mean + mean / 3.05, rel=0.1)
    assert "<h2>Nowcast of the final counts" in forecast.report(tmp_path / "f.html").read_text(
        "utf-8"
    )


def test_incomplete_counts_are_not_scored_and_the_baseline_scales_them_up():
    data, observe = LATE.assign(share=[1, 0.5, 1, 0.25]), {"y": Poisson("X", **PARTLY)}
    data.loc[SATURDAYS[1], "y"] = 35
    scores = ed.fit(STEADY, data, observe, estimate={}, hold_out=14, **START).forecast().scores
    assert scores["values"].tolist() == [1, 1] and scores["median_error"].tolist() == [10, 10]
    table = ed.backtest(STEADY, data, observe, dates=SATURDAYS[:1], horizon=21, **START).table
    assert table[["observed", "median"]].values.tolist() == [[60, 70]]


def test_a_completeness_that_is_no_share_or_is_given_as_a_fraction_is_named():
    for shares in (100, np.nan, 0):
        with pytest.raises(ed.EpidriftError, match="its completeness there is not a share"):
            ed.log_likelihood(
                STEADY, LATE.assign(share=shares), {"y": Poisson("X", **PARTLY)}, **START
            )
    with pytest.raises(ed.EpidriftError, match="only Poisson"):
        Normal("X", 1, **PARTLY)
    fit = ed.fit(STEADY, LATE, {"y": Poisson("X", over=7, fraction="share")}, estimate={}, **START)
    with warns_of(fraction_held, last=0.25):
        fit.forecast(7, paths=100)


@pytest.fixture(scope="module")
def ages():
    data = LATE.assign(old=[70, 72, 65, 77])
    observe = {"y": Poisson("X", **PARTLY), "old": Poisson("X", over=7)}
    return ed.fit(LINE, data, observe, estimate={"rate": (1, 99)}, **START).forecast(28)


def test_samples_are_the_paths_of_the_table_and_totals_their_sums(ages):
    samples, total = ages.samples, ages.total()
    assert samples.index.names == ["path", "date"] and samples.shape == (40_000, 2)
    means = samples.groupby("date").mean().stack()
    assert means.tolist() == pytest.approx(ages.table["mean"].tolist())
    assert total.samples["total"].equals(samples.sum(axis=1))
    # They share the rate, whose posterior is a gamma distribution.
    mean = 505 / 7.05
    assert samples.cov().iloc[0, 1] == pytest.approx(mean / 7.05, rel=0.25)
    assert total.nowcast["mean"].tolist() == pytest.approx(
        (ages.nowcast["mean"] + [65, 77]).tolist()
    )
    assert total.plot().get_ylabel() == "total"
    with pytest.raises(ed.EpidriftError, match="Unknown column 'olde'"):
        ages.total(["olde"])


def test_the_hubs_table_is_that_of_flusights_example(ages):
    table = ages.to_hubverse(
        location="01", target={"y": "wk inc flu hosp"}, reference_date="2023-11-18", samples=100
    )
    tasks = ["reference_date", "target", "horizon", "target_end_date", "location"]
    assert list(table) == [*tasks, "output_type", "output_type_id", "value"]
    ends = table.groupby("horizon")["target_end_date"].first().astype(str).to_dict()
    dates = "2023-11-04", "2023-11-11", "2023-11-18", "2023-11-25", "2023-12-02", "2023-12-09"
    assert ends == dict(enumerate(dates, -2))
    quantiles, samples = (rows for _, rows in table[table.horizon == 0].groupby("output_type"))
    levels = [0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99]
    assert quantiles["output_type_id"].tolist() == levels
    expected = stats.nbinom.ppf(levels, 505, 7.05 / 8.05)
    assert quantiles["value"].tolist() == pytest.approx(expected, abs=2)
    assert samples["output_type_id"].tolist() == list(range(1, 101)) and not (table.value % 1).any()
    assert "2023-11-18,wk inc flu hosp,0,2023-11-18,01,quantile,0.15," in table.to_csv(index=False)


@pytest.mark.parametrize(
    ("dates", "reference", "horizons"),
    [
        (pd.date_range("2023-10-15", periods=4), "2023-10-20", [-1, 0, 1]),
        (pd.date_range("2023-10-31", periods=4, freq="ME"), "2023-12-31", [2, 3, 4]),
    ],
)
def test_a_horizon_counts_the_periods_of_the_reports(dates, reference, horizons):
    data = pd.DataFrame({"y": 3}, dates)
    still = ed.Model(lambda t, x, p: 0, initial={"X": 3})
    forecast = ed.fit(still, data, {"y": Poisson("X")}, estimate={}, **START).forecast(
        3 * (dates[1] - dates[0]).days, paths=100
    )
    table = forecast.to_hubverse(location="x", target="y", reference_date=reference)
    assert table["horizon"].unique().tolist() == horizons


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference_date": "2023-11-15"}, "no whole number of periods"),
        ({"target": "both"}, "a dict with another for each of y, old"),
        ({"target": {"y": "same", "old": "same"}}, "a dict with another"),
        ({"location": None}, "location needs the hub's code"),
    ],
)
def test_a_table_that_a_hub_would_misread_is_refused(ages, options, message):
    usual = {"location": "US", "target": {"y": "y"}, "reference_date": "2023-11-18"}
    with pytest.raises(ed.EpidriftError, match=message):
        ages.to_hubverse(**usual | options)


def test_arviz_gets_predictions_and_a_pointwise_likelihood_only_without_noise():
    counts = [18, np.nan, 21, 19]
    fit = ed.fit(
        LINE, column(counts), {"y": Poisson("X", over=1)}, estimate={"rate": (1, 99)}, seed=1
    )
    assert fit.aic == pytest.approx(2 - 2 * np.nansum(stats.poisson.logpmf(counts, 58 / 3)))
    data = fit.to_arviz()
    rates = data.posterior["rate"].to_numpy()
    assert rates.std() == pytest.approx(58**0.5 / 3, rel=0.12)
    assert data.observed_data["y"].to_series().to_dict() == {1: 18, 3: 21, 4: 19}
    expected = stats.poisson.logpmf([18, 21, 19], rates[..., None])
    assert data.log_likelihood["y"].to_numpy() == pytest.approx(expected)
    residuals = data.posterior_predictive["y"].to_numpy() - rates[..., None]
    assert residuals.var() == pytest.approx(58 / 3, rel=0.12)
    noisy = ed.fit(SLOW, SERIES, LEVEL, estimate={}, seed=1).to_arviz()
    assert hasattr(noisy, "posterior_predictive") and not hasattr(noisy, "log_likelihood")


def test_counts_over_different_spans_have_no_total():
    data = pd.DataFrame({"day": 10, "week": [np.nan] * 6 + [70]}, range(1, 8))
    observe = {"day": Poisson("X", over=1), "week": Poisson("X", over=7)}
    with pytest.raises(ed.EpidriftError, match="different spans of time"):
        ed.fit(STEADY, data, observe, estimate={}, seed=1).forecast(1, paths=100).total()
