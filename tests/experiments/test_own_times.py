"""Timed events whose times are drawn or estimated."""

import numpy as np
import pandas as pd
import pytest
from problems import assert_within
from scipy import stats

import epidrift as ed

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")


def dosed(**when):
    """Each dose decays. `last` keeps the time that the latest one saw."""
    dose = ed.Event(lambda t, x, p: {"X": x.X + 100, "last": t}, **when)
    return ed.Model.from_transitions(
        [("X", None, lambda t, x, p: 0.2 * x.X)],
        initial={"X": 0, "last": 0},
        parameters={"day": 3, "period": 4},
        events=[dose],
        t_end=10,
    )


DRAWS = pd.DataFrame({"day": [-5, 0, 2.3456, 10, 11], "period": [3, 2.5, 1.1, 1, 1]})
KINDS = [
    ({"at": lambda p: p.day}, lambda day, period: np.array([day])),
    ({"at": lambda p: [p.day, p.day + 2]}, lambda day, period: day + np.array([0, 2])),
    ({"at": lambda p: p.day, "every": 4}, lambda day, period: day + 4 * np.arange(20)),
    (
        {"at": [1, 1.5], "every": lambda p: p.period},
        lambda day, period: np.add.outer([1, 1.5], period * np.arange(20)),
    ),
]


@pytest.mark.parametrize(("when", "due"), KINDS)
def test_each_path_has_its_own_times(when, due):
    run = ed.simulate(dosed(**when).deterministic(), draws=DRAWS[:3] if "every" in when else DRAWS)
    for path, row in enumerate(DRAWS[: len(run["X"])].itertuples(index=False)):
        times = due(*row)[(due(*row) >= 0) & (due(*row) <= 10)]
        assert run["X"][path, -1] == pytest.approx(
            100 * np.exp(0.2 * (times - 10)).sum(), rel=0.005
        )
        assert run["last"][path, -1] == pytest.approx(times.max(initial=0))


@pytest.mark.parametrize("solver", ["jumps:exact", "jumps:multinomial", "reference:euler"])
def test_every_kind_of_solver_fires_them(solver):
    model, draws = dosed(at=lambda p: p.day, every=4), {"day": [1.234, 3.3] * 100}
    run = ed.simulate(model, draws=draws, solver=solver, seed=1)
    for first, times in enumerate([[1.234, 5.234, 9.234], [3.3, 7.3]]):
        found = run["X"][first::2, -1]
        assert_within(
            found.mean(), 100 * np.exp(0.2 * (np.array(times) - 10)).sum(), stats.sem(found)
        )


def test_a_resumed_run_fires_none_twice_and_a_file_keeps_it(tmp_path):
    model, draws = dosed(at=lambda p: p.day, every=4).deterministic(), {"day": [1, 4.5, 5, 6]}
    whole = ed.simulate(model, draws=draws, dt=0.01)
    parted = ed.simulate(model, draws=draws, dt=0.01, t_end=5).resume(t_end=10)
    assert parted["X"][:, -1] == pytest.approx(whole["X"][:, -1])
    assert np.array_equal(ed.load(whole.save(tmp_path / "run.nc"))["X"], whole["X"])


def test_a_period_that_is_not_above_zero_is_refused():
    with pytest.raises(ed.EpidriftError, match=r"Row 1 of draws gives events\[0\] every=0"):
        ed.simulate(dosed(at=1, every=lambda p: p.period), draws={"period": [1, 0, 2]})


def test_the_time_is_estimated_and_the_fitted_model_keeps_its_event():
    model, days = dosed(at=lambda p: p.day).deterministic(), np.arange(2, 11, 2)
    means = 100 * np.exp(0.2 * (4.7 - days)) * (days > 4.7)
    observe = {"y": ed.observe.Normal("X", sd=2)}
    fit = ed.fit(
        model, pd.DataFrame({"y": means}, days), observe, estimate={"day": (0, 9)}, starts=2, seed=1
    )
    se = 2 / np.linalg.norm(0.2 * means)
    assert fit.table.iloc[0, :3].tolist() == pytest.approx(
        4.7 + se * np.array([0, -1.96, 1.96]), abs=0.2 * se
    )
    assert fit.model.sde.equations.events == model.sde.equations.events


def test_a_drawn_period_of_whole_months_from_a_date_is_refused():
    monthly = ed.Event(lambda t, x, p: {"X": x.X + 1}, at="2021-01-31", every=lambda p: p.gap)
    model = ed.Model(
        lambda t, x, p: 0,
        initial={"X": 0},
        parameters={"gap": 9},
        events=[monthly],
        origin="2021-01-01",
    )
    with pytest.raises(ed.EpidriftError, match="cannot follow the calendar"):
        ed.simulate(model, draws={"gap": [20, 365.25 / 12]})
