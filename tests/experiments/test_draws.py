"""Parameters and starts that differ by path."""

import numpy as np
import pandas as pd
import pytest

import epidrift as ed

DECAY = ed.Model(
    lambda t, x, p: {"X": -p.k * x.X, "Y": 1.0 * (t > p.day)},
    initial={"X": lambda p: 2 * p.size, "Y": 0},
    parameters={"k": 1, "size": 1, "day": 0.5},
    outputs={"flow": lambda t, x, p: p.k * x.X},
    t_end=1,
    nonnegative=True,
)
DRAWS = pd.DataFrame({"k": [0.5, 1, 3], "size": [1, 2, 3], "Y": [5, 6, 7], "day": [0.1, 0.37, 0.9]})


@pytest.mark.parametrize("solver", ["auto", "scipy:dop853", "reference:heun", "diffrax:heun"])
def test_each_path_has_its_own_row(solver):
    run = ed.simulate(DECAY, draws=DRAWS, solver=solver, error=None)
    X = (2 * DRAWS["size"] * np.exp(-DRAWS["k"])).to_numpy()
    assert run["X"][:, -1] == pytest.approx(X, rel=1e-5)
    assert run["flow"][:, -1] == pytest.approx(DRAWS["k"].to_numpy() * X, rel=1e-5)
    assert run["Y"][:, -1] == pytest.approx([5.9, 6.63, 7.1], abs=1e-3)
    assert run.draws.to_numpy().tolist() == DRAWS.to_numpy().tolist()


def test_a_drawn_path_is_that_of_the_model_with_its_values():
    model, options = ed.catalog["sir-switching"], {"dt": 0.1, "seed": 1, "error": None}
    draws = pd.DataFrame({"up": np.linspace(0.1, 1, 600), "beta_high": np.linspace(1, 0.5, 600)})
    run = ed.simulate(model, draws=draws, **options)
    alone = ed.simulate(model.with_parameters(**draws.iloc[-1]), paths=600, **options)
    assert run.values[-1] == pytest.approx(alone.values[-1], rel=1e-10)


def test_summarize_has_the_quantiles_of_sorted_draws():
    k = np.linspace(0, 2, 20_001)
    found = ed.summarize(DECAY, draws={"k": k}, dt=0.1, error=None).final_size("X")
    assert (found.mean, found.median) == pytest.approx((1 - np.exp(-2), 2 / np.e), rel=2e-3)


def test_the_step_suits_the_fastest_draw():
    k = np.append(np.ones(99), 5000)
    model = ed.Model(lambda t, x, p: -p.k * x.X, initial={"X": 1}, parameters={"k": 1}, t_end=1)
    run = ed.simulate(model, draws={"k": k}, save_at=[0.001, 1])
    assert run["X"][-1] == pytest.approx([np.exp(-5), 0], abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": {"kk": [1]}}, "In draws: Unknown parameter or state 'kk'. Did you mean 'k'"),
        ({"draws": pd.DataFrame({"k": [1, np.nan]})}, "'k' of draws is nan in row 1"),
        ({"draws": {"k": ["fast"]}}, "one number in each row"),
        ({"draws": {"k": [1], "size": [1, 2]}}, "one length"),
        ({"draws": {"Y": [1], "Y(0)": [1]}}, "twice"),
        ({"draws": {"size": [1, -1]}}, "Row 1 of draws starts the nonnegative state 'X' at -2"),
        ({"draws": DRAWS, "paths": 5}, "3 rows, one for each path, but paths=5"),
        ({"draws": DRAWS[:0]}, "some rows"),
        ({"draws": [1, 2]}, "must be a DataFrame"),
    ],
)
def test_bad_draws_are_refused(options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.simulate(DECAY, **options)


def test_a_sweep_takes_any_names_or_a_table_of_points(tmp_path):
    grid = ed.sweep(DECAY, {"k": [1, 2], "size": [1, 3], "Y": [0, 5]}, solver="compiled:rk4_euler")
    listed = ed.sweep(DECAY, DRAWS.iloc[[2, 0, 0, 1]], solver="compiled:rk4_euler")
    for found, count in ((grid, 8), (listed, 4)):
        rows = found.table.query("state == 'X' and question == 'final size'")
        assert len(rows) == count
        assert rows["mean"].to_numpy() == pytest.approx(
            (2 * rows["size"] * np.exp(-rows["k"])).to_numpy()
        )
        assert sorted(found.plot("X", along="size").lines[0].get_xdata()) == sorted(rows["size"])
    assert rows["k"].tolist() == [3, 0.5, 0.5, 1]
    assert "combinations of k, size, Y, day" in listed.report(tmp_path / "sweep.html").read_text()
