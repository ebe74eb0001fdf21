"""Jumps and pulses in t are found however the condition is spelled, or else it is said."""

import numpy as np
import pytest
from noted import warnings_noted, warns_of
from scipy import integrate
from scipy.special import expit

import epidrift as ed
from epidrift.experiments.timing import jumps_may_be_missing

YEARS, OMEGA = 30, 2 * np.pi / 365
LEVEL = np.cos(OMEGA / 2)  # A cosine is above it for one day in a year.


def wave(t):
    """cos(ωt − π/4), whose crest is at no quarter cycle of either term."""
    return (np.sin(OMEGA * t) + np.cos(OMEGA * t)) / np.sqrt(2)


def removed_at(rate):
    return ed.Model(lambda t, x, p: -0.1 * rate(t) * x.S, initial={"S": 1}, t_end=365 * YEARS)


def yearly(*days):
    return np.add.outer(365 * np.arange(YEARS), days).ravel()


CREST = yearly(365 / 8 - 0.5, 365 / 8 + 0.5)
CONDITIONS = {
    "a sum of waves": (lambda t: wave(t) > LEVEL, CREST),
    "a floor": (lambda t: np.floor(wave(t) + 1 - LEVEL) >= 1, CREST),
    "a search": (lambda t: np.searchsorted([LEVEL, 2, 3, 4, 5, 6], wave(t)), CREST),
    "a product": (
        lambda t: np.sin(OMEGA * t / 2) * np.cos(OMEGA * t / 2) > LEVEL / 2,
        yearly(365 / 4 - 0.5, 365 / 4 + 0.5),
    ),
    "an expanded square": (lambda t: (t % 365) ** 2 - 201 * (t % 365) < -10_100, yearly(100, 101)),
    "a pole": (lambda t: 1 / (t - 5000.25) > 1, [5000.25, 5001.25]),
    "the edge of a root": (lambda t: np.sqrt(t - 5000.25) < 1, [5000.25, 5001.25]),
    "a tangent": (lambda t: wave(t) > 1 + 1e-12, []),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_every_jump_is_found_and_proved(name):
    condition, times = CONDITIONS[name]
    model = removed_at(lambda t: 1.0 * condition(t))
    found = model.sde.timing(model.t_end)
    assert found.proved
    np.testing.assert_allclose(found.jumps, times, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: np.where(wave(t) > LEVEL, 1, 0),
        lambda t: 4e4 * np.maximum(wave(t) - LEVEL, 0),
        lambda t: expit(1e6 * (wave(t) - LEVEL)),
    ],
    ids=["switch", "kink", "smooth"],
)
def test_a_day_in_each_year_is_not_stepped_over(rate):
    in_a_year, _ = integrate.quad(rate, 40, 50, points=CREST[:2])
    with warnings_noted() as notes:
        left = ed.simulate(removed_at(rate))["S"][0, -1]
    assert left == pytest.approx(np.exp(-0.1 * YEARS * in_a_year), rel=1e-3)
    assert not notes


def test_jumps_that_cannot_be_proved_complete_are_warned_of():
    def rate(t):
        # For a year the two sides are equal, which no bounds can show.
        return 1e-3 * (wave(t) >= np.where(t < 365, wave(t), 0))

    with warns_of(jumps_may_be_missing):
        ed.simulate(removed_at(rate))
