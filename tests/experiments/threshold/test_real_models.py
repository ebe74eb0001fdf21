"""Models just beyond the textbook, against closed forms."""

import numpy as np
import pytest
import scipy.sparse.linalg
from noted import note_of, notes_of
from pytest import approx

import epidrift as ed
from epidrift.experiments.threshold import caveats, headline
from epidrift.experiments.threshold.growth import rate, tangent


def on_the_way(found, kind):
    """The values of what the headline tells of the way to the long run."""
    return note_of([headline.on_the_way(found._findings)], kind)


@pytest.fixture(scope="module")
def campaign():
    def drift(t, x, p):
        vaccination = np.where((t % 365 >= p.day) & (t % 365 < p.day + 1), p.v, 0)
        infection = p.beta * x.S * x.I
        return [p.mu - infection - (p.mu + vaccination) * x.S, infection - (0.2 + p.mu) * x.I]

    parameters = {"beta": 2, "mu": 1 / 18250, "v": np.log(4), "day": 300}
    return ed.Model(drift, initial={"S": 0.99, "I": 0.01}, parameters=parameters, t_end=100)


def mean_susceptible(mu, v):
    """Over the year. In each of its two parts, S relaxes exponentially to a level."""
    (fast, slow), (low, high) = np.exp([-(mu + v), -364 * mu]), (mu / (mu + v), 1)
    before = (high * (1 - slow) + low * (1 - fast) * slow) / (1 - fast * slow)
    after = low + (before - low) * fast
    areas = low + (before - after) / (mu + v), 364 + (after - before) / mu
    return sum(areas) / 365


@pytest.mark.parametrize(
    ("beta", "v", "day", "r0"),
    [(2, np.log(4), 17.3, 0.164), (3.6, -np.log(0.8), 0, 1.486)],
)
def test_a_yearly_campaign_of_one_day(campaign, beta, v, day, r0):
    found = ed.threshold(campaign.with_parameters(beta=beta, v=v, day=day), infected="I")
    mu, S = 1 / 18250, mean_susceptible(1 / 18250, v)
    assert found.r0 == approx(r0, abs=6e-4)
    assert found.r0 == approx(beta * S / (0.2 + mu), rel=1e-4)
    assert found.growth_rate == approx(beta * S - 0.2 - mu, abs=4 * found.growth_rate_se + 1e-8)
    assert found.verdict == ("persistence" if r0 > 1 else "extinction")
    assert found.at_start.r0 == approx(beta / (0.2 + mu))


def test_a_noisy_log_contact_rate_in_any_population():
    def drift(t, x, p):
        infection = np.exp(x.y) * x.S * x.I / p.N
        return [0.01 * (p.N - x.S) - infection, infection - 0.21 * x.I, 0.1 * (np.log(0.19) - x.y)]

    model = ed.Model(
        drift,
        lambda t, x, p: {"W": {"y": 0.25}},
        initial={"S": 999, "I": 1, "y": np.log(0.19)},
        parameters={"N": 1000},
    )
    for N in (1e3, 1e6):
        found = ed.threshold(model.with_parameters(N=N).with_initial(S=N - 1), infected="I", seed=1)
        expected = 0.19 * np.exp(0.25**2 / 0.4) - 0.21
        assert found.growth_rate == approx(expected, abs=4 * found.growth_rate_se)
        assert found.verdict == "persistence"


@pytest.fixture(scope="module")
def both_noises():
    def diffusion(t, x, p):
        events = 1.2 * x.I * (1 - x.I / 1e4) + x.I
        return {"B": {"I": np.sqrt(events)}, "W": {"I": p.sigma * x.I * (1 - x.I / 1e4)}}

    return ed.Model(
        lambda t, x, p: [1.2 * x.I * (1 - x.I / 1e4) - x.I],
        diffusion,
        initial={"I": 50},
        parameters={"sigma": 0.9},
        nonnegative=True,
    )


def test_environmental_noise_counts_beside_demographic_noise(both_noises):
    found = ed.threshold(both_noises, infected="I")
    assert (found.growth_rate, found.verdict) == (approx(0.2 - 0.9**2 / 2), "extinction")
    assert found.minor_outbreak == {"diffusion": 1}


def test_a_minor_outbreak_under_both_noises(both_noises):
    """By quadrature of the scale density, exp(−∫ 2 drift / variance)."""
    y = np.append(0, np.geomspace(1e-6, 1e12, 200_001))
    slope = 2 * 0.2 / (2.2 + 0.4**2 * y)
    density = np.exp(-np.append(0, (np.diff(y) * (slope[1:] + slope[:-1]) / 2).cumsum()))
    expected = np.trapezoid(density[y >= 50], y[y >= 50]) / np.trapezoid(density, y)
    found = ed.threshold(both_noises.with_parameters(sigma=0.4), infected="I")
    assert found.minor_outbreak["diffusion"] == approx(expected, rel=1e-3)


def test_a_counter_plays_no_part():
    def drift(t, x, p):
        infection = 0.21 * x.S * x.I / 1000
        return [-infection, infection - 0.2 * x.I, 0.2 * x.I, infection]

    found = ed.threshold(
        ed.Model(drift, initial={"S": 900, "I": 100, "R": 0, "C": 0}), infected="I"
    )
    assert (found.r0, found.verdict) == (approx(1.05), "persistence")
    assert found.disease_free == approx({"S": 1000, "I": 0, "R": 0, "C": 0})


def switching(latent=False):
    stages = [("E", "I", lambda t, x, p: 0.5 * x.E)] * latent
    return ed.Model.from_transitions(
        [
            ("S", "IE"[latent], lambda t, x, p: (0.4 * x.high + 0.1 * x.low) * x.S * x.I / 1e4),
            ("I", "S", lambda t, x, p: 0.2 * x.I),
            ("high", "low", lambda t, x, p: 0.02 * x.high),
            ("low", "high", lambda t, x, p: 0.02 * x.low),
            *stages,
        ],
        initial={"S": 9999, "I": 1, "high": 1, "low": 0} | ({"E": 0} if latent else {}),
    )


def test_an_environment_that_switches_at_random():
    found = ed.threshold(switching(), infected="I", seed=1)
    mean = np.linalg.eigvals([[0.2 - 0.02, 0.02], [0.02, -0.1 - 0.02]]).max()
    assert (found.growth_rate, found.expected_growth_rate) == approx((0.05, mean))
    assert (found.verdict, found.at_start.r0) == ("persistence", approx(2))
    assert "grows at 0.181" in found._page().verdict
    # The chance of reaching none before 1,000, from the linear equations of the chain.
    n = np.arange(1, 1000)
    births = [beta * n * (1 - n / 1e4) for beta in (0.4, 0.1)]
    chains = [
        scipy.sparse.diags([0.2 * n[1:], -up - 0.2 * n - 0.02, up[:-1]], [-1, 0, 1])
        for up in births
    ]
    swap = 0.02 * scipy.sparse.identity(len(n))
    system = scipy.sparse.bmat([[chains[0], swap], [swap, chains[1]]], "csc")
    expected = scipy.sparse.linalg.spsolve(system, np.tile(-0.2 * (n == 1), 2))[0]
    assert found.minor_outbreak["jumps"] == approx(
        expected, abs=4 * found.minor_outbreak_se["jumps"]
    )
    assert 0 < found.minor_outbreak_se["jumps"] < 0.01


def test_a_switching_environment_with_a_latent_stage():
    """Against a long product of exact propagators, between exponential waits."""
    generator, y, logs = np.random.default_rng(0), np.ones(2), []
    modes = [np.linalg.eig([[-0.5, beta], [0.5, -0.2]]) for beta in (0.4, 0.1)]
    waits = generator.exponential(50, (200, 100))
    for index, wait in enumerate(waits.flat):
        rates, vectors = modes[index % 2]
        y = vectors @ (np.exp(rates * wait) * np.linalg.solve(vectors, y))
        logs.append(np.log(y.sum()))
        y /= y.sum()
    batches = np.reshape(logs, waits.shape).sum(axis=1) / waits.sum(axis=1)
    found = ed.threshold(switching(latent=True), infected=["E", "I"], seed=1)
    error = np.hypot(found.growth_rate_se, batches.std() / np.sqrt(200))
    assert found.growth_rate == approx(np.sum(logs) / waits.sum(), abs=4 * error)
    assert found.verdict == "persistence"


def test_slow_vaccination_gives_now_and_the_long_run():
    def drift(t, x, p):
        infection = 0.5 * x.S * x.I
        return [-infection - 1e-4 * x.S, infection - 0.1 * x.I, 0.1 * x.I + 1e-4 * x.S]

    model = ed.Model(drift, initial={"S": 0.999, "I": 0.001, "R": 0}, t_end=100)
    found = ed.threshold(model, infected="I")
    assert (found.at_start.r0, found.at_start.growth_rate) == approx((5, 0.4))
    assert (found.r0, found.growth_rate, found.verdict) == (0, approx(-0.1), "extinction")
    assert on_the_way(found, headline.rate_changes)["t"] == approx(np.log(5) / 1e-4, rel=5e-3)


def test_a_lasting_lockdown_gives_both_regimes(one_state):
    model = one_state(lambda t, I: np.where(t < 60, 0.3, 0.05) * I * (1 - I) - 0.1 * I)
    found = ed.threshold(model, infected="I")
    assert (found.at_start.growth_rate, found.growth_rate) == approx((0.2, -0.05))
    assert note_of(found, caveats.rates_settle) == approx({"r0": 3, "settled": 0.5})
    assert found._page().verdict == (
        "Extinction in the long run, but a small infection takes off now. At the start the growth "
        "rate is 0.2, and R0 = 3. In the long run the growth rate is -0.05, and the reproduction "
        "number is 0.5. The change comes at about t = 60."
    )


def test_times_in_the_headline_are_counted_from_the_start():
    model = ed.Model(
        lambda t, x, p: [np.where(t < 2060, 0.3, 0.05) * x.I * (1 - x.I) - 0.1 * x.I],
        initial={"I": 0.1},
        t_start=2000,
        t_end=2100,
    )
    found = ed.threshold(model, infected="I")
    assert note_of(found, caveats.time_counted_from_start) == {"t_start": 2000}
    assert found._page().verdict.endswith(
        "t = 60. Such times are counted from the start, which is 2000."
    )


def test_a_reopening_between_two_lockdowns_is_named(one_state):
    model = one_state(lambda t, I: np.where((t > 2) & (t < 5), 3, 0.5) * I * (1 - I) - I)
    found = ed.threshold(model, infected="I")
    assert found.verdict == found.at_start.verdict == "extinction"
    assert "from t = 2 to 5 it grows, by a factor of about 400" in found._page().verdict


def test_a_lockdown_before_a_partial_release_is_named(one_state):
    model = one_state(lambda t, I: np.where(t < 2, 3, np.where(t < 8, 0.5, 2)) * I * (1 - I) - I)
    found = ed.threshold(model, infected="I")
    expected = {"t_start": 2, "t_end": 8, "grows": False, "factor": np.exp(0.5 * 6)}
    assert on_the_way(found, headline.temporary_reversal) == approx(expected)


def test_a_week_inside_a_year(one_state):
    def drift(t, I):
        season = 1 + 0.3 * np.cos(2 * np.pi * t / 365.25)
        return 0.26 * season * np.where(t % 7 < 5, 1, 0.3) * I * (1 - I) - 0.2 * I

    found = ed.threshold(one_state(drift), infected="I")
    assert (found.r0, found.growth_rate) == approx((1.04, 0.008))
    assert found.verdict == "persistence"


def test_a_trend_without_end_has_no_long_run(one_state):
    found = ed.threshold(one_state(lambda t, I: (0.5 + t / 100) * I * (1 - I) - I), infected="I")
    assert (found.verdict, found.at_start.r0) == ("inconclusive", approx(0.5))
    assert notes_of(found, rate.irregular_rates)


def test_imports_that_end_are_left_out(one_state):
    found = ed.threshold(one_state(lambda t, I: 2 * I * (1 - I) - I + 0.1 * (t < 1)), infected="I")
    assert (found.r0, found.verdict) == (approx(2), "persistence")
    assert note_of(found, caveats.passing_imports_left_out) == {"states": ["I"]}


def test_imports_on_one_day_a_year_are_refused(one_state):
    model = one_state(lambda t, I: 2 * I * (1 - I) - I + 0.1 * (t % 365 > 364))
    with pytest.raises(ed.EpidriftError, match="imported"):
        ed.threshold(model, infected="I")


def test_a_slow_background_is_burnt_in():
    """S is a geometric mean-reverting process, and the mean of S² is 1 / (1 − σ² / 2μ)."""
    model = ed.Model(
        lambda t, x, p: [1e-5 * (1 - x.S), x.S**2 * x.I - x.E, x.E - x.I],
        lambda t, x, p: {"W": {"S": np.sqrt(2e-6) * x.S}},
        initial={"S": 1, "E": 0, "I": 0.1},
    )
    found = ed.threshold(model, infected=["E", "I"], seed=1, paths=32)
    # With a latent stage as long as the infectious one, the rate is S − 1 at each moment.
    assert found.growth_rate == approx(0, abs=4 * found.growth_rate_se)
    assert 0.02 < found.growth_rate_se < 0.1
    assert not notes_of(found, tangent.background_too_slow)


@pytest.mark.parametrize("births", [0.01, 0.03])
def test_a_population_that_shrinks_or_grows_for_ever(births):
    """Its susceptible share tends to births / (births + vaccination)."""

    def drift(t, x, p):
        N = x.S + x.I + x.R
        infection, vaccinated = 0.5 * x.S * x.I / N, 0.1 * x.S
        changes = [
            p.b * N - infection - vaccinated,
            infection - 0.11 * x.I,
            0.11 * x.I + vaccinated,
        ]
        return np.array(changes) - 0.02 * np.array([x.S, x.I, x.R])

    model = ed.Model(drift, initial={"S": 999, "I": 1, "R": 0}, parameters={"b": births})
    found, share = ed.threshold(model, infected="I"), births / (births + 0.1)
    assert (found.r0, found.growth_rate) == approx((0.5 * share / 0.13, 0.5 * share - 0.13))
    assert (found.verdict, found.disease_free["S"]) == ("extinction", approx(1000 * share))


def test_seasonal_births_that_balance_deaths():
    """N = exp(sin t) N(0), whose mean is the Bessel function I₀(1)."""
    model = ed.Model(
        lambda t, x, p: [(1 + np.cos(t)) * (x.S + x.I) - x.S - 4 * x.S * x.I, (4 * x.S - 3) * x.I],
        initial={"S": 0.9, "I": 0.1},
    )
    found = ed.threshold(model, infected="I")
    assert (found.r0, found.verdict) == (approx(4 * np.i0(1) / 3), "persistence")


def test_fast_mosquitoes_do_not_upset_the_check():
    def drift(t, x, p):
        bitten = 0.25 * x.I * x.Sv / 1e5
        return {
            "I": 0.2 * x.Iv * (1 - x.I / 1e5) - x.I / 6,
            "A": 4 * (x.Sv + x.Iv) * (1 - x.A / 3e5) - 0.14 * x.A,
            "Sv": 0.08 * x.A - bitten - 0.1 * x.Sv,
            "Iv": bitten - 0.1 * x.Iv,
        }

    model = ed.Model(drift, initial={"I": 10, "A": 1e4, "Sv": 2e4, "Iv": 0}, t_end=365)
    found, mosquitoes = ed.threshold(model, infected=["I", "Iv"]), 0.8 * 3e5 * (1 - 0.14 / 3.2)
    assert found.r0 == approx(np.sqrt(0.2 * 0.25 * mosquitoes / 1e5 * 6 / 0.1))
    assert found.verdict == "persistence"


def test_a_mild_outbreak_is_not_a_minor_one():
    """It peaks near 110 cases. Waning is too slow to move the chance from 1 / R."""
    model = ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: 0.5 * x.S * x.I / 1e4),
            ("I", "R", lambda t, x, p: 0.2 * x.I),
            ("R", "S", lambda t, x, p: 1e-4 * x.R),
        ],
        initial={"S": 4999, "I": 1, "R": 5000},
    )
    found = ed.threshold(model, infected="I", seed=1)
    assert found.minor_outbreak["jumps"] == approx(0.8, abs=4 * found.minor_outbreak_se["jumps"])


@pytest.mark.parametrize("cases", [1, 20])
def test_a_minor_outbreak_when_cases_fill_the_isolation_beds(cases):
    """Against the ruin probability of the birth-and-death chain."""
    model = ed.Model.from_transitions(
        [
            ("S", "I", lambda t, x, p: 0.5 * x.S * x.I / 1e5),
            ("I", "R", lambda t, x, p: 0.2 * x.I + 0.4 * np.minimum(x.I, 5)),
        ],
        initial={"S": 1e5 - cases, "I": cases, "R": 0},
    )
    odds = np.cumprod([1] + [(0.2 * n + 0.4 * min(n, 5)) / (0.5 * n) for n in range(1, 500)])
    found = ed.threshold(model, infected="I", seed=1)
    expected = approx(odds[cases:].sum() / odds.sum(), abs=4 * found.minor_outbreak_se["jumps"])
    assert found.minor_outbreak == {"jumps": expected}


def test_the_headline_tells_of_no_fall_that_noise_undoes():
    """Without its noise, β would settle below γ. Its lognormal mean is above."""
    model = ed.Model(
        lambda t, x, p: [(np.exp(x.b) - 0.3) * x.I, 0.5 * (np.log(0.27) - x.b)],
        lambda t, x, p: {"W": {"b": 0.7}},
        initial={"I": 0.01, "b": np.log(0.5)},
        t_end=200,
    )
    found = ed.threshold(model, infected="I", seed=1)
    expected = 0.27 * np.exp(0.7**2 / 2) - 0.3
    assert found.growth_rate == approx(expected, abs=4 * found.growth_rate_se)
    assert on_the_way(found, headline.rate_changes)["noise_aside"]


@pytest.mark.parametrize(("sigma", "verdict"), [(0.4, "persistence"), (0.7, "extinction")])
def test_noisy_logistic_hosts(sigma, verdict):
    """Their stationary mean is K (1 − σ² / 2r)."""
    model = ed.Model(
        lambda t, x, p: [x.S * (1 - x.S / 100 - 0.01 * x.I), (0.01 * x.S - 0.8) * x.I],
        lambda t, x, p: {"hosts": {"S": p.sigma * x.S}},
        initial={"S": 90, "I": 1},
        parameters={"sigma": sigma},
    )
    found = ed.threshold(model, infected="I", seed=1)
    assert found.growth_rate == approx(0.2 - sigma**2 / 2, abs=4 * found.growth_rate_se)
    assert found.verdict == verdict
