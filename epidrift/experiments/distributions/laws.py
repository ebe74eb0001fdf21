"""The form in which every method answers: a law as weighted points, or the time of a passage."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, Literal, TypeVar

import numpy as np

from epidrift.experiments.distributions.quantities import Quantity
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note

Method = Literal["master", "fokker-planck", "simulation"]
METHODS = {
    "master": "the master equation",
    "fokker-planck": "the Fokker–Planck equation",
    "simulation": "simulation",
}
Value = TypeVar("Value")

_BINS, _OUTSIDE_THE_BINS = 60, 1e-4  # The second is the probability that is left at either end.


class UnfitError(Exception):
    """A method cannot answer a question. Its text says why, as a clause about the model."""


@dataclass(frozen=True, eq=False)
class Answer(Generic[Value]):
    """What a method found, and how far that can be trusted.

    Attributes:
        error: The most by which a probability may be off.
        rougher: The same from a coarser mesh or a longer step, if the method has either.
        lost: The probability that fell into each of a chain's sinks.
        visits: Weights on a chain's nodes, which show where a mesh is needed.
        notes, doubts: What the reader should know. Doubts are also warned of.
    """

    value: Value
    error: float = 0.0
    rougher: Value | None = None
    lost: Array = field(default_factory=lambda: np.zeros(0))
    visits: Sequence[Array] = ()
    notes: Sequence[Note] = ()
    doubts: Sequence[Note] = ()


@dataclass(frozen=True, eq=False)
class Law:
    """The joint distribution of the states, as weighted points.

    Attributes:
        t: The time, or one for each point.
        x: (states, points). A state that was not followed is NaN.
        nodes: Along each axis, if the points are a mesh. Each then stands for the cell around it.
    """

    t: float | Array
    x: Array
    weights: Array
    nodes: int = 0

    def knows(self, quantity: Quantity) -> bool:
        return not np.isnan(self.x[quantity.states]).any()

    def marginal(self, quantity: Quantity) -> "Marginal":
        """The law of one quantity, given that it has a value."""
        values = quantity.at(self.t, self.x)
        finite = np.isfinite(values)
        distinct, places = np.unique(values[finite], return_inverse=True)
        masses, undefined = np.bincount(places, self.weights[finite]), self.weights[~finite].sum()
        return Marginal(distinct, masses / masses.sum(), self.nodes, undefined)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of one quantity: its distinct values in ascending order, and their masses.

    On a mesh, which has `nodes`, each mass is spread over the cell around its value. Those at the
    two ends stay where they are, since a boundary may absorb. `undefined` is the probability of
    having no value.
    """

    values: Array
    masses: Array
    nodes: int
    undefined: float = 0.0

    @cached_property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @cached_property
    def sd(self) -> float:
        return math.sqrt(self.central_moment(2))

    @np.errstate(over="ignore", invalid="ignore")
    def central_moment(self, order: int) -> float:
        return float(self.masses @ (self.values - self.mean) ** order)

    def at_most(self, levels: float | Array) -> Array:
        """P(X ≤ level). Masses are only added, so a small probability keeps its digits."""
        cumulative = np.append(0.0, self.masses.cumsum())
        steps = cumulative[self.values.searchsorted(levels, "right")]
        if not self.nodes:
            return np.asarray(steps)
        at_values = cumulative[:-1] + self.masses / 2
        at_values[[0, -1]] = cumulative[[1, -2]]
        inside = (self.values[0] <= levels) & (levels < self.values[-1])
        return np.where(inside, np.interp(levels, self.values, at_values), steps)

    def between(self, low: float, high: float) -> float:
        """P(low ≤ X ≤ high), from the nearer tail."""
        law = self
        if low > self.quantile(1 / 2):
            law = Marginal(-self.values[::-1], self.masses[::-1], self.nodes)
            low, high = -high, -low
        return min(float(law.at_most(high) - law.at_most(np.nextafter(low, -np.inf))), 1.0)

    def quantile(self, levels: float | Sequence[float] | Array) -> Array:
        if self.nodes:
            return np.asarray(np.interp(levels, self.at_most(self.values), self.values))
        return np.asarray(self.values[self.masses.cumsum()[:-1].searchsorted(levels)])

    def distance(self, other: "Marginal") -> float:
        """Kolmogorov's distance: the largest difference in a probability P(X ≤ level)."""
        levels = np.union1d(self.values, other.values)
        return float(np.abs(self.at_most(levels) - other.at_most(levels)).max())

    def histogram(self, bins: int = _BINS) -> tuple[Array, Array]:
        """The edges of about so many bins, and the density in each. Counts get whole widths."""
        low, high = self.quantile([_OUTSIDE_THE_BINS, 1 - _OUTSIDE_THE_BINS])
        if low == high or not (self.nodes or (self.values % 1).any()):
            width = max(round((high - low) / bins), 1)
            edges = low - 1 / 2 + width * np.arange((high - low) // width + 2)
        else:
            edges = np.linspace(np.nextafter(low, -np.inf), high, bins + 1)
        return edges, self.density_between(edges)

    def density_between(self, edges: Array) -> Array:
        return np.asarray(np.diff(self.at_most(edges)) / np.diff(edges))

    def mesh_density(self) -> tuple[Array, Array]:
        """The inner values of a mesh, and the mass of each over the width of its cell."""
        return self.values[1:-1], 2 * self.masses[1:-1] / (self.values[2:] - self.values[:-2])


@dataclass(frozen=True, eq=False)
class PassageTime:
    """The time from the start until a level is first reached.

    Attributes:
        probability: That it is ever reached.
        mean, sd: Given that it is.
        cdf: From such times, in ascending order, to the probability of having reached it by then.
        standard_errors: Of the mean and of the sd, if it comes from paths.
    """

    probability: float
    mean: float
    sd: float
    cdf: Callable[[Array], Array]
    standard_errors: Array = field(default_factory=lambda: np.zeros(2))

    @property
    def figures(self) -> Array:
        return np.array([self.probability, self.mean, self.sd])
