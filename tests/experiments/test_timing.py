"""Steps land on each time at which a rate jumps, in every solver and every experiment."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from noted import warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.accuracy.step_notes import step_too_long
from epidrift.experiments.timing import rate_holds_at_an_instant, rate_jumps_too_often
from epidrift.models.structure.timing import timing

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
ONE_OF_EACH = ["compiled:euler", "compiled:splitting", "compiled:rk4_euler", "reference:heun"]
ONE_OF_EACH += ["diffrax:heun", "torchsde:heun", "sdeint:heun"]


def inflow(rate, t_end=100, noise=1e-9, **parameters):
    drift = lambda t, x, p: rate(t, p)  # noqa: E731
    diffusion = (lambda t, x, p: noise) if noise else None
    return ed.Model(drift, diffusion, initial={"V": 0}, parameters=parameters, t_end=t_end)


def campaign(during):
    rate = lambda t, x, p: np.where(during(t), -math.log(0.4) * x.S, 0)  # noqa: E731
    return ed.Model.from_transitions([("S", "V", rate)], initial={"S": 1e5, "V": 0}, t_end=3650)


@functools.cache
def irregular():
    """Its integral is 1 for each of 14 weeks, and 2 for the span from π."""

    def rate(t, p):
        return np.where(t % 7 > 6.9, 10, 0) + np.where((t >= p.day) & (t <= p.day + 0.02), 100, 0)

    return inflow(rate, day=math.pi)


@pytest.mark.parametrize(
    ("rate", "jumps"),
    [
        (lambda t, p: np.where(t < p.a, 1, 2), [30]),
        (lambda t, p: np.where((t - 5) % 40 < 1.5, 1, 0), [5, 6.5, 45, 46.5, 85, 86.5]),
        (lambda t, p: t // p.a, [30, 60, 90]),
        (lambda t, p: np.floor(np.sqrt(t) / 4), [16, 64]),
        (lambda t, p: np.where(np.sin(np.pi * t / 40) > 0.5, 1, 0), np.array([1, 5, 13]) * 20 / 3),
        (lambda t, p: np.where(np.abs(t - 50) < 0.001, 1, 0), [49.999, 50.001]),
        (lambda t, p: p.table[(t // 25 % 4).astype(int)], [25, 75]),
        (lambda t, p: np.interp(t, [0, 10, 100], [1, 5, 2]) + np.maximum(t - 4, 0), []),
        (lambda t, p: np.cos(t), []),
    ],
)
def test_the_times_are_read_from_the_formulas(rate, jumps):
    sde = inflow(rate, a=30, table=[1, 2, 2, 3]).sde
    assert timing(sde.equations, sde.values, 100).jumps == pytest.approx(jumps, abs=1e-9)


@pytest.mark.parametrize("solver", ONE_OF_EACH)
def test_every_library_lands_on_jumps_and_on_save_times_of_any_ratio(solver):
    times = [math.e, math.pi + 0.01, 100]
    run = ed.simulate(irregular(), dt=3, save_at=times, solver=solver, paths=2, error=None)
    assert run.t == pytest.approx(times, abs=1e-12)
    assert run["V"] == pytest.approx(np.array([[0, 1, 16]] * 2), abs=1e-6)


def test_the_ode_solver_and_a_sweep_land_too():
    assert ed.simulate(irregular().deterministic())["V"][0, -1] == pytest.approx(16)
    table = ed.sweep(irregular(), {"day": [1.234, 99.99, 200]}, paths=2, seed=1).table
    final = table.query("question == 'final size'")["mean"]
    assert list(final) == pytest.approx([16, 15, 14], abs=1e-6)


@pytest.mark.parametrize(
    ("during", "t_end"),
    [
        (lambda t: (t >= 100) & (t < 101), 3650),
        (lambda t: (t >= 102) & (t < 103), 3650),
        (lambda t: (t > 100) & (t < 101), 1000),
        (lambda t: np.floor(t) == 100, 3650),
    ],
)
def test_a_one_day_campaign_vaccinates_its_share(during, t_end):
    run = ed.simulate(campaign(during), t_end=t_end, paths=50, seed=1)
    assert run.final_size("V").mean == pytest.approx(60_000, rel=0.01)
    assert run.t == pytest.approx(np.linspace(0, t_end, 1001))


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_smooth_pulse_between_steps_is_not_missed(noise):
    pulse = inflow(lambda t, p: np.exp(-(((t - 101.9) / 0.1) ** 2)), 3650, noise)
    assert ed.simulate(pulse, paths=2)["V"][0, -1] == pytest.approx(0.1 * math.pi**0.5, rel=0.01)


def test_an_instant_is_warned_of_with_the_form_to_use():
    assert "(t >= 100) & (t < 101)" in rate_holds_at_an_instant(100.0).remedy
    model = campaign(lambda t: t == 100)
    for call in (
        lambda: ed.simulate(model, paths=2),
        lambda: ed.simulate(model.deterministic()),
        lambda: ed.convergence(model, solvers="compiled:euler", paths=8, dts=[400, 200, 100]),
        lambda: ed.log_likelihood(
            model,
            pd.DataFrame({"y": [0.0]}, [200.0]),
            {"y": ed.observe.Normal("V", sd=1e5)},
            seed=1,
        ),
        lambda: ed.compare(model, solvers="compiled:euler", paths=8, dt=100),
    ):
        with warns_of(rate_holds_at_an_instant, t=pytest.approx(100)):
            call()


def test_too_many_jumps_to_land_on_are_warned_of():
    with warns_of(rate_jumps_too_often):
        ed.simulate(inflow(lambda t, p: np.floor(1e5 * t) % 2), paths=1, error=None)


def test_a_grid_that_meets_the_jumps_keeps_its_noise():
    lockdown, free = (inflow(rate, noise=1) for rate in (lambda t, p: t >= 30, lambda t, p: 0))
    shut, noise = (ed.simulate(model, paths=3, seed=1) for model in (lockdown, free))
    assert shut["V"] - noise["V"] == pytest.approx(np.tile((shut.t - 30).clip(0), (3, 1)), abs=1e-9)


def test_given_increments_keep_their_grid_and_a_missed_pulse_is_warned_of():
    dW = np.random.default_rng(1).normal(0, 1, (2, 10, 1))
    with warns_of(step_too_long, dt=1):
        run = ed.simulate(irregular(), t_end=10, increments=dW)
    assert run["V"][:, -1] == pytest.approx(1e-9 * dW.sum(axis=(1, 2)))


def test_the_ode_solver_starts_an_empty_state():
    late = inflow(lambda t, p: np.where(t < 30, 0, 100), 200, noise=0)
    assert ed.simulate(late)["V"][0, -1] == pytest.approx(17_000)
    switched = ed.Model(
        lambda t, x, p: [1, np.where(x.clock < 30, 0, 100)], initial={"clock": 0, "V": 0}, t_end=200
    )
    assert ed.simulate(switched)["V"][0, -1] == pytest.approx(17_000)
    noisy = ed.simulate(inflow(lambda t, p: np.where(t < 30, 0, 100), 200, 1), paths=2, seed=1)
    assert noisy.ode[-1, 0] == pytest.approx(17_000)


def test_the_ode_solver_says_when_it_ends_early():
    with pytest.warns(ed.SimulationWarning, match="overflowed|blows up") as caught:
        run = ed.simulate(ed.Model(lambda t, x, p: x.X**2, initial={"X": 1}, t_end=2))
    assert "blows up, or has no value, at t = 1" in str(caught[0].message)
    assert run["X"][0, 250] == pytest.approx(2)


@pytest.mark.parametrize(
    ("during", "added"),
    [(lambda t: (t >= 3.01) & (t < 3.03), 2), (lambda t: (t > 3) & (t < 3.5), 50)],
)
def test_the_particle_filter_lands_on_jumps(during, added):
    model = inflow(lambda t, p: np.where(during(t), 100, 0), noise=0)
    times = np.arange(1.0, 11)
    data = pd.DataFrame({"y": added * (times > 3)}, index=times)
    found = ed.log_likelihood(model, data, {"y": ed.observe.Normal("V", sd=0.1)}, seed=1)
    assert float(found) == pytest.approx(10 * stats.norm.logpdf(0, scale=0.1))
