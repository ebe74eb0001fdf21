import math

import numpy as np
import pytest
from kolmogorov_models import SHOCKS, SLOPES, immigration, linear, scalar, sir, sis
from noted import note_of, warnings_noted, warns_of
from pytest import approx
from scipy import integrate, linalg, signal

import epidrift as ed
from epidrift.experiments.distributions import fluctuations

STEADY = linalg.solve_continuous_lyapunov(SLOPES, -SHOCKS @ SHOCKS.T)


def test_it_is_exact_for_a_linear_model():
    found, flow = ed.linear_noise(linear()), linalg.expm(SLOPES)
    assert found.covariance.to_numpy() == approx(STEADY)
    assert integrate.quad(lambda f: found.spectrum("Y", f), 0, np.inf)[0] == approx(STEADY[1, 1])
    later = ed.linear_noise(linear(t_start=2), 3)
    assert later.mean.to_numpy() == approx(flow @ [1, -1])
    assert later.covariance.to_numpy() == approx(STEADY - flow @ STEADY @ flow.T)


def test_declared_correlation_counts():
    found = ed.linear_noise(linear(np.eye(2), correlation=0.6))
    noise = np.array([[1, 0.6], [0.6, 1]])
    assert found.covariance.to_numpy() == approx(linalg.solve_continuous_lyapunov(SLOPES, -noise))


def test_a_total_and_a_counter_do_not_make_it_singular():
    infection = ed.Transition({"S": -1, "I": 1, "cases": 1}, lambda t, x, p: 2e-6 * x.S * x.I)
    model = ed.Model.from_transitions(
        [infection, ("I", "S", lambda t, x, p: x.I)], initial={"S": 999_000, "I": 1000, "cases": 0}
    )
    with warnings_noted() as doubts:
        found = ed.linear_noise(model)
    assert not doubts
    assert found.mean.to_dict() == approx({"S": 5e5, "I": 5e5})
    assert found.covariance.to_numpy() == approx(5e5 * np.array([[1, -1], [-1, 1]]))  # N / R0
    assert note_of(found, fluctuations.counters_left_out)["states"] == ["cases"]


def test_a_season_along_the_ode():
    found = ed.linear_noise(immigration(lambda t: 500 + 400 * np.sin(t)), 30)
    mean = 500 + 200 * (math.sin(30) - math.cos(30))
    assert (found.mean["X"], found.sd["X"] ** 2) == approx((mean, mean))  # Poisson


@pytest.mark.parametrize("t", [None, 5])
def test_a_spread_that_reaches_zero_is_warned_of(t):
    with warns_of(fluctuations.spread_reaches_zero, states=["I"]):
        ed.linear_noise(sis(30, 10), t)


def test_the_spectrum_of_sir_with_births_is_that_of_its_paths():
    size, births, beta, loss = 1e7, 0.1, 6, 2
    model = ed.Model.from_transitions(
        [
            (None, "S", lambda t, x, p: births * size),
            ("S", "I", lambda t, x, p: beta * x.S * x.I / size),
            ("S", None, lambda t, x, p: births * x.S),
            ("I", None, lambda t, x, p: loss * x.I),
        ],
        initial={"S": size / 3, "I": size / 30},
    )
    options = {"dt": 0.02, "solver": "compiled:rk4_euler", "error": None, "save_at": 0.1}
    run = ed.simulate(model, t_end=850, paths=200, seed=1, **options)
    frequencies, power = signal.periodogram(run["I"][:, 500:], fs=10, window="hann")
    band = (frequencies > 0.01) & (frequencies < 0.3)
    ratios = power[:, band] / ed.linear_noise(model).spectrum("I", frequencies[band])
    for part in np.array_split(ratios, 8, axis=1):  # The peak, near 0.1, is in the third.
        assert part.mean() == approx(1, abs=4 * part.mean(axis=1).std() / math.sqrt(200))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (sir(1000), "nothing pulls it back"),
        (sis(100, 0), "unstable"),
        (scalar(lambda x: 1, lambda x: 1, 0), "no stable equilibrium"),
        (immigration(lambda t: 2 + np.sin(t)), "depend on time"),
        (ed.catalog["sir-switching"], "events"),
    ],
)
def test_a_model_without_a_stable_equilibrium_is_refused(model, reason):
    with pytest.raises(ed.EpidriftError, match=reason):
        ed.linear_noise(model)
