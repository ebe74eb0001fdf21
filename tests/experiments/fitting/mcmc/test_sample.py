"""Posteriors and hidden states, against exact ones."""

import concurrent.futures
import pickle

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import (
    LEVEL,
    LINE,
    REACH,
    SERIES,
    SLOW,
    assert_bands,
    column,
    exact,
    ou_data,
)
from noted import warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting import arviz
from epidrift.experiments.fitting.mcmc import mixing
from epidrift.experiments.fitting.mcmc.sampling import at_edge_of_prior, chain_sticks
from epidrift.observe import NegativeBinomial, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
DAILY, COUNTS = {"y": Poisson("X", increase=True)}, column([4, 7, 5])
SHORT = {"chains": 2, "draws": 40, "warmup": 40, "dt": 1, "seed": 1}
RATE = {"rate": stats.gamma(2, scale=2)}


def assert_posterior(row, law):
    """The draws below a quantile are a binomial share of the effective ones."""
    assert row["mean"] == pytest.approx(law.mean(), abs=REACH * row["monte_carlo_se"])
    assert row["monte_carlo_se"] < 0.05 * law.std()
    for name, level in (("low", 0.025), ("median", 0.5), ("high", 0.975)):
        error = np.sqrt(level * (1 - level) / row[["ess_bulk", "ess_tail"]].min())
        assert law.cdf(row[name]) == pytest.approx(level, abs=4 * error)


@pytest.fixture(scope="module")
def level():
    priors = {"mu": stats.norm(0, 2)}
    return ed.sample(SLOW, SERIES, LEVEL, priors=priors, chains=2, warmup=300, dt=1, seed=1)


def test_conjugate_posteriors_with_one_bound_and_with_two():
    data = COUNTS.assign(positive=[1, 0, 2])
    observe = DAILY | {"positive": ed.observe.Binomial("share", trials=10)}
    priors = RATE | {"share": stats.beta(1, 3)}
    found = ed.sample(LINE, data, observe, priors=priors, chains=2, warmup=300, dt=1, seed=1)
    assert_posterior(found.table.loc["rate"], stats.gamma(2 + 16, scale=1 / (0.5 + 3)))
    assert_posterior(found.table.loc["share"], stats.beta(1 + 3, 3 + 27))
    # The model has no use for the observation's own parameter.
    run = ed.simulate(LINE, draws=found.draws.iloc[::400], t_end=1)
    assert run["X"][:, -1] == pytest.approx(found.draws["rate"].iloc[::400].to_numpy())
    with pytest.raises(ed.EpidriftError, match="draws has no column for the model"):
        ed.simulate(LINE, draws=found.draws[["share"]])


def test_the_posterior_is_the_kalman_filters(level):
    means, sds = exact(mu_sd=2)
    assert_posterior(level.table.loc["mu"], stats.norm(means[0], sds[0]))
    assert (level.chains["log_likelihood_sd"] < 1).all()
    assert level.to_arviz().posterior["mu"].shape == (2, 2000)


def test_its_forecast_and_its_smoothed_states_are_kalmans(level):
    means, sds = exact(mu_sd=2, times=range(1, 13))
    assert_bands(level.states().smoothed, means[1:11], sds[1:11])
    assert_bands(level.forecast(2).table, means[11:], np.hypot(sds[11:], 0.5))


def test_the_draws_feed_scenarios_and_the_report_is_drawn(level, tmp_path):
    draws, models = level.draws.iloc[::200], {"slow": SLOW, "fast": SLOW.with_parameters(theta=50)}
    quiet = {name: model.deterministic() for name, model in models.items()}
    found = ed.scenarios(quiet, draws=draws, t_end=1, dt=0.001, error=None, seed=1)
    assert found.runs["fast"]["X"][:, -1] == pytest.approx(draws["mu"].to_numpy())
    page = level.report(tmp_path / "posterior.html").read_text("utf-8")
    assert (page.count("<img"), "scipy.stats.norm(0, 2)" in page) == (5, True)
    assert str(pickle.loads(pickle.dumps(level))) == str(level)


def doubted(kind, model=LINE, data=COUNTS, observe=DAILY, **options):
    with warns_of(kind):
        return ed.sample(model, data, observe, **{"priors": RATE} | SHORT | options)


def test_chains_in_different_modes_have_not_mixed():
    observe, data = {"y": Normal(lambda t, x, p: x.X**2, sd=0.01)}, column([25, 100])
    priors = {"rate": stats.norm(0, 5)}
    model = LINE.with_parameters(rate=0)
    found = doubted(mixing.chains_not_mixed, model, data, observe, priors=priors, chains=8)
    assert found._page().tone == "unsure"


def test_a_short_run_is_named_and_so_is_a_missing_arviz(monkeypatch):
    doubted(mixing.chains_mix_slowly, draws=200)
    monkeypatch.setattr(mixing, "arviz", lambda: None)
    found = doubted(mixing.mixing_unchecked)
    assert found.table["r_hat"].isna().all()
    monkeypatch.setattr(arviz, "arviz", lambda: None)
    with pytest.raises(ed.EpidriftError, match="to_arviz needs ArviZ"):
        found.to_arviz()


@pytest.mark.parametrize("prior", [stats.uniform(1, 40), stats.norm(30, 2)])
def test_a_prior_that_the_data_contradict_is_named(prior):
    doubted(at_edge_of_prior, data=column([50, 49, 51] * 3), priors={"rate": prior}, draws=200)


def test_the_particles_tune_themselves_and_too_few_are_named():
    precise, priors = {"y": Normal("X", sd=0.05)}, {"mu": stats.norm(0, 2)}
    data = ou_data(range(1, 21), dt=1, sd=0.05, seed=1, theta=0.2)
    chains = doubted(mixing.chains_not_mixed, SLOW, data, precise, priors=priors).chains
    assert (chains["particles"] > 200).all()
    assert (chains["log_likelihood_sd"] < 1.5).all()
    doubted(chain_sticks, SLOW, data, precise, priors=priors, particles=10)


def test_an_executor_changes_nothing():
    options = {"model": SLOW, "data": SERIES, "observe": LEVEL, "dt": 1, "seed": 1}
    searched = {"estimate": {"mu": (-9, 9)}, "particles": 100, "starts": 1}
    with concurrent.futures.ThreadPoolExecutor(2) as executor:
        places = {"workers": 1}, {"executor": executor}
        here, there = (ed.fit(**options, **searched, **place) for place in places)
        pd.testing.assert_frame_equal(here.table, there.table, check_exact=True)
        priors = {"mu": stats.norm()}
        here, there = (
            doubted(mixing.chains_not_mixed, **options, priors=priors, **place) for place in places
        )
        pd.testing.assert_frame_equal(here.draws, there.draws, check_exact=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"priors": {}}, "priors must map names"),
        ({"priors": {"rate": (1, 5)}}, r"uniform\(a, b - a\)"),
        ({"priors": {"rate": stats.norm}}, "with its parameters"),
        ({"priors": {"rate": stats.poisson(3)}}, "continuous"),
        ({"priors": {"rate": stats.norm(1, -1)}}, "no density at its median"),
        ({"priors": {"rate": stats.norm([1, 2])}}, r"has the shape \(2,\)"),
        ({"priors": {"speed": stats.norm()}}, "In priors: Unknown"),
        ({"priors": {"k": stats.norm(5)}, "observe": {"y": NegativeBinomial("X", "k")}}, "-inf"),
        ({"chains": 1}, "chains must be a whole number from 2"),
        ({"particles": 1}, "particles must be"),
        ({"data": column([4], first=0), "observe": {"y": Poisson("X")}}, "zero at t = 0"),
    ],
)
def test_bad_input_is_explained(changes, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.sample(
            **{"model": LINE, "data": COUNTS, "observe": DAILY, "priors": RATE} | SHORT | changes
        )


def test_the_tails_are_the_5_and_95_percent_quantiles_whatever_arviz_is_set_to(monkeypatch):
    asked, library = [], mixing.arviz()
    own = library.ess
    monkeypatch.setattr(library, "ess", lambda *a, **k: asked.append(k) or own(*a, **k))
    mixing.mixing_columns(np.random.default_rng(1).normal(size=(1, 2, 50)))
    assert {"method": "tail", "prob": (0.05, 0.95)} in asked
