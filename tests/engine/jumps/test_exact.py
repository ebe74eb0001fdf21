import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_within
from scipy import integrate, linalg, sparse, stats

import epidrift as ed

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
PATHS = 20_000
KNOTS, HEIGHTS = np.array([0, 1, 1.001, 1.002, 4, 10]), np.array([1, 0, 3000, 0, 2, 0.5])


def exact(model, **options):
    return ed.simulate(model, solver="jumps:exact", **{"paths": PATHS, "seed": 1} | options)


def declared(*transitions, t_end=10, **options):
    options.setdefault("initial", {"X": 0})
    return ed.Model.from_transitions(list(transitions), t_end=t_end, **options)


def assert_law(counts, law):
    levels = np.unique(law.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]))
    chance = law.cdf(levels)
    found = (counts[:, None] <= levels).mean(axis=0)
    assert_within(found, chance, np.sqrt(chance * (1 - chance) / len(counts)) + 1e-12)


IN_TIME = {
    "season": lambda t: 2 * (1 + np.sin(2 * np.pi * t / 3)),
    "step": lambda t: np.where(t < 2.5, 4.0, 0.25),
    "late": lambda t: np.where(t > 9.5, 20.0, 0.0),
    "spike in a table": lambda t: np.interp(t, KNOTS, HEIGHTS),
    "rows": lambda t: np.array([1.0, 0, 5, 2])[np.searchsorted([2, 3, 7], t)],
    "weekly": lambda t: np.where(t % 2 < 0.5, 6.0, 0.1),
    "narrow bell": lambda t: 500 * np.exp(-(((t - 5.0137) / 0.004) ** 2)),
    "logistic": lambda t: 3 / (1 + np.exp(4 * (t - 6))) + np.tanh(t) * np.sqrt(t),
    "powers": lambda t: (t - 4) ** 2 / (1 + t) ** 1.5 + np.abs(np.cos(t)) + np.log1p(t),
}


@pytest.mark.parametrize("name", IN_TIME)
def test_arrivals_at_a_rate_in_time_are_poisson_about_its_integral(name):
    rate, t = IN_TIME[name], np.linspace(0, 10, 2_000_001)
    run = exact(declared((None, "X", lambda t, x, p: rate(t))), save_at=[10], dt=10)
    assert_law(run["X"][:, -1], stats.poisson(integrate.trapezoid(rate(t), t)))


def test_deaths_in_season_from_a_late_start_are_binomial():
    dying = ("X", None, lambda t, x, p: x.X * (1 + np.cos(2 * np.pi * t)) / 4)
    run = exact(declared(dying, initial={"X": 500}, t_start=1891, t_end=1893.25))
    assert_law(run["X"][:, -1], stats.binom(500, np.exp(-(2.25 + 1 / (2 * np.pi)) / 4)))


@settings(max_examples=25)
@given(st.lists(st.integers(0, 7), min_size=1, max_size=4), st.integers(1, 3000))
def test_the_bounds_on_any_formula_leave_the_law_exact(picks, people):
    moves = [
        lambda a, b: a * b,
        lambda a, b: a / (0.1 + b),
        lambda a, b: np.abs(a - 2 * b),
        lambda a, b: np.minimum(a, 1 - b),
        lambda a, b: np.where(b > 0.5, a, 2.0),
        lambda a, b: 1 + np.sin(9 * b) * np.cos(a),
        lambda a, b: np.exp(-a) + b**0.3,
        lambda a, b: (3 * b) % 1 + (a - b) ** 2,
    ]

    def rate(share):
        value = share
        for pick in picks:
            value = moves[pick](value, share)
        return np.maximum(value, 0)

    model = declared(
        ("N", None, lambda t, x, p: x.N),
        (None, "X", lambda t, x, p: 200 * rate(x.N / p.N)),
        initial={"N": people, "X": 0},
        parameters={"N": people},
        t_end=1,
    )
    # N is binomial at each time, which gives the mean rate there.
    t, n = np.linspace(0, 1, 101), np.arange(people + 1)
    mean = integrate.simpson(
        stats.binom.pmf(n, people, np.exp(-t)[:, None]) @ rate(n / people), x=t
    )
    counts = exact(model, paths=200, save_at=[1])["X"][:, -1]
    error = np.sqrt(max(counts.var(), 200 * mean) / 200)
    assert_within(counts.mean(), 200 * mean, error + 0.25)  # Simpson's rule is rough at a switch.


def test_patches_under_a_sparse_matrix_agree_with_the_direct_method():
    contacts = sparse.csr_array(np.eye(6) + 0.2 * np.roll(np.eye(6), 1, axis=1))
    model = declared(
        ("S", "I", lambda t, x, p: 1.5 * x.S * (p.C @ x.I) / 60),
        ("I", None, lambda t, x, p: x.I),
        initial={"S": np.full(6, 60), "I": [3, 0, 0, 0, 0, 0]},
        parameters={"C": contacts},
    )
    ours = exact(model, paths=5000, save_at=[10])
    direct = ed.simulate_jumps(model, paths=5000, seed=2, save_at=[10])
    for state in "S[0]", "S[5]", "S[2]", "I[4]":
        assert stats.ks_2samp(ours[state][:, 0], direct[state][:, 0]).pvalue > 1e-4


def test_paths_do_not_depend_on_when_they_are_seen_or_on_the_workers():
    model = declared(
        (None, "X", lambda t, x, p: 50 * (1 + np.sin(t))), ("X", None, lambda t, x, p: x.X)
    )
    first = exact(model, paths=40, save_at=[5, 10], dt=5, workers=1)
    second = exact(model, paths=700, dt=0.002, save_at=0.01, workers=3)
    assert np.array_equal(first.values, second.values[:40, [500, 1000]])


def test_a_condition_fires_at_the_very_jump_that_meets_it():
    model = declared(
        (None, "X", lambda t, x, p: 100),
        initial={"X": 0, "when": 0.0, "seen": 0},
        events=[ed.Event(lambda t, x, p: {"when": t, "seen": x.X}, when=lambda t, x, p: x.X >= 50)],
        t_end=2,
    )
    run = exact(model, dt=2)
    assert (run["seen"][:, -1] == 50).all()
    assert stats.kstest(run["when"][:, -1], stats.gamma(50, scale=0.01).cdf).pvalue > 1e-4


def test_a_condition_on_time_and_a_random_event():
    model = declared(
        (None, "X", lambda t, x, p: 10 * x.open),
        initial={"X": 0, "open": 1, "storms": 0},
        events=[
            ed.Event(lambda t, x, p: {"open": 0}, when=lambda t, x, p: t > 3.21),
            ed.Event(lambda t, x, p: {"storms": x.storms + 1}, rate=lambda t, x, p: t / 10),
        ],
    )
    run = exact(model, dt=10)
    assert_law(run["X"][:, -1], stats.poisson(32.1))
    assert_law(run["storms"][:, -1], stats.poisson(5))


@pytest.mark.parametrize("verb", [ed.simulate, ed.summarize])
def test_a_peak_that_comes_and_goes_between_saved_times_is_seen(verb):
    """The chance that a queue stays under each level is from its master equation."""
    busy = declared((None, "X", lambda t, x, p: 50), ("X", None, lambda t, x, p: 10 * x.X))
    n = np.arange(40)
    rates = np.diag(np.full(39, 50.0), 1) + np.diag(10.0 * n[1:], -1) - np.diag(50 + 10.0 * n)
    mean = sum(1 - linalg.expm(10 * rates[:level, :level])[0].sum() for level in n[1:])
    peak = verb(busy, solver="jumps:exact", save_at=0.5, paths=2000, seed=1).peak_size("X")
    assert_within(peak.mean, mean, peak.mean_se)


def test_too_many_jumps_are_refused_at_once():
    with pytest.raises(ed.EpidriftError, match=r"the limit is.*jumps:multinomial"):
        exact(ed.catalog["sir-demographic"].with_initial(S=1e10, I=1e9))


def test_an_event_that_ends_the_growth_is_allowed_for_in_that_limit():
    stop = ed.Event(lambda t, x, p: {"on": 0}, when=lambda t, x, p: x.X >= 100)
    growing = (None, "X", lambda t, x, p: x.on * x.X)
    model = declared(growing, initial={"X": 1, "on": 1}, events=[stop], t_end=100)
    assert (exact(model, paths=100)["X"][:, -1] == 100).all()
