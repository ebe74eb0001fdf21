"""The symbols that expressions are written in. Users' names never enter generated code."""

import functools

import sympy


@functools.cache
def symbols(prefix: str, count: int) -> tuple[sympy.Symbol, ...]:
    return tuple(sympy.Symbol(f"{prefix}{index}", real=True) for index in range(count))


(TIME,) = symbols("t", 1)
