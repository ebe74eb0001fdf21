"""Running loops as operations on whole arrays, in any library that spells them as NumPy does.

An array has its members first. Its other axes are those of the arguments, such as paths.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.models.codegen.loops import Loop, Members, Product, Rolled
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import Parameters, parameter_place

Function = Callable[..., list[Any]]
Compiler = Callable[[Sequence[Sequence[Expr]], Expr], Callable[[Mapping[str, Any]], Function]]


class _Gather(NamedTuple):
    """Some rows of the arguments and of earlier loops, and the order in which they are wanted."""

    pieces: list[tuple[int, Array | slice]]
    order: Array | slice


def _compact(places: Array) -> Array | slice:
    steps = np.diff(places)
    step = int(steps[0]) if steps.size else 1
    even = step > 0 and (steps == step).all()
    return slice(int(places[0]), int(places[-1]) + 1, step) if even else places


class ArrayProgram:
    """`compile_formula` takes groups of symbols and a formula, and then a library's functions."""

    def __init__(
        self, inputs: Sequence[Sequence[Expr]], rolled: Rolled, compile_formula: Compiler
    ) -> None:
        self._parameters = next((k for k, g in enumerate(inputs) if isinstance(g, Parameters)), 0)
        self._homes = {
            symbol: (source, place)
            for source, group in enumerate(inputs)
            if not isinstance(group, Parameters)
            for place, symbol in enumerate(group)
        }
        self._steps = []
        for source, loop in enumerate(rolled.loops, len(inputs)):
            if isinstance(loop, Loop):
                own, formula = (*loop.inputs, *loop.numbers), loop.formula
                gathers = [self._gather(parts) for parts in loop.inputs.values()]
            else:
                own, formula = (*loop.places, *loop.numbers), loop.weights
                gathers = [self._gather([part for row in loop.entries for part in row])]
                gathers += [
                    _Gather([(self._parameters, _compact(places.ravel()))], slice(None))
                    for places in loop.places.values()
                ]
            self._steps.append((loop, gathers, compile_formula([*inputs, own], formula)))
            self._homes |= {part: (source, place) for place, part in enumerate(loop.members)}
        self._results = self._gather(rolled.results)

    def _gather(self, parts: Members | list[Expr]) -> _Gather:
        sources, places = np.array(
            [self._homes.get(part) or (self._parameters, parameter_place(part)) for part in parts]
        ).T
        pieces = [(int(k), _compact(places[sources == k])) for k in np.unique(sources)]
        return _Gather(pieces, _compact(sources.argsort(kind="stable").argsort()))

    def bound(self, functions: Mapping[str, Any]) -> Callable[..., Any]:
        """A function of the groups of arguments. It gives one array, with a row for each result."""
        steps = [(loop, gathers, code(functions)) for loop, gathers, code in self._steps]

        def evaluate(*groups: Any) -> Any:
            frame = _Frame.of(groups, functions)
            for loop, gathers, function in steps:
                run: Any = frame.loop if isinstance(loop, Loop) else frame.product
                frame.sources.append(run(loop, gathers, functools.partial(function, *groups)))
            return frame.gathered(self._results)

        return evaluate


@dataclass
class _Frame:
    """One evaluation. `depth` counts the axes after the members', and `like` has their type."""

    sources: list[Any]
    library: Any
    constant: Callable[[Any, Any], Any]
    depth: int
    like: Any

    @classmethod
    def of(cls, groups: Sequence[Any], functions: Mapping[str, Any]) -> "_Frame":
        samples = [
            each
            for group in groups
            for each in (group.own.values() if isinstance(group, Components) else group[:1])
        ]
        depth = max((getattr(each, "ndim", 0) for each in samples), default=0)
        like = next((each for each in samples if hasattr(each, "dtype")), None)
        return cls(list(groups), functions["library"], functions["constant"], depth, like)

    def loop(self, loop: Loop, gathers: list[_Gather], function: Function) -> Any:
        own = [self.gathered(each) for each in gathers]
        own += [self._aligned(self.constant(each, self.like)) for each in loop.numbers.values()]
        value = self.constant(function(own)[0], self.like)
        if value.ndim > self.depth:
            return value
        value = self._aligned(value[None])
        return self.library.broadcast_to(value, (len(loop.members), *value.shape[1:]))

    def product(self, product: Product, gathers: list[_Gather], function: Function) -> Any:
        entries, shape = self.gathered(gathers[0]), product.used.shape
        own = [self._rows(*each.pieces[0]).reshape(shape) for each in gathers[1:]]
        own += [self.constant(each, self.like) for each in product.numbers.values()]
        weights = self.library.broadcast_to(self.constant(function(own)[0], self.like), shape)
        if not product.used.all():
            weights = weights * self.constant(product.used, self.like)
        lanes = entries.shape[1:]
        if product.is_dense:
            return (weights @ entries.reshape(shape[1], -1)).reshape(shape[0], *lanes)
        return (weights.reshape(*shape, *[1] * self.depth) * entries.reshape(*shape, *lanes)).sum(1)

    def gathered(self, gather: _Gather) -> Any:
        pieces = [self._aligned(self._rows(*piece)) for piece in gather.pieces]
        return pieces[0] if len(pieces) == 1 else self._joined(pieces)[gather.order]

    def _rows(self, source: int, places: Array | slice) -> Any:
        group = self.sources[source]
        if isinstance(group, list | tuple):
            rows = [self._aligned(self.constant(each, self.like)[None]) for each in group]
            group = self.sources[source] = self._joined(rows)
        if not isinstance(group, Components):
            return group[places]
        rows = self.constant(group.whole()[places], self.like)
        wanted = np.arange(len(group.whole()))[places] if group.own else ()
        if (drawn := np.flatnonzero(np.isin(wanted, list(group.own)))).size:
            order = np.arange(len(wanted))
            order[drawn] = len(wanted) + np.arange(drawn.size)
            own = [self.constant(group.own[place], self.like)[None] for place in wanted[drawn]]
            rows = self._joined([self._aligned(each) for each in (rows, *own)])[order]
        return rows

    def _aligned(self, rows: Any) -> Any:
        missing = self.depth + 1 - rows.ndim
        return rows.reshape(rows.shape[0], *[1] * missing, *rows.shape[1:]) if missing else rows

    def _joined(self, pieces: list[Any]) -> Any:
        lanes = np.broadcast_shapes(*{tuple(each.shape[1:]) for each in pieces})
        return self.library.concatenate(
            [self.library.broadcast_to(each, (each.shape[0], *lanes)) for each in pieces]
        )
