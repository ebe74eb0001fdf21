"""Thresholds of models whose matrix products are not written out, against NumPy's eigenvalues."""

import numpy as np
import pytest
from noted import note_of, notes_of
from scipy import sparse

import epidrift as ed
from epidrift.experiments.threshold.caveats import too_large_for_equilibria
from epidrift.experiments.threshold.findings import too_large_for_periods

N = 52
GENERATOR = np.random.default_rng(0)
C, MOVES = GENERATOR.uniform(0, 2 / N, (2, N, N))
BETA, GAMMA = GENERATOR.uniform(0.1, 0.5, N), GENERATOR.uniform(0.1, 0.2, N)
VALUES = {"C": C, "M": MOVES / 20, "beta": BETA, "gamma": GAMMA}
START = {"S": np.full(N, 1000), "I": np.eye(N)[0], "R": np.zeros(N)}


def assert_next_generation(found, F, V):
    assert found.r0 == pytest.approx(np.abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max())
    assert found.growth_rate == pytest.approx(np.linalg.eigvals(F - V).real.max())
    assert found.verdict == "persistence"


@pytest.fixture(scope="module")
def sir():
    def infection(t, x, p):
        beta = p.beta * (1 + p.swing * np.cos(t))
        return beta * x.S * (p.C @ (x.I / (x.S + x.I + x.R)))

    return ed.Model.from_transitions(
        [("S", "I", infection), ("I", "R", lambda t, x, p: p.gamma * x.I)],
        initial=START,
        parameters=VALUES | {"swing": 0},
    )


def test_contacts_between_patches_and_the_chance_of_dying_out(sir):
    found = ed.threshold(sir, infected="I", seed=1)
    sizes = 1000 + np.eye(N)[0]
    F = BETA[:, None] * sizes[:, None] * C / sizes
    assert_next_generation(found, F, np.diag(GAMMA))
    q = np.zeros(N)
    for _ in range(500):
        q = GAMMA / (GAMMA + (1 - q) @ F)
    assert found.minor_outbreak["jumps"] == pytest.approx(q[0])
    assert notes_of(found, too_large_for_equilibria)


def test_movement_is_a_transfer():
    def drift(t, x, p):
        new = p.beta * x.S * x.I / 1000
        return [-new, new - p.gamma * x.I + p.M.T @ x.I - p.M.sum(axis=1) * x.I, p.gamma * x.I]

    found = ed.threshold(ed.Model(drift, initial=START, parameters=VALUES), infected="I", seed=1)
    V = np.diag(GAMMA + VALUES["M"].sum(axis=1)) - VALUES["M"].T
    assert_next_generation(found, np.diag(BETA * (1 + np.eye(N)[0] / 1000)), V)


@pytest.mark.parametrize(("size", "susceptible"), [(N, "S"), (N, "1 - I"), (3, "S"), (3, "1 - I")])
def test_movement_with_its_losses_on_the_diagonal_and_a_share_held_back(size, susceptible):
    contacts, moves = C[:size, :size] * N / size, MOVES[:size, :size] * (1 - np.eye(size))
    moves[0] = moves[:, 1] = 0  # Nobody comes to the first patch, or leaves the second.
    moves -= np.diag(moves.sum(axis=0))

    def drift(t, x, p):
        new = p.beta * (x.S if susceptible == "S" else 1 - x.I) * (p.C @ x.I)
        return {"S": -new * (susceptible == "S"), "I": new - x.I / 5 + (1 - p.u) * (p.L @ x.I)}

    model = ed.Model(
        drift,
        initial={"S": np.full(size, 0.99), "I": np.full(size, 0.01)},
        parameters={"beta": 0.6, "u": 0.3, "C": contacts, "L": moves},
    )
    found = ed.threshold(model, infected="I", seed=1)
    assert_next_generation(found, 0.6 * contacts, np.eye(size) / 5 - 0.7 * moves)


def test_movement_is_told_from_contact_in_a_linear_model():
    moves = VALUES["M"] - np.diag(VALUES["M"].sum(axis=0))
    model = ed.Model(
        lambda t, x, p: p.C @ x.I - p.gamma * x.I + p.M @ x.I,
        initial={"I": np.ones(N)},
        parameters=VALUES | {"M": moves},
    )
    assert_next_generation(ed.threshold(model, infected="I"), C, np.diag(GAMMA) - moves)


def test_a_network_without_susceptibles_under_shared_noise():
    model = ed.Model(
        lambda t, x, p: p.beta * (1 - x.I) * (p.C @ x.I) - p.gamma * x.I,
        lambda t, x, p: {"W": {"I": 0.7 * x.I}},
        initial={"I": np.full(N, 0.01)},
        parameters=VALUES,
    )
    found, F = ed.threshold(model, infected="I", seed=1), BETA[:, None] * C
    assert found.r0 == pytest.approx(np.abs(np.linalg.eigvals(F / GAMMA)).max())
    rate = np.linalg.eigvals(F - np.diag(GAMMA)).real.max() - 0.7**2 / 2
    assert (found.growth_rate, found.verdict) == (pytest.approx(rate), "extinction")


def test_seasons_in_a_large_model_get_the_cautious_answer(sir):
    found = ed.threshold(sir.with_parameters(swing=0.3), infected="I", seed=1)
    assert found.verdict == "inconclusive"
    assert note_of(found, too_large_for_periods) == {"most_states": 150}


def test_a_chain_with_flow_mostly_one_way():
    """NumPy's own eigenvalue is 19% too high here."""
    chain = sparse.diags_array([0.2, 0.1, 0.02], offsets=[-1, 0, 1], shape=(100, 100))
    model = ed.Model(
        lambda t, x, p: (1 - x.I) * (p.C @ x.I) - 0.25 * x.I,
        initial={"I": np.full(100, 0.01)},
        parameters={"C": chain},
    )
    found, top = ed.threshold(model, infected="I"), 0.1 + 2 * 0.004**0.5 * np.cos(np.pi / 101)
    assert (found.r0, found.growth_rate) == pytest.approx((top / 0.25, top - 0.25))
    assert found.verdict != "persistence"


@pytest.mark.parametrize("stages", [1, 2])
def test_the_luckiest_of_many_separate_patches_is_not_taken_for_growth(stages):
    """Each patch dies out at the rate 0.1 − 0.452² / 2, whichever stage a case is in."""
    model = ed.Model(
        lambda t, x, p: {"I": 0.1 * x.I + x.I[:, ::-1] - x.I},
        lambda t, x, p: {
            "W": {"I": 0.452 * x.I[:, :, None] * np.eye(8)[:, None]},
            "V": {"I[0,0]": 1e-3 * (stages - 1) * x.I[0, 0]},
        },
        initial={"I": np.full((8, stages), 0.01)},
    )
    found = ed.threshold(model, infected="I", seed=1, paths=64)
    assert abs(found.growth_rate - (0.1 - 0.452**2 / 2)) <= 2 * found.growth_rate_se + 1e-9
    assert found.verdict != "persistence"
