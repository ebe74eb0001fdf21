"""A threshold belongs to the process, and not to its spelling."""

import functools
import types

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from pytest import approx

import epidrift as ed

RATES = st.fixed_dictionaries(
    {
        "beta": st.floats(0.1, 3),
        "kappa": st.floats(0.1, 2),
        "gamma": st.floats(0.05, 0.5),
        "mu": st.floats(1e-4, 1e-2),
        "v": st.floats(0.05, 2),
        "protection": st.floats(0.1, 0.9),
        "failure": st.floats(0.25, 0.6),
    }
)
TYPICAL = {"beta": 1.3, "kappa": 0.7, "gamma": 0.23, "mu": 0.004, "v": 0.9}
TYPICAL |= {"protection": 0.6, "failure": 0.35}
FIXED = {"N": 1.0, "day": 1.0, "first": 100.0, "sigma": 0.2}
START = {"S": 0.69, "V": 0.2, "E": 0.01, "I": 0.1}


def with_susceptibles(t, x, p, expanded):
    """A leaky vaccine in a yearly campaign, and treatment that can fail."""
    today = (t / p.day) % 365
    vaccinated = np.where((today >= p.first) & (today < p.first + 1), p.v, 0) * x.S
    force = p.beta * x.I / p.N
    leak = (
        force * x.V - p.protection * force * x.V if expanded else (1 - p.protection) * force * x.V
    )
    cured = (
        p.gamma * x.I - p.failure * p.gamma * x.I if expanded else (1 - p.failure) * p.gamma * x.I
    )
    return {
        "S": p.mu * (p.N - x.S) - force * x.S - vaccinated,
        "V": vaccinated - leak - p.mu * x.V,
        "E": force * x.S + leak - (p.kappa + p.mu) * x.E,
        "I": p.kappa * x.E - cured - p.mu * x.I,
    }


def with_a_pool(t, x, p, expanded):
    """The susceptible are whoever is left."""
    contact = p.beta * x.I
    infection = contact * (1 - (x.I + p.protection * x.V) / p.N)
    if expanded:
        infection = contact - contact * x.I / p.N - contact * p.protection * x.V / p.N
    return {"V": p.v * (p.N - x.I - x.V) - p.kappa * x.V, "I": infection - p.gamma * x.I}


def declared(flows, rates, *, expanded=False, numbers=False, order=1, counter=False):
    rates = FIXED | rates
    names = ["V", "I"] if flows is with_a_pool else list(START)

    def drift(t, x, p):
        p = types.SimpleNamespace(**rates) if numbers else p
        counted = {"C": p.gamma * x.I, "D": p.mu * (x.V + x.I) * (t % 7 < 5)} if counter else {}
        return flows(t, x, p, expanded) | counted

    def diffusion(t, x, p):
        return {"W": {name: p.sigma * x[name] for name in names if name in "EI"}}

    initial = {name: rates["N"] * START[name] for name in names[::order]}
    initial |= {"C": 0, "D": 0} if counter else {}
    return ed.Model(drift, diffusion, initial=initial, parameters=rates, t_end=200 * rates["day"])


def figures(model, day=1.0):
    found = ed.threshold(model, infected=[name for name in "EI" if name in model.states], seed=1)
    assert found.verdict != "inconclusive" or abs(found.growth_rate * day) < 1e-5
    now = found.at_start
    return [found.r0, found.growth_rate * day, now.r0, now.growth_rate * day]


def assert_same(first, second):
    """To the accuracy of the steps over a period."""
    assert first == approx(second, rel=1e-4, abs=1e-5)


BOTH = pytest.mark.parametrize("flows", [with_susceptibles, with_a_pool])


@BOTH
@given(
    rates=RATES,
    N=st.sampled_from([8e9, 1e-3, 1e3]),
    day=st.sampled_from([1 / 365, 1 / 7, 86400]),
    first=st.floats(1, 363),
)
@example(rates=TYPICAL, N=1e-3, day=86400, first=250.5)
@settings(max_examples=3, phases=[Phase.explicit, Phase.generate])
def test_the_units_of_people_and_of_time_and_the_day_of_a_campaign(flows, rates, N, day, first):
    scaled = {name: rates[name] / day for name in ("beta", "kappa", "gamma", "mu", "v")}
    scaled |= {"N": N, "first": first, "day": day, "sigma": FIXED["sigma"] / np.sqrt(day)}
    assert_same(figures(declared(flows, rates | scaled), day), figures(declared(flows, rates)))


@functools.cache
def plain_figures(flows):
    return figures(declared(flows, TYPICAL))


@BOTH
@pytest.mark.parametrize(
    "spelling",
    [
        {"order": -1, "counter": True},
        {"expanded": True},
        {"numbers": True},
        {"numbers": True, "expanded": True},
    ],
    ids=str,
)
def test_the_spelling(flows, spelling):
    assert_same(figures(declared(flows, TYPICAL, **spelling)), plain_figures(flows))


def test_a_simulated_rate_in_other_units():
    model = ed.catalog["seir"]
    found = ed.threshold(model, infected=["E", "I"], seed=1)
    yearly = {name: 365 * model.parameters[name] for name in ("beta", "kappa", "gamma", "mu")}
    yearly["sigma"] = np.sqrt(365) * model.parameters["sigma"]
    other = ed.threshold(model.with_parameters(**yearly), infected=["E", "I"], seed=2)
    error = np.hypot(found.growth_rate_se, other.growth_rate_se / 365)
    assert other.growth_rate / 365 == approx(found.growth_rate, abs=4 * error)
    assert other.r0 == approx(found.r0)


def test_a_sum_that_starts_from_zero_and_is_then_scaled():
    def drift(t, x, p):
        infection = 0.5 * x.S * (p.contacts @ x.I) / 1000
        return {"S": 7 * sum([-infection]), "I": 7 * sum([infection, -0.25 * x.I])}

    initial, contacts = {"S": [900, 900], "I": [100, 100]}, np.full((2, 2), 0.5)
    model = ed.Model(drift, initial=initial, parameters={"contacts": contacts})
    assert ed.threshold(model, infected="I").r0 == pytest.approx(2)


def test_a_late_start_with_a_constant_matrix_of_noise():
    model = ed.Model(
        lambda t, x, p: {"S": 1 - x.S - 0.5 * x.S * x.I, "I": (0.5 * x.S - 0.25) * x.I},
        lambda t, x, p: np.array([[0.01], [0.0]]),
        initial={"S": 1, "I": 0.01},
        t_start=3,
    )
    assert ed.threshold(model.deterministic(), infected="I").r0 == pytest.approx(2)
