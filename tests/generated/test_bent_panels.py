"""Generated panels whose likelihood is far from a quadratic, against profiles by SciPy.

Only β − γ is well known, which is a curve in the logarithms that the search sees.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epidrift as ed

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
