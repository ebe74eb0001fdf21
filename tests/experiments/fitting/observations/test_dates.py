"""Counts that are dated by the start of their period, that cover gaps, or that are surveys."""

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LINE
from noted import notes_of, warnings_noted, warns_of
from scipy import stats

import epidrift as ed
from epidrift import cli
from epidrift.experiments.fitting.observations import index_checks, window_checks
from epidrift.experiments.fitting.observations.window_checks import first_month_cut_short
from epidrift.observe import Binomial, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
TEN = LINE.with_parameters(rate=10)
AS_IT_IS = {"estimate": {}, "seed": 1, "dt": 1}


def test_months_that_are_dated_by_their_first_day_are_named(tmp_path, capsys):
    path = tmp_path / "months.csv"
    path.write_text("year,month,y\n2021,1,310\n2021,2,280\n2021,3,310\n2021,4,300\n")
    data, observe = ed.read_cases(path), {"y": Poisson("X", over="last report")}
    with pytest.warns(ed.DataWarning, match=r"data\.index \+ pd\.offsets\.MonthEnd"):
        ed.log_likelihood(TEN, data, observe, origin="2020-12-01", dt=1)
    moved = data.set_axis(data.index + pd.offsets.MonthEnd())
    assert not ed.fit(TEN, moved, observe, origin="2020-12-31", **AS_IT_IS).notes

    (tmp_path / "line.py").write_text(
        "import epidrift as ed\n"
        "model = ed.Model(lambda t, x, p: p.rate, initial={'X': 0}, parameters={'rate': 5})"
    )
    command = ["fit", str(tmp_path / "line.py"), str(path), "--observe", "y=poisson:X,increase"]
    command += ["--estimate", "rate=1,99", "--starts", "1", "--dt", "1", "--origin"]
    assert cli.main([*command, "2020-12-01"]) == 0
    assert "--month-end" in capsys.readouterr().out
    assert cli.main([*command, "2020-12-31", "--month-end", "--end", "2021-03-01"]) == 0
    assert "2021-01-31 2021-03-31 3 900" in " ".join(capsys.readouterr().out.split())

    for text in "date,y\n2021-01-05,1\n2021-01-06,2\n", "day,y\n1,1\n2,2\n":
        path.write_text(text)
        assert cli.main([*command[:-1], "--month-end"]) == 2
        assert "--month-end needs" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::epidrift.DataWarning")
def test_doubts_about_the_dates_and_the_file_reach_the_report(tmp_path):
    path = tmp_path / "weeks.csv"
    path.write_text("Week commencing,y\n2021-01-04,70\n2021-01-11,\n2021-01-18,68\n2021-01-25,71\n")
    data, observe = ed.read_cases(path), {"y": Poisson("X", over=7)}
    with warns_of(index_checks.weeks_dated_by_first_day):
        fit = ed.fit(TEN, data, observe, origin="2020-12-28", **AS_IT_IS)
    page = fit.report(tmp_path / "fit.html").read_text("utf-8")
    assert "dated by its first day" in page
    assert "y is blank on" in page
    assert not ed.fit(TEN, data.shift(6, freq="D"), observe, origin="2021-01-03", **AS_IT_IS).notes


def test_mondays_that_hold_the_weekend_are_not_taken_for_one_day():
    days = pd.bdate_range("2021-03-02", periods=20)
    covering = pd.DataFrame({"y": np.where(days.day_of_week == 0, 30, 10)}, days)
    problem = {
        "model": TEN,
        "dt": 1,
        "origin": "2021-03-01",
        "observe": {"y": Poisson("X", over=1)},
    }
    with warns_of(window_checks.values_cover_gaps, ratio=3):
        ed.log_likelihood(data=covering, **problem)
    ed.log_likelihood(data=covering.assign(y=10), **problem)
    problem |= {"origin": "2021-02-01", "observe": {"y": Poisson("X", over="last report")}}
    with warns_of(window_checks.first_window_differs, others_equal=False):
        ed.log_likelihood(data=covering, **problem)


def test_a_survey_is_forecast_by_its_proportion_and_leaves_the_weeks_as_they_are():
    weeks = pd.DataFrame({"y": 70.0}, 7 * np.arange(1, 9))
    surveys = pd.DataFrame({"positive": [480, 550, 200], "tested": [1000, 1000, 400]}, [10, 31, 59])
    data = pd.concat([weeks, surveys]).sort_index()
    observe = {"y": Poisson("X", over=7), "positive": Binomial(0.52, trials="tested")}
    scores = ed.fit(TEN, data, observe, hold_out=14, **AS_IT_IS).forecast(paths=200).scores
    baseline = scores.set_index(["series", "forecast"]).loc["positive", "last value"]
    assert baseline["median_error"] == pytest.approx(0.55 * 400 - 200)
    assert baseline["wis"] < 100  # The last count itself is off by 350.

    ahead = ed.fit(TEN, data, observe, **AS_IT_IS).forecast(10, paths=200)
    assert ahead.table.index.unique().tolist() == [63, 70]
    assert "Trials of positive at the end: 400" in str(ahead)


def test_a_selection_from_a_line_list_says_where_its_zeros_are_missing(tmp_path):
    path = tmp_path / "list.csv"
    path.write_text("date,outcome\n2021-01-01,well\n2021-01-03,died\n2021-01-09,well\n")
    with pytest.warns(ed.DataWarning, match="whole list runs from 2021-01-01 to 2021-01-09"):
        ed.read_cases(path, count="day", where={"outcome": "died"})
    assert not ed.read_cases(path, count="day").attrs["notes"]


def test_a_survey_that_cuts_a_weeks_window_is_named():
    data = pd.DataFrame({"y": 70.0}, 7 * np.arange(1, 13)).reindex([*7 * np.arange(1, 13), 31])
    with warns_of(window_checks.window_cut_short, rows=["t = 35"], interval=7):
        ed.log_likelihood(TEN, data, {"y": Poisson("X", increase=True)}, dt=1)


def test_a_blank_holiday_leaves_mondays_forecast_with_its_weekend():
    days = pd.bdate_range("2021-03-02", "2021-03-26")
    data = pd.DataFrame({"y": np.where(days.day_of_week == 0, 30.0, 10)}, days)
    data.loc["2021-03-10":"2021-03-11", "y"] = np.nan, 20
    fit = ed.fit(
        TEN, data, {"y": Poisson("X", over="last report")}, origin="2021-03-01", **AS_IT_IS
    )
    monday = fit.forecast(3).table.loc["2021-03-29"]
    assert monday["mean"] == pytest.approx(30, abs=4 * np.sqrt(30 / 10_000))


@pytest.mark.parametrize("months", [1, 3, 12])
def test_so_many_months_are_held_out_and_no_more(months):
    model = ed.Model(lambda t, x, p: 0, initial={"X": 10}, time_unit="months")
    data = pd.DataFrame({"y": 10}, pd.date_range(end="2023-02-28", periods=20, freq="ME"))
    fit = ed.fit(model, data, {"y": Poisson("X")}, hold_out=months, **AS_IT_IS)
    assert fit.observations["observations"].item() == 20 - months


def test_no_number_of_days_is_advised_for_a_calendar_month():
    ends = pd.date_range("2021-01-31", periods=8, freq="ME")
    data, observe = pd.DataFrame({"y": 10 * ends.day}, ends), {"y": Poisson("X", increase=True)}
    with warns_of(window_checks.window_spans_gap, rows=["2021-06-30"], spacing=None):
        ed.log_likelihood(TEN, data.drop(ends[4]), observe, origin="2020-12-31", dt=1)
    with (
        pytest.warns(ed.DataWarning),
        pytest.raises(ed.EpidriftError, match="move that start as far"),
    ):
        ed.log_likelihood(TEN, data.set_axis(ends.to_period("M").to_timestamp()), observe)


def counting_days(unit, days):
    return ed.Model(
        lambda t, x, p: p.days, initial={"X": 0}, parameters={"days": days}, time_unit=unit
    )


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("years", 365.25)])
@pytest.mark.parametrize("day", [15, 28, 30, 31])
def test_a_month_is_the_calendars_though_the_row_before_is_missing(unit, days, day):
    start = pd.Timestamp(2020, 12, day)
    ends = pd.DatetimeIndex([start + pd.DateOffset(months=each) for each in range(16)])
    counts = pd.DataFrame({"y": (ends[1:] - ends[:-1]).days}, ends[1:])
    data, observe = counts.iloc[[1, 2, 3, 5, 6]], {"y": Normal("X", 1, over=365.25 / 12 / days)}
    problem = {"model": counting_days(unit, days), "data": data, "observe": observe}
    fit = ed.fit(**problem, origin=start, **AS_IT_IS)
    assert fit.log_likelihood == pytest.approx(5 * stats.norm.logpdf(0))
    table = fit.forecast(8 * 365.25 / 12 / days, paths=2000).table
    assert list(table.index) == list(ends[8:])
    assert table["mean"].to_numpy() == pytest.approx(counts["y"][7:], abs=4 / np.sqrt(2000))


def test_years_of_equal_length_are_followed_by_a_leap_year():
    data = pd.DataFrame({"y": 365}, pd.date_range("2021-12-31", periods=3, freq="YE"))
    fit = ed.fit(
        counting_days("years", 365.25),
        data,
        {"y": Poisson("X", increase=True)},
        origin="2020-12-31",
        **AS_IT_IS,
    )
    assert list(fit.forecast(1, paths=100).table.index) == [pd.Timestamp("2024-12-31")]


@pytest.mark.parametrize("window", [{"increase": True}, {"over": 1}])
def test_the_origin_that_is_advised_is_a_calendar_month_earlier(window):
    data = pd.DataFrame({"y": 30}, pd.date_range("2021-02-28", periods=5, freq="ME"))
    with pytest.raises(ed.EpidriftError, match="origin='2021-01-31'"):
        ed.log_likelihood(counting_days("months", 30), data, {"y": Poisson("X", **window)})


@pytest.mark.parametrize(("origin", "count"), [("2023-01-01", 1), ("2022-12-31", 0)])
def test_a_first_month_that_the_start_cuts_short_is_warned_of(origin, count):
    model = ed.Model(lambda t, x, p: 1000, initial={"C": 0}, origin=origin)
    ends = pd.to_datetime(["2023-01-31", "2023-02-28", "2023-03-31"])
    counts = pd.DataFrame({"y": [31_000, 28_000, 31_000]}, ends)
    with warnings_noted() as notes:
        ed.log_likelihood(model, counts, {"y": ed.observe.Poisson("C", over=365.25 / 12)})
    assert len(notes_of(notes, first_month_cut_short)) == count
