"""The answers to questions about an ensemble. Each carries its Monte Carlo error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.console import for_console
from epidrift.errors import EpidriftError, finite_number, percent
from epidrift.experiments.statistics import wilson_interval
from epidrift.models.expressions.layout import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Probability:
    """The share of paths on which something happened, with a 95% interval."""

    question: str
    count: int
    paths: int
    left_out: int
    step_error: float | None = None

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
            f"{high:.4g}; {self.count:,} of {self.paths:,} paths{_left_out(self.left_out)}"
            f"{_stepped(self.step_error)})"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """A quantity that each path has one value of. The statistics are over `paths` of them.

    `censored` paths have no value by the horizon, and `left_out` ones overflowed. Both are NaN in
    `values`, which is None if the paths were not kept. `step_error` is the run's, in its states.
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
    step_error: float | None = None

    @classmethod
    def from_row(
        cls,
        question: str,
        row: Mapping[str, Any],
        diagnostics: Mapping[str, Any],
        values: Array | None = None,
    ) -> "Distribution":
        mean, se, sd, q05, median, q95 = (
            float(row[k]) for k in ("mean", "mean_se", "sd", "q05", "median", "q95")
        )
        lost = diagnostics["overflowed"]
        counts = int(row["paths"]), int(row["left_out"]) - lost, lost
        step_error = diagnostics.get("step_error")
        return cls(question, mean, se, sd, q05, median, q95, *counts, values, step_error)

    @property
    def probability(self) -> Probability:
        """That a path is not censored: for a first passage, that it crosses by the horizon."""
        counts = self.paths, self.paths + self.censored, self.left_out
        return Probability(self.question, *counts, self.step_error)

    @for_console
    def __repr__(self) -> str:
        from epidrift.reports.tables import cell, with_error

        censored = (
            f"; {self.censored:,} more never crossed, and are censored" if self.censored else ""
        )
        # Four digits would hide all that matters in a decimal year.
        yearly = 1000 <= self.median < 10_000 and self.q95 - self.q05 < 100
        written: Any = "{:.7g}".format if yearly else cell
        mean = with_error(self.mean, self.mean_se)
        figures = (
            f"mean {mean if '±' in mean or not yearly else written(self.mean)}, median "
            f"{written(self.median)}, 5–95% from {written(self.q05)} to {written(self.q95)}"
        )
        counts = f"{self.paths:,} paths{censored}{_left_out(self.left_out)}"
        counts += _stepped(self.step_error)
        return f"{self.question}: {figures if self.paths else 'no values'} ({counts})"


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
        finite = samples[np.isfinite(samples).all(axis=1)]
        if not len(finite):
            raise EpidriftError(f"Every path has overflowed by at={t:g}. Choose an earlier time.")
        count = bins or max(5, round(2 * len(finite) ** (1 / (2 + len(states)))))
        counts, edges = np.histogramdd(finite, bins=count)
        scale = len(finite) * math.prod(each[1] - each[0] for each in edges)
        error = np.sqrt(counts * (1 - counts / len(finite))) / scale
        return cls(
            tuple(states),
            t,
            edges,
            counts / scale,
            error,
            len(finite),
            len(samples) - len(finite),
            unit,
        )

    def plot(self, *, ax: "Axes | None" = None, color: Any = None, **style: Any) -> "Axes":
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
            f"bins ({self.paths:,} paths{_left_out(self.left_out)})"
        )


@dataclass(frozen=True)
class Level:
    """A level to reach, from above or from below. Touching it counts."""

    value: float
    below: bool

    @classmethod
    def of(cls, below: float | None, above: float | None) -> "Level":
        if (below is None) == (above is None):
            raise EpidriftError(
                f"Give one level, as below= or as above=, not {below=} and {above=}."
            )
        if above is None:
            return cls(finite_number("below", below), True)
        return cls(finite_number("above", above), False)

    def reached(self, values: Array) -> Array:
        return values <= self.value if self.below else values >= self.value

    def __str__(self) -> str:
        return f"first passage {'below' if self.below else 'above'} {self.value:g}"


def _left_out(count: int) -> str:
    return f"; {count:,} overflowed and are left out" if count else ""


def _stepped(step_error: float | None) -> str:
    return f"; step error in the states {percent(step_error)}" if step_error else ""
