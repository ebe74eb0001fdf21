"""When rates settle, and with what period they repeat."""

import numpy as np
import pytest
from pytest import approx

import epidrift as ed
from epidrift.models.structure.recurrence import recurrence


def found(rate):
    sde = ed.Model(lambda t, x, p: [rate(t) * x.I], initial={"I": 1}).sde
    return recurrence(sde.equations, sde.values)


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        (lambda t: np.cos(2 * np.pi * t / 365), 365),
        (lambda t: t % 365 < 1, 365),
        (lambda t: (t // 1) % 7 >= 5, 7),
        (lambda t: np.cos(2 * np.pi * t / 365.25) * (t % 7 < 5), 28 * 365.25),
        (lambda t: np.exp(-((t % 52 - 20) ** 2)), 52),
        (lambda t: np.where(t > 900, np.sin(np.pi * t), 3), 2),
    ],
)
def test_periods(rate, period):
    assert (found(rate).period, found(rate).mismatch) == (approx(period), 0)


@pytest.mark.parametrize(
    ("rate", "earliest"),
    [
        (lambda t: np.where(t < 3000, 1, 2), 3000),
        (lambda t: np.where(t < 40, np.cos(t), 2), 40),
        (lambda t: np.interp(t, [0, 10, 70], [1, 3, 2]), 70),
        (lambda t: 1 + np.exp(-t / 10) * np.sin(t), 200),
        (lambda t: 1 / (1 + np.exp(t - 500)), 520),
        (lambda t: np.exp(t / 10) / (1 + np.exp(t / 10)), 200),
    ],
)
def test_rates_that_settle(rate, earliest):
    assert not found(rate).period
    assert earliest <= found(rate).since < 2 * earliest


@pytest.mark.parametrize(
    "rate", [lambda t: 1 + t, lambda t: np.sin(t * t), lambda t: t * np.cos(t)]
)
def test_rates_that_do_neither(rate):
    assert found(rate) is None
