"""An environment that switches at random, against the closed forms of a telegraph process."""

import numpy as np
import pytest

import epidrift as ed
from epidrift.experiments.threshold.linear import switching
from epidrift.experiments.threshold.linear.infection import Infection


def environment(*switches, high=0):
    """The environment of an infection that is faster while `high` is above zero."""
    births = None, "I", lambda t, x, p: (1 + np.sum(x.high)) * x.I
    model = ed.Model.from_transitions([births, *switches], initial={"I": 1, "high": high})
    return switching.environment_of(Infection(model, (0,)).linear, model.sde.start, np.empty(0))


UP = None, "high", lambda t, x, p: 2 * (1 - x.high)
DOWN = "high", None, lambda t, x, p: 3 * x.high


def test_a_telegraph_has_its_generator_and_its_stationary_law():
    found = environment(UP, DOWN)
    assert (found.settings.tolist(), found.rates.tolist()) == ([[0], [1]], [[-2, 2], [3, -3]])
    assert found.stationary == pytest.approx([3 / 5, 2 / 5])
    assert (found.memory, found.doubt) == (pytest.approx(1 / 5), None)


def test_a_state_with_many_values_is_a_population():
    assert environment((None, "high", lambda t, x, p: 2), DOWN) is None


def test_a_chain_that_does_not_describe_the_switches_says_why():
    seasonal = "high", None, lambda t, x, p: (2 + np.cos(t)) * x.high
    assert environment(UP, seasonal).doubt == switching.switching_rates_vary(["high"])

    either_way = [(*ends, lambda t, x, p: x.high * (2 - x.high)) for ends in (UP[:2], DOWN[:2])]
    assert environment(*either_way, high=1).doubt == switching.several_long_runs(["high"])

    assert environment(UP, DOWN, high=np.zeros(7)).doubt.kind is switching.too_many_settings
