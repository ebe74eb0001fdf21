"""What a question is about, and the fewest states that decide it.

The law of a state depends only on the states upstream of it, so counters and all else downstream
can be dropped. Each conserved total then fixes one more. What is left are the free states.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from epidrift.experiments.ensembles.statistics import series
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.graph import Graph, dependencies
from epidrift.models.structure.totals import conserved_totals, total_is_invariant


class Quantity:
    """A state or an output, or the sum of several.

    Attributes:
        places: Those of its terms, among the states and then the outputs.
        states: The states that it reads.
    """

    def __init__(self, model: Model, selection: Selection) -> None:
        self.model = model
        self.places = series.components([*model.states, *model.outputs], selection)
        self.name = series.title(selection)
        terms = [*model.sde.equations.x, *model.sde.outputs.formulas]
        self._formula = sympy.Add(*(terms[place] for place in self.places))
        self.states = sorted(model.sde.equations.states_in([self._formula]))

    @property
    def state(self) -> int | None:
        """Its position, if it is just one state."""
        return self.places[0] if self.places == self.states and len(self.places) == 1 else None

    @property
    def reads_time(self) -> bool:
        return bool(self._formula.has(TIME))

    @property
    def at_start(self) -> float:
        return float(self.at(self.model.t_start, self.model.sde.start))

    def at(self, t: float | Array, x: Array) -> Array:
        """Its values at (states, …). A nonnegative state counts as 0 below zero, as in any run."""
        equations = self.model.sde.equations
        evaluate = equations.evaluator(equations.at_positive_parts([self._formula]))
        return np.asarray(evaluate(t, x, self.model.sde.values)[0])


def deciding_states(model: Model, asked: Sequence[int] | None) -> list[int]:
    """The states upstream of those that are asked about. By default, all but the counters."""
    graph = _graph(model.sde.equations)
    return graph.upstream(asked or graph.with_feedback() or range(graph.size))


def infected_states(model: Model) -> list[int]:
    layout = model.sde.equations.states
    return [int(state) for name in model.infected for state in layout.locate(name).flat]


def _graph(equations: Equations) -> Graph:
    """What feeds what, where a jump also depends on there being someone to take."""
    takings = [
        (origin, state)
        for jump in equations.transitions
        for origin in set(jump.origins).intersection(equations.nonnegative)
        for state, _ in jump.changes
    ]
    graph = dependencies(equations)
    return Graph.of_edges(graph.size, [*zip(*graph.edges.nonzero(), strict=True), *takings])


@dataclass(frozen=True, eq=False)
class FreeStates:
    """The free states z, from which the others follow as x = offset + matrix @ z.

    Attributes:
        positions: Those of the free states among all.
        offset, matrix: (states,) and (states, free states). The offset is NaN for a state that is
            dropped and that no total fixes.
    """

    positions: list[int]
    offset: Array
    matrix: Array

    @classmethod
    def of(
        cls, model: Model, start: Array, followed: Collection[int], asked: Collection[int] = ()
    ) -> "FreeStates":
        """Eliminate one state for each total: a dropped one if possible, and else the largest.

        A small state loses its digits as a difference of large ones. So the `asked` and the
        infected states are the last to go.
        """
        layout = model.sde.equations.states
        infected = infected_states(model)
        order = sorted(
            range(layout.size), key=lambda i: (i in followed, i in asked, i in infected, -start[i])
        )
        echelon, pivots = totals_of(model, followed)[:, order].rref()
        weights = np.zeros(echelon.shape)
        weights[:, order] = np.array(echelon, float)
        fixed = [order[column] for column in pivots]
        free = sorted(set(followed).difference(fixed))

        offset, matrix = np.full(layout.size, np.nan), np.zeros((layout.size, len(free)))
        offset[free], matrix[free] = 0, np.eye(len(free))
        for state, total in zip(fixed, weights, strict=False):
            if set(np.flatnonzero(total)) <= {state, *free}:
                offset[state], matrix[state] = total @ start, -total[free]
        return cls(free, offset, matrix)

    @cached_property
    def known(self) -> list[int]:
        """The free states, and those that they fix."""
        return np.flatnonzero(np.isfinite(self.offset)).tolist()

    def states(self, z: Array) -> Array:
        """From (free states, points) to (states, points)."""
        return np.asarray(self.offset[:, None] + self.matrix @ z)


def totals_of(model: Model, followed: Collection[int]) -> sympy.Matrix:
    """The weights of the sums that keep their initial value, as (totals, states)."""
    sde, x = model.sde, model.sde.equations.x
    terms = (total.as_coefficients_dict() for total in conserved_totals(sde.equations))
    rows = [[weights.get(state, 0) for state in x] for weights in terms]
    drifting = [state for state in followed if sde.equations.drift[state] != 0]
    if drifting and total_is_invariant(sde.equations, sde.start, sde.values, drifting):
        rows.append([int(state in drifting) for state in range(len(x))])
    return sympy.Matrix(rows) if rows else sympy.zeros(0, len(x))
