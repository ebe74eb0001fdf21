"""The master equation, against closed forms and exact recursions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from kolmogorov_models import birth_and_death, immigration, sir, sis
from noted import note_of, warns_of
from pytest import approx
from scipy import integrate, stats

import epidrift as ed
from epidrift.experiments.distributions import master, questions, verbs
from epidrift.experiments.distributions.results import passage


@pytest.mark.parametrize(
    ("size", "cases", "mean", "digits"),
    [(100, 33, 2379.21, 3e-6), (200, 67, 2_094_842, 3e-7), (1000, 333, 1.021e31, 5e-4)],
)
def test_the_known_times_to_extinction(size, cases, mean, digits):
    found = ed.first_passage(sis(size, cases), "I", below=0)
    assert (found.method, found.probability) == ("master", approx(1))
    assert found.mean == approx(mean, rel=digits)


def test_a_huge_mean_keeps_its_digits_and_its_law_is_exponential():
    size, time, mean = 600, Fraction(0), Fraction(0)
    for n in range(size, 0, -1):  # the mean time from n down to n − 1, in exact arithmetic
        time = (1 + Fraction(2 * n * (size - n), size) * time) / n
        mean += time if n <= 300 else 0
    found = ed.first_passage(sis(size, 300, beta=2), "I", below=0)
    assert found.mean == approx(float(mean), rel=1e-10)
    assert found.sd == approx(found.mean, rel=1e-9)
    assert found.cdf(found.mean) == approx(1 - 1 / math.e, abs=1e-6)


def test_a_mean_beyond_floats_is_infinite_and_said_to_be():
    with warns_of(passage.too_long_for_floats):
        found = ed.first_passage(sis(5000, 2500, beta=2), "I", below=0)
    assert (found.probability, found.mean) == (approx(1), math.inf)


def test_the_quasi_stationary_mean_and_a_fall_to_a_level():
    assert ed.stationary(sis(), surviving="I").mean["I"] == approx(30.897, abs=5e-4)
    assert ed.stationary(sis()).probability("I", below=0) == approx(1)
    assert ed.first_passage(sis(100, 50, beta=2), "I", below=30).mean == approx(42.761, abs=5e-4)


@pytest.mark.parametrize("t", [0.5, 3, 1e4])
def test_a_poisson_law_down_to_its_smallest_probabilities(t):
    found, law = ed.distribution(immigration(), t), stats.poisson(5 * -math.expm1(-t))
    far = int(law.isf(1e-12))
    assert found.probability("X", above=far + 1) == approx(law.sf(far), rel=1e-3)
    assert found.density("X")[3] == approx(law.pmf(3), rel=1e-8)
    assert found.probability("X", above=1, below=4) == approx(law.cdf(4) - law.cdf(0), rel=1e-8)
    assert found.quantile("X", 0.9) == law.ppf(0.9)
    assert note_of(found, master.projected)["lost"] <= 1e-16


@pytest.mark.parametrize(
    "arrivals",
    [
        lambda t: 5 + 4 * np.sin(3 * t),
        lambda t: np.where(t < 3.3, 8, 1),
        lambda t: 40 * np.exp(-(((t - 3.7) / 0.05) ** 2)),
    ],
    ids=["season", "lockdown", "pulse"],
)
def test_rates_that_depend_on_time(arrivals):
    mean = integrate.quad(lambda s: arrivals(s) * math.exp(s - 4), 2, 4, points=[3.3, 3.7])[0]
    found = ed.distribution(immigration(arrivals, t_start=2), 4)
    assert found.error < 1e-4
    assert found.probability("X", below=0) == approx(math.exp(-mean), abs=found.error + 1e-12)
    assert found.mean["X"] == approx(mean, rel=found.error + 1e-12)


def test_the_long_run_and_a_passage_after_a_lockdown():
    model = immigration(lambda t: np.where(t < 2, 0.25, 3), t_start=1)
    assert ed.stationary(model).density("X")[2] == approx(stats.poisson(3).pmf(2))
    found, waiting = ed.first_passage(model, "X", above=1), math.exp(-0.25)
    assert found.mean == approx(1 + 4 * (1 - waiting) + waiting / 3, rel=1e-8)
    assert found.cdf([0, 2, 3]) == approx([0, 1 - waiting, 1 - waiting * math.exp(-3)])


def test_a_passage_under_a_season():
    found = ed.first_passage(immigration(lambda t: 2 + np.sin(t), t_end=4), "X", above=1)
    mean = integrate.quad(lambda t: math.exp(math.cos(t) - 1 - 2 * t), 0, 40)[0]
    assert (found.method, found.mean) == ("master", approx(mean, rel=found.error))
    assert found.error < 1e-3


def test_the_final_size_is_balls():
    """Ball (1986): Σ_k C(n − k, j − k) P_k (1 + β (n − j) / N)^(k + 1) = C(n, j)."""
    n, exact = 29, []
    for j in range(n + 1):
        growth = 1 + Fraction(2 * (n - j), n + 1)
        known = sum(math.comb(n - k, j - k) * P * growth ** (k + 1) for k, P in enumerate(exact))
        exact.append((math.comb(n, j) - known) / growth ** (j + 1))
    found = ed.stationary(sir(n + 1))
    assert found.density("cases").tolist() == approx(list(map(float, exact)), rel=1e-9)
    assert found.mean["R"] == approx(found.mean["cases"] + 1)


def test_a_counter_is_solved_for_when_asked_and_refused_if_it_never_stops():
    arrival = ed.Transition({"X": 1, "all": 1}, lambda t, x, p: 2)
    model = ed.Model.from_transitions(
        [arrival, ("X", None, lambda t, x, p: x.X)], initial={"X": 0, "all": 0}
    )
    found = ed.distribution(model, 3)
    assert list(found.mean) == ["X"]
    assert found.sd["all"] == approx(math.sqrt(6))
    with pytest.raises(ed.EpidriftError, match="all goes on changing for ever"):
        ed.stationary(model).mean["all"]


def test_a_branching_process_dies_out_with_its_known_chance(monkeypatch):
    monkeypatch.setattr(master.solve, "__defaults__", (5000,))
    with warns_of(master.escapes):
        found = ed.first_passage(birth_and_death(2, start=2), "X", below=0)
    assert found.probability == approx(1 / 4)
    assert found.cdf(1) == approx(((math.e - 1) / (2 * math.e - 1)) ** 2)


def test_a_level_that_cannot_be_reached_and_one_that_already_is():
    found = ed.first_passage(sis(20, 5), "I", above=21)
    assert (found.probability, found.mean, found.cdf(9)) == (0, math.inf, 0)
    with warns_of(verbs.reached_at_the_start):
        assert ed.first_passage(sis(20, 5, t_start=2, t_end=9), "I", above=5).mean == 2


def test_survival_of_a_state_that_can_come_back_is_warned_of():
    with warns_of(questions.may_come_back):
        ed.stationary(immigration(start=3), surviving="X")
    with pytest.raises(ed.EpidriftError, match="no path survives"):
        ed.stationary(immigration(), surviving="X")


def test_jumps_from_an_empty_compartment_are_left_out_with_a_warning():
    model = ed.Model.from_transitions([("X", None, lambda t, x, p: 1)], initial={"X": 2})
    with warns_of(master.jumps_left_out):
        assert ed.distribution(model, 1).probability("X", below=0) == approx(1 - 2 / math.e)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (sir(10**6, 1000), "too many states"),
        (ed.catalog["measles-pulse"], "events"),
        (ed.catalog["ou"], "not declared by its transitions"),
        (immigration(lambda t: 1 - t), "negative"),
    ],
)
def test_what_does_not_fit_is_refused_with_the_method_to_use(model, reason):
    with pytest.raises(ed.EpidriftError, match=f"{reason}.*method='simulation'"):
        ed.distribution(model, 2.5, method="master")
