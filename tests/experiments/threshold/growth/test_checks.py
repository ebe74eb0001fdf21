"""Each check of a verdict, made to fail, and the doubts that leave none to check."""

import numpy as np
import pytest
from noted import note_of
from pytest import approx

import epidrift as ed
from epidrift.experiments.dynamics import floquet
from epidrift.experiments.threshold.findings import r0_contradicts_rate
from epidrift.experiments.threshold.growth import rate, tangent
from epidrift.experiments.threshold.linear import switching
from epidrift.experiments.threshold.outbreak import no_formula_for_minor_outbreak
from epidrift.experiments.threshold.reproduction.next_generation import NextGeneration


def doubt_of(found, kind):
    """The values of the doubt that leaves a threshold without a verdict."""
    assert found.verdict == "inconclusive"
    return note_of(found, kind)


def test_a_slope_that_holds_only_below_one_case_is_caught():
    model = ed.Model(
        lambda t, x, p: [np.where(x.I < 1e-3, 0, 0.5) * x.I * (1 - x.I / 1e8) - 0.2 * x.I],
        initial={"I": 1e7},
    )
    found = ed.threshold(model, infected="I")
    doubt = doubt_of(found, rate.routes_disagree)
    assert (doubt["rate"], doubt["followed"]) == approx((-0.2, 0.3), abs=1e-3)
    assert found._page().verdict.startswith("Inconclusive. The linearised model grows at -0.2, but")


def test_a_wrong_linear_rate_is_caught(monkeypatch, seasonal_sirs):
    exponent = floquet.exponent
    monkeypatch.setattr(floquet, "exponent", lambda *given: 1.1 * exponent(*given))
    doubt = doubt_of(ed.threshold(seasonal_sirs, infected="I", seed=1), rate.routes_disagree)
    assert doubt["rate"] == approx(1.1 * 0.095)
    assert doubt["followed"] == approx(0.095, abs=4 * doubt["followed_error"])


def test_an_r0_on_the_wrong_side_of_one_is_caught(monkeypatch):
    monkeypatch.setattr(NextGeneration, "r0", 0.9)
    found = ed.threshold(ed.catalog["sir-vital"], infected="I")
    assert doubt_of(found, r0_contradicts_rate) == {"r0": 0.9, "rate": approx(1)}


def test_a_population_that_grows_towards_the_threshold():
    model = ed.Model(
        lambda t, x, p: [1e-6 - x.S * x.I, x.S * x.I - x.I], initial={"S": 0.5, "I": 0.1}
    )
    doubt_of(ed.threshold(model, infected="I", seed=1), tangent.rate_tends_to_zero)


def test_a_mean_that_rare_paths_carry():
    """The mean of S is 1, so the rate is 0.05, but S has no variance and is mostly far lower."""
    model = ed.Model(
        lambda t, x, p: [1e-5 * (1 - x.S), 1.05 * x.S * x.I - 50 * x.E, 50 * x.E - x.I],
        lambda t, x, p: {"W": {"S": 0.03 * x.S}},
        initial={"S": 1, "E": 0, "I": 0.1},
    )
    found = ed.threshold(model, infected=["E", "I"], seed=1, paths=16)
    doubt_of(found, tangent.rare_paths_may_dominate)


def test_a_period_with_too_many_jumps(one_state):
    def drift(t, I):
        return (2 + np.cos(t) + (t % 1e-7 < 5e-8)) * I * (1 - I) - I

    doubt_of(ed.threshold(one_state(drift), infected="I"), rate.irregular_rates)


@pytest.mark.parametrize(
    ("switches", "kind"),
    [
        (
            [("a", "b", lambda t, x, p: x.a), ("a", None, lambda t, x, p: x.a)],
            switching.several_long_runs,
        ),
        (
            [("a", "b", lambda t, x, p: x.a * (2 + np.cos(t))), ("b", "a", lambda t, x, p: x.b)],
            switching.switching_rates_vary,
        ),
    ],
)
def test_an_environment_that_is_no_steady_chain(switches, kind):
    model = ed.Model.from_transitions(
        [
            (None, "I", lambda t, x, p: (x.a + 3 * x.b) * x.I),
            ("I", None, lambda t, x, p: x.I),
            *switches,
        ],
        initial={"I": 5, "a": 1, "b": 0},
    )
    assert doubt_of(ed.threshold(model, infected="I", seed=1), kind) == {"states": ["a", "b"]}


def test_no_formula_is_given_for_a_minor_outbreak_in_a_season():
    model = ed.Model.from_transitions(
        [
            (None, "I", lambda t, x, p: (2 + np.cos(t)) * x.I),
            ("I", None, lambda t, x, p: x.I),
        ],
        initial={"I": 1},
    )
    found = ed.threshold(model, infected="I")
    assert (found.verdict, found.minor_outbreak) == ("persistence", {})
    assert note_of(found, no_formula_for_minor_outbreak)["obstacle"] == "forcing"


def test_no_formula_is_given_for_a_diffusion_with_a_latent_stage():
    model = ed.Model(
        lambda t, x, p: [2 * x.I - x.E, x.E - x.I],
        lambda t, x, p: {"infection": {"E": np.sqrt(2 * x.I)}},
        initial={"E": 0, "I": 5},
        nonnegative=True,
    )
    found = ed.threshold(model, infected=["E", "I"])
    assert (found.verdict, found.minor_outbreak) == ("persistence", {})
    assert note_of(found, no_formula_for_minor_outbreak)["obstacle"] == "several states"
