"""The symbols that expressions are written in. Users' names never enter generated code."""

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


(TIME,) = symbols("t", 1)


@dataclass(frozen=True)
class Parameters(Sequence[sympy.Symbol]):
    """p0, p1, …, each made when it is asked for, since a table may hold a million."""

    size: int

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Any) -> Any:
        places = range(self.size)[key]
        return [symbol("p", i) for i in places] if isinstance(key, slice) else symbol("p", places)


def parameter_place(part: sympy.Basic) -> int | None:
    """Its position among the values, if it is a parameter's symbol."""
    name = part.name if part.is_Symbol else ""
    return int(name[1:]) if name[:1] == "p" and name[1:].isdigit() else None


def parameters_in(expressions: Iterable[sympy.Expr]) -> dict[sympy.Symbol, int]:
    """With their positions, in order. A table among them shows only its first row."""
    present = symbols_in(expressions)
    places = sorted(place for each in present if (place := parameter_place(each)) is not None)
    return {symbol("p", place): place for place in places}
