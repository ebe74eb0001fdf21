"""A Markov chain on the nodes of a lattice, with sinks for the probability that leaves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from epidrift.experiments.distributions.laws import UnfitError
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.timing import Timing

# Sparse LU is as slow as dense LU on a cross-section of the lattice. These take about ten seconds.
_WIDEST_SECTION, _MOST_DENSE_NODES = 1200, 5000


class Forcing(NamedTuple):
    """How a chain's rates depend on time.

    Attributes:
        timing: Where they jump or peak, up to some time.
        is_stepwise: Whether they are constant between their jumps.
        until: The time from which they are constant for good. It may be infinite.
    """

    timing: Callable[[float], Timing]
    is_stepwise: bool
    until: float


@dataclass(frozen=True, eq=False)
class Chain:
    """The nodes are the chain's first states, and the sinks follow them. A sink has no way out.

    Attributes:
        nodes: Their integer coordinates, as (axes, nodes).
        x: The model's states at each, as (states, nodes).
        start: The probability of each node and sink at `t_start`.
        rates: From a time to the matrix whose entry (i, j) is the rate of going from i to j. Its
            diagonal is zero: subtracting the row sums would lose the smallest rates to rounding.
        tolerance: The error to accept from steps in time.
        mesh: The nodes along each axis, if the chain stands for a diffusion.
    """

    nodes: Array
    x: Array
    start: Array
    t_start: float
    rates: Callable[[float], csr_array]
    tolerance: float
    forcing: Forcing | None = None
    mesh: int = 0

    @property
    def size(self) -> int:
        return self.nodes.shape[1]

    @property
    def steady_from(self) -> float:
        return self.forcing.until if self.forcing else self.t_start

    @cached_property
    def steady_rates(self) -> csr_array:
        """The rates once they have stopped changing."""
        if math.isinf(self.steady_from):
            raise UnfitError("its rates never stop changing")
        return self.rates(2 * abs(self.steady_from) + 1)

    def can_factorise(self, rates: csr_array) -> bool:
        """Whether LU is affordable: on a small or thin lattice, or if the chain never returns."""
        section = self.size / (np.ptp(self.nodes, axis=1).max() + 1)
        is_small = section <= _WIDEST_SECTION or self.size <= _MOST_DENSE_NODES
        return bool(is_small or classes(rates).max() + 1 == rates.shape[0])

    def require_factorisable(self, rates: csr_array) -> None:
        if not self.can_factorise(rates):
            raise UnfitError(
                f"its {self.size:,} states, in {len(self.nodes)} dimensions, are too many for a "
                "linear system"
            )


def rate_matrix(targets: Array, rates: Array, sinks: int) -> csr_array:
    """The matrix of a chain from each node's moves, as two arrays of (moves, nodes)."""
    moves, nodes = rates.shape
    rates = np.where(targets == np.arange(nodes), 0.0, rates)
    row_starts = moves * np.minimum(np.arange(nodes + sinks + 1), nodes)
    indices = (each.astype(np.int32) for each in (targets.T.ravel(), row_starts))
    matrix = csr_array((rates.T.flatten(), *indices), (nodes + sinks,) * 2)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def stopped(rates: csr_array, at: Array) -> csr_array:
    """The chain that stays for good in the states that a mask marks."""
    kept = rates.copy()
    kept.data[at.repeat(np.diff(rates.indptr))] = 0
    kept.eliminate_zeros()
    return kept


def classes(rates: csr_array) -> Array:
    """The number of each state's communicating class. SciPy numbers them against the flow."""
    return np.asarray(csgraph.connected_components(rates, connection="strong")[1])


def closed_classes(rates: csr_array) -> tuple[Array, Array]:
    """Each state's communicating class, and whether that class is never left."""
    labels = classes(rates)
    origins, targets = (labels[ends] for ends in rates.nonzero())
    return labels, ~np.isin(labels, origins[origins != targets])
