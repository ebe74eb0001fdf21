"""A result says its answer first, and explains the terms that it uses."""

import re

import numpy as np
import pandas as pd
import pytest

import epidrift as ed
from epidrift import cli
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import readable
from epidrift.reports.terminal import page_text

# I = 1000 t exp(−t) peaks at t = 1, at 1000 / e.
CHAIN = ed.Model(
    lambda t, x, p: {"E": -x.E, "I": x.E - p.gamma * x.I},
    initial={"E": 1000, "I": 0},
    parameters={"gamma": 1},
    t_end=5,
)


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize("verb", [ed.simulate, ed.summarize])
def test_a_run_opens_with_its_peak_and_final_size_and_an_axis_for_each_state(verb, tmp_path):
    run = verb(CHAIN)
    assert f"I peaks at {1000 / np.e:.4g}, at t = 1. At the end, t = 5," in words(run)
    assert f"E = {1000 * np.exp(-5):.4g}, I = {5000 * np.exp(-5):.4g}." in words(run)
    assert [draw().get_ylabel() for draw in run._page().sections[0].figures] == ["E", "I"]
    page = run.report(tmp_path / "run.html").read_text("utf-8")
    assert page.index("I peaks") < page.index("<img") < page.index("<table")


def test_the_peak_of_a_random_run_is_that_of_its_paths():
    run = ed.simulate(ed.catalog["sir-demographic"], paths=200, seed=1)
    mean, error = map(float, re.search(r"I peaks at (\S+) ± (\S+)", words(run)).groups())
    peaks = run.peak_size("I").values
    assert (mean, error) == pytest.approx((peaks.mean(), peaks.std() / 200**0.5), abs=0.06)


def test_a_printed_peak_is_right_whatever_is_saved_or_is_not_stated_as_fact():
    for save_at in 0.7, np.linspace(2, 5, 100), [2, 5]:
        run = ed.simulate(CHAIN, save_at=save_at)
        assert f"I peaks at {1000 / np.e:.4g}" in words(run)
        assert "its true peak may differ" in words(
            ed.Ensemble(run.t, run.states, run.values, run.diagnostics, run.settings, CHAIN)
        )
    assert "At the last saved time, t = 2," in words(ed.simulate(CHAIN, save_at=[1, 2]))


@pytest.mark.filterwarnings("ignore:The saved times begin too late")
def test_the_end_of_a_rising_curve_is_not_called_a_peak():
    assert "I has no peak in this run" in words(ed.simulate(CHAIN, t_end=0.5))
    assert "At 1 point, I is still at its highest" in words(ed.sweep(CHAIN, {"gamma": [0, 1]}))
    models = {"a": CHAIN, "b": CHAIN.with_parameters(gamma=0), "c": CHAIN.with_parameters(gamma=2)}
    headline = ed.scenarios(models, paths=2)._page().verdict
    assert "b changes the final I" in headline
    assert f"c changes the peak of I by {250 - 1000 / np.e:.4g}" in headline
    assert "still at its highest in b" in headline
    late = ed.scenarios(models, paths=2, save_at=np.linspace(2, 5, 50))._page().verdict
    assert f"c changes the peak of I by {250 - 1000 / np.e:.4g}" in late


def test_the_headline_is_of_the_infected_whatever_they_are_called():
    model = ed.Model(
        lambda t, x, p: {"S": -2 * x.S, "I1": x.S - x.I1, "I2": x.S - p.gamma * x.I2},
        initial={"S": 1000, "I1": 0, "I2": 0},
        parameters={"gamma": 1},
        infected=["I1", "I2"],
    )
    assert "I2 peaks at 250, at t = 0.69. I1 peaks at 250" in words(ed.simulate(model))
    assert "mean peak size of I2 runs" in words(ed.sweep(model, {"gamma": [1, 3]}))
    models = {"a": model, "b": model.with_parameters(gamma=3)}
    assert "b changes the peak of I2" in words(ed.scenarios(models, paths=2))


def test_the_headline_says_what_is_counted_and_when_no_path_is_typical():
    spark = ed.catalog["sir-demographic"].with_initial(I=1)
    run = ed.simulate(spark, solver="jumps:exact", paths=200, t_end=60, save_at=0.01, seed=1)
    assert "Some paths have hardly any outbreak" in words(run)
    assert "These are increases over 6 days" in words(run.increase("R", over=6))


def test_whole_individuals_are_reported_with_their_transitions_alone():
    model = ed.catalog["sir-demographic"]
    pages = [ed.simulate(model, paths=5, solver=each)._page() for each in ("jumps:exact", "auto")]
    jumps, diffusion = ([key for s in page.sections for key in s.equations] for page in pages)
    assert jumps == ["Transitions"]
    assert diffusion == ["Transitions", "Their diffusion approximation (Itô)"]


def test_a_sweep_prints_every_point_and_any_state(capsys):
    rates = np.linspace(1, 2, 101)
    lines = str(ed.sweep(CHAIN, {"gamma": rates})).splitlines()
    rows = [line.split() for line in lines if re.match(r" *[\d.]+  ", line)]
    assert [float(row[0]) for row in rows] == pytest.approx(rates)
    assert float(rows[-1][1]) == pytest.approx(250, rel=1e-3)  # at t = ln 2

    command = ["sweep", "sir-vital", "--vary", "beta=1,2", "--paths", "10", "--state"]
    assert cli.main([*command, "R"]) == 0
    assert "The mean peak size of R" in capsys.readouterr().out
    assert cli.main([*command, "X"]) == 2
    assert "--state" in capsys.readouterr().err


def test_a_sweep_too_long_to_print_says_so(monkeypatch):
    monkeypatch.setattr("epidrift.experiments.sweep.result._MOST_POINTS", 2)
    assert "beyond the first 2." in words(ed.sweep(CHAIN, {"gamma": [1, 2, 3]}))


def test_a_comparison_shows_what_failed_and_folds_the_rest():
    def weak(t, x, p, dt, dW):
        return x.X + p.mu * x.X * dt + 0.5 * p.sigma * x.X * dW.W

    solvers = ["compiled:euler", "scipy:dop853", ed.Stepper(weak)]
    found = ed.compare(ed.catalog["gbm"], solvers=solvers, seed=1)
    tables = [(s.folded, *s.table["solver"]) for s in found._page().sections if s.table is not None]
    assert tables == [(False, "weak"), (True, "compiled:euler"), (True, "scipy:dop853")]
    assert "Skipped scipy:dop853: it is for models without noise" in words(found)


def test_a_term_is_explained_once_where_it_first_appears():
    sections = [Section(str(n), ["R-hat is 1." * (n > 0) + "."], brief=True) for n in range(3)]
    _, before, first, second = page_text(Page("", "Done.", sections)).split("\n\n")
    assert ["chains agree" in each for each in (before, first, second)] == [False, True, False]
    assert "standard error" not in page_text(Page("", "-1 ± 0.25i", sections))


def test_tables_join_figures_to_their_errors_and_leave_users_names_alone():
    frame = pd.DataFrame(
        {"r0": [2.0], "r0_se": [3.0], "mean": [1.234], "mean_se": [0.05], "q05": 1}
    )
    shown = readable(frame, own=["r0", "r0_se"])
    assert shown.to_dict("records") == [{"r0": 2, "r0_se": 3, "mean": "1.234 ± 0.050", "5%": 1}]


def test_a_second_wave_that_has_begun_is_named():
    def model(reopening):
        def drift(t, x, p):
            growth = np.where((t > 10) & (t < p.reopening), -0.3, 0.3)
            return {"infections": x.sick, "sick": growth * x.sick}

        return ed.Model(
            drift,
            initial={"infections": 0, "sick": 1},
            parameters={"reopening": reopening},
            infected="sick",
            t_end=40,
        )

    assert f"sick peaks at {np.exp(3):.4g}, at t = 10. At the end" in words(ed.simulate(model(50)))
    for verb in ed.simulate, ed.summarize:
        assert "It is rising at the end" in words(verb(model(35)))
    found = ed.scenarios({"shut": model(50), "open": model(35)}, paths=2)
    assert "sick is still rising in open" in words(found)
    assert "peak size of sick" in words(ed.sweep(model(50), {"reopening": [35, 50]}))


def test_an_endemic_level_is_not_called_a_peak():
    run = ed.simulate(ed.catalog["sir-vital"], t_end=60, paths=100, seed=1)
    assert "I fluctuates, with no clear peak" in words(run)


def test_the_rarer_sentences_of_a_headline():
    falling = CHAIN.with_initial(E=0, I=10)
    assert "I falls from the start" in words(ed.simulate(falling))
    assert "peak size of I is 10 throughout" in words(ed.sweep(falling, {"gamma": [1, 2]}))
    assert "reasons for doubt" not in words(ed.simulate(CHAIN))
    with pytest.warns(ed.SimulationWarning):
        assert "reasons for doubt" in words(ed.simulate(CHAIN, dt=0.25, solver="compiled:euler"))


def test_states_that_a_report_leaves_out_are_counted():
    model = ed.Model(
        lambda t, x, p: -p.k * x, initial={f"X{i}": 1 for i in range(29)}, parameters={"k": 1}
    )
    changed = ed.scenarios({"a": model, "b": model.with_parameters(k=2)}, paths=2, t_end=1)
    for result in changed, changed.runs["a"]:
        assert result._page().sections[0].text == ["The first 24 of 29 are drawn."]
    assert "Only the full table has X28." in words(ed.sweep(model, {"k": [1, 2]}, t_end=1))
