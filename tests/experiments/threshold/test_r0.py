"""R0, the disease-free state and the endemic equilibria, against closed forms."""

import numpy as np
import pytest
from pytest import approx

import epidrift as ed


def quiet(model, infected="I"):
    return ed.threshold(model.deterministic(), infected=infected, seed=0)


@pytest.mark.parametrize(
    ("name", "infected", "r0"),
    [
        ("sir-vital", "I", 1.5),
        ("sird-peru", "I", 2.8998),
        ("sir-demographic", "I", 2),
        ("sir-stratonovich", "I", 0.9 / 0.7),
        ("sir-saturated", "I", 1.49 * 100 / 0.25),
        ("seir", ["E", "I"], 0.5 * 0.25 / (0.251 * 0.201)),
    ],
)
def test_r0_of_the_catalogue(name, infected, r0):
    assert quiet(ed.catalog[name], infected).r0 == approx(r0, rel=2e-5)


def test_age_groups_give_the_spectral_radius_of_the_contacts():
    model = ed.catalog["seir-age"]
    p = model.parameters
    found = quiet(model, ["E", "I"])
    assert found.r0 == approx(p["beta"] / p["gamma"] * np.linalg.eigvals(p["contacts"]).real.max())
    assert [found.disease_free[f"S[{group}]"] for group in range(4)] == approx(p["N"])


def test_a_lasting_lockdown_sets_the_growth_rate_and_leaves_r0():
    model = ed.catalog["seir-age"].with_parameters(lockdown_contacts=0.2)
    passing = quiet(model, ["E", "I"])

    def drift(t, x, p):
        return [np.where(t < 30, 0.5, 0.1) * x.I * (1 - x.I) - 0.2 * x.I]

    lasting = quiet(ed.Model(drift, initial={"I": 0.1}))
    assert passing.verdict == "persistence"
    assert (lasting.r0, lasting.growth_rate) == approx((2.5, -0.1))
    assert "R0 is for the rates at t = 0" in " ".join(repr(lasting).split())


def test_the_split_is_shown():
    found = quiet(ed.catalog["seir"], ["E", "I"])
    roles = dict(zip(found.terms["term"], found.terms["role"], strict=True))
    assert roles == {
        "beta*S*I": "new infection",
        "kappa*E": "transfer",
        "-E*(kappa + mu)": "loss",
        "-I*(gamma + mu)": "loss",
    }
    values = dict(ed.catalog["seir"].parameters) | found.disease_free
    assert eval(found.r0_formula, values) == approx(0.5 * 0.25 / (0.251 * 0.201))


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, p: p.beta * (1 - p.u) * x.S * x.I - p.gamma * x.I,
        lambda x, p: x.I * (p.beta * (1 - p.u) * x.S - p.gamma),
        lambda x, p: (p.beta - p.beta * p.u) * x.I * (1 - x.I) - p.gamma * x.I,
        lambda x, p: p.gamma * (p.beta * 0.75 / p.gamma * x.S - 1) * x.I,
        lambda x, p: x.S * (1 - np.exp(-p.beta * (1 - p.u) * x.I)) - p.gamma * x.I,
        lambda x, p: p.beta * (1 - p.u) * x.S * np.maximum(x.I, 0) - np.minimum(p.gamma * x.I, 1),
    ],
)
def test_r0_does_not_depend_on_the_spelling(spelling):
    model = ed.Model(
        lambda t, x, p: [1 - x.S, spelling(x, p)],
        initial={"S": 0.5, "I": 0.1},
        parameters={"beta": 2, "u": 0.25, "gamma": 0.5},
    )
    found = quiet(model)
    assert (found.r0, found.growth_rate) == approx((3, 1))


def test_branching_progression_and_shedding_are_transfers():
    def drift(t, x, p):
        infection = x.S * (p.beta * (x.I + p.eta * x.A) + p.water * x.W / (1 + x.W))
        return {
            "S": -infection,
            "E": infection - p.kappa * x.E,
            "I": p.f * p.kappa * x.E - p.gamma * x.I,
            "A": (1 - p.f) * p.kappa * x.E - p.gamma * x.A,
            "W": p.shed * x.I - p.decay * x.W,
            "R": p.gamma * (x.I + x.A),
        }

    rates = {"beta": 0.4, "eta": 0.5, "water": 0.01, "kappa": 0.3, "f": 0.6, "gamma": 0.2}
    start = {"S": 0.9, "E": 0.05, "I": 0.05, "A": 0, "W": 50, "R": 0}
    model = ed.Model(drift, initial=start, parameters=rates | {"shed": 3, "decay": 0.5})
    found = quiet(model, ["E", "I", "A", "W"])
    assert found.disease_free["S"] == approx(1)
    assert found.r0 == approx((0.6 * (0.4 + 0.01 * 3 / 0.5) + 0.4 * 0.4 * 0.5) / 0.2)


def test_a_linear_model_has_an_r0():
    model = ed.Model(
        lambda t, x, p: [p.beta * x.I - p.kappa * x.E, p.kappa * x.E - p.gamma * x.I],
        initial={"E": 1, "I": 1},
        parameters={"beta": 0.6, "kappa": 0.5, "gamma": 0.2},
    )
    assert quiet(model, ["E", "I"]).r0 == approx(3)


def test_host_and_vector_give_a_square_root(host_vector):
    found = quiet(host_vector, ["H", "V"])
    assert found.r0 == approx(np.sqrt(0.3 * 0.2 / (0.1 * 0.25)))
    assert found.r0_formula == "sqrt(a*b/(r*m))"


def test_migration_is_a_transfer(two_patches):
    K = np.diag([0.6, 0.2]) @ np.linalg.inv([[0.4, -0.1], [-0.1, 0.4]])
    assert quiet(two_patches).r0 == approx(np.linalg.eigvals(K).max())


def test_immunity_at_the_start_stays_only_if_it_does_not_wane(seasonal_sirs):
    assert quiet(seasonal_sirs).r0 == approx(1.5)
    assert quiet(seasonal_sirs.with_parameters(xi=0)).r0 == approx(1.5 * 0.8)


def test_a_counter_does_not_stop_the_state_from_settling():
    model = ed.Model(
        lambda t, x, p: [2 - x.S - x.S * x.I, x.S * x.I - x.I, x.S + x.I],
        initial={"S": 1, "I": 0.1, "dead": 0},
    )
    found = quiet(model)
    assert (found.r0, found.growth_rate_se) == approx((2, 0))
    assert found.equilibria[0].state == approx({"S": 1, "I": 1, "dead": np.nan}, nan_ok=True)


def test_a_state_that_never_empties_gives_no_r0():
    found = quiet(ed.catalog["sir-demographic"], ["I", "R"])
    assert np.isnan(found.r0)
    assert "no next-generation matrix" in " ".join(repr(found).split())


def test_the_saturated_equilibrium_and_its_eigenvalues():
    (endemic,) = quiet(ed.catalog["sir-saturated"]).equilibria
    assert list(endemic.state.values()) == approx([0.717864, 1.425421, 0.828733], abs=1e-6)
    assert endemic.eigenvalues == approx([-0.0976 + 0.1420j, -0.0976 - 0.1420j, -0.43], abs=1e-4)
    assert endemic.stable


def test_a_conserved_total_fixes_the_equilibrium(seasonal_sirs):
    (endemic,) = quiet(seasonal_sirs.with_parameters(swing=0)).equilibria
    assert list(endemic.state.values()) == approx([2 / 3, 1 / 63, 20 / 63])
    assert endemic.stable


def test_a_backward_bifurcation_has_an_unstable_equilibrium(one_state):
    found = quiet(one_state(lambda t, I: (0.8 + 4 * I) * I * (1 - I) - I))
    assert found.verdict == "extinction"
    assert [each.state["I"] for each in found.equilibria] == approx(
        sorted(np.roots([-4, 3.2, -0.2]))
    )
    assert [each.stable for each in found.equilibria] == [False, True]


@pytest.mark.parametrize(("name", "changes"), [("sird-peru", {}), ("sir-vital", {"beta": 1.5})])
def test_there_is_no_endemic_equilibrium(name, changes):
    assert quiet(ed.catalog[name].with_parameters(**changes)).equilibria == []
