"""Generated surveys after a treatment at an unknown time, whose likelihood jumps at each survey.

It has a closed form, so a grid gives its profiles.
"""

import numpy as np
import pandas as pd
import pytest
from noted import warnings_noted
from scipy import stats

import epidrift as ed

SURVEYS = np.arange(7, 57, 7)
RATES, DAYS = np.geomspace(0.01, 0.3, 1500)[:, None, None], np.arange(700, 4901, 2)[:, None] / 100


def prevalence(rate, day, left):
    return 500 * (1 - (1 - left) * np.exp(-rate * abs(SURVEYS - day)) * (day <= SURVEYS))


@pytest.mark.parametrize("number", range(3))
def test_the_interval_of_the_rate_is_that_of_the_grid(number):
    generator = np.random.default_rng(number)
    day = generator.choice(SURVEYS[1:4]) - generator.uniform(0, 0.5)  # just before a survey
    left = generator.uniform(0.2, 0.5)
    counts = generator.poisson(prevalence(generator.uniform(0.04, 0.08), day, left))
    model = ed.Model(
        lambda t, x, p: {"I": p.rate * (500 - x.I)},
        initial={"I": 500},
        parameters={"rate": 0.1, "day": 10, "left": left},
        events=[ed.Event(lambda t, x, p: {"I": p.left * x.I}, at=lambda p: p.day)],
    )
    data, observe = pd.DataFrame({"y": counts}, SURVEYS), {"y": ed.observe.Poisson("I")}
    with warnings_noted():  # A start may end between two other surveys.
        fit = ed.fit(model, data, observe, estimate={"rate": (0.01, 0.3), "day": (7, 49)}, seed=1)
    means = prevalence(RATES, DAYS[abs(DAYS[:, 0] - day) < 8], left)
    profile = (counts * np.log(means) - means).sum(axis=2).max(axis=1)
    low, high = RATES.ravel()[profile > profile.max() - stats.chi2.ppf(0.95, 1) / 2][[0, -1]]
    # The step may move an estimate by a fifth of its standard error, a twentieth of this width.
    found = fit.table.loc["rate", ["low", "high"]].tolist()
    assert found == pytest.approx([low, high], abs=(high - low) / 20)
