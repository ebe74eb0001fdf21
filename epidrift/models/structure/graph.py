"""What feeds what: the directed graph of a model's states.

State j feeds state i if a formula by which i changes reads j. The graph comes from the formulas
(`dependencies`, `Graph.of_formulas`), and then holds for any parameter values, or from the entries
of a matrix that are not zero (`Graph.of_pattern`). SciPy's `csgraph` does the searching.
"""

import functools
import graphlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array
from sympy import Expr

from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import Vector
from epidrift.models.formulas.equations import Equations


@dataclass(frozen=True, eq=False)
class Graph:
    """A directed graph on states, which are given and returned by position, in ascending order.

    Attributes:
        size: The number of states. They are the first nodes. Any further node is a relay, such as
            a long sum: n states that all read one sum of n states make 2n edges, and not n².
        edges: (nodes, nodes). Entry (j, i) is not zero where j feeds i.
    """

    size: int
    edges: csr_array

    @classmethod
    def of_edges(cls, size: int, edges: Iterable[tuple[int, int]]) -> "Graph":
        """The graph in which j feeds i for each pair (j, i)."""
        # SciPy 1.13 keeps an edge that is repeated, and then searches for components for ever.
        pairs = np.array(list(dict.fromkeys(edges)), dtype=np.int32).reshape(-1, 2)
        nodes = max(size, pairs.max(initial=-1) + 1)
        return cls(size, csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(nodes, nodes)))

    @classmethod
    def of_pattern(cls, matrices: Array) -> "Graph":
        """The graph of one or more matrices, as (…, n, n): j feeds i if any has entry (i, j)."""
        pattern = matrices.any(axis=tuple(range(matrices.ndim - 2)))
        return cls(matrices.shape[-1], csr_array(pattern.T, dtype=float))

    @classmethod
    def of_formulas(cls, x: Sequence[Expr], formulas: Iterable[tuple[int, Expr]]) -> "Graph":
        """The graph of pairs (state, a formula by which it changes), in the states' symbols x."""
        nodes = {symbol: state for state, symbol in enumerate(x)}
        edges: list[tuple[int, int]] = []

        @functools.cache
        def nodes_in(part: Expr) -> frozenset[int]:
            if part in nodes:
                return frozenset([nodes[part]])
            read = frozenset().union(*map(nodes_in, part.args))
            if not isinstance(part, Vector):
                return read
            nodes[part] = len(nodes)
            edges.extend((node, nodes[part]) for node in read)
            return frozenset([nodes[part]])

        for state, formula in formulas:
            edges += [(node, state) for node in nodes_in(formula)]
        return cls.of_edges(len(x), edges)

    def upstream(self, states: Iterable[int]) -> list[int]:
        """These states, and all that feed one of them, directly or through others."""
        return self._reached(self.edges.T, states)

    def downstream(self, states: Iterable[int]) -> list[int]:
        """These states, and all that one of them feeds, directly or through others."""
        return self._reached(self.edges, states)

    def joined_to(self, states: Iterable[int]) -> list[int]:
        """These states, and all that a chain of edges joins to them, in either direction."""
        return self._reached(self.edges + self.edges.T, states)

    def _reached(self, edges: csr_array, states: Iterable[int]) -> list[int]:
        if not (starts := list(states)):
            return []
        distances = csgraph.dijkstra(edges, indices=starts, unweighted=True, min_only=True)
        return np.flatnonzero(np.isfinite(distances[: self.size])).tolist()

    def components(self) -> list[list[int]]:
        """The strongly connected components: the groups of states that all feed each other.

        Each comes after all that feed it, so in this order the Jacobian is block triangular.
        """
        sources, targets = (self._labels[ends].tolist() for ends in self.edges.nonzero())
        groups = self._groups(self._labels)
        order = graphlib.TopologicalSorter(dict.fromkeys(groups, ()))
        for source, target in sorted(set(zip(sources, targets, strict=True))):
            if source != target:
                order.add(target, source)
        return [groups[label] for label in order.static_order() if label in groups]

    def islands(self) -> list[list[int]]:
        """The weakly connected components: the groups of states with no edge between them."""
        _, labels = csgraph.connected_components(self.edges, connection="weak")
        return list(self._groups(labels).values())

    def with_feedback(self) -> list[int]:
        """The states that feed themselves, directly or through others."""
        shares_component = np.bincount(self._labels)[self._labels] > 1
        on_cycle = shares_component | (self.edges.diagonal() != 0)
        return np.flatnonzero(on_cycle[: self.size]).tolist()

    def counters(self) -> list[int]:
        """The states that only add up what others do: they feed nothing, or only other counters."""
        return sorted(set(range(self.size)).difference(self.upstream(self.with_feedback())))

    @cached_property
    def _labels(self) -> Array:
        """The number of each node's strongly connected component."""
        return csgraph.connected_components(self.edges, connection="strong")[1]

    def _groups(self, labels: Array) -> dict[int, list[int]]:
        groups: dict[int, list[int]] = {}
        for state, label in enumerate(labels[: self.size].tolist()):
            groups.setdefault(label, []).append(state)
        return groups


@functools.lru_cache(maxsize=32)
def dependencies(equations: Equations, *, noise: bool = True, events: bool = True) -> Graph:
    """The graph of a model's drift, with its noise and its events unless they are left out."""
    formulas = list(enumerate(equations.drift))
    if noise:
        formulas += [entry for column in equations.columns for entry in column]
    for rule in equations.events if events else ():
        for state, new in rule.changes:
            # By its increment, so that a state does not feed itself merely by being added to.
            formulas.append((state, new - equations.x[state]))
            if rule.trigger is not None:
                formulas.append((state, rule.trigger))
    return Graph.of_formulas(equations.x, formulas)
