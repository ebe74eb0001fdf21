"""Running re-rolled loops as operations on arrays, in any library that is spelt like NumPy.

A loop gathers its inputs from the arguments and from earlier loops, and applies its formula to them
once. Every array has the shape (members, *batch), where the batch axes are those of the arguments,
such as paths. The arguments and the results of the loops so far are the "sources", in that order.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.models.codegen.loops import Loop, LoopProgram, SumLoop
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import Parameters, parameter_place

Function = Callable[..., Any]
Unlinked = Callable[[Mapping[str, Any]], Function]
"""Compiled code, which gives a function once it is given a library's `runtime.namespace`."""


class _Gather(NamedTuple):
    """A plan to collect values: (source, its rows) pairs to join, and the order to put them in."""

    pieces: list[tuple[int, Array | slice]]
    order: Array | slice


def _as_slice(places: Array) -> Array | slice:
    """Evenly rising places as a slice, which needs no copy. Others stay as they are."""
    steps = np.diff(places)
    step = int(steps[0]) if steps.size else 1
    even = step > 0 and (steps == step).all()
    return slice(int(places[0]), int(places[-1]) + 1, step) if even else places


class ArrayProgram:
    """Loops with their gathers planned and their formulas compiled, for groups of `inputs`.

    The `compiler` takes the groups of symbols that some formulas read, and those formulas.
    """

    def __init__(
        self,
        inputs: Sequence[Sequence[Expr]],
        program: LoopProgram,
        compiler: Callable[..., Unlinked],
    ) -> None:
        self._parameters = next((k for k, g in enumerate(inputs) if isinstance(g, Parameters)), 0)
        # The source and the row of each value. Parameters are too many to list.
        self._addresses = {
            symbol: (source, row)
            for source, group in enumerate(inputs)
            if not isinstance(group, Parameters)
            for row, symbol in enumerate(group)
        }
        self._steps = []
        for source, loop in enumerate(program.loops, len(inputs)):
            if isinstance(loop, Loop):
                own, formula = (*loop.inputs, *loop.numbers), loop.formula
                gathers = [self._gather(parts) for parts in loop.inputs.values()]
            else:
                own, formula = (*loop.places, *loop.numbers), loop.weights
                gathers = [self._gather([part for row in loop.entries for part in row])]
                gathers += [
                    _Gather([(self._parameters, _as_slice(places.ravel()))], slice(None))
                    for places in loop.places.values()
                ]
            self._steps.append((loop, gathers, compiler([*inputs, own], [formula])))
            self._addresses |= {part: (source, row) for row, part in enumerate(loop.members)}
        self._results = self._gather(program.results)

    def _gather(self, parts: Sequence[Expr]) -> _Gather:
        """The plan that collects some values with one read of each source."""
        sources, rows = np.array(
            [
                self._addresses.get(each) or (self._parameters, parameter_place(each))
                for each in parts
            ]
        ).T
        pieces = [(int(k), _as_slice(rows[sources == k])) for k in np.unique(sources)]
        return _Gather(pieces, _as_slice(sources.argsort(kind="stable").argsort()))

    def linked(self, functions: Mapping[str, Any]) -> Function:
        """A function of the groups of arguments. It gives one array, with a row for each result."""
        steps = [(loop, gathers, code(functions)) for loop, gathers, code in self._steps]

        def evaluate(*groups: Any) -> Any:
            evaluation = _Evaluation(groups, functions)
            for loop, gathers, function in steps:
                compute: Function = evaluation.loop if isinstance(loop, Loop) else evaluation.sums
                evaluation.sources.append(compute(loop, gathers, partial(function, *groups)))
            return evaluation.gathered(self._results)

        return evaluate


class _Evaluation:
    """One run of an `ArrayProgram`. The arguments decide its batch axes and its precision."""

    def __init__(self, groups: Sequence[Any], functions: Mapping[str, Any]) -> None:
        samples = [
            each
            for group in groups
            for each in (group.per_path.values() if isinstance(group, Components) else group[:1])
        ]
        like = next((each for each in samples if hasattr(each, "dtype")), None)
        self.sources = list(groups)
        self._batch_axes = max((getattr(each, "ndim", 0) for each in samples), default=0)
        self._library = functions["library"]
        self._array = lambda value: functions["constant"](value, like)

    def loop(self, loop: Loop, gathers: list[_Gather], formula: Function) -> Any:
        """The values of a loop's members."""
        own = [self.gathered(each) for each in gathers]
        own += [self._aligned(self._array(each)) for each in loop.numbers.values()]
        value = self._array(formula(own)[0])
        if value.ndim > self._batch_axes:
            return value
        value = self._aligned(value[None])  # It is the same for all members.
        return self._library.broadcast_to(value, (len(loop.members), *value.shape[1:]))

    def sums(self, loop: SumLoop, gathers: list[_Gather], formula: Function) -> Any:
        """The values of some weighted sums. The first gather is of their entries."""
        entries = self.gathered(gathers[0])
        members, terms = shape = loop.used.shape
        own = [self._rows(*each.pieces[0]).reshape(shape) for each in gathers[1:]]
        own += [self._array(each) for each in loop.numbers.values()]
        weights = self._library.broadcast_to(self._array(formula(own)[0]), shape)
        if not loop.used.all():
            weights = weights * self._array(loop.used)
        batch = entries.shape[1:]
        if loop.is_dense:
            return (weights @ entries.reshape(terms, -1)).reshape(members, *batch)
        weights = weights.reshape(*shape, *[1] * self._batch_axes)
        return (weights * entries.reshape(*shape, *batch)).sum(1)

    def gathered(self, gather: _Gather) -> Any:
        pieces = [self._aligned(self._rows(*piece)) for piece in gather.pieces]
        return pieces[0] if len(pieces) == 1 else self._joined(pieces)[gather.order]

    def _rows(self, source: int, places: Array | slice) -> Any:
        """Some rows of a source, which may be an array, a list of rows, or `Components`."""
        group = self.sources[source]
        if isinstance(group, list | tuple):
            rows = [self._aligned(self._array(each)[None]) for each in group]
            group = self.sources[source] = self._joined(rows)
        if not isinstance(group, Components):
            return group[places]

        shared = self._array(group.as_array()[places])
        wanted = np.arange(len(group.as_array()))[places] if group.per_path else ()
        replaced = np.flatnonzero(np.isin(wanted, list(group.per_path)))
        if not replaced.size:
            return shared
        # Rows that differ by path are appended and then picked, since JAX cannot assign them.
        order = np.arange(len(wanted))
        order[replaced] = len(wanted) + np.arange(replaced.size)
        per_path = [self._array(group.per_path[place])[None] for place in wanted[replaced]]
        return self._joined([self._aligned(each) for each in (shared, *per_path)])[order]

    def _aligned(self, rows: Any) -> Any:
        """The rows with an axis of length 1 for each batch axis that they lack."""
        missing = self._batch_axes + 1 - rows.ndim
        return rows.reshape(rows.shape[0], *[1] * missing, *rows.shape[1:]) if missing else rows

    def _joined(self, pieces: list[Any]) -> Any:
        """Aligned rows as one array, broadcast to a common batch shape."""
        batch = np.broadcast_shapes(*{tuple(each.shape[1:]) for each in pieces})
        return self._library.concatenate(
            [self._library.broadcast_to(each, (each.shape[0], *batch)) for each in pieces]
        )
