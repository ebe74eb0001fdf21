"""The arguments of a user's function, such as t, x and p: as tracers, or as numbers."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.expressions.named import Named
from epidrift.models.expressions.symbols import Parameters, symbols
from epidrift.models.tracing.tracers.lazy import LazyTable
from epidrift.models.tracing.tracers.stored import Stored
from epidrift.models.tracing.tracers.traced import Traced, expressions

_LONGEST_COPY = 10_000
"""The most values that are copied for each call. More are passed as a read-only view."""


@dataclass(frozen=True, eq=False)
class Argument:
    """One argument of a user's function: a scalar, or named values if it has a layout.

    Attributes:
        prefix: That of its symbols: "t", "x", "p", or another.
        typical: Its values as a flat array, near which a trace is checked. For t it is the end.
        layout: The names of those values.
        least: For t, the start.
        searched: Tracing adds to the last argument's list the times that a function searches in,
            as `np.interp` does, where those are parameters. They must be kept in order.
    """

    prefix: str
    typical: Array
    layout: Layout | None = None
    least: float = 0.0
    searched: list[sympy.Expr] = field(default_factory=list)

    @property
    def symbols(self) -> Sequence[sympy.Symbol]:
        size = self.typical.size
        return Parameters(size) if self.prefix == "p" else symbols(self.prefix, size)

    @functools.cached_property
    def _expressions(self) -> Array:
        return expressions(self.symbols)

    def as_tracer(self) -> Any:
        """The argument in symbols. Parameters are lazy, since they may hold long tables."""
        if self.prefix == "p":
            return self._named(LazyTable.of(Stored(np.arange(self.typical.size), self.layout)))
        return self._named(Traced(self._expressions.copy(), boolean=False))

    def as_numbers(self, values: Array) -> Any:
        """The argument with some flat values, which the function cannot change."""
        is_short = values.size <= _LONGEST_COPY
        return self._named(values.copy() if is_short else np.broadcast_to(values, values.shape))

    def _named(self, values: Any) -> Any:
        return values[0] if self.layout is None else Named(self.layout, values)


def model_arguments(
    span: tuple[float, float], states: Layout, start: Array, parameters: Layout, values: Array
) -> list[Argument]:
    """The arguments (t, x, p) of a model that runs over a span of time."""
    t_start, t_end = span
    return [
        Argument("t", np.array([t_end]), least=t_start),
        Argument("x", start, states),
        Argument("p", values, parameters),
    ]
