"""The answers to questions about an ensemble. Each carries its Monte Carlo error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.console import for_console
from epidrift.errors import EpidriftError, percent
from epidrift.experiments.statistics import wilson_interval
from epidrift.models.expressions.layout import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Four digits would hide all that matters in times that look like decimal years.
_YEARS, _CENTURY = (1000, 10_000), 100
_FEWEST_BINS = 5
_STATISTICS = ("mean", "mean_se", "sd", "q05", "median", "q95")


@dataclass(frozen=True, repr=False)
class Probability:
    """The share of paths on which something happened, with a 95% interval.

    `step_error` is the bias that the time step leaves in it, as a share of it, or None if unknown.
    """

    question: str
    count: int
    paths: int
    left_out: int
    step_error: float | None = None
    step_error_se: float = 0.0

    @property
    def estimate(self) -> float:
        return self.count / self.paths if self.paths else math.nan

    @property
    def se(self) -> float:
        return math.sqrt(self.estimate * (1 - self.estimate) / max(self.paths, 1))

    @property
    def interval(self) -> tuple[float, float]:
        return wilson_interval(self.count, self.paths)

    @for_console
    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"{self.question}: probability {self.estimate:.4g} (95% interval {low:.4g} to "
            f"{high:.4g}; {self.count:,} of {self.paths:,} paths"
            f"{_caveats(self.left_out, self.step_error, self.step_error_se)})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """A quantity that each path has one value of. The statistics are over `paths` of them.

    `censored` paths have no value by the horizon, and `left_out` ones overflowed. Both are NaN in
    `values`, which is None if the paths were not kept. With censored paths, the mean and the
    quantiles are lower bounds on those of all that will ever have a value.

    Attributes:
        step_errors: By statistic, the bias that the time step leaves in it, as a share of it or of
            the mean if that is larger, with a standard error. It is empty if that is unknown.
        dt: The step at which the paths were followed, if that is shorter than the run's.
    """

    question: str
    mean: float
    mean_se: float
    sd: float
    q05: float
    median: float
    q95: float
    paths: int
    censored: int
    left_out: int
    values: Array | None
    step_errors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    dt: float | None = None

    @classmethod
    def from_row(
        cls, question: str, row: Mapping[str, Any], overflowed: int, values: Array | None = None
    ) -> "Distribution":
        """The distribution in a row of `statistic_columns`, where all NaN count as left out."""
        statistics: dict[str, Any] = {name: float(row[name]) for name in _STATISTICS}
        return cls(
            question,
            **statistics,
            paths=int(row["paths"]),
            censored=max(int(row["left_out"]) - overflowed, 0),
            left_out=overflowed,
            values=values,
        )

    @property
    def step_error(self) -> float | None:
        """That of the mean, or None if it is unknown."""
        return self.step_errors["mean"][0] if "mean" in self.step_errors else None

    def _without_values(self) -> "Distribution":
        """The same paths, with every one of them censored."""
        blank: dict[str, Any] = dict.fromkeys(_STATISTICS, math.nan)
        values = None if self.values is None else np.full_like(self.values, np.nan)
        return replace(
            self,
            **blank,
            step_errors={},
            paths=0,
            censored=self.paths + self.censored,
            values=values,
        )

    @property
    def probability(self) -> Probability:
        """That a path is not censored: for a first passage, that it crosses by the horizon."""
        paths, errors = self.paths + self.censored, self.step_errors.get("probability", ())
        return Probability(self.question, self.paths, paths, self.left_out, *errors)

    @for_console
    def __repr__(self) -> str:
        from epidrift.reports.tables import cell, with_error

        counts = f"{self.paths:,} paths"
        if self.censored:
            counts += f"; {self.censored:,} more have no value by the end, and are censored"
            counts += ", so these figures are lower bounds" if self.paths else ""
        counts += f"; followed with dt = {self.dt:.3g}" if self.dt else ""
        counts += _caveats(self.left_out, *self.step_errors.get("mean", ()) if self.paths else ())
        if not self.paths:
            return f"{self.question}: no values ({counts})"
        is_year = _YEARS[0] <= self.median < _YEARS[1] and self.q95 - self.q05 < _CENTURY
        written = "{:.7g}".format if is_year else cell
        mean = with_error(self.mean, self.mean_se)
        if is_year and "±" not in mean:
            mean = written(self.mean)
        mean = f"at least {mean}" if self.censored else mean
        return (
            f"{self.question}: mean {mean}, median {written(self.median)}, 5–95% from "
            f"{written(self.q05)} to {written(self.q95)} ({counts})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A histogram of one state or two at one time, which integrates to 1.

    Unlike a kernel estimate, it puts no mass below zero.
    """

    states: tuple[str, ...]
    t: float
    edges: Sequence[Array]
    density: Array
    density_se: Array
    paths: int
    left_out: int
    unit: str

    @classmethod
    def of(
        cls, states: Sequence[str], t: float, samples: Array, bins: int | None, unit: str
    ) -> "Density":
        """The histogram of (paths, states). Its bins are by default as many as by Rice's rule."""
        finite = samples[np.isfinite(samples).all(axis=1)]
        if not len(finite):
            raise EpidriftError(f"Every path has overflowed by at={t:g}. Choose an earlier time.")
        # In d dimensions the best width of a bin falls as n^(−1/(2 + d)) (Scott 1992).
        bins = bins or max(_FEWEST_BINS, round(2 * len(finite) ** (1 / (2 + len(states)))))
        counts, edges = np.histogramdd(finite, bins=bins)
        paths = len(finite)
        scale = paths * math.prod(each[1] - each[0] for each in edges)
        density, density_se = counts / scale, np.sqrt(counts * (1 - counts / paths)) / scale
        return cls(tuple(states), t, edges, density, density_se, paths, len(samples) - paths, unit)

    def plot(self, *, ax: "Axes | None" = None, color: Any = None, **style: Any) -> "Axes":
        """Draw the histogram, or for two states a heat map."""
        from epidrift.reports.figures import canvas, ensembles

        labels = [canvas.quantity(f"{state} at t = {self.t:g}", self.unit) for state in self.states]
        if len(labels) == 2:
            return ensembles.joint_histogram(ax, self.edges, self.density, labels)
        colour = canvas.state_colour(self.states[0]) if color is None else color
        return ensembles.histogram(ax, self.edges[0], self.density, labels[0], colour, **style)

    @for_console
    def __repr__(self) -> str:
        return (
            f"Density of {' and '.join(self.states)} at t = {self.t:g}, in {self.density.size} "
            f"bins ({self.paths:,} paths{_caveats(self.left_out)})"
        )


def _caveats(left_out: int, step_error: float | None = None, se: float = 0.0) -> str:
    """What follows the number of paths in an answer."""
    lost = f"; {left_out:,} overflowed and are left out" if left_out else ""
    return f"{lost}; step error {percent(step_error or 0, se)}" if step_error or se else lost
