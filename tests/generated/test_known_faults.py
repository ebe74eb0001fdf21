"""Kinds of fault that are known and not mended: a specimen of each.

Whoever mends one removes its mark, and lets the generated models include its kind.
"""

import numpy as np
import pandas as pd
import pytest
from noted import warnings_noted
from scipy import stats

import epidrift as ed


def known(kind):
    return pytest.mark.xfail(reason=kind, raises=AssertionError, strict=True)


@known("a jump in a rate that falls on the end of a step is read from whichever side is written")
@pytest.mark.parametrize(
    ("solver", "begun"),
    [("reference:heun", lambda t: t >= 1), ("reference:euler", lambda t: t > 1)],
)
def test_a_rate_that_jumps_between_two_steps_costs_nothing(solver, begun):
    model = ed.Model(lambda t, x, p: np.where(begun(t), 1, 0), initial={"X": 0}, t_end=2)
    assert ed.simulate(model, solver=solver, dt=0.5, error=None)["X"][0, -1] == pytest.approx(1)


@known("a likelihood takes Euler's steps, and is warned of only if halving them moves it by 1")
def test_the_likelihood_of_an_ode_is_right_or_warned_of():
    model = ed.Model(lambda t, x, p: {"I": 0.31 * x.I, "C": 0.8 * x.I}, initial={"I": 20, "C": 0})
    counts = pd.DataFrame({"y": [15, 24, 28, np.nan, 57, 70, 101, 128]}, range(1, 9))
    means = 16 * np.diff(np.exp(0.31 * np.arange(9))) / 0.31
    with warnings_noted() as notes:
        found = ed.log_likelihood(model, counts, {"y": ed.observe.Poisson("C", over=1)})
    assert notes or found == pytest.approx(np.nansum(stats.poisson.logpmf(counts.y, means)), abs=1)
