"""The step of a filter is judged by the answer: refined by default, and warned of if given."""

import itertools

import numpy as np
import pandas as pd
import pytest
from experiments.fitting.known_answers import OU, column, kalman, ou_data
from noted import note_of, warns_of
from scipy import integrate, optimize, stats

import epidrift as ed
from epidrift.experiments.fitting.accuracy import settling, shifts
from epidrift.experiments.fitting.accuracy.settling import step_moves_answer, step_unconfirmed
from epidrift.observe import NegativeBinomial, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
GROWTH = ed.Model(lambda t, x, p: {"X": p.rate * x.X}, initial={"X": 10}, parameters={"rate": 1})
DOUBLING, COUNT, RATE = column([20, 40, 80, 160]), {"y": Poisson("X")}, {"rate": (0.1, 3)}
# Fine Euler steps stand for the process itself, to a part in 10,000.
FINE, LEVEL = 1e-4, {"y": Normal("X", sd=0.3)}
SERIES = ou_data(range(1, 31), dt=FINE, sd=0.3, seed=1, sigma=1)


def locked_down(beta):
    """The weekly infections of an SIR whose transmission falls by 60% on day 25, by SciPy."""
    x, susceptible = [1e6 - 100, 100], {0: 1e6 - 100}
    knots = sorted([*range(0, 71, 7), 25])
    for begin, end in itertools.pairwise(knots):
        b = beta * (0.4 if begin >= 25 else 1) / 1e6
        rates = lambda t, x, b=b: [-b * x[0] * x[1], (b * x[0] - 0.2) * x[1]]  # noqa: E731
        x = integrate.solve_ivp(rates, (begin, end), x, "DOP853", rtol=1e-11).y[:, -1]
        susceptible[end] = x[0]
    return -np.diff([susceptible[t] for t in range(0, 71, 7)])


@pytest.mark.parametrize("begun", [lambda t: t >= 25, lambda t: t > 25])
def test_an_ode_has_the_estimate_and_the_interval_of_an_accurate_solution(begun):
    def drift(t, x, p):
        new = p.beta * np.where(begun(t), 0.4, 1) * x.S * x.I / 1e6
        return {"S": -new, "I": new - 0.2 * x.I, "C": new}

    y = np.random.default_rng(1).negative_binomial(50, 50 / (50 + 0.3 * locked_down(0.4)))
    model = ed.Model(drift, initial={"S": 1e6 - 100, "I": 100, "C": 0}, parameters={"beta": 1})
    observe = {"y": NegativeBinomial("C", 50, fraction=0.3, over=7)}
    data = pd.DataFrame({"y": y}, range(7, 71, 7))
    fit = ed.fit(model, data, observe, estimate={"beta": (0.1, 2)}, seed=1)

    def loss(beta):
        return -stats.nbinom.logpmf(y, 50, 50 / (50 + 0.3 * locked_down(beta))).sum()

    best = optimize.minimize_scalar(loss, (0.35, 0.45), tol=1e-9)
    estimate, *ends = fit.table.iloc[0, :3]
    assert estimate == pytest.approx(best.x, abs=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert [loss(end) - best.fun for end in ends] == pytest.approx([1.9207] * 2, abs=0.01)
    assert "particle" not in str(fit).split("ed.fit")[0]


@pytest.mark.parametrize(
    "solver", ["auto", "scipy:dop853", "reference:rk4", "compiled:splitting", "compiled:implicit"]
)
@pytest.mark.parametrize("model", [GROWTH, GROWTH.in_logs()], ids=["plain", "in logs"])
def test_the_filter_takes_any_solver(model, solver):
    found = ed.log_likelihood(model.with_parameters(rate=np.log(2)), DOUBLING, COUNT, solver=solver)
    expected = stats.poisson.logpmf(DOUBLING.y, DOUBLING.y).sum()
    # At order 1 the steps run out first, and the aim of 0.2 is then the only promise.
    assert found == pytest.approx(expected, abs=0.2 if "implicit" in solver else 1e-4)


@pytest.mark.parametrize("solver", ["compiled:milstein", "reference:heun", "compiled:splitting"])
def test_other_schemes_give_the_kalman_filters_likelihood(solver):
    model, data = OU.with_parameters(sigma=1), SERIES[:5]
    found = ed.log_likelihood(model, data, LEVEL, solver=solver, dt=0.02, particles=1000, seed=1)
    # Euler's step of 0.02 makes the variance 1% too large, which costs each row under 0.01.
    assert found == pytest.approx(kalman(data.y, FINE, 0.3, sigma=1)[0], abs=0.05 + 5 * found.se)


def test_a_stiff_model_gets_implicit_steps_and_a_trough_gets_logs():
    def quick_and_slow(t, x, p):
        return {"X": 1e6 * (x.Y - x.X), "Y": 0}

    stiff = ed.Model(quick_and_slow, lambda t, x, p: {"W": {"Y": 1}}, initial={"X": 0, "Y": 0})
    trough = ed.Model(
        lambda t, x, p: {"X": np.where(t < 1, -200, 200) * x.X},
        lambda t, x, p: {"W": {"X": 16 * x.X}},
        initial={"X": 1},
        calculus="stratonovich",
    )
    logarithm = Normal(lambda t, x, p: np.log(x.X), sd=16)
    for model, law, sd in ((stiff, Normal("X", sd=1), 3**0.5), (trough, logarithm, 16 * 3**0.5)):
        found = ed.log_likelihood(model, column([0.5], first=2), {"y": law}, seed=1)
        assert found == pytest.approx(stats.norm.logpdf(0.5, 0, sd), abs=5 * found.se)


@pytest.mark.parametrize("speed", [3e3, 1e6])
def test_a_stiff_ode_is_fitted_by_short_steps_or_by_implicit_ones(speed):
    model = ed.Model(
        lambda t, x, p: {"X": speed * (x.Y - x.X), "Y": p.rate * x.Y},
        initial={"X": 0, "Y": 10},
        parameters={"rate": 1},
        nonnegative=True,
    )
    fit = ed.fit(model, DOUBLING, COUNT, estimate=RATE, starts=1, seed=1)
    assert fit._fitted.state_space.solver.implicit == (speed > 1e4)
    se = (DOUBLING.y @ DOUBLING.index**2) ** -0.5
    assert fit.estimates["rate"] == pytest.approx(np.log(2), abs=se / 5)


def test_an_adaptive_solver_fits_to_the_same_tolerance():
    fit = ed.fit(GROWTH, DOUBLING, COUNT, estimate=RATE, solver="scipy:dop853", seed=1)
    assert fit.estimates["rate"] == pytest.approx(np.log(2), abs=1e-5)


def test_a_given_step_stays_eulers_and_says_how_far_it_moves_the_estimate():
    with warns_of(step_moves_answer, dt=0.02, is_given=True) as values:
        fit = ed.fit(GROWTH, DOUBLING, COUNT, estimate=RATE, dt=0.02, starts=1, seed=1)
    eulers = 50 * (2**0.02 - 1)
    assert fit.estimates["rate"] == pytest.approx(eulers, abs=1e-5)
    se, shift = (DOUBLING.y @ DOUBLING.index**2) ** -0.5, values["shift"]
    assert (shift.kind, shift.name) == ("estimate", "rate")
    assert shift.size == pytest.approx((eulers - np.log(2)) / se, abs=3 * shift.se)
    assert not ed.fit(GROWTH, DOUBLING, COUNT, estimate=RATE, dt=0.004, starts=1, seed=1).notes


def test_a_posterior_is_warned_of_or_refined_likewise():
    options = {"priors": {"rate": stats.uniform(0, 3)}, "chains": 2, "warmup": 300, "seed": 1}
    with warns_of(step_moves_answer, dt=0.1):
        ed.sample(GROWTH, DOUBLING, COUNT, dt=0.1, **options)
    found = ed.sample(GROWTH, DOUBLING, COUNT, **options).table.iloc[0]
    rates = np.linspace(0.5, 0.9, 2001)
    weights = stats.poisson.pmf(DOUBLING.y, 10 * np.exp(np.outer(rates, DOUBLING.index))).prod(1)
    expected = np.average(rates, weights=weights)
    assert found["mean"] == pytest.approx(expected, abs=4.5 * found["monte_carlo_se"])


def test_eulers_default_step_is_refined_until_a_noisy_estimate_stays():
    model = OU.with_parameters(theta=2.5)
    data = ou_data(range(1, 26), dt=FINE, sd=0.2, seed=2, theta=2.5, sigma=2)
    options = {"estimate": {"sigma": (0.1, 9)}, "solver": "compiled:euler", "starts": 1, "seed": 1}
    found = ed.fit(model, data, {"y": Normal("X", sd=0.2)}, **options).table.iloc[0]

    def maximum(dt):
        def loss(sigma):
            return -kalman(data.y, dt, 0.2, theta=2.5, sigma=sigma)[0]

        return optimize.minimize_scalar(loss, bounds=(0.1, 9)).x

    allowed = 0.2 * (found.high - found.low) / 3.92 + 3 * found.monte_carlo_se
    assert abs(found.estimate - maximum(FINE)) < allowed < abs(maximum(0.25) - maximum(FINE))


def test_a_shift_across_a_narrow_ridge_is_named_though_each_estimate_hardly_moves():
    generator = np.random.default_rng(1)
    along, across = generator.standard_normal((2, 200))
    values = np.array([along + across / 100, along - across / 100])
    fit = ed.fit(GROWTH, DOUBLING, COUNT, estimate=RATE | {"X": (1, 99)}, starts=1, seed=1)
    (found,) = shifts._shifts_from(3 * across, np.zeros(200), values, fit._fitted.state_space)
    assert (found.kind, found.size) == ("estimates", pytest.approx(4 * across.std()))


def test_a_forecast_that_alone_needs_a_short_step_is_warned_of_or_refined():
    def later(t, x, p):
        return {"X": np.where(t < 2, 0, 3) * x.X}

    problem = ed.Model(later, initial={"X": 100}), column([100, 100]), COUNT
    with warns_of(step_moves_answer, dt=0.25) as values:
        ed.fit(*problem, estimate={}, dt=0.25, seed=1).forecast(1)
    assert (values["shift"].kind, values["shift"].name) == ("forecast", "y")
    ahead = ed.fit(*problem, estimate={}, solver="compiled:euler", seed=1).forecast(1)
    mean = 100 * np.exp(3)
    assert ahead.table["mean"].item() == pytest.approx(mean, abs=0.2 * mean**0.5)


def test_backtests_refine_the_default_step_and_warn_of_a_given_one():
    weeks = np.arange(7, 78, 7)
    data = pd.DataFrame({"y": np.rint(10 * np.exp(0.12 * weeks))}, weeks)
    options = {"dates": 70, "horizon": 7, "paths": 1000, "seed": 1}
    model, last = GROWTH.with_parameters(rate=0.12), data.y.iloc[-1]
    for refit in ({}, {"estimate": {"rate": (0.01, 1)}, "starts": 1}):
        found = ed.backtest(model, data, COUNT, **options | refit)
        assert found.table["median"].item() == pytest.approx(last, abs=0.5 * last**0.5)
        with warns_of(step_moves_answer, dt=0.35):
            ed.backtest(model, data, COUNT, dt=0.35, **options | refit)


def test_a_step_that_decides_whether_the_data_are_possible_is_named():
    model = ed.Model(lambda t, x, p: {"X": np.where(t % 1 == 0, 1, -2)}, initial={"X": 0})
    with warns_of(step_moves_answer, dt=1) as values:
        ed.log_likelihood(model, column([4, 7]), {"y": Poisson("X", over=1)}, dt=1)
    assert values["shift"].size == np.inf


def test_a_default_step_that_cannot_be_refined_enough_is_named(monkeypatch):
    monkeypatch.setattr(settling, "_MOST_STEPS", 1)
    with warns_of(step_moves_answer, is_given=False):
        ed.log_likelihood(GROWTH, DOUBLING, COUNT, solver="compiled:euler")


def test_a_check_that_is_lost_in_the_noise_is_inconclusive():
    data = ou_data(range(1, 31), dt=0.01, sd=0.02, seed=1)
    options = {"estimate": {"mu": (-2, 2)}, "dt": 0.05, "particles": 20, "starts": 1, "seed": 1}
    with warns_of(step_unconfirmed):
        fit = ed.fit(OU, data, {"y": Normal("X", sd=0.02)}, **options)
    assert note_of(fit, step_unconfirmed)["has_particles"]
