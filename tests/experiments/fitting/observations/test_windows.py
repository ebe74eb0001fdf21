"""Increases over a span, and the warnings where a window looks unintended."""

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import LINE, OU, column
from noted import warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.accuracy.settling import step_moves_answer
from epidrift.experiments.fitting.observations import window_checks
from epidrift.experiments.fitting.observations.windows import snapshot_slots
from epidrift.observe import Normal, Poisson
from epidrift.spelling import spelled_by

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
QUICK = {"particles": 200, "starts": 1, "seed": 1, "dt": 1}
TEN = LINE.with_parameters(rate=10)
WEEKS = pd.DataFrame({"y": [70] * 20}, pd.date_range("2020-03-08", periods=20, freq="7D"))
ROWS, WEEKLY = ({"y": Poisson("X", **each)} for each in ({"increase": True}, {"over": 7}))
WARD = ed.Model(
    lambda t, x, p: {"C": 200, "H": 200 * p.share},
    initial={"C": 0, "H": 0},
    parameters={"share": 0.2},
)
MIXED = pd.DataFrame({"cases": 200, "admitted": ([np.nan] * 6 + [70]) * 4}, range(1, 29))


def ward(**window):
    observe = {"cases": Poisson("C", increase=True), "admitted": Poisson("H", **window)}
    return ed.fit(WARD, MIXED, observe, estimate={"share": (0.001, 1)}, **QUICK)


@pytest.mark.parametrize("over", [7, "last report"])
def test_a_weekly_series_beside_a_daily_one(over):
    fit = ward(over=over)
    assert fit.estimates["share"] == pytest.approx(0.05, rel=1e-3)
    assert fit.observations.values.tolist() == [[28, 5600, 0, "1"], [4, 280, 24, "7"]]
    assert "admitted t = 7 t = 28 4 280 24 7" in " ".join(str(fit).split())
    assert len(fit.plot("admitted").lines[0].get_xdata()) == 4
    # The first window ahead opens among the fitted rows.
    ahead = fit.forecast(2, paths=1000).table.query("series == 'admitted'")
    assert (abs(ahead["mean"] - 70) < 4.5 * ahead["mean_se"]).all()


def test_that_series_with_increase_keeps_its_meaning_and_warns():
    with warns_of(window_checks.values_among_blanks, series="admitted", spacing=1, interval=7):
        assert ward(increase=True).estimates["share"] == pytest.approx(0.35, rel=1e-3)


@pytest.mark.parametrize(
    ("data", "origin", "expected", "kind", "values"),
    [
        (
            WEEKS,
            "2019-03-08",
            -60.9,
            window_checks.first_window_differs,
            {"first": 366, "others": 7, "others_equal": True},
        ),
        (
            WEEKS.drop(WEEKS.index[9]),
            "2020-03-01",
            -57.8,
            window_checks.window_spans_gap,
            {"rows": ["2020-05-17"], "spacing": 7},
        ),
    ],
)
def test_a_long_first_window_and_an_absent_row(data, origin, expected, kind, values):
    found = ed.log_likelihood(TEN, data, WEEKLY, origin=origin)
    assert found == pytest.approx(expected, abs=0.05)
    with warns_of(kind, **values):
        assert ed.log_likelihood(TEN, data, ROWS, origin=origin) < expected - 20


@pytest.mark.parametrize(
    ("data", "window", "kind", "values"),
    [
        (column([10, 21, 33, 40, 52]), {"increase": True}, window_checks.looks_cumulative, {}),
        (column(np.arange(1, 15) * 10), {"over": 1}, window_checks.looks_cumulative, {}),
        (
            column(([9, 8, 9, 8, 9] + [np.nan] * 2) * 4),
            {"increase": True},
            window_checks.values_among_blanks,
            {"interval": 1},
        ),
        (
            column([9, 8, 9], first=30),
            {"over": "last report"},
            window_checks.first_window_differs,
            {"first": 30},
        ),
        (
            pd.DataFrame({"y": 70}, [1, 8, 15]),
            {"increase": True},
            window_checks.first_window_differs,
            {"first": 1, "others": 7},
        ),
        (
            column([70, 71, 69], first=7),
            {"over": 7},
            window_checks.windows_overlap,
            {"count": 2, "length": 7, "interval": 1},
        ),
        (
            pd.DataFrame({"y": 70}, [7, 14, 21]),
            {"over": 1},
            window_checks.windows_leave_gaps,
            {"length": 1, "interval": 7},
        ),
    ],
)
def test_windows_that_look_unintended(data, window, kind, values):
    with warns_of(kind, **values):
        ed.log_likelihood(TEN, data, {"y": Poisson("X", **window)})


@pytest.mark.parametrize(
    "data",
    [
        column([np.nan, 9, 12], first=0),
        column([np.nan] * 5 + [9, 12, 8, np.nan, 11, 7]),
        pd.DataFrame({"y": [310, 280, 310]}, [31, 59, 90]),
    ],
)
def test_ordinary_windows_pass_quietly(data):
    means = 10 * np.diff(data.index, prepend=0)
    expected = np.nansum(stats.poisson.logpmf(data["y"], means))
    assert ed.log_likelihood(TEN, data, ROWS) == pytest.approx(expected)


def test_windows_that_open_between_rows_or_overlap_are_those_of_a_brownian_motion():
    data = pd.DataFrame({"y": [0.4, -0.3, 1.1, 0.2], "span": [1.5, 2.75, 0.5, 4]}, [2, 3, 5, 6])
    ends, opens = data.index.to_numpy(), (data.index - data["span"]).to_numpy()
    shared = (np.minimum.outer(ends, ends) - np.maximum.outer(opens, opens)).clip(0)
    expected = stats.multivariate_normal(cov=0.25 * shared + 0.16 * np.eye(4)).logpdf(data["y"])
    observe = {"y": Normal("X", sd=0.4, over="span")}
    with warns_of(window_checks.windows_overlap):
        found = ed.log_likelihood(OU.with_parameters(theta=0), data, observe, dt=1, seed=1)
    assert found == pytest.approx(expected, abs=5 * found.se)
    assert found.se < 0.02


def test_a_spread_that_follows_the_running_total_warns_and_cv_is_right():
    model, data = LINE.with_parameters(rate=100), column([100] * 10)
    following = Normal("X", sd=lambda t, x, p: 0.2 * x.X, increase=True)
    with warns_of(window_checks.setting_follows_total, setting="sd", state="X"):
        assert ed.log_likelihood(model, data, {"y": following}) == pytest.approx(-54.25, abs=0.005)
    found = ed.log_likelihood(model, data, {"y": Normal("X", cv=0.2, increase=True)})
    assert found == pytest.approx(-39.15, abs=0.005)


def test_steps_divide_a_month_in_decimal_years():
    growth = ed.Model(lambda t, x, p: {"X": 12 * x.X}, initial={"X": 1}, t_start=1891, t_end=1892)
    data = pd.DataFrame(
        {"y": 1.25 ** np.arange(4, 13, 4)}, np.round(1891 + np.arange(1, 4) / 12, 11)
    )
    with warns_of(step_moves_answer):  # The data are those of four Euler steps a month.
        found = ed.log_likelihood(growth, data, {"y": Normal("X", sd=0.01)}, dt=1 / 48)
    assert found == pytest.approx(3 * stats.norm.logpdf(0, 0, 0.01))


@pytest.mark.parametrize(
    ("data", "over", "message"),
    [
        (WEEKS, 7, "before the model starts.*origin='2020-03-01'"),
        (column([1, 2]), 2, "t_start=-1"),
        (column([1, 2]), "7D", "over='7D'. Give a span"),
        (column([1, 2]).assign(days=[1, 0]), "days", "at t = 2, but over='days' gives it no span"),
        (column([1, 2]), pd.Timedelta(days=7), "in the model's unit of time, must be a finite"),
        (column([1, 2]), 0, "must be greater than zero"),
    ],
)
def test_bad_windows_are_explained(data, over, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.log_likelihood(TEN, data, {"y": Poisson("X", over=over)})


def test_a_particle_has_as_many_slots_as_windows_overlap():
    ends = np.arange(3.0, 9)
    assert set(snapshot_slots(ends - 1, ends).values()) == {0}
    assert list(snapshot_slots(ends - 3, ends).values()) == [0, 1, 2, 0, 1, 2]
    assert snapshot_slots(np.array([np.nan, 0]), ends[:2]) == {0: 0}


def test_advice_on_windows_is_worded_for_python_and_for_the_command_line():
    note = window_checks.values_among_blanks("y", spacing=1, interval=7)
    assert "increase=True counts" in note.finding
    assert "pass over=7 or over='last report'." in note.remedy
    with spelled_by(lambda name, value, text: None):
        assert "increase counts" in note.finding
        assert "pass over=7 or over=last-report." in note.remedy
