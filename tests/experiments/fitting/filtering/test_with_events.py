"""The particle filter with events, tables, outputs, starts from parameters and a calendar."""

import numpy as np
import pandas as pd
import pytest
from noted import note_of, warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.filtering.model_notes import particles_stuck
from epidrift.models.structure.reach import end_value_held


def test_random_events_give_the_likelihood_of_a_poisson_process():
    arrival = ed.Event(lambda t, x, p: {"X": x.X + 1}, rate=1.5)
    model = ed.Model(lambda t, x, p: 0, initial={"X": 0}, events=[arrival])
    data = pd.DataFrame({"new": [2, 0, 3, 1.0]}, [1, 2, 3, 4])
    observe = {"new": ed.observe.Normal("X", sd=0.5, increase=True)}
    counts = np.arange(30)[:, None]
    terms = stats.poisson.pmf(counts, 1.5) * stats.norm.pdf(data["new"].to_numpy(), counts, 0.5)
    found = ed.log_likelihood(model, data, observe, seed=1)
    assert abs(found - np.log(terms.sum(axis=0)).sum()) < 4 * found.se < 0.1


MODEL = ed.Model(
    lambda t, x, p: {"X": np.interp(t, np.arange(-2, 9), p.inflow), "Y": 0},
    initial={"X": lambda p: 2 * p.half, "Y": 0},
    parameters={"half": 4, "inflow": np.ones(11), "share": 0.5},
    events=[
        ed.Event(lambda t, x, p: {"X": p.share * x.X}, at=-2, every=4),
        ed.Event(lambda t, x, p: {"Y": x.Y + 10}, when=lambda t, x, p: t > 2.5),
    ],
    outputs={"both": lambda t, x, p: x.X + x.Y},
    t_start=-2,
    t_end=8,
    origin="2020-03-03",
)
DATA = pd.DataFrame({"y": [4, 6, 4, 16, 14.0]}, pd.date_range("2020-03-01", periods=5, freq="2D"))
OBSERVE = {"y": ed.observe.Normal("both", sd=0.1)}


def test_each_event_fires_once_on_the_models_own_calendar():
    assert ed.log_likelihood(MODEL, DATA, OBSERVE) == pytest.approx(
        5 * stats.norm.logpdf(0, 0, 0.1)
    )
    with pytest.raises(ed.EpidriftError, match="differs from the model's own"):
        ed.log_likelihood(MODEL, DATA, OBSERVE, origin="2020-03-01")


def test_a_fit_finds_a_start_and_an_events_effect():
    displaced, bounds = (
        MODEL.with_parameters(half=9, share=0.8),
        {"half": (1, 10), "share": (0.1, 1)},
    )
    found = ed.fit(displaced, DATA, OBSERVE, estimate=bounds, particles=100, starts=1, dt=1, seed=1)
    assert found.estimates == pytest.approx({"half": 4, "share": 0.5}, rel=1e-3)
    assert found.model.initial["X"] == pytest.approx(8, rel=1e-3)
    assert note_of(found.forecast(4, paths=100, seed=1), end_value_held)
    later = found.forecast(2, paths=100, seed=1).states.set_index("state")
    assert later.loc["both", "mean"] == pytest.approx(16, abs=0.2)


def test_a_table_that_ends_before_the_data_is_warned_of():
    with warns_of(end_value_held):
        ed.log_likelihood(MODEL, DATA.shift(4, freq="D"), OBSERVE)


def test_a_condition_that_sticks_is_named_once_by_a_fit_and_its_forecast():
    too_weak = ed.Event(lambda t, x, p: {"X": x.X - 0.1}, when=lambda t, x, p: x.X > 1)
    model = ed.Model(lambda t, x, p: 3, initial={"X": 0}, events=[too_weak])
    data, observe = pd.DataFrame({"y": [3, 6]}, [1, 2]), {"y": ed.observe.Normal("X", sd=1)}
    with warns_of(particles_stuck, events=["events[0]"]):
        fit = ed.fit(model, data, observe, estimate={}, dt=0.25, seed=1)
    assert note_of(fit.forecast(1, paths=100), particles_stuck)
