"""The symbols that formulas are written in: a prefix and a position, as in x0 or p12.

The prefix is t for the time, x for the states and p for the parameters. Schemes add prefixes of
their own. Users' names are kept apart, in a `Layout`, so they never enter generated code.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from epidrift.models.expressions.walk import symbols_in


@functools.cache
def symbol(prefix: str, index: int) -> sympy.Symbol:
    return sympy.Symbol(f"{prefix}{index}", real=True)


@functools.cache
def symbols(prefix: str, count: int) -> tuple[sympy.Symbol, ...]:
    return tuple(symbol(prefix, index) for index in range(count))


TIME = symbol("t", 0)


@functools.lru_cache(maxsize=2**16)
def prefix_and_index(variable: sympy.Symbol) -> tuple[str, int]:
    """The inverse of `symbol`: x12 gives ("x", 12). A name without digits has the index 0."""
    prefix = variable.name.rstrip("0123456789")
    return prefix, int(variable.name[len(prefix) :] or 0)


@dataclass(frozen=True)
class Parameters(Sequence[sympy.Symbol]):
    """The symbols p0, p1, …. Each is made only when asked for, since a table may hold a million."""

    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Any) -> Any:
        places = range(self.size)[key]
        return [symbol("p", i) for i in places] if isinstance(key, slice) else symbol("p", places)


def parameter_place(part: sympy.Basic) -> int | None:
    """The position in p of a parameter's symbol, or None for any other expression."""
    name = part.name if part.is_Symbol else ""
    return int(name[1:]) if name[:1] == "p" and name[1:].isdigit() else None


def parameters_in(expressions: Iterable[sympy.Expr]) -> dict[sympy.Symbol, int]:
    """The parameters' symbols in some expressions, with their positions, in rising order.

    A table shows only the symbol of its first row. `tables.places_in` has all the rows.
    """
    places = set(map(parameter_place, symbols_in(expressions)))
    return {symbol("p", place): place for place in sorted(p for p in places if p is not None)}
