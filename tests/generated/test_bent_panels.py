"""Generated panels whose likelihood is far from a quadratic, against profiles by SciPy.

Only β − γ is well known, which is a curve in the logarithms that the search sees.
"""

import numpy as np
import pandas as pd
import pytest
from noted import warns_of
from scipy import optimize, stats

import epidrift as ed
from epidrift.experiments.fitting.maximum_likelihood.estimation import interval_reaches_bound

MODEL = ed.Model(
    lambda t, x, p: {"I": (p.beta - p.gamma) * x.I, "R": p.gamma * x.I},
    initial={"I": 50, "R": 0},
    parameters={"beta": 0.5, "gamma": 0.1},
)
OBSERVE = {name: ed.observe.Poisson(name) for name in "IR"}
BOUNDS = {"beta": (0.01, 2), "gamma": (0.001, 1)}
SIMPLEX = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-7}}


@pytest.mark.parametrize("seed", [1, 2])
def test_every_interval_ends_where_the_profile_has_fallen_by_its_due(seed):
    generator = np.random.default_rng(seed)
    count, t = generator.integers(2, 5), np.arange(1, generator.integers(5, 9))
    prevalence = generator.poisson(50 * np.exp(generator.uniform(0.05, 0.35, (count, 1)) * t))
    removed = generator.integers(2, 8, (count, 1))  # on the first day only
    columns = {
        "I": prevalence.ravel(),
        "R": np.where(t == 1, removed, np.nan).ravel(),
        "k": np.arange(count).repeat(len(t)),
    }
    data = pd.DataFrame(columns, [*t] * count)
    fit = ed.fit(MODEL, data, OBSERVE, estimate=BOUNDS, by="k", specific=["beta"], seed=seed)

    def loss(values):
        gamma, r = values[0], values[1:, None] - values[0]
        return (
            -stats.poisson.logpmf(prevalence, 50 * np.exp(r * t)).sum()
            - stats.poisson.logpmf(removed, 50 * gamma * np.expm1(r) / r).sum()
        )

    best = optimize.minimize(loss, [0.1] + [0.3] * count, **SIMPLEX)
    assert fit.table["estimate"].tolist() == pytest.approx(best.x, rel=2e-3)
    for axis, ends in enumerate(fit.table[["low", "high"]].values):
        for end in ends:
            start = np.delete(best.x + end - best.x[axis], axis)
            found = optimize.minimize(
                lambda v, a=axis, e=end: loss(np.insert(v, a, e)), start, **SIMPLEX
            )
            assert found.fun - best.fun == pytest.approx(1.92, abs=0.05)  # 1.3% of a half-width


def test_a_product_that_is_all_the_data_fix_is_followed_to_the_bounds():
    """With the mean a b, the ridge is a hyperbola, along which b is uniform down to a's bound."""
    product = ed.Model(lambda t, x, p: p.a * p.b, initial={"X": 0}, parameters={"a": 9, "b": 0.5})
    data = pd.DataFrame({"y": [38, 42, 19, 21], "k": [0, 0, 1, 1]}, [1, 2, 1, 2])
    options = {"estimate": {"b": (0, 1), "a": (1, 2000)}, "by": "k", "specific": "a", "starts": 1}
    with warns_of(interval_reaches_bound):
        fit = ed.fit(product, data, {"y": ed.observe.Poisson("X", over=1)}, **options, seed=1)
    assert fit.table["high"]["a[0]"] == pytest.approx(2000)
    share = (0.2 - 40 / 2000) / (1 - 40 / 2000)
    error = np.sqrt(share * (1 - share) / 150)  # The draws are worth at least so many.
    assert (fit.draws["b"] < 0.2).mean() == pytest.approx(share, abs=3 * error)
