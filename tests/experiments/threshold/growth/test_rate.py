"""The growth rate under noise, against closed forms and quadrature."""

import numpy as np
import pytest
from noted import note_of
from pytest import approx
from scipy.integrate import solve_ivp

import epidrift as ed
from epidrift.experiments.threshold.growth import rate, tangent


def assert_estimates(found, expected, most_error):
    assert 0 < found.growth_rate_se < most_error
    assert found.growth_rate == approx(expected, abs=4 * found.growth_rate_se)


def stationary_mean(function, drift, variance, z):
    """For dz = drift dt + √variance dW, on a fine grid that holds its mass."""
    potential = (np.cumsum(drift) - drift / 2) * (z[1] - z[0]) * 2 / variance
    return np.average(function, weights=np.exp(potential - potential.max()))


def two_state_exponent(A, sigmas, correlation=0.0):
    """With noise σ_i y_i dW_i, z = log(y_2 / y_1) is a diffusion on the line."""
    (a, b), (c, d), (first, second) = *A, sigmas
    z = np.linspace(-9, 9, 200_001)
    drift = c * np.exp(-z) + d - second**2 / 2 - (a + b * np.exp(z) - first**2 / 2)
    variance = first**2 + second**2 - 2 * correlation * first * second
    return a - first**2 / 2 + b * stationary_mean(np.exp(z), drift, variance, z)


@pytest.mark.parametrize(
    ("beta", "expected", "verdict"),
    [(2, -0.125, "extinction"), (2.1, -0.025, "extinction"), (3, 0.875, "persistence")],
)
def test_one_infected_state_is_exact(beta, expected, verdict):
    found = ed.threshold(ed.catalog["sir-vital"].with_parameters(beta=beta), infected="I")
    assert (found.growth_rate, found.growth_rate_se, found.verdict) == (
        approx(expected),
        0,
        verdict,
    )


@pytest.mark.parametrize(
    ("beta", "sigma", "stratonovich", "ito"),
    [(0.6, 0.2, -0.1, -0.12), (1.2, 0.75, 0.5, 0.21875), (0.9, 0.75, 0.2, -0.08125)],
)
def test_the_rate_belongs_to_the_process(beta, sigma, stratonovich, ito):
    model = ed.catalog["sir-stratonovich"].with_parameters(beta=beta, sigma=sigma)
    other = model.interpreted_as("ito")
    models = [model, model.to_ito(), other, other.to_stratonovich()]
    rates = [ed.threshold(each, infected="I").growth_rate for each in models]
    assert rates == approx([stratonovich, stratonovich, ito, ito])


def test_a_rate_of_zero_is_inconclusive():
    found = ed.threshold(ed.catalog["sir-vital"].with_parameters(beta=2.125), infected="I")
    assert (found.growth_rate, found.verdict) == (0, "inconclusive")


def test_a_wandering_population_is_held_at_its_start():
    found = ed.threshold(ed.catalog["sird-peru"], infected="I")
    assert found.growth_rate == approx(4.24404e-9 * 32_625_947 - 0.0477502871 - 0.05**2 / 2)
    assert note_of(found, rate.states_wander) == {"states": ["S"]}


def test_a_fluctuating_background_is_averaged_over():
    found = ed.threshold(ed.catalog["sir-saturated"], infected="I", seed=1)
    mean_of_S = 100 * (1 - 0.12**2 / (2 * 0.5))
    assert_estimates(found, 1.49 * mean_of_S - 0.25 - 0.1**2 / 2, most_error=0.3)


def test_large_noise_kills_the_susceptible():
    model = ed.catalog["sir-saturated"].with_parameters(sigma_S=2.72, sigma_I=1.89, sigma_R=1.51)
    found = ed.threshold(model, infected="I", seed=1)
    assert_estimates(found, -0.25 - 1.89**2 / 2, most_error=1e-3)
    assert found.verdict == "extinction"


def test_a_background_too_slow_to_simulate_is_inconclusive():
    model = ed.catalog["sir-saturated"].with_parameters(r=1e-7, sigma_S=2)
    found = ed.threshold(model, infected="I", seed=1, paths=16)
    assert found.verdict == "inconclusive"
    assert note_of(found, tangent.background_too_slow) == {}


def test_a_slow_state_that_no_noise_reaches_does_not_matter():
    """The contact rate B is an Ornstein–Uhlenbeck process, so the mean of exp(B) is exp(1/4)."""
    model = ed.Model(
        lambda t, x, p: [1e-7 * (1 - x.S), np.exp(x.B) * x.S * x.I - x.I, -x.B],
        lambda t, x, p: {"W": {"B": 1}},
        initial={"S": 1, "I": 0.1, "B": 0},
    )
    found = ed.threshold(model, infected="I", seed=1)
    assert_estimates(found, np.exp(1 / 4) - 1, most_error=0.02)
    assert (found.r0, found.verdict) == (approx(1), "persistence")


def test_seir_against_the_stationary_ratio():
    """z = E / I has dz = (β + (γ − κ) z − κ z²) dt + σ dW, and I grows at κ z − γ − μ."""
    z = np.linspace(-1.5, 5, 200_001)
    mean = stationary_mean(z, 0.5 - 0.05 * z - 0.25 * z**2, 0.3**2, z)
    model = ed.catalog["seir"].with_parameters(sigma=0.3)
    found = ed.threshold(model, infected=["E", "I"], seed=1)
    assert_estimates(found, 0.25 * mean - 0.201, most_error=5e-4)
    again = ed.threshold(model.to_stratonovich(), infected=["E", "I"], seed=1)
    assert again.growth_rate == found.growth_rate


def test_correlated_noise(host_vector):
    found = ed.threshold(host_vector, infected=["H", "V"], seed=1)
    expected = two_state_exponent([[-0.1, 0.3], [0.2, -0.25]], (0.3, 0.5), -0.6)
    assert_estimates(found, expected, most_error=1e-3)


def test_a_stratonovich_model_with_two_infected_states(host_vector):
    found = ed.threshold(host_vector.interpreted_as("stratonovich"), infected=["H", "V"], seed=1)
    ito = [[-0.1 + 0.3**2 / 2, 0.3], [0.2, -0.25 + 0.5**2 / 2]]
    assert_estimates(found, two_state_exponent(ito, (0.3, 0.5), -0.6), most_error=1e-3)


def test_two_patches(two_patches):
    expected = two_state_exponent([[0.2, 0.1], [0.1, -0.2]], (0.4, 0.4))
    assert_estimates(ed.threshold(two_patches, infected="I", seed=1), expected, most_error=1e-3)


def test_a_rate_within_its_error_is_inconclusive(two_patches):
    exponent = two_state_exponent([[0.2, 0.1], [0.1, -0.2]], (0.4, 0.4))
    found = ed.threshold(two_patches.with_parameters(gamma=0.3 + exponent), infected="I", seed=1)
    assert found.verdict == "inconclusive"


def test_a_season_averages_out_for_one_state(seasonal_sirs):
    found = ed.threshold(seasonal_sirs, infected="I")
    assert (found.growth_rate, found.growth_rate_se) == (approx(0.3 - 0.2 - 0.1**2 / 2), 0)
    assert found.equilibria == []


def test_a_season_with_two_states_against_the_monodromy():
    def drift(t, x, p):
        contact = p.beta * (1 + 0.9 * np.sin(2 * np.pi * t / 20))
        return [contact * x.I * (1 - x.I) - 0.5 * x.E, 0.5 * x.E - 0.2 * x.I]

    def floquet(beta):
        def slope(t, y):
            A = [[-0.5, beta * (1 + 0.9 * np.sin(2 * np.pi * t / 20))], [0.5, -0.2]]
            return (A @ y.reshape(2, 2)).ravel()

        monodromy = solve_ivp(slope, (0, 20), np.eye(2).ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
        return np.log(np.abs(np.linalg.eigvals(monodromy.reshape(2, 2))).max()) / 20

    def diffusion(t, x, p):
        return {"W": {"E": 0.2 * x.E, "I": p.sigma * x.I}}

    parameters = {"beta": 0.6, "sigma": 0.2}
    model = ed.Model(drift, diffusion, initial={"E": 0, "I": 0.1}, parameters=parameters)
    found = ed.threshold(model, infected=["E", "I"])
    assert found.growth_rate == approx(floquet(0.6) - 0.02, abs=1e-5)
    assert floquet(0.6 / found.r0) == approx(0, abs=1e-5)
    # All but equal noise is simulated, and must give the same rate.
    simulated = ed.threshold(model.with_parameters(sigma=0.2 + 1e-9), infected=["E", "I"], seed=1)
    assert simulated.growth_rate == approx(floquet(0.6) - 0.02, abs=1e-5)
    assert note_of(simulated, rate.rate_simulated)["paths"] == 256


def test_seasonal_births_are_followed_around_their_orbit():
    """S = 1 + (cos t + sin t) / 2, so that the mean of (1 + cos t) S is 5/4."""
    model = ed.Model(
        lambda t, x, p: [1 + np.cos(t) - x.S, (1 + np.cos(t)) * x.S * x.I - x.I],
        initial={"S": 0.2, "I": 0.1},
    )
    found = ed.threshold(model, infected="I")
    assert (found.r0, found.growth_rate) == approx((1.25, 0.25), abs=1e-6)


def test_waves_with_no_common_period_are_averaged(one_state):
    model = one_state(lambda t, I: (2 + np.sin(t) + np.sin(np.pi * t)) * I * (1 - I) - I)
    found = ed.threshold(model, infected="I", seed=1, paths=16)
    assert_estimates(found, 1, most_error=0.05)


@pytest.mark.parametrize(
    ("drift", "noise", "kind", "values"),
    [
        (lambda t, I: -I, lambda t, I: 0.1 * np.exp(I), rate.noise_creates_infection, {}),
        (lambda t, I: I**0.8 - 2 * I, None, rate.drift_has_no_slope, {}),
        (lambda t, I: -I, lambda t, I: I**0.75, rate.noise_of_odd_order, {"order": 0.75}),
    ],
)
def test_where_no_rate_is_defined(one_state, drift, noise, kind, values):
    found = ed.threshold(one_state(drift, noise), infected="I")
    assert np.isnan(found.growth_rate)
    assert found.verdict == "inconclusive"
    assert note_of(found, kind) == values


@pytest.mark.parametrize("cases", [1, 3])
def test_minor_outbreaks(cases):
    model = ed.catalog["sir-demographic"].with_initial(S=1000 - cases, I=cases)
    found = ed.threshold(model, infected="I")
    expected = {"jumps": 0.5**cases, "diffusion": np.exp(-2 * 0.25 / 0.75 * cases)}
    assert found.minor_outbreak == approx(expected)
    below = ed.threshold(model.with_parameters(c=4), infected="I")
    assert (below.minor_outbreak, below.verdict) == ({"jumps": 1, "diffusion": 1}, "extinction")


def test_minor_outbreaks_with_a_latent_stage():
    model = ed.Model.from_transitions(
        [
            ("S", "E", lambda t, x, p: 0.6 * x.S * x.I / 1000),
            ("E", "I", lambda t, x, p: 0.3 * x.E),
            ("E", "S", lambda t, x, p: 0.1 * x.E),
            ("I", "S", lambda t, x, p: 0.2 * x.I),
        ],
        initial={"S": 997, "E": 2, "I": 1},
    )
    found = ed.threshold(model, infected=["E", "I"])
    from_I = 1 / (0.75 * 0.6 / 0.2)
    assert found.r0 == approx(1 / from_I)
    assert found.minor_outbreak == approx({"jumps": (0.25 + 0.75 * from_I) ** 2 * from_I})
