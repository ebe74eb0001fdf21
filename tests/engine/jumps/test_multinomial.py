import numpy as np
import pytest
from noted import warns_of
from problems import assert_within
from scipy import linalg, stats

import epidrift as ed
from epidrift.experiments.accuracy.step_notes import step_too_long, too_stiff_to_check
from epidrift.experiments.diagnostics import overflowed

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
PATHS = 40_000


def stepped(model, **options):
    return ed.simulate(model, solver="jumps:multinomial", **{"paths": PATHS, "seed": 1} | options)


def sir(size, cases, t_end=300, noise=None):
    return ed.Model.from_transitions(
        [
            ed.Transition({"S": -1, "I": 1}, lambda t, x, p: 0.3 * x.S * x.I / p.N, noise=noise),
            ("I", "R", lambda t, x, p: 0.1 * x.I),
        ],
        initial={"S": size - cases, "I": cases, "R": 0},
        parameters={"N": size, "sigma": 0.2},
        t_end=t_end,
    )


def exchange(there, back, t_end=1):
    return ed.Model.from_transitions(
        [("A", "B", lambda t, x, p: p.there * x.A), ("B", "A", lambda t, x, p: p.back * x.B)],
        initial={"A": 10**6, "B": 0},
        parameters={"there": there, "back": back},
        t_end=t_end,
    )


def test_one_step_with_competing_exits_is_multinomial():
    rates = {"A": 0.2, "B": 1.1, "C": 0.0, "D": 0.5}
    exits = [("X", to, lambda t, x, p, r=rate: r * x.X) for to, rate in rates.items()]
    onward = ("A", "B", lambda t, x, p: 100 * x.A)  # No one moves twice in a step.
    start = dict.fromkeys(rates, 0) | {"X": 60}
    model = ed.Model.from_transitions([*exits[:2], onward, *exits[2:]], initial=start)
    counts = stepped(model, t_end=1, dt=1, error=None).values[:, -1]
    law = stats.multinomial(
        60, [*(-np.expm1(-1.8) * r / 1.8 for r in rates.values()), np.exp(-1.8)]
    )
    variances = law.cov().diagonal()
    assert (counts.sum(axis=1) == 60).all()
    assert_within(counts.mean(axis=0), law.mean(), np.sqrt(variances / PATHS))
    errors = np.sqrt((np.outer(variances, variances) + law.cov() ** 2) / PATHS)
    assert_within(np.cov(counts.T), law.cov(), errors)


def test_the_weak_order_is_one():
    biases = [
        stepped(exchange(2, 1), dt=dt, error=None, paths=1000, save_at=[0.5], t_end=0.5)["B"].mean()
        - 1e6 * linalg.expm(0.5 * np.array([[-2, 2], [1, -1]]))[0, 1]
        for dt in (1 / 32, 1 / 64, 1 / 128)
    ]
    assert np.log2(np.divide(biases[:-1], biases[1:])) == pytest.approx([1, 1], abs=0.1)


def test_the_limit_is_the_jump_process():
    model = sir(60, 2, t_end=30)
    ours = stepped(model, dt=0.02, error=None, save_at=[30], paths=20_000)
    direct = ed.simulate_jumps(model, paths=20_000, seed=2, save_at=[30])
    for state in "SIR":
        assert stats.ks_2samp(ours[state][:, 0], direct[state][:, 0]).pvalue > 1e-4


def test_one_case_in_a_million():
    run = stepped(sir(10**6, 1), paths=4000, save_at=10)
    final = run["R"][:, -1]
    assert (run.values.sum(axis=2) == 10**6).all()
    assert_within((final < 1000).mean(), 1 / 3, (2 / 9 / 4000) ** 0.5)
    assert np.median(final[final > 1000]) == pytest.approx(940_480, rel=0.01)  # z = 1 − exp(−3z)
    assert run.diagnostics["step_error"] < 0.01


def test_a_step_that_is_too_long_is_warned_of_with_one_that_does():
    with warns_of(step_too_long, dt=1) as found:
        stepped(sir(10**6, 1000), dt=1, paths=10)
    assert found["better_dt"] < 1


def test_a_fast_exchange_is_not_mistaken_for_settled():
    """Everyone swaps at every long step, and at every step a quarter as long too."""
    run = stepped(exchange(200, 100, t_end=20), paths=10)
    assert run["B"][:, -1].mean() == pytest.approx(2e6 / 3, rel=0.01)
    with warns_of(too_stiff_to_check):
        stepped(exchange(2e6, 1e6, t_end=100), paths=10)


def test_gamma_noise_gives_the_moments_of_its_laplace_transform():
    model = ed.Model.from_transitions(
        [ed.Transition({"X": -1}, lambda t, x, p: 0.5 * x.X, noise="sigma")],
        initial={"X": 1000},
        parameters={"sigma": 0.6},
        t_end=2,
    )
    assert model.sources == ("X→death", "X→death noise")
    once, twice = ((1 + k * 0.5 * 0.36) ** (-2 / 0.36) for k in (1, 2))
    end = stepped(model, dt=0.1, save_at=[2], error=None).summary().iloc[0]
    assert_within(end["mean"], 1000 * once, end["mean_se"])
    assert_within(end["sd"], np.sqrt(1000 * once + 999_000 * twice - 1e6 * once**2), end["sd_se"])

    # The diffusion is dX = −μX dt + √(μX) dW + σμX dW′.
    end = ed.simulate(model, dt=0.002, save_at=[2], paths=PATHS, seed=1).summary().iloc[0]
    growth = -1 + 0.09
    square = 1e6 * np.exp(2 * growth) + 500 * (np.exp(-1) - np.exp(2 * growth)) / (-0.5 - growth)
    assert_within(end["mean"], 1000 * np.exp(-1), end["mean_se"] + 0.05)
    assert_within(end["sd"], np.sqrt(square - 1e6 * np.exp(-2)), end["sd_se"] + 0.05)


def test_noise_of_no_intensity_is_none():
    noisy = sir(500, 5, 50, "sigma").with_parameters(sigma=0)
    first, second = (stepped(m, dt=0.5, error=None, paths=300) for m in (noisy, sir(500, 5, 50)))
    assert np.array_equal(first.values, second.values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ed.simulate(sir(9, 1, noise=0.1), solver="jumps:exact"), "needs steps"),
        (lambda: ed.simulate_jumps(sir(9, 1, noise=0.1)), "needs steps"),
        (lambda: sir(9, 1, noise="sigm"), "Did you mean 'sigma'"),
        (lambda: sir(9, 1, noise=[1, 2]), "noise of S→I"),
    ],
)
def test_what_noise_rules_out(call, message):
    with pytest.raises(ed.EpidriftError, match=message):
        call()


def test_noise_on_a_rate_is_a_random_environment():
    """ln I grows at β − γ − (σβ)² / 2."""
    found = ed.threshold(sir(10**6, 1, noise=1.0), infected="I", seed=1).table.iloc[0]
    assert found["growth_rate"] == pytest.approx(0.2 - 0.3**2 / 2, abs=1e-4)


@pytest.mark.parametrize("changes", [{"A": -1, "B": -1}, {"A": -2, "B": 1}])
def test_taking_several_at_once_is_refused(changes):
    transition = ed.Transition(changes, lambda t, x, p: x.A)
    model = ed.Model.from_transitions([transition], initial={"A": 4, "B": 4})
    with pytest.raises(ed.EpidriftError, match=r"takes several.*jumps:exact"):
        stepped(model)


def test_a_count_beyond_exact_floats_is_lost_and_counted():
    model = ed.Model.from_transitions([(None, "X", lambda t, x, p: x.X)], initial={"X": 9})
    with warns_of(overflowed, lost=5, paths=5):
        run = stepped(model, t_end=60, dt=0.1, paths=5, error=None)
    assert np.isnan(run["X"][:, -1]).all() and np.nanmax(run["X"]) < 2**53


def test_the_bits_are_the_same_on_any_workers_and_when_resumed():
    model, options = sir(10**5, 20, 60, 0.3), {"dt": 0.25, "error": None, "save_at": 5}
    whole = stepped(model, paths=1500, workers=3, **options)
    parts = stepped(model, paths=70, workers=1, t_end=25, **options).resume(t_end=60)
    assert np.array_equal(parts.values, whole.values[:70])
