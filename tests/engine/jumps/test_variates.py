"""One multinomial step is one draw, so its law can be set against SciPy's."""

import functools

import numpy as np
import pytest
from scipy import stats

import epidrift as ed

DRAWS = 1_000_000
LEVELS = np.array([1e-5, 1e-4, 1e-3, 0.01, *np.arange(0.05, 0.51, 0.05)])


@functools.cache
def model(kind):
    transition = {
        "binomial": ("X", "Y", lambda t, x, p: p.a * x.X),
        "poisson": (None, "Y", lambda t, x, p: p.a),
        "gamma": ed.Transition({"Y": 1}, lambda t, x, p: 1e12, noise="a"),
    }[kind]
    return ed.Model.from_transitions([transition], initial={"X": 0, "Y": 0}, parameters={"a": 1})


def drawn(kind, a, trials=0):
    given = model(kind).with_parameters(a=a).with_initial(X=trials)
    options = {"t_end": 1, "dt": 1, "save_at": [1], "error": None, "paths": DRAWS, "seed": 1}
    return np.sort(ed.simulate(given, solver="jumps:multinomial", **options)["Y"][:, 0])


def agrees(sample, law, least=-1):
    """The count beyond each quantile, out to 1 in 100,000 on both sides, is binomial."""
    edges = np.unique([*law.ppf(LEVELS), *law.isf(LEVELS)])
    edges = edges[edges > least]
    below, chance = sample.searchsorted(edges, "right"), law.cdf(edges)
    tails = stats.binom.cdf(below, DRAWS, chance), stats.binom.sf(below - 1, DRAWS, chance)
    return np.min(tails) > 1e-6  # About 2,000 such tails are tested in all.


@pytest.mark.parametrize("trials", [1, 2, 7, 33, 100, 10_000, 10**9])
def test_binomial(trials):
    means = (0.01, 3, 15.9, 16.1, 200)  # The method changes at 16.
    for chance in [0.3, 0.5, 0.9, 1 - 2 / (trials + 3), *(m / trials for m in means if m < trials)]:
        sample = drawn("binomial", -np.log1p(-chance), trials)
        assert agrees(sample, stats.binom(trials, chance)), chance
        assert sample[0] >= 0 and sample[-1] <= trials and not (sample % 1).any()


@pytest.mark.parametrize("mean", [1e-4, 1, 15.9, 16.1, 1000, 1e6, 1e9])
def test_poisson(mean):
    # From a mean of a million SciPy's own far tails are rough, and the binomial's are not.
    law = stats.poisson(mean) if mean < 1e6 else stats.binom(2**52, mean / 2**52)
    assert agrees(drawn("poisson", mean), law)


@pytest.mark.parametrize("shape", [0.003, 0.3, 0.999, 1, 2.5, 100, 1e6])
def test_gamma(shape):
    """Among 10¹² arrivals, the Poisson count adds next to nothing to the gamma in its mean."""
    sample = drawn("gamma", shape**-0.5) / 1e12
    assert agrees(sample, stats.gamma(shape, scale=1 / shape), least=1e-6)


def test_a_near_miss_is_noticed():
    assert not agrees(drawn("poisson", 1000), stats.norm(1000, 1000**0.5))
    assert not agrees(drawn("binomial", -np.log1p(-0.02), 1000), stats.poisson(20))
