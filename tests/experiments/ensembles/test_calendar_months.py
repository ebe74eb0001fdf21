"""Months and years that are counted from dates, in events, saved times and increases.

X counts the days that have passed, and N the firings of an event. The dates are from pandas.
"""

import numpy as np
import pandas as pd
import pytest
from noted import warns_of

import epidrift as ed
from epidrift.models.calendar import months_of_mean_length

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
DAYS_IN = {"days": 1, "weeks": 7, "months": 365.25 / 12, "years": 365.25}


def counter(unit, origin, t_end, **event):
    return ed.Model(
        lambda t, x, p: {"X": p.days, "N": 0},
        initial={"X": 0, "N": 0},
        parameters={"days": DAYS_IN[unit]},
        events=[ed.Event(lambda t, x, p: {"N": x.N + 1}, **event)] if event else None,
        **{"time_unit": unit, "origin": origin, "t_end": t_end},
    )


def run(model, **options):
    return ed.simulate(model, solver="reference:euler", dt=model.t_end / 50, **options)


def monthly(start, count, months=1):
    offsets = [pd.DateOffset(months=months * each) for each in range(count + 1)]
    return pd.DatetimeIndex([pd.Timestamp(start) + each for each in offsets])


@pytest.mark.parametrize("solver", ["compiled:euler", "reference:euler"])
def test_a_yearly_event_fires_on_new_years_days(solver):
    model = counter("years", "2021-01-01", "2024-01-01", at="2022-01-01", every=1)
    found = ed.simulate(model, save_at=["2022-01-01", "2023-01-01", "2024-01-01"], solver=solver)
    assert found["N"][0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("unit", "origin", "months"),
    [
        ("years", "2020-01-01", 12),
        ("years", "2020-02-29", 12),
        ("years", "2021-01-01", 1),
        ("months", "2019-10-31", 1),
        ("days", "1899-11-30", 3),
        ("weeks", "2021-01-29", 1),
    ],
)
def test_events_saves_and_increases_keep_to_the_calendar_in_any_unit(unit, origin, months):
    dates, span = monthly(origin, 12, months), months * DAYS_IN["months"] / DAYS_IN[unit]
    model = counter(unit, origin, dates[-1], at=origin, every=span)
    increases = run(model, save_at=span).increase(["X", "N"], over=span)
    assert list(increases.dates) == list(dates[1:])
    assert increases["X"][0] == pytest.approx((dates[1:] - dates[:-1]).days)
    assert increases["N"][0].tolist() == [1] * 12
    eves = run(model, save_at=dates[1:] - pd.Timedelta(minutes=1))
    assert eves["N"][0].tolist() == list(range(1, 13))


def test_an_event_may_begin_before_the_origin():
    model = counter("months", "2021-02-15", "2021-04-30", at="1990-01-31", every=1)
    found = run(model, save_at=["2021-02-27", "2021-02-28", "2021-03-30", "2021-03-31"])
    assert found["N"][0].tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("days", ["D", "MS", "ME"])
def test_a_list_of_dates_gives_the_increase_in_each_month(days, tmp_path):
    dates = pd.date_range("2021-02-01", "2022-03-01", freq=days)
    run(counter("years", "2021-01-01", 2), save_at=dates).save(tmp_path / "run.nc")
    ends = dates[dates.is_month_start] if days == "D" else dates
    increases = ed.load(tmp_path / "run.nc").increase("X", over=1 / 12)
    assert increases["X"][0] == pytest.approx((ends[1:] - ends[:-1]).days)


def test_a_year_that_is_saved_at_every_step_has_twelve_months():
    with pytest.warns(ed.SimulationWarning, match="interpolated"):
        increases = run(counter("years", "2021-01-01", "2022-01-01")).increase("X", over=1 / 12)
    assert increases["X"][0] == pytest.approx(monthly("2021-01-01", 11).days_in_month)


def test_a_year_is_not_longer_than_a_run_through_2021():
    found = run(counter("years", "2021-01-01", "2022-01-01"), save_at=1)
    assert found.increase("X", over=1)["X"][0] == pytest.approx([365])


def test_weeks_stay_equal_in_a_model_in_years():
    weeks = pd.date_range("2020-11-01", periods=20, freq="7D")
    found = run(counter("years", weeks[0], weeks[-1]), save_at=weeks).increase("X", over=7 / 365.25)
    assert found["X"][0] == pytest.approx([7] * 19)


def test_numbers_stay_numbers_with_a_warning():
    with warns_of(months_of_mean_length):
        found = run(counter("months", "2020-01-01", 12), save_at=1)
    with warns_of(months_of_mean_length):
        assert found.increase("X", over=1).t == pytest.approx(np.arange(1, 13))


def test_saves_keep_step_with_an_event_that_is_timed_in_numbers():
    with warns_of(months_of_mean_length):
        model = counter("months", "2021-01-01", "2021-06-15", at=1, every=1)
    assert run(model, save_at=1)["N"][0].tolist() == [0, 1, 2, 3, 4, 5, 5]


def test_the_code_in_a_report_gives_the_dates():
    found = run(counter("months", "2021-01-01", "2022-01-01"), save_at=1)
    assert "t_end='2022-01-01'" in found._reproduction_of_all_calls().code


def test_a_horizon_in_numbers_that_just_misses_an_event_is_warned_of():
    model = counter("years", "2020-01-01", 3, at="2021-01-01", every=1)
    with warns_of(months_of_mean_length, given="t_end=3"):
        assert run(model)["N"][0, -1] == 2
    assert run(model, t_end="2023-01-01")["N"][0, -1] == 3
    assert run(model, t_end=4)["N"][0, -1] == 4


def test_a_stored_run_is_resumed_by_the_calendar(tmp_path):
    model = counter("months", "2021-01-31", "2021-02-28", at="2021-01-31", every=1)
    run(model, save_at=1).save(tmp_path / "run.nc")
    found = ed.load(tmp_path / "run.nc").resume(t_end="2021-03-31", model=model)
    found = found.resume(t_end="2021-05-31")
    assert list(found.dates) == list(monthly("2021-01-31", 4))
    assert found["N"][0].tolist() == [1, 2, 3, 4, 5]


def test_exact_jumps_are_saved_by_the_calendar():
    span = {"time_unit": "years", "origin": "2020-01-01", "t_end": "2021-01-01"}
    births = ed.Model.from_transitions([(None, "X", lambda t, x, p: 5)], initial={"X": 0}, **span)
    found = ed.simulate_jumps(births, save_at=1 / 12, paths=2, seed=1).increase("X", over=1 / 4)
    assert list(found.dates) == list(monthly("2020-04-01", 3, months=3))


def test_a_threshold_takes_months_at_their_mean_length():
    culled = ed.Model(
        lambda t, x, p: {"I": 12 * x.I},
        initial={"I": 1},
        events=ed.Event(lambda t, x, p: {"I": x.I / 2}, at="2021-02-01", every=1 / 12),
        **{"time_unit": "years", "origin": "2021-01-01"},
    )
    rate = ed.threshold(culled, infected="I", seed=1).growth_rate
    assert rate == pytest.approx(12 * (1 - np.log(2)), rel=1e-3)
