"""A growth rate from a run in three parts: one to forget its start, and two that must agree."""

import math
from typing import NamedTuple

import numpy as np

from epidrift.models.expressions.layout import Array


class Estimate(NamedTuple):
    """`error` joins the standard error, the effect of the step and any trend that is left."""

    rate: float
    error: float
    paths: int = 0
    duration: float = 0.0
    dt: float = 0.0
    doubt: str = ""

    @classmethod
    def failed(cls, doubt: str) -> "Estimate":
        return cls(math.nan, math.nan, doubt=doubt)

    @classmethod
    def of(cls, fine: Array, coarse: Array, duration: float, dt: float) -> "Estimate":
        """From each path's rate in each part, at a step and at its double."""
        if not (np.isfinite(fine[1:]).all() and np.isfinite(coarse[1:]).all()):
            return cls.failed("The model overflows, so there is no long run to average over.")
        trend, rate = fine[2] - fine[1], float(fine[1:].mean())
        errors = [standard_error(fine[1:].mean(axis=0)), rate - coarse[1:].mean()]
        if abs(trend.mean()) > 4 * standard_error(trend):
            errors.append(trend.mean())
        return cls(rate, max(math.hypot(*errors), 1e-12 / dt), fine.shape[1], duration, dt)


def standard_error(samples: Array) -> float:
    return float(samples.std(ddof=1)) / math.sqrt(len(samples)) if len(samples) > 1 else 0.0
