"""How far the step moves an answer, found by comparing it with a step that is a quarter as long.

Every scheme has at least weak order 1, so the whole error is at most 4/3 of that change.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import mannwhitneyu, norm

from epidrift.engine.parallel import Pool
from epidrift.experiments.accuracy.refinement import STANDARD_ERRORS
from epidrift.experiments.fitting.filtering.particle_filter import log_likelihoods
from epidrift.experiments.fitting.filtering.replicates import (
    CollapseError,
    LogLikelihood,
    ReplicatedFilter,
)
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.importance import effective_sample_size
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.logarithms import SMALLEST

Kind = Literal["likelihood", "estimate", "estimates", "forecast"]
TOLERANCES: dict[Kind, float] = {
    "likelihood": 1.0,  # about half the fall that ends a 95% interval
    "estimate": 0.2,  # of its standard error, which takes half a point from a coverage of 95%
    "estimates": 1.0,  # of the standard error of any combination of them, such as a growth rate
    "forecast": 0.2,  # of the standard deviation of a report
}
_PARTS = 4
_TO_WHOLE_ERROR = _PARTS / (_PARTS - 1)
_FEWEST_DRAWS, _DRAWS_PER_UNKNOWN, _MOST_DOUBLINGS = 40, 8, 3  # rules of thumb


class Shift(NamedTuple):
    """The error that the step leaves in an answer, with its Monte Carlo standard error.

    Attributes:
        size: In the units of `TOLERANCES`. It is infinite if the shorter step gives no answer.
        name: That of the unknown or the series.
    """

    kind: Kind
    size: float
    se: float
    name: object = None

    def exceeds(self, share: float = 1.0, errors: float = STANDARD_ERRORS) -> bool:
        """Whether it is over a share of its tolerance, and over so many of its standard errors."""
        return abs(self.size) > max(share * TOLERANCES[self.kind], errors * self.se)

    @property
    def is_clearly_small(self) -> bool:
        return abs(self.size) + 2 * self.se < TOLERANCES[self.kind]


def finer(state_space: StateSpaceModel) -> StateSpaceModel:
    return replace(state_space, dt=state_space.dt / _PARTS)


def likelihood_shift(
    state_space: StateSpaceModel,
    values: Array,
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
) -> Shift:
    """That of the log-likelihood at some values of the unknowns."""
    found: list[LogLikelihood | None] = []
    for space in (state_space, finer(state_space)):
        try:
            found.append(
                ReplicatedFilter.run(space, values, particles, generator, pool).log_likelihood
            )
        except CollapseError:
            found.append(None)
    coarse, fine = found
    if coarse is None or fine is None:
        return Shift("likelihood", 0.0 if coarse is fine else math.inf, 0.0)
    return Shift(
        "likelihood",
        _TO_WHOLE_ERROR * (coarse - fine),
        _TO_WHOLE_ERROR * math.hypot(coarse.se, fine.se),
    )


def estimate_shifts(
    state_space: StateSpaceModel,
    draw: Callable[[int], tuple[Array, Array | None]],
    particles: int,
    generator: np.random.Generator,
    pool: Pool,
) -> list[Shift]:
    """Those of the unknowns, from ever more draws, until all are clearly small or one is large.

    To first order, adding Δ(θ) to a log-likelihood moves the mean of θ by Cov(θ, Δ), and so it does
    a maximum. `draw` gives so many values, and any log-density that they must be weighed against.
    """
    spaces, parts = (state_space, finer(state_space)), []
    count = max(_FEWEST_DRAWS, _DRAWS_PER_UNKNOWN * len(state_space.unknowns))
    for doublings in range(_MOST_DOUBLINGS + 1):
        values, log_proposal = draw(count * 2 ** max(doublings - 1, 0))
        coarse, fine = (
            log_likelihoods(each, values, particles, generator, pool) for each in spaces
        )
        parts.append(
            np.vstack(
                [coarse, fine, 0 * values[0] if log_proposal is None else log_proposal, values]
            )
        )
        table = np.hstack(parts)
        table = table[:, np.isfinite(table).all(axis=0)]
        changes, log_weights = table[0] - table[1], np.zeros(table.shape[1])
        if log_proposal is not None and table.size:
            # The lower of the two favours neither filter's luck, nor a draw where they are noisy.
            log_weights = np.minimum(table[0], table[1] + np.median(changes)) - table[2]
        shifts = _shifts_from(changes, log_weights, table[3:], state_space)
        if any(s.exceeds() for s in shifts) or all(s.is_clearly_small for s in shifts):
            break
    return shifts


def _shifts_from(
    changes: Array, log_weights: Array, values: Array, state_space: StateSpaceModel
) -> list[Shift]:
    """From the `changes` in the log-likelihood at some weighted values, (unknowns, draws)."""
    weights = np.exp(log_weights - log_weights.max(initial=-math.inf))
    ess = effective_sample_size(weights) if weights.size else 0
    if (freedom := ess - 1 - len(values)) < 1:
        return [Shift("estimates", 0.0, math.inf)]
    # With these rows, a weighted covariance is a scalar product.
    rows = np.vstack([_TO_WHOLE_ERROR * changes, values])
    rows = (rows - np.average(rows, 1, weights)[:, None]) * np.sqrt(weights / weights.sum())
    change, z = rows[0], rows[1:] / np.linalg.norm(rows[1:], axis=1, keepdims=True).clip(SMALLEST)

    def se(direction: Array, noise: Array) -> float:
        """That of a covariance. Filters are noisier far from the maximum, hence the sandwich."""
        plain, sandwich = np.linalg.norm(noise) / math.sqrt(ess), np.linalg.norm(direction * noise)
        return float(max(plain, sandwich)) * math.sqrt(ess / freedom)

    each = [
        Shift("estimate", float(row @ change), se(row, change), unknown.label)
        for row, unknown in zip(z, state_space.unknowns, strict=True)
    ]

    # Across a narrow ridge all may move by little, and yet leave it. A regression shows that.
    explained = np.linalg.lstsq(z.T, change)[0] @ z
    size = float(np.linalg.norm(explained))
    error = se(explained / max(size, SMALLEST), change - explained)
    together = Shift("estimates", math.sqrt(max(size**2 - len(z) * error**2, 0)), error)
    # So far from the answer, the first order says little of any one of them.
    return [together] if len(z) > 1 and together.exceeds() else [*each, together]


def forecast_shifts(reports: Array, names: list[object]) -> list[Shift]:
    """The largest in each series, from reports with either step, as (2, times, columns, paths).

    It is measured by how often one report tops another (Mann and Whitney), which heavy tails do
    not upset. For normal reports that gives the shift of the mean in standard deviations.
    """
    paths = reports.shape[-1]
    coarse, fine = np.nan_to_num(reports, nan=math.inf)  # A path that overflowed is the highest.
    tops = mannwhitneyu(coarse, fine, axis=-1, method="asymptotic").statistic
    sizes = math.sqrt(2) * norm.ppf((tops + 0.5) / (paths**2 + 1))
    # The largest of many exceeds three standard errors by chance, so the error allows for them.
    se = math.sqrt(2 / paths) * (1 + math.log(len(sizes)) / STANDARD_ERRORS**2)
    return [
        Shift("forecast", _TO_WHOLE_ERROR * float(max(column, key=abs)), _TO_WHOLE_ERROR * se, name)
        for column, name in zip(sizes.T, names, strict=True)
    ]
