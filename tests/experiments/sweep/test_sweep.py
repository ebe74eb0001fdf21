import concurrent.futures
import multiprocessing

import numpy as np
import pandas as pd
import pytest
from noted import note_of
from pytest import approx

import epidrift as ed
from epidrift.adapters import compiled
from epidrift.cli import main
from epidrift.experiments.diagnostics import overflowed

SIR = ed.catalog["sir-vital"]
GRID = {"beta": [1.5, 2, 2.5, 3], "sigma": [0, 0.5, 1]}


@pytest.fixture(scope="module")
def grid():
    return ed.sweep(SIR, GRID, infected="I", paths=50, seed=3, workers=1)


def test_means_follow_the_exact_solution():
    table = ed.sweep(ed.catalog["gbm"], {"mu": [-1, 0, 1]}, paths=4000, seed=1).table
    final = table[table["question"] == "final size"]
    assert (abs(final["mean"] - np.exp(final["mu"])) < 4 * final["mean_se"]).all()
    # On common noise the paths differ by the factor exp(μt) alone, up to the scheme's O(dt).
    assert np.ptp(final["mean"] / np.exp(final["mu"])) < 1e-3


def test_a_point_has_the_paths_of_simulate(grid):
    paths = ed.simulate(SIR.with_parameters(beta=2.5, sigma=1), paths=50, seed=3)
    rows = grid.table.query("beta == 2.5 and sigma == 1 and state == 'I'").set_index("question")
    assert len(grid.table) == 12 * 3 * 4
    for question, row in rows.iterrows():
        answer = getattr(paths, question.replace(" ", "_"))("I")
        assert (row["mean"], row["median"]) == approx((answer.mean, answer.median))


def test_each_point_has_its_threshold(grid):
    table = grid.table
    assert table["r0"].to_numpy() == approx(table["beta"] / 2)
    rate = (table["beta"] - 2 - table["sigma"] ** 2 / 2).to_numpy()
    assert table["growth_rate"].to_numpy() == approx(rate)
    verdicts = np.array(["extinction", "inconclusive", "persistence"])
    assert (table["verdict"] == verdicts[np.sign(rate).astype(int) + 1]).all()


def test_workers_and_executors_change_nothing(grid):
    spawn = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawn) as pool:
        for options in ({"workers": 3}, {"executor": pool}):
            again = ed.sweep(SIR, GRID, infected="I", paths=50, seed=3, **options)
            pd.testing.assert_frame_equal(again.table, grid.table, check_exact=True)


def test_nothing_is_compiled_for_new_values(grid):
    before = compiled.kernel.cache_info().misses
    ed.sweep(SIR, {"gamma": [0.1, 0.2]}, infected="I", paths=2)
    assert compiled.kernel.cache_info().misses == before


def test_the_line_plot_marks_both_thresholds():
    ax = ed.sweep(SIR, {"beta": [3, 1, 2.5]}, infected="I", paths=5).plot()
    marks = {line.get_label(): line.get_xdata()[0] for line in ax.lines}
    assert (marks["growth rate = 0"], marks["R0 = 1"]) == approx((2.125, 2))


def test_the_map_draws_the_threshold(grid, tmp_path):
    beta, sigma = grid.plot().collections[1].get_paths()[0].vertices.T
    # The contour joins points on the grid by straight lines: σ²/2 bends by 1/32 between them.
    assert beta == approx(2 + sigma**2 / 2, abs=1 / 32)
    assert grid.report(tmp_path / "sweep.html").read_text().count("<img") == 8
    with pytest.raises(ed.EpidriftError, match="Did you mean 'peak size'"):
        grid.plot("I", "peak siz")


def test_components_and_totals_of_arrays(two_patches):
    table = ed.sweep(two_patches, {"beta[1]": [0.1, 0.5]}, paths=20, seed=1).table
    means = table[table["question"] == "final size"].pivot(index="beta[1]", columns="state")["mean"]
    assert means["I"].to_numpy() == approx(means["I[0]"] + means["I[1]"])
    assert means["I[1]"].is_monotonic_increasing


def test_a_parameter_named_like_a_column():
    model = ed.Model(
        lambda t, x, p: [p.r0 / 2 * x.I * (1 - x.I) - x.I], initial={"I": 0.1}, parameters={"r0": 1}
    )
    found = ed.sweep(model, {"r0": [1, 4]}, infected="I")
    assert found.table["r0"].to_numpy() == approx(found.table["r0_"] / 2)
    assert found.plot().get_xlabel() == "r0"


def test_overflow_is_counted_and_warned_of_once():
    with pytest.warns(ed.SimulationWarning) as caught:
        found = ed.sweep(ed.catalog["gbm"], {"mu": [0, 1e4, 1e5]}, paths=10, seed=1)
    assert len(caught) == 1
    assert note_of(caught[0].message, overflowed) == {"lost": 20, "thrown": 0, "paths": 30}
    assert found.table.groupby("mu")["left_out"].max().tolist() == [0, 10, 10]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "must give names their values"),
        ({"I": [1], "I(0)": [1]}, "twice"),
        ({"betta": [1]}, "Did you mean 'beta'"),
        ({"beta": 2}, "list of different numbers"),
        ({"beta": [1, 1]}, "list of different numbers"),
        ({"beta": [1, np.nan]}, "finite"),
        ({"beta": []}, "finite"),
        ({"beta": range(2000), "mu": range(2000)}, "over the limit"),
    ],
)
def test_refusals(parameters, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.sweep(SIR, parameters)


def test_a_point_that_makes_no_model_is_named():
    with pytest.raises(ed.EpidriftError, match=r"At \{'k': 0.0\}"):
        ed.sweep(ed.catalog["sir-saturated"], {"k": [0, 1]})


def test_the_command(grid, tmp_path, capsys):
    out = tmp_path / "sweep.csv"
    words = ["sweep", "sir-vital", "--vary", "beta=1.5:3:4", "--vary", "sigma=0,0.5,1"]
    assert main([*words, "--infected", "I", "--paths", "50", "--seed", "3", "--out", str(out)]) == 0
    assert pd.read_csv(out)["mean"].to_numpy() == approx(grid.table["mean"])
    for wrong in ("beta", "beta=1:2", "beta=1:2:1", "sigma=2"):
        assert main([*words[:2], *words[4:], "--vary", wrong]) == 2
        assert "--vary" in capsys.readouterr().err


def test_named_new_infections_and_r0_at_the_start():
    def drift(t, x, p):
        infection = p.beta * x.S * x.I
        return [0.1 * (0.25 - x.S) - infection, infection - p.k * x.E, p.k * x.E - 0.1 * x.I]

    model = ed.Model(
        drift, initial={"S": 0.99, "E": 0, "I": 0.01}, parameters={"beta": 1, "k": 0.5}, t_end=10
    )
    chosen = {"infected": ["E", "I"], "new_infections": ["beta*S*I", "k*E"]}
    table = ed.sweep(model, {"beta": [0.1, 0.9]}, paths=2, seed=1, **chosen).table
    assert table["r0"].to_numpy() ** 2 == approx(0.25 * table["beta"] / 0.1)
    assert table["r0_at_start"].to_numpy() ** 2 == approx(table["beta"] / 0.1)
