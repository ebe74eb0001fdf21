"""A reporting fraction that varies is applied as the cases accrue."""

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LINE
from noted import note_of, warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.filtering.model_notes import chances_averaged
from epidrift.experiments.fitting.forecasts.forecast import fraction_held
from epidrift.experiments.fitting.observations.observed_data import fraction_is_the_models
from epidrift.models.structure.reach import end_value_held
from epidrift.observe import Binomial, Custom, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
STEADY, WEEKS = LINE.with_parameters(rate=1000), np.arange(7, 57, 7)
EDGES = np.append(0, WEEKS)


def weekly(values, **columns):
    return pd.DataFrame({"y": values, **columns}, WEEKS)


def test_a_fraction_that_falls_at_a_row_or_within_a_window():
    for day, fifth in ((28, 1400), (30, 2000)):
        data, observe = (
            weekly([3500] * 4 + [fifth] + [1400] * 3),
            {"y": Poisson("X", fraction="rho", over=7)},
        )
        fit = ed.fit(
            STEADY, data, observe, estimate={"rho": (0, 1)}, changes_at={"rho": day}, seed=1
        )
        assert fit.estimates["rho"] == pytest.approx([0.5, 0.2], rel=1e-4)


def log_density(value, mean):
    return stats.norm.logpdf(value, mean)


@pytest.mark.parametrize(
    ("fraction", "reported"),
    [
        (lambda t, x, p: np.where(t % 7 >= 5, 0.1, 0.5), lambda t: 2700 * t / 7),
        (lambda t, x, p: np.exp(-t / 30), lambda t: -30_000 * np.exp(-t / 30)),
        (lambda t, x, p: 1 / (1 + x.X / 9000), lambda t: 9000 * np.log1p(t / 9)),
        (
            lambda t, x, p: np.interp(t, [0, 10], [0, 1]),
            lambda t: np.where(t < 10, 50 * t**2, 1000 * t - 5000),
        ),
    ],
    ids=["weekends", "smooth", "by the state", "a ramp"],
)
@pytest.mark.parametrize("is_custom", [False, True])
def test_the_mean_is_the_integral_over_the_window(fraction, reported, is_custom):
    options = {"fraction": fraction, "over": 7}
    law = (
        Custom("X", log_density, lambda g, mean: mean, **options)
        if is_custom
        else Normal("X", sd=1, **options)
    )
    found = ed.log_likelihood(STEADY, weekly(np.diff(reported(EDGES))), {"y": law})
    assert found == pytest.approx(8 * stats.norm.logpdf(0), abs=1e-4)


def test_overlapping_windows_and_a_binomials_probability_accrue_too():
    rising = ed.Model(lambda t, x, p: {"X": 20 * t}, initial={"X": 0})
    data = pd.DataFrame({"y": [17, 40]}, [3, 4])
    law = Binomial(lambda t, x, p: np.where(t < 2.5, 0.1, 0.4), trials="X", over=2)
    chances = [(52.5 * 0.1 + 27.5 * 0.4) / 80, (22.5 * 0.1 + 97.5 * 0.4) / 120]
    with warns_of(chances_averaged, series="y"):
        found = ed.log_likelihood(rising, data, {"y": law})
    assert found == pytest.approx(stats.binom.logpmf(data.y, [80, 120], chances).sum())


def test_a_probability_that_changes_between_windows_is_exact_and_has_no_note():
    law = Binomial(lambda t, x, p: np.where(t < 14, 0.1, 0.4), trials="X", over=7)
    found = ed.log_likelihood(LINE, weekly(9), {"y": law})
    assert found == pytest.approx(stats.binom.logpmf(9, 35, [0.1] * 2 + [0.4] * 6).sum())


@pytest.mark.parametrize("solver", ["jumps:exact", "jumps:multinomial"])
def test_each_arrival_is_reported_at_the_fraction_of_its_time(solver):
    arrivals = ed.Model.from_transitions([(None, "X", lambda t, x, p: 4)], initial={"X": 0})
    law = Normal("X", sd=0.5, fraction=lambda t, x, p: np.where(t < 0.75, 0.5, 2), over=1)
    found = ed.log_likelihood(
        arrivals, pd.DataFrame({"y": [3.0]}, [1]), {"y": law}, solver=solver, seed=1
    )
    early, late = np.ogrid[:40, :40]
    chances = stats.poisson.pmf(early, 3) * stats.poisson.pmf(late, 1)
    expected = np.log((chances * stats.norm.pdf(3, early / 2 + 2 * late, 0.5)).sum())
    assert found == pytest.approx(expected, abs=5 * found.se)


def test_a_fraction_that_reads_a_noisy_state_gives_itos_integral():
    brownian = ed.Model(lambda t, x, p: 0, lambda t, x, p: {"W": {"X": 1}}, initial={"X": 0})
    observe = {"y": Normal("X", sd=50, fraction=lambda t, x, p: 100 * x.X, over=1)}
    fit = ed.fit(brownian, pd.DataFrame({"y": [0]}, [1]), observe, estimate={}, dt=0.1, seed=1)
    ahead = fit.forecast(1).table.iloc[0]  # Stratonovich's integral would have the mean 50.
    assert ahead["mean"] == pytest.approx(0, abs=4.5 * ahead["mean_se"]) and ahead["mean_se"] < 3


@pytest.mark.parametrize("window", [{"over": 7}, {}])
def test_a_column_gives_each_row_its_fraction(window):
    shares = np.linspace(0.9, 0.2, 8)
    means = shares * 1000 * (7 if window else WEEKS)
    data, observe = (
        weekly(means, seen=shares)[::-1],
        {"y": Normal("X", 1, fraction="seen", **window)},
    )
    fit = ed.fit(LINE, data, observe, estimate={"rate": (1, 9999)}, hold_out=7, seed=1)
    assert fit.estimates["rate"] == pytest.approx(1000)
    assert not fit.forecast().notes
    ahead = fit.forecast(14)
    assert ahead.table["mean"].tolist() == pytest.approx(
        [means[-1], 200 * (7 if window else 63)], abs=0.1
    )
    assert note_of(ahead, fraction_held) == {"series": "y", "last": pytest.approx(0.2)}


def test_a_column_that_is_blank_or_shadowed_is_named():
    with pytest.raises(
        ed.EpidriftError, match="'y' is 5 at t = 14, but its fraction there is blank"
    ):
        ed.log_likelihood(
            LINE, weekly(5, seen=[1, np.nan] * 4), {"y": Poisson("X", fraction="seen")}
        )
    with warns_of(fraction_is_the_models, name="rate"):
        ed.log_likelihood(LINE, weekly(5, rate=1), {"y": Poisson("X", fraction="rate", over=7)})


@pytest.mark.parametrize("window", [{"over": 1}, {}])
def test_a_table_in_an_observation_gets_the_notes_of_a_rates_table(window):
    days = np.arange(11)
    law = Normal("X", 100, fraction=lambda t, x, p: np.interp(t, days, 0.5 + 0 * days), **window)
    data = pd.DataFrame({"y": 2.5 * (1 if window else days[1:]) + 100 * (-1) ** days[1:]}, days[1:])
    fit = ed.fit(LINE, data, {"y": law}, estimate={}, seed=1)
    assert note_of(fit.forecast(3), end_value_held) == {"late": True, "first": 0, "last": 10}


def test_a_name_that_is_estimated_stays_a_parameter():
    data, observe = weekly(7, seen=np.nan), {"y": Poisson("X", fraction="seen", over=7)}
    with warns_of(fraction_is_the_models, name="seen"):
        fit = ed.fit(LINE, data, observe, estimate={"seen": (0, 1)}, seed=1)
    assert fit.estimates["seen"] == pytest.approx(0.2, rel=1e-4)
