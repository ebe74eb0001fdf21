"""Models whose likelihoods are known by other means."""

import math

import numpy as np
import pandas as pd
from scipy.stats import norm

import epidrift as ed

IN_BED = pd.DataFrame(
    {"in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}, range(1, 15)
)
BEDS = {"in_bed": ed.observe.NegativeBinomial("I", size=20)}
SCHOOL = ed.Model.from_transitions(
    [
        ("S", "I", lambda t, x, p: p.beta * x.S * x.I / 763),
        ("I", "R", lambda t, x, p: p.gamma * x.I),
    ],
    initial={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 1.8, "gamma": 0.5},
    t_end=14,
)
# Euler's steps are exact for a straight line.
LINE = ed.Model(lambda t, x, p: {"X": p.rate}, initial={"X": 0}, parameters={"rate": 5})
OU = ed.catalog["ou"]


def euler_transition(gap, dt, theta, sigma):
    """The factor and the variance that Euler's steps give an Ornstein–Uhlenbeck process."""
    steps = math.ceil(gap / dt - 1e-9)
    factor = 1 - theta * gap / max(steps, 1)
    return factor**steps, sigma**2 * gap / max(steps, 1) * np.sum(factor ** (2 * np.arange(steps)))


def kalman(series, dt, sd, theta=1.0, mu=0.0, sigma=0.5, start=1.0):
    """The log-likelihood, and the mean and the variance of the last state."""
    total, mean, variance, now = 0.0, start, 0.0, 0.0
    for t, value in series.items():
        factor, added = euler_transition(t - now, dt, theta, sigma)
        mean, variance, now = mu + factor * (mean - mu), factor**2 * variance + added, t
        if not np.isnan(value):
            total += norm.logpdf(value, mean, math.sqrt(variance + sd**2))
            gain = variance / (variance + sd**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return total, mean, variance


def ou_data(times, dt, sd, seed, theta=1.0, mu=0.0, sigma=0.5):
    generator, x, values = np.random.default_rng(seed), 1.0, []
    for gap in np.diff(times, prepend=0):
        factor, added = euler_transition(gap, dt, theta, sigma)
        x = generator.normal(mu + factor * (x - mu), math.sqrt(added))
        values.append(generator.normal(x, sd))
    return pd.DataFrame({"y": values}, times)


def column(values, first=1):
    return pd.DataFrame({"y": values}, range(first, first + len(values)))


def conditioned(y, times, sd, theta, sigma, mu_sd, known=None):
    """The means and sds of (mu, X at each time), given the first `known` rows, with steps of 1.

    mu has a normal prior about 0, and X starts at 1. This is Kalman's smoother, as one regression.
    """
    factor, steps = 1 - theta, np.arange(1, max(times) + 1)
    lags = np.subtract.outer(np.asarray(times), steps)
    shocks = np.column_stack(
        [mu_sd * (1 - factor ** np.asarray(times)), sigma * factor ** lags.clip(0) * (lags >= 0)]
    )
    shocks = np.vstack([mu_sd * np.eye(1, shocks.shape[1]), shocks])
    mean, covariance = np.append(0, factor ** np.asarray(times)), shocks @ shocks.T
    seen = 1 + np.flatnonzero(~np.isnan(y[:known]))
    gain = covariance[:, seen] @ np.linalg.inv(
        covariance[np.ix_(seen, seen)] + sd**2 * np.eye(len(seen))
    )
    left = covariance - gain @ covariance[seen]
    return mean + gain @ (y[seen - 1] - mean[seen]), np.sqrt(np.diag(left))


# An error from ten blocks has nine degrees of freedom, so 4.5 is its 99.8% point.
REACH = 4.5
SLOW, LEVEL = OU.with_parameters(theta=0.2), {"y": ed.observe.Normal("X", sd=0.5)}
SERIES = ou_data(range(1, 11), dt=1, sd=0.5, seed=1, theta=0.2, mu=1)
SERIES.iloc[4] = np.nan


def exact(mu_sd, known=None, times=SERIES.index):
    return conditioned(SERIES["y"].to_numpy(), times, 0.5, 0.2, 0.5, mu_sd, known)


def assert_bands(rows, means, sds):
    for name, level in (("q2.5", 0.025), ("median", 0.5), ("q97.5", 0.975)):
        # The errors of ten rows, in their own sds, are pooled.
        error = np.sqrt(np.mean((rows[f"{name}_se"] / sds) ** 2))
        assert error < 0.1
        assert (abs(rows[name] - norm.ppf(level, means, sds)) / sds < REACH * error).all()
