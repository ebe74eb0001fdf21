"""Arguments, figures, reports and commands."""

import json
import math

import pytest
from kolmogorov_models import cir, immigration, sis
from noted import warns_of
from pytest import approx

import epidrift as ed
from epidrift.cli import main
from epidrift.experiments.distributions.results import states


@pytest.mark.parametrize(
    "ask",
    [
        lambda: ed.distribution(immigration(), 2),
        lambda: ed.stationary(sis(t_end=5), surviving="I"),
        lambda: ed.stationary(cir(2)),
        lambda: ed.linear_noise(immigration(lambda t: 400)),
    ],
)
def test_a_density_is_drawn_over_paths_that_agree_with_it(ask, tmp_path):
    found = ask()
    ax = found.plot()
    (x, curve), (heights, edges, _) = ax.lines[0].get_data(), ax.patches[0].get_data()
    mean, sd = x @ curve / curve.sum(), found.sd[ax.get_xlabel().split()[0]]
    centres = (edges[:-1] + edges[1:]) / 2
    assert centres @ heights / heights.sum() == approx(mean, abs=4 * sd / math.sqrt(4000))
    assert "<img" in found.report(tmp_path / "report.html").read_text()


def test_dates_and_the_ends_of_time():
    model = immigration(start=2, origin="2026-01-01")
    assert ed.distribution(model, "2026-01-02").mean["X"] == approx(5 - 3 / math.e)
    assert ed.distribution(model, 0).sd["X"] == 0
    assert ed.distribution(model, math.inf).mean["X"] == approx(5)
    found = ed.first_passage(immigration(origin="2026-01-01"), "X", above=1)
    assert found.cdf("2026-01-02") == approx(1 - math.exp(-5))
    assert isinstance(found.cdf("2026-01-02"), float)


def test_an_output_without_a_value_is_counted():
    model = immigration(outputs={"inverse": lambda t, x, p: 1 / x.X})
    with warns_of(states.partly_undefined) as values:
        ed.stationary(model)
    assert values["probability"] == approx(math.exp(-5))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: ed.distribution(sis(), -1), "t=-1 is before the start"),
        (lambda: ed.stationary(sis(), method="fsp"), "method"),
        (lambda: ed.stationary(sis(), method="master", mesh=100), "mesh=100 is for"),
        (lambda: ed.stationary(cir(2), mesh=3), "mesh"),
        (lambda: ed.first_passage(sis(), "J", below=0), "'J'"),
        (lambda: ed.first_passage(sis(), "I"), "below"),
        (lambda: ed.stationary(sis()).probability("I"), "Give a level"),
        (lambda: ed.stationary(sis()).probability("I", above=3, below=1), "Nothing is both"),
        (lambda: ed.linear_noise(cir(9), 1).spectrum("X", 1), "Leave out t"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ask()


def test_the_commands(capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    assert run("distribution ou --t 1")["table"][0]["mean"] == approx(1 / math.e, rel=1e-4)
    assert run("stationary ou --mesh 500")["table"][0]["sd"] == approx(0.125**0.5, rel=1e-3)
    assert run("first-passage ou X --below 0")["probability"] == approx(1)
    assert run("linear-noise ou")["covariance"]["X"]["X"] == approx(0.125)
