"""Each mistake that the five sources make is planted in a stepper, and must be named."""

import math
import re

import numpy as np
import problems
import pytest
from problems import unchecked

import epidrift as ed

SIR, PERU, EXP = (ed.catalog[name] for name in ("sir-vital", "sird-peru", "sir-saturated-exp"))


def sir_drift(x, p):
    infection = p.beta * x[0] * x[1]
    removal = (p.mu + p.gamma + p.epsilon) * x[1]
    return np.array(
        [p.Lambda - p.mu * x[0] - infection, infection - removal, p.gamma * x[1] - p.mu * x[2]]
    )


def sir_noise(x, p):
    return p.sigma * x[0] * x[1] * np.array([-1, 1, 0])


def sir_euler(t, x, p, dt, dW):
    return x + sir_drift(x, p) * dt + sir_noise(x, p) * dW.W


def sir_milstein(t, x, p, dt, dW):
    return (
        sir_euler(t, x, p, dt, dW) + sir_noise(x, p) * p.sigma * (x.S - x.I) * (dW[0] ** 2 - dt) / 2
    )


def sir_without_cross_derivatives(t, x, p, dt, dW):
    own = p.sigma * np.array([-x.I, x.S, 0])
    return sir_euler(t, x, p, dt, dW) + sir_noise(x, p) * own * (dW.W**2 - dt) / 2


def sir_rk4(t, x, p, dt, dW):
    def change(y):
        return sir_drift(y, p) * dt + sir_noise(y, p) * dW.W

    k1 = change(x)
    k2 = change(x + k1 / 2)
    k3 = change(x + k2 / 2)
    return x + (k1 + 2 * k2 + 2 * k3 + change(x + k3)) / 6


def sir_by_differences(t, x, p, dt, dW):
    trial = x + sir_drift(x, p) * dt + sir_noise(x, p) * np.sqrt(dt)
    slope = (sir_noise(trial, p) - sir_noise(x, p)) / np.sqrt(dt)
    return sir_euler(t, x, p, dt, dW) + slope * (dW.W**2 - dt) / 2


def sir_clipped(t, x, p, dt, dW):
    return [max(value, 0.0) for value in sir_euler(t, x, p, dt, dW)]


def peru_drift(x, p):
    infection = p.lam * x.S * x.I
    return np.array([-infection, infection - (p.gamma + p.mu) * x.I, p.gamma * x.I, p.mu * x.I])


def peru_euler(t, x, p, dt, dW):
    return x + peru_drift(x, p) * dt + 0.05 * x * dW


def peru_tamed(t, x, p, dt, dW):
    drift = peru_drift(x, p)
    return x + drift * dt / (1 + dt * np.abs(drift) / 3e7) + 0.05 * x * dW


def exponential_milstein(power):
    def step(t, x, p, dt, dW):
        infection = p.alpha * x.S * x.I / (1 + p.a * x.I)
        drift = [
            p.r * x.S * (1 - x.S / p.k) - infection,
            infection - p.gamma * x.I,
            p.gamma * x.I - p.delta * x.R,
        ]
        sigma = np.array([p.sigma_S, p.sigma_I, p.sigma_R])
        second = sigma**2 * np.exp(power * x) * (dW**2 - dt) / 2
        return x + np.array(drift) * dt + sigma * np.exp(x) * dW + second

    return step


QUIET_EXP = {"model": EXP.with_parameters(sigma_S=0.02, sigma_I=0.02, sigma_R=0.02), "t_end": 1}


def judged(step, order, model, **options):
    result = ed.compare(
        model, solvers=ed.Stepper(step, name="mine", order=order), seed=1, **options
    )
    return result.table.iloc[0]


@pytest.mark.parametrize(
    ("step", "order", "setting"),
    [
        (sir_euler, 0.5, {"model": SIR}),
        (sir_milstein, 1, {"model": SIR}),
        (sir_by_differences, 1, {"model": SIR}),
        (sir_clipped, 0.5, {"model": SIR, "paths": 16, "dt": 0.2}),
        (sir_rk4, 1, {"model": SIR.interpreted_as("stratonovich")}),
        (peru_euler, 0.5, {"model": PERU}),
        (peru_tamed, 0.5, {"model": PERU}),
        (exponential_milstein(2), 1, QUIET_EXP),
    ],
)
def test_correct_schemes_are_not_accused(step, order, setting):
    assert judged(step, order, **setting)["verdict"] == "agrees"


@pytest.mark.filterwarnings("ignore::epidrift.SimulationWarning")
@pytest.mark.parametrize(
    ("step", "order", "setting", "finding"),
    [
        (
            lambda t, x, p, dt, dW: peru_euler(t, x, p, dt, dW * np.sqrt(dt)),
            0.5,
            {"model": PERU},
            "noise of S, I, R, D is too weak by a factor √dt",
        ),
        (
            lambda t, x, p, dt, dW: peru_euler(t, x, p, dt, dW / np.sqrt(dt)),
            0.5,
            {"model": PERU},
            "too strong by a factor 1/√dt",
        ),
        (
            lambda t, x, p, dt, dW: peru_euler(t, x, p, np.array([1, 0, 1, 1]) * (dt - 1) + 1, dW),
            0.5,
            {"model": PERU},
            "drift of I is off: a term is not multiplied by dt",
        ),
        (
            lambda t, x, p, dt, dW: peru_euler(t, x, p, dt, dW[0]),
            0.5,
            {"model": PERU},
            "shared, and should be independent",
        ),
        (
            lambda t, x, p, dt, dW: peru_euler(t, x, p, dt, dW[::-1]),
            0.5,
            {"model": PERU},
            "right distribution",
        ),
        (
            lambda t, x, p, dt, dW: peru_euler(t, x, p, dt, dW * np.array([1, 1, 0.98, 1])),
            0.5,
            {"model": PERU},
            "noise of R is too weak, by a factor of 0.98",
        ),
        (
            lambda t, x, p, dt, dW: sir_euler(t, x, p, dt, dW) + 0.02 * sir_noise(x, p) * dW.W,
            0.5,
            {"model": SIR},
            "noise of S, I is too strong, by a factor of 1.02",
        ),
        (
            lambda t, x, p, dt, dW: sir_euler(t, x, p, dt, dW) - np.array([0, 0, x.R * (1 - dt)]),
            0.5,
            {"model": SIR},
            "drift of R is off",
        ),
        (
            lambda t, x, p, dt, dW: sir_euler(t, x, p, dt, dW) + np.array([0, 0.002 * x.I * dt, 0]),
            0.5,
            {"model": SIR},
            "drift of I is off by",
        ),
        (sir_rk4, 1, {"model": SIR}, "solves the Stratonovich reading"),
        (sir_rk4, 1, {"model": SIR.with_parameters(sigma=0.05)}, "solves the Stratonovich reading"),
        (sir_milstein, 1, {"model": SIR.interpreted_as("stratonovich")}, "solves the Itô reading"),
        (
            sir_without_cross_derivatives,
            1,
            {"model": SIR},
            "right process, but at order 0.5.*cross derivatives.*S, I",
        ),
        (exponential_milstein(1), 1, QUIET_EXP, "right process, but at order 0.5.*Milstein term"),
        (sir_euler, 1, {"model": SIR}, "right process, but at order 0.5"),
        (sir_milstein, 1.5, {"model": SIR}, "too slowly"),
    ],
)
def test_mistakes_are_named(step, order, setting, finding):
    found = judged(step, order, **setting)
    assert found["verdict"] == "disagrees"
    assert re.search(finding, found["reason"]), found["reason"]


def test_convergence_names_the_mistake_too():
    steppers = [
        ed.Stepper(sir_rk4, order=1),
        ed.Stepper(sir_euler, order=1),
        ed.Stepper(sir_milstein, order=1),
    ]
    result = ed.convergence(SIR, solvers=steppers, paths=64, seed=1)
    assert list(result.orders["verdict"]) == ["wrong limit", "below its order", "as expected"]
    assert not result.passed
    assert result.recommend(1e-2).solver == "sir_milstein"


def test_a_stepper_simulates_like_the_built_in_scheme_and_gets_correlated_increments():
    model = ed.Model(
        lambda t, x, p: [t, 0], lambda t, x, p: np.eye(2), initial={"A": 0, "B": 0}, correlation=0.7
    )
    for step in (
        lambda t, x, p, dt, dW: {"A": x.A + t * dt + dW.W1, "B": x.B + dW[1]},
        lambda t, x, p, dt, dW: [x.A + math.fabs(t) * dt + dW.W1, x.B + dW.W2],
    ):
        mine, theirs = (
            unchecked(model, dt=1, paths=4, seed=1, solver=s) for s in (ed.Stepper(step), "auto")
        )
        assert mine.values == pytest.approx(theirs.values, abs=1e-12)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda t, x, p, dt, dW: [x.S, x.I], "3 states"),
        (lambda t, x, p, dt, dW: x + dW.V, "Unknown noise source"),
        (lambda t, x, p, dt: x, "positional arguments"),
        (lambda t, x, p, dt, dW: x + np.random.default_rng().normal(), "own random"),
    ],
)
def test_bad_steppers(step, message):
    with pytest.raises(ed.EpidriftError, match=message):
        unchecked(SIR, solver=ed.Stepper(step))


def test_a_scheme_that_restores_a_large_total_or_works_in_place_or_in_stages_is_not_accused():
    def drift(t, x, p):
        new = 0.3 * x.S * x.I / 3e7
        return np.array([-new, new - 0.1 * x.I, 0.1 * x.I])

    def noise(t, x, p):
        return np.array([[-1], [1], [0]]) * 0.1 * x.S * x.I / 3e7

    def restoring(t, x, p, dt, dW):
        S, I, _ = x + drift(t, x, p) * dt + noise(t, x, p) @ dW
        return [S, I, 3e7 - S - I]

    def in_place(t, x, p, dt, dW):
        new, over = (0.3 * dt + 0.1 * dW.W) * x.S * x.I / 3e7, 0.1 * x.I * dt
        x.S -= new
        x.I += new - over
        x["R"] += over
        return x

    def staged(t, x, p, dt, dW):
        return x + drift(t, dt / 2 * drift(t, x, p) + x, p) * dt + noise(t, x, p) @ dW

    model = ed.Model(drift, noise, initial={"S": 3e7 - 10, "I": 10, "R": 0}, t_end=30)
    assert ed.compare(model, solvers=map(ed.Stepper, [restoring, in_place, staged]), seed=1).passed


def rotating_without_the_mixed_term(t, x, p, dt, dW):
    turned = np.array([-x.Y, x.X])
    euler = x + np.array([np.sin(x.Y), -np.cos(x.X)]) * dt / 2 + 0.5 * x * dW[0]
    return (
        euler + 0.7 * turned * dW[1] + x * (0.25 * (dW[0] ** 2 - dt) - 0.49 * (dW[1] ** 2 - dt)) / 2
    )


def milstein_without_areas(t, x, p, dt, dW):
    a, b, both = np.sin(x.Y), np.cos(x.X) + 0.5, dW[0] * dW[1] / 2
    noise = [a * dW[0] + np.cos(x.Y) * b * both, b * dW[1] - np.sin(x.X) * a * both]
    return x * (1 - dt / 4) + np.array(noise)


def sir_scaled(factors):
    return lambda t, x, p, dt, dW: x + sir_drift(x, p) * dt + factors * sir_noise(x, p) * dW.W


def unshared(t, x, p, dt, dW):
    drift = np.array([np.sin(2 * x.Y) - x.X / 2, np.cos(2 * x.X) - x.Y / 2])
    return x + drift * dt + np.array([1.09**0.5, 0.8]) * dW


@pytest.mark.parametrize(
    ("step", "order", "model", "finding"),
    [
        (sir_scaled(np.array([0, 1, 1])), 0.5, SIR, "noise of S is missing"),
        (sir_scaled(np.array([-1, 1, 1])), 0.5, SIR, "noise of S has the wrong sign"),
        (unshared, 0.5, problems.additive(), "independent of a source that it should share"),
        (rotating_without_the_mixed_term, 1, problems.commutative(), "dW_j dW_k is wrong"),
        (milstein_without_areas, 1, problems.general(), "lacks the Lévy areas"),
    ],
)
def test_mistakes_between_states_and_sources_are_named(step, order, model, finding):
    found = judged(step, order, model)
    assert found["verdict"] == "disagrees"
    assert finding in found["reason"]


def test_a_scheme_that_loses_paths_which_euler_keeps_disagrees():
    def step(t, x, p, dt, dW):
        return x.X * (1 + p.mu * dt + p.sigma * dW.W) + np.where(x.X < 0.5, np.inf, 0)

    # As a bare record it is not probed, so the verdict rests on the lost paths.
    fragile = ed.Solver("fragile", ed.Stepper(step).prepare, {"scalar": 0.5})
    found = ed.compare(ed.catalog["gbm"], solvers=fragile, seed=1).table.iloc[0]
    assert found["verdict"] == "disagrees"
    assert "loses none" in found["reason"]


def test_a_stepper_runs_a_model_without_noise():
    decay = ed.Model(lambda t, x, p: -x.X, initial={"X": 1}, t_end=1)
    euler = ed.Stepper(lambda t, x, p, dt, dW: x.X - x.X * dt)
    assert unchecked(decay, dt=0.25, solver=euler)["X"][0, -1] == pytest.approx(0.75**4)
