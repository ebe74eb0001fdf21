"""The laws of the binomials and gammas, against SciPy's, far into their tails."""

import functools

import numpy as np
import pytest
from scipy import stats

import epidrift as ed
from epidrift.engine.jumps.variates import RESERVOIR, binomial_variates, gamma_variates

DRAWS = 1_000_000
LEVELS = np.array([1e-5, 1e-4, 1e-3, 0.01, *np.arange(0.05, 0.51, 0.05)])
COUNTER = (1, 0, 0, 0)


def binomials(trials, chance):
    laws = (np.broadcast_to(float(each), DRAWS) for each in (trials, chance, 1 - chance))
    return binomial_variates(*laws, COUNTER)


def agrees(sample, law, least=-1):
    """The count beyond each quantile, out to 1 in 100,000 on both sides, is binomial."""
    edges = np.unique([*law.ppf(LEVELS), *law.isf(LEVELS)])
    edges = edges[edges > least]
    below, chance = np.sort(sample).searchsorted(edges, "right"), law.cdf(edges)
    tails = (
        stats.binom.cdf(below, len(sample), chance),
        stats.binom.sf(below - 1, len(sample), chance),
    )
    return np.min(tails) > 1e-6  # About 2,000 such tails are tested in all.


@pytest.mark.parametrize("trials", [1, 2, 7, 33, 100, 10_000, 10**9])
def test_binomial(trials):
    means = (0.01, 3, 15.9, 16.1, 200)  # The method changes at 16.
    for chance in [0.3, 0.5, 0.9, 1 - 2 / (trials + 3), *(m / trials for m in means if m < trials)]:
        sample = binomials(trials, chance)
        assert agrees(sample, stats.binom(trials, chance)), chance
        assert sample.min() >= 0 and sample.max() <= trials and (sample == sample.round()).all()


@pytest.mark.parametrize("mean", [1e-4, 1, 15.9, 16.1, 1000, 1e6, 1e9])
def test_poisson(mean):
    # From a mean of a million SciPy's own far tails are rough, and the binomial's are not.
    law = stats.poisson(mean) if mean < 1e6 else stats.binom(2**52, mean / 2**52)
    assert agrees(binomials(RESERVOIR, mean / RESERVOIR), law)


@pytest.mark.parametrize("shape", [0.003, 0.3, 0.999, 1, 2.5, 100, 1e6])
def test_gamma(shape):
    sample = gamma_variates(np.full(DRAWS, float(shape)), COUNTER)
    assert agrees(sample, stats.gamma(shape, scale=1 / shape), least=1e-6)


def test_a_near_miss_is_noticed():
    assert not agrees(binomials(RESERVOIR, 1000 / RESERVOIR), stats.norm(1000, 1000**0.5))
    assert not agrees(binomials(1000, 0.02), stats.poisson(20))


@functools.cache
def model(kind):
    transition = {
        "binomial": ("X", "Y", lambda t, x, p: p.a * x.X),
        "poisson": (None, "Y", lambda t, x, p: p.a),
        "gamma": ed.Transition({"Y": 1}, lambda t, x, p: 1e12, noise="a"),
    }[kind]
    initial = {"X": 10**9, "Y": 0}
    return ed.Model.from_transitions([transition], initial=initial, parameters={"a": 1})


@pytest.mark.parametrize(
    ("kind", "a", "law"),
    [
        # A hazard that is summed as a series, and one that leaves next to no one behind.
        ("binomial", 9e-4, stats.binom(10**9, -np.expm1(-9e-4))),
        ("binomial", 20, stats.binom(10**9, -np.expm1(-20))),
        ("poisson", 3, stats.poisson(3)),
        # Among 10¹² arrivals, the Poisson count adds next to nothing to the gamma in its mean.
        ("gamma", 2.5**-0.5, stats.gamma(2.5, scale=1e12 / 2.5)),
    ],
)
def test_one_multinomial_step_is_one_draw(kind, a, law):
    options = {"t_end": 1, "dt": 1, "save_at": [1], "error": None, "paths": 200_000, "seed": 1}
    run = ed.simulate(model(kind).with_parameters(a=a), solver="jumps:multinomial", **options)
    assert agrees(run["Y"][:, 0], law)
