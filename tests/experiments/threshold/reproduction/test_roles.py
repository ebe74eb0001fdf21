"""Which terms are new infections, against next-generation matrices worked out by hand."""

import types

import numpy as np
import pytest
from noted import note_of, notes_of
from pytest import approx

import epidrift as ed
from epidrift.experiments.threshold.caveats import r0_rests_on_convention

P = np.array([[0.9, 0.1], [0.1, 0.9]])


def movement(x, p):
    infection = p.beta * x.S * x.I
    return {"S": P.T @ x.S - x.S - infection, "I": infection - p.gamma * x.I + P.T @ x.I - x.I}


def leaky_vaccine(x, p):
    return {
        "I": p.beta * x.I * (1 - x.I - p.e * x.V) - p.gamma * x.I,
        "V": 0.05 * (1 - x.I - x.V) - 0.09 * x.V * x.I - 0.03 * x.V,
    }


def leaky_vaccine_expanded(x, p):
    gain = p.beta * x.I - p.beta * x.I * x.I - p.beta * p.e * x.V * x.I
    return leaky_vaccine(x, p) | {"I": gain - p.gamma * x.I}


def failing_treatment(x, p):
    infection = p.beta * x.S * x.I
    return {"S": -infection, "I": infection - p.gamma * x.I + p.f * p.gamma * x.I}


def beds(x, p):
    infection, admitted = x.S * (p.b * x.I + p.h * x.H + p.b * x.C) / 1000, 1 - x.H / p.K
    return {
        "S": -infection,
        "I": infection - p.out * x.I,
        "H": p.out * x.I * admitted - p.gamma * x.H,
        "C": p.out * x.I * (1 - admitted) - p.gamma * x.C,
    }


def vertical(x, p):
    infection, born = p.beta * x.S * x.I, p.q * p.mu * x.I
    return {"S": p.mu - born - infection - p.mu * x.S, "I": infection + born - (0.1 + p.mu) * x.I}


def relapse(x, p):
    infection = p.beta * x.S * x.I
    return {
        "S": p.mu * (1 - x.S) - infection,
        "I": infection + p.r * x.L - (p.gamma + p.mu) * x.I,
        "L": p.gamma * x.I - (p.r + p.mu) * x.L,
    }


def implicit_seir(x, p):
    return {
        "E": p.beta * x.I * (1 - x.E - x.I - x.R) - p.kappa * x.E,
        "I": p.kappa * x.E - p.gamma * x.I,
        "R": p.gamma * x.I,
    }


def crowding(x, p):
    infection, death = p.beta * x.S * x.I, p.d * (x.S + x.I)
    return {"S": p.b * x.S - infection - death * x.S, "I": infection - (0.1 + death) * x.I}


def escape(x, p):
    return {"I": (1 - x.I) * (1 - np.exp(-p.beta * x.I)) - p.gamma * x.I}


def mosquitoes(x, p):
    bitten = p.b * x.S * x.I / 1000
    return {
        "I": p.a * x.V * (1000 - x.I) / 1000 - p.r * x.I,
        "S": 100 - bitten - p.m * x.S,
        "V": bitten - p.m * x.V,
    }


def migration(x, p):
    infection, moves = np.array([0.8, 0.3]) * x.S * x.I / (x.S + x.I), np.array(p.M)
    return {"S": moves @ x.S - infection, "I": infection - 0.2 * x.I + moves @ x.I}


def awareness(x, p):
    """The aware share A of cases is isolated, and that of contacts is traced."""
    infection, found = p.beta * x.S * (x.I + 0.5 * x.Q), p.gamma * x.I
    return {
        "S": -infection,
        "I": (1 - x.A) * infection - found,
        "Q": x.A * infection + x.A * found - p.out * x.Q,
        "R": (1 - x.A) * found + p.out * x.Q,
        "A": 0.1 * (0.4 - x.A),
    }


def caution(x, p):
    """The aware share A, and the vaccinated share V, cut transmission."""
    infection = p.beta * (1 - x.A) * (1 - p.e * x.V) * x.S * x.I / (x.S + x.I)
    return {
        "S": -infection,
        "I": infection - p.gamma * x.I,
        "A": 0.1 * (0.4 - x.A),
        "V": 0.1 * (0.5 - x.V),
    }


def tracing_expanded(x, p):
    infection, traced = p.beta * x.S * x.I, p.q * p.beta * x.S * x.I
    return {
        "S": -infection - p.b * x.S * x.Q,
        "I": infection - traced - p.gamma * x.I,
        "Q": traced + p.b * x.S * x.Q - p.out * x.Q,
    }


def predation(x, p):
    """Crowding and predators remove the infected. Neither is a part of transmission."""
    infection, death = p.beta * x.S * x.I / (x.S + x.I), p.d * (x.S + x.I)
    return {
        "S": p.b * x.S - infection - death * x.S,
        "I": infection - (death + p.k * x.P) * x.I,
        "P": 1 - x.P,
    }


def undepleted_vectors(x, p):
    bitten = p.a * x.S * x.V
    return {"S": -bitten, "I": bitten - p.r * x.I, "U": 1 - x.U, "V": p.b * x.U * x.I - p.m * x.V}


def water(x, p):
    infection = p.beta * x.S * x.W
    return {
        "S": -infection,
        "I": infection - p.gamma * x.I,
        "R": p.gamma * x.I,
        "W": p.shed * x.I + p.r * x.W - p.decay * x.W,
    }


WATER = {"beta": 2, "gamma": 0.2, "shed": 0.1, "r": 0.2, "decay": 0.5}
WATER_START = {"S": 0.99, "I": 0.01, "R": 0, "W": 0.3}
M = np.array([[-0.5, 0.3], [0.5, -0.3]])
K = np.diag([0.8, 0.3]) @ np.linalg.inv(0.2 * np.eye(2) - M)
CASES = [
    (caution, {"beta": 1, "e": 0.8, "gamma": 0.2}, {"S": 9, "I": 1, "A": 0, "V": 0}, "I", 1.8),
    (
        tracing_expanded,
        {"beta": 0.6, "q": 0.3, "b": 0.1, "gamma": 0.2, "out": 0.25},
        {"S": 0.9, "I": 0.1, "Q": 0},
        "IQ",
        np.linalg.eigvals([[0.7 * 3, 0], [0.3 * 3, 0.4]]).max(),
    ),
    (predation, {"beta": 0.9, "b": 0.2, "d": 0.1, "k": 0.1}, {"S": 1, "I": 0.1, "P": 0}, "I", 3),
    (
        awareness,
        {"beta": 0.6, "gamma": 0.2, "out": 0.25},
        {"S": 0.9, "I": 0.1, "Q": 0, "R": 0, "A": 0},
        "IQ",
        0.6 * (0.6 / 0.2 + 0.4 * 1.2) + 0.4 * 1.2,
    ),
    (
        mosquitoes,
        {"a": 0.1, "b": 0.6, "r": 0.05, "m": 0.1},
        {"I": 1, "S": 900, "V": 0},
        "IV",
        12**0.5,
    ),
    (
        undepleted_vectors,
        {"a": 0.3, "b": 0.2, "r": 0.1, "m": 0.15},
        {"S": 0.9, "I": 0.1, "U": 1, "V": 0},
        "IV",
        2,
    ),
    (migration, {"M": M}, {"S": [90, 50], "I": [1, 0]}, "I", np.linalg.eigvals(K).max()),
    (movement, {"beta": 0.3, "gamma": 0.1}, {"S": [0.9, 0.9], "I": [0.1, 0.1]}, "I", 3),
    (leaky_vaccine, {"beta": 0.9, "e": 0.9, "gamma": 0.21}, {"I": 0.1, "V": 0}, "I", 1.875),
    (
        leaky_vaccine_expanded,
        {"beta": 0.9, "e": 0.9, "gamma": 0.21},
        {"I": 0.1, "V": 0},
        "I",
        1.875,
    ),
    (failing_treatment, {"beta": 0.3, "gamma": 0.2, "f": 0.5}, {"S": 0.9, "I": 0.1}, "I", 3),
    (
        beds,
        {"b": 0.5, "h": 0.05, "out": 0.25, "gamma": 0.1, "K": 50},
        {"S": 990, "I": 5, "H": 5, "C": 0},
        "IHC",
        2.5,
    ),
    (vertical, {"beta": 0.3, "mu": 0.1, "q": 0.4}, {"S": 0.9, "I": 0.1}, "I", 0.34 / 0.2),
    (
        relapse,
        {"beta": 0.3, "mu": 0.02, "r": 0.01, "gamma": 0.18},
        {"S": 0.9, "I": 0.1, "L": 0},
        "IL",
        0.3 / (0.2 - 0.18 / 3),
    ),
    (implicit_seir, {"beta": 1, "kappa": 1.5, "gamma": 0.2}, {"E": 0, "I": 0.1, "R": 0.4}, "EI", 3),
    (crowding, {"beta": 0.3, "b": 0.2, "d": 0.1}, {"S": 1, "I": 0.1}, "I", 0.6 / 0.3),
    (escape, {"beta": 0.6, "gamma": 0.2}, {"I": 0.1}, "I", 3),
    (water, WATER, WATER_START, "IW", 2 * 0.1 / (0.2 * 0.5) + 0.2 / 0.5),
]


def declared(drift, rates, start, numbers=False):
    if numbers:
        return ed.Model(lambda t, x, p: drift(x, types.SimpleNamespace(**rates)), initial=start)
    return ed.Model(lambda t, x, p: drift(x, p), initial=start, parameters=rates)


@pytest.mark.parametrize("numbers", [False, True])
@pytest.mark.parametrize(("drift", "rates", "start", "infected", "r0"), CASES)
def test_roles_follow_the_flow_of_individuals(drift, rates, start, infected, r0, numbers):
    found = ed.threshold(declared(drift, rates, start, numbers), infected=list(infected))
    assert (found.r0, found.verdict) == (approx(r0), "persistence")


def test_a_convention_is_named_and_can_be_changed():
    model = declared(water, WATER, WATER_START)
    found = ed.threshold(model, infected=["I", "W"])
    convention = note_of(found, r0_rests_on_convention)
    assert convention == {"infections": ["r*W"], "transfers": ["shed*I"]}
    assert "r*W as new infection, and shed*I as transfer or loss" in " ".join(repr(found).split())
    choices = {
        "beta*S*W": 2 * 0.1 / (0.2 * 0.3),
        ("S * W * beta", "shed*I"): np.sqrt(2 * 0.1 / (0.2 * 0.3)),
        lambda t, x, p: {"I": p.beta * x.S * x.W}: 2 * 0.1 / (0.2 * 0.3),
    }
    for chosen, r0 in choices.items():
        other = ed.threshold(model, infected=["I", "W"], new_infections=chosen)
        assert (other.r0, other.growth_rate) == approx((r0, found.growth_rate))
    assert not notes_of(other, r0_rests_on_convention)


FRACTIONS = {"beta": 0.6, "gamma": 0.1, "alpha": 0.05, "mu": 0.02}


@pytest.mark.parametrize(
    ("others", "immunity", "numbers"),
    [
        (lambda x: x.s + x.r, True, False),
        (lambda x: x.s + x.r, True, True),
        (lambda x: x.s + (1 - x.s - x.i), True, False),
        (lambda x: x.s, False, False),
    ],
)
def test_a_loss_that_reads_a_total_is_a_removal(others, immunity, numbers):
    """In shares of a population whose cases die at the rate α."""

    def drift(x, p):
        infection, recovery = p.beta * x.s * x.i, p.gamma * x.i
        return {
            "s": p.mu * (1 - x.s) - infection + p.alpha * x.s * x.i + (0 if immunity else recovery),
            "i": infection - recovery - p.mu * x.i - p.alpha * x.i * others(x),
            "r": (recovery if immunity else 0) - p.mu * x.r + p.alpha * x.r * x.i,
        }

    model = declared(drift, FRACTIONS, {"s": 0.99, "i": 0.01, "r": 0}, numbers)
    found = ed.threshold(model, infected="i")
    assert found.r0 == approx(0.6 / 0.17)
    assert notes_of(found, r0_rests_on_convention)


def test_a_total_is_seen_in_collected_terms():
    def drift(x, p):
        net = (p.beta - p.alpha) * x.s * x.i
        return {
            "s": p.mu * (1 - x.s) - net,
            "i": net - (p.gamma + p.mu) * x.i - p.alpha * x.r * x.i,
            "r": p.gamma * x.i - p.mu * x.r + p.alpha * x.r * x.i,
        }

    model = declared(drift, FRACTIONS, {"s": 0.99, "i": 0.01, "r": 0})
    assert ed.threshold(model, infected="i").r0 == approx(0.6 / 0.17)


@pytest.mark.parametrize("counted", [0.25, 0.1])
def test_a_counter_does_not_change_r0(counted):
    def drift(t, x, p):
        return {"E": 0.5 * x.I - 0.25 * x.E, "I": 0.15 * x.E - 0.2 * x.I, "C": counted * x.E}

    found = ed.threshold(ed.Model(drift, initial={"E": 0, "I": 1, "C": 0}), infected=["E", "I"])
    assert found.r0 == approx(0.5 / 0.2 * 0.15 / 0.25)
    convention = note_of(found, r0_rests_on_convention)
    assert convention == {"infections": ["I/2"], "transfers": ["0.15*E"]}


def test_a_remainder_is_a_convention_and_a_state_is_none(one_state):
    """0.5 I (1 − I) − 0.2 I is also 0.4 I (1 − 1.25 I) − 0.1 I. W here infects nobody."""

    def drift(t, x, p):
        infection = 0.5 * x.S * x.I
        return [0.2 * x.I - infection, infection - 0.2 * x.I, 3 * x.I - x.W]

    model = ed.Model(drift, initial={"S": 0.9, "I": 0.1, "W": 0})
    explicit = ed.threshold(model, infected=["I", "W"])
    implicit = ed.threshold(one_state(lambda t, I: 0.5 * I * (1 - I) - 0.2 * I), infected="I")
    assert (explicit.r0, implicit.r0) == approx((2.5, 2.5))
    assert not notes_of(explicit, r0_rests_on_convention)
    assert note_of(implicit, r0_rests_on_convention)["infections"] == ["I/2"]


@pytest.mark.parametrize("size", [lambda x, p: x.S + x.I + x.R, lambda x, p: p.N])
def test_an_empty_group_stays_empty(size):
    def drift(t, x, p):
        infection = 0.4 * x.S * np.sum(np.where(size(x, p) > 0, x.I / size(x, p), 0))
        return {"S": -infection, "I": infection - 0.2 * x.I, "R": 0.2 * x.I}

    start = {"S": [990, 0], "I": [10, 0], "R": [0, 0]}
    found = ed.threshold(ed.Model(drift, initial=start, parameters={"N": [1000, 0]}), infected="I")
    assert (found.r0, found.growth_rate, found.verdict) == (approx(2), approx(0.2), "persistence")


@pytest.mark.parametrize(
    ("lost", "gained"),
    [
        (lambda x, flow: np.where(x.S > 0, flow, 0), lambda x, flow: flow),
        (lambda x, flow: flow, lambda x, flow: (x.S + x.I > 0) * flow),
        (lambda x, flow: flow / (x.S + x.I + x.R), lambda x, flow: flow),
    ],
)
def test_the_two_sides_of_infection_need_not_be_spelled_alike(lost, gained):
    def drift(t, x, p):
        flow = 0.21 * x.S * x.I
        return {"S": -lost(x, flow), "I": gained(x, flow - 0.2 * x.I), "R": 0.2 * x.I}

    found = ed.threshold(ed.Model(drift, initial={"S": 0.9, "I": 0.1, "R": 0}, infected="I"))
    assert (found.r0, found.growth_rate) == approx((1.05, 0.01))


def test_transitions_say_where_a_flow_comes_from():
    model = ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: 0.3 * x.S * x.I / 1000),
            ("I", "T", lambda t, x, p: 0.2 * x.I * x.S / 1000),
            ("T", "S", lambda t, x, p: 0.1 * x.T),
            ("S", "I", lambda t, x, p: 0.05 * x.S * x.T / 1000),
        ],
        initial={"S": 990, "I": 5, "T": 5},
    )
    assert ed.threshold(model, infected=["I", "T"]).r0 == approx(1.5 + 0.5)
    named = ed.threshold(model, infected=["I", "T"], new_infections=["I->T", "S→I", "S→I′"])
    assert named.r0 == approx(np.linalg.eigvals([[1.5, 0.5], [1, 0]]).max())


@pytest.mark.parametrize(
    ("chosen", "message"),
    [
        ("beta*S*I", "Did you mean 'beta.S.W'"),
        (3, "must be a list of terms"),
        (lambda t, x, p: p.beta * x.S * x.W, "must return a dictionary"),
        (lambda t, x, p: {"S": x.W}, "among the infected"),
        (lambda t, x, p: {"I": x.S}, "no part that grows"),
    ],
)
def test_refusals_of_new_infections(chosen, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.threshold(
            declared(water, WATER, WATER_START), infected=["I", "W"], new_infections=chosen
        )
