"""The log-densities of the built-in observation models, compiled.

`observations/distributions.py` has each in NumPy too, and says what its settings mean. A setting
that is not valid gives NaN, which counts as no weight.
"""

import math

import numpy as np

from epidrift.engine.compiled.elementary import vector_log
from epidrift.engine.jit import inlined, lean
from epidrift.engine.signatures import Floats1D, Floats2D

POISSON, NEGATIVE_BINOMIAL, BINOMIAL, NORMAL, NORMAL_BY_CV, NORMAL_BY_BOTH = range(6)
LARGEST_PROBABILITY = 1 + 1e-9  # A share of a whole can pass 1 by rounding.
_STIRLING_FROM = 1000  # From here on the series below is exact to 1e-11, and a difference is not.


@lean
def add_log_density(log_weights: Floats1D, law: int, value: float, terms: Floats2D) -> None:
    """Adds that of one reported value. `terms` has the mean, and then the law's settings."""
    means = terms[0]
    if law == POISSON:
        log_factorial = math.lgamma(value + 1)
        for k in range(len(means)):
            mean = 0.0 if means[k] < 0 else means[k]
            log_weights[k] += _times_log(value, mean) - mean - log_factorial
    elif law == NEGATIVE_BINOMIAL:
        sizes = terms[1]
        for k in range(len(means)):
            mean, size = 0.0 if means[k] < 0 else means[k], sizes[k]
            log_weights[k] += _times_log(value, mean / (mean + size)) - size * _log1p(mean / size)
        _add_log_choose(log_weights, sizes, value)
    elif law == BINOMIAL:
        spare = terms[1]  # The trials become the failures plus one.
        for k in range(len(means)):
            chance = min(max(means[k], 0.0), 1.0) if means[k] <= LARGEST_PROBABILITY else math.nan
            failures = np.rint(0.0 if spare[k] < 0 else spare[k]) - value
            log_weights[k] += _times_log(value, chance) + (
                failures * _log1p(-chance) if failures else 0.0
            )
            spare[k] = failures + 1
        _add_log_choose(log_weights, spare, value)
    else:
        first, last = terms[1], terms[2 if law == NORMAL_BY_BOTH else 1]
        for k in range(len(means)):
            sd = first[k] if law == NORMAL else last[k] * abs(means[k])
            sd = math.sqrt(first[k] ** 2 + sd**2) if law == NORMAL_BY_BOTH else sd
            z = (value - means[k]) / sd
            log_weights[k] -= 0.5 * z * z + vector_log(sd * math.sqrt(2 * math.pi))


@inlined
def _times_log(count: float, value: float) -> float:
    """count × log(value), where 0 × log(0) is 0."""
    return count * vector_log(value) if count else 0 * value


@inlined
def _log1p(x: float) -> float:
    """ln(1 + x), with a first-order correction for what that sum rounds away."""
    rounded = 1.0 + x
    return vector_log(rounded) + ((x - (rounded - 1.0)) / rounded if rounded else 0.0)


@lean
def _add_log_choose(log_weights: Floats1D, sizes: Floats1D, count: float) -> None:
    """Adds ln C(size + count − 1, count), which is found once for each run of equal sizes."""
    log_factorial, size, log_rising = math.lgamma(count + 1), math.nan, math.nan
    for k in range(len(sizes)):
        if sizes[k] != size:
            size, top = sizes[k], sizes[k] + count
            if size < _STIRLING_FROM:
                log_rising = math.lgamma(top) - math.lgamma(size) if size > 0 else math.nan
            else:
                log_rising = (size - 0.5) * math.log1p(count / size) + count * (math.log(top) - 1)
                log_rising += (1 / top - 1 / size) / 12
        log_weights[k] += log_rising - log_factorial
