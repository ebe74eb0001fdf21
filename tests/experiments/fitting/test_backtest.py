import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LINE, OU, column, conditioned, ou_data
from noted import note_of, warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.backtests import backtesting
from epidrift.experiments.fitting.forecasts.scores import LEVELS, weighted_interval_score
from epidrift.observe import NegativeBinomial, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
SLOW, LEVEL = OU.with_parameters(theta=0.2), {"y": Normal("X", sd=0.5)}
SERIES = ou_data(range(1, 13), dt=1, sd=0.5, seed=2, theta=0.2)
OPTIONS = {"dates": [3, 6.5, 9], "horizon": 2, "dt": 1, "particles": 2000, "seed": 1}


def test_each_forecast_is_kalmans_and_knows_nothing_later(tmp_path):
    found, y = ed.backtest(SLOW, SERIES, LEVEL, **OPTIONS), SERIES["y"].to_numpy()
    assert found.table[["made", "t"]].values.tolist() == [
        [a, a + k] for a in (3, 6, 9) for k in (1, 2)
    ]
    for row in found.table.itertuples():
        mean, sd = (
            e[int(row.t)] for e in conditioned(y, SERIES.index, 0.5, 0.2, 0.5, 0, int(row.made))
        )
        quantiles = stats.norm.ppf(LEVELS, mean, total := np.hypot(sd, 0.5))[:, None]
        # A quantile of 10,000 paths is off by under 0.03 sd, and the score moves by less.
        assert row.median == pytest.approx(mean, abs=4 * 0.03 * total)
        expected = weighted_interval_score(quantiles, row.observed)[0]
        assert row.wis == pytest.approx(expected, abs=4 * 0.03 * total)
    scores = found.scores.loc["y"]
    assert scores["ratio"] == pytest.approx(
        found.table["wis"].sum() / found.table["baseline_wis"].sum()
    )
    assert list(found.by_horizon["values"]) == [3, 3]
    altered = ed.backtest(
        SLOW, SERIES.mask(SERIES.index.to_frame().values > 9, 1.0), LEVEL, **OPTIONS, workers=1
    )
    assert list(altered.table["median"]) == list(found.table["median"])
    assert found.report(tmp_path / "backtest.html").read_text("utf-8").count("<img") == 1


def test_a_refit_at_each_date_has_the_rate_so_far_and_may_lose():
    data, observe = column([100, 104, 100, 300, 304, 300]), {"y": Poisson("X", over=1)}
    options = {"dates": [3, 5], "horizon": 1, "dt": 1, "particles": 100, "starts": 1, "seed": 1}
    found = ed.backtest(LINE, data, observe, estimate={"rate": (1, 1000)}, **options)
    assert found.table["median"].to_numpy() == pytest.approx([304 / 3, 908 / 5], abs=1.5)
    assert (found.scores["ratio"].item() > 1, found._page().tone) == (True, "unsure")
    with warns_of(backtesting.refits_doubtful, dates=["t = 5"]):
        ed.backtest(LINE, data, observe, estimate={"rate": (1, 150)}, **options)


def test_dates_that_are_left_out_and_a_filter_that_is_lost_are_named():
    data = SERIES.copy()
    data.iloc[1] = 30
    with warns_of(backtesting.dates_left_out, dates=["t = 0.5", "t = 12"]):
        found = ed.backtest(SLOW, data, LEVEL, **OPTIONS | {"dates": [0.5, 3, 12]})
    assert note_of(found, backtesting.few_particles_left)["rows"][0] == "t = 2"
    with pytest.raises(ed.EpidriftError, match=r"nothing to score.*lengthen the horizon"):
        ed.backtest(SLOW, data, LEVEL, **OPTIONS | {"horizon": 0.5})


def test_the_catalogues_model_follows_a_made_up_wave_with_no_tuning():
    weeks, generator = np.arange(30), np.random.default_rng(1)
    cases, earlier = (2e4 * np.exp(-(((weeks - lag) / 7) ** 2)) + 300 for lag in (14, 16))
    means = pd.DataFrame({"cases": cases, "deaths": earlier / 50})
    data = means.map(generator.poisson).set_axis(pd.date_range("2021-01-02", periods=30, freq="7D"))
    observe = {name: NegativeBinomial(name, size=f"size_{name}", over=7) for name in data}
    options = {"dates": data.index[6:26:2], "origin": "2020-12-26", "dt": 1, "particles": 5000}
    found = ed.backtest(ed.catalog["cases-deaths"], data, observe, horizon=28, seed=1, **options)
    assert (found.scores["ratio"] < 1).all()
    assert (found.scores["coverage_95"] >= 0.9).all()


def test_paths_that_overflow_are_counted():
    model = ed.Model(
        lambda t, x, p: {"X": x.X**3}, lambda t, x, p: {"W": {"X": 1}}, initial={"X": 0}
    )
    data = pd.DataFrame({"y": [0.1, 0.2]}, [0.1, 1])
    with warns_of(backtesting.scored_paths_overflowed):
        found = ed.backtest(model, data, LEVEL, **OPTIONS | {"dates": 0.1, "dt": 0.02})
    assert found.table["median"].notna().all()


def test_data_that_are_impossible_without_noise_are_named_with_no_word_of_particles():
    model, options = LINE.with_parameters(rate=0), {"dates": 2, "horizon": 1, "dt": 1, "seed": 1}
    with warns_of(backtesting.few_particles_left, rows=["t = 2"], particles=1):
        found = ed.backtest(model, column([0, 3, 0]), {"y": Poisson("X")}, **options)
    assert "are impossible" in found.notes[0] and "particle" not in found.notes[0]
